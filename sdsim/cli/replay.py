"""`sdsim replay`."""

import faulthandler
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdsim.activity import activity, tell
from sdsim.cli._cluster import Data
from sdsim.cli._text import print_text
from sdsim.errors import InputError, suggest

if TYPE_CHECKING:
    from sdsim.experiment.study.outputs import Record
    from sdsim.experiment.study.statement import Study


def command(
    study: Annotated[str, typer.Argument(help="A study's file or name, or its folder of results.")],
    replication: Annotated[
        int, typer.Option(min=0, metavar="N", help="The replication's number, counting from 0.")
    ],
    cell: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FIELD=VALUE",
            help="The value of a parameter that the study varies, as in n=250. Repeat it for each "
            "such parameter.",
        ),
    ] = None,
    estimator: Annotated[
        str | None, typer.Option(help="Run only the estimator with this label.")
    ] = None,
    sample: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save the sample in this .csv or .parquet file."),
    ] = None,
    data: Data = None,
) -> None:
    """Repeat one replication of a study, and show its outputs, warnings and traceback.

    Given a folder of results, this runs the code in that folder.
    """
    sample = sample and sample.resolve()
    with _loaded(study, data or []) as loaded:
        _replay(loaded, replication, cell or [], estimator, sample)


def _replay(
    loaded: "Study", replication: int, cell: list[str], estimator: str | None, sample: Path | None
) -> None:
    from threadpoolctl import threadpool_limits

    from sdsim.experiment.study.cells import find_cell
    from sdsim.experiment.study.identity import stream_key
    from sdsim.experiment.study.originals import Original
    from sdsim.experiment.study.replication import Replication

    if estimator is not None and estimator not in loaded.compared:
        raise InputError(
            f"There is no estimator {estimator!r}. {suggest(estimator, loaded.compared)}"
        )
    values = dict(map(_field_and_value, cell))
    position = loaded.grid.index(find_cell(loaded.grid, len(loaded.listed), values))
    in_cell = [label for label, each in loaded.entrants.items() if each.cells[position]]
    if estimator is not None and estimator not in in_cell:
        raise InputError(f"`only` keeps {estimator!r} out of that cell. {suggest('', in_cell)}")
    faulthandler.enable(sys.__stderr__ or 2)  # a crash leaves a traceback too
    key = stream_key(loaded.grid[position].design)
    again = Replication(loaded.grid[position].original, loaded.seed, key, replication)
    labels = [estimator] if estimator else in_cell
    tell(f"Running replication {replication}")  # a redrawn line would get in a debugger's way
    with threadpool_limits(1):
        if sample:
            try:
                drawn = again.draw()[0]
            except Exception:
                traceback.print_exc()
                raise typer.Exit(1) from None
            _write(drawn, sample)
        chosen = {label: Original(loaded.compared[label]) for label in labels}
        succeeded = [_show(record) for record in again.records(chosen, verbose=True) if record]
    raise typer.Exit(0 if all(succeeded) else 1)


@contextmanager
def _loaded(name: str, data: list[Path]) -> Iterator["Study"]:
    from sdsim.experiment.package.loading import unpacked
    from sdsim.experiment.store.folder import read_manifest
    from sdsim.experiment.store.manifest import Manifest
    from sdsim.experiment.store.versions import version_changes
    from sdsim.experiment.study.file import load_study

    if (manifest := read_manifest(Path(name))) is None:
        yield load_study(name)[0]
        return
    with unpacked(Path(name), data) as package:
        with activity("Checking the study"):
            study = package.study(manifest)
            now = Manifest.of(study).with_keys_of(manifest)
        for change in now.changes_from(manifest, with_code=package.contents is None):
            tell(f"Warning: since that run, {change}.")
        if changes := version_changes(manifest.versions, now.versions):
            tell(f"Warning: this installation has {changes}. Its numbers may differ.")
        yield study


def _field_and_value(text: str) -> tuple[str, str]:
    field, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--cell takes FIELD=VALUE, as in --cell n=250, not {text!r}.")
    return field.strip(), value.strip()


def _show(record: "Record") -> bool:
    print_text(record.estimator + (f": {record.status}" if record.status != "ok" else ""))
    for column, value in record.values.items():
        name = column[0] if len(column) == 1 else f"{column[0]}[{column[2]}]"
        print_text(f"  {name} = {value!r}")
    return record.status == "ok"


def _write(sample: Any, path: Path) -> None:
    import pandas as pd

    from sdsim.data.sample import Sample
    from sdsim.design.tables import write_sample
    from sdsim.saving import replacing

    if isinstance(sample, Sample):
        write_sample(sample, path)
        return
    try:
        table = pd.DataFrame(sample).rename(columns=str)
    except (ValueError, TypeError):
        raise InputError(
            f"A {type(sample).__name__} is no table, so it cannot be written. "
            "In Python, study.draw(replication, cell) gives it."
        ) from None
    if path.suffix not in (".csv", ".parquet"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .csv or .parquet.")
    with replacing(path) as temporary:
        (table.to_csv if path.suffix == ".csv" else table.to_parquet)(temporary, index=False)
