"""`sdsim sample`."""

import json
import shlex
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from sdsim.activity import activity
from sdsim.cli._design import DesignName, Settings, chosen_design
from sdsim.cli._text import print_text
from sdsim.errors import InputError


def command(
    name: DesignName = "minimum-wage",
    settings: Settings = None,
    seed: Annotated[
        int, typer.Option(min=0, metavar="N", help="The same seed gives the same sample.")
    ] = 1,
    out: Annotated[
        Path | None,
        typer.Option(help="A .csv, .tsv, .csv.gz, .parquet or .dta file. Default: CSV, printed."),
    ] = None,
) -> None:
    """Draw one sample of a design, as a table that `sdsim estimate` reads."""
    with activity("Loading"):
        import numpy as np

        from sdsim.data.sample import Sample
        from sdsim.design.tables import as_frame, write_sample

    with activity("Drawing the sample"):
        design = chosen_design(name, settings)
        sample = design.sample(np.random.default_rng(seed))
    if not isinstance(sample, Sample):
        raise InputError(
            f"{name} draws a {type(sample).__name__}, not regions' rows, so it has no table. "
            "Call its `sample` method from Python."
        )
    if out is None:
        # On a terminal the rows themselves show the progress.
        with nullcontext() if sys.stdout.isatty() else activity("Writing the table"):
            as_frame(sample).to_csv(sys.stdout.buffer, index=False, encoding="utf-8")
        return
    with activity("Writing the table"):
        write_sample(sample, out)
    with activity("Computing the truth"):
        truth = design.estimands()["truth"]
    print_text(f"Wrote {out}. The true value is {truth:.6g}. To estimate it:")
    flags = [word for flag in _estimate_flags(design, sample) for word in flag]
    print_text(shlex.join(["sdsim", "estimate", str(out), *flags]))


def _estimate_flags(design: Any, sample: Any) -> Iterator[tuple[str, str]]:
    from sdsim.design.tables import moved_columns

    yield "--target", sample.target.region
    yield "--sources", ",".join(sample.source_names)
    yield "--covariates", ",".join(sample.covariates)
    yield "--new-policy", f"{sample.new_policy:.15g}"
    if sample.target.weight is not None:
        yield "--survey-weight", "survey_weight"
    if sample.sources[0].unit is not None:
        yield "--unit", "unit"
    for covariate, column in moved_columns(sample).items():
        yield "--spillover", f"{covariate}={column}"
    if level := getattr(design, "weights_by", None):
        yield "--by", level
    yield from _index_flags(sample.index)


def _index_flags(index: Any) -> Iterator[tuple[str, str]]:
    from sdsim.fitting.indices.choose import index_model
    from sdsim.fitting.indices.function import FunctionIndex

    model = index_model(index)
    options = model.model_dump(mode="json", exclude_defaults=True)
    if type(model) is FunctionIndex:
        del options["function"]
        yield "--index", _place(model.function)
    elif not type(model).__module__.startswith("sdsim."):
        yield "--index", _place(type(model))
    elif model.kind != "minimum-wage":
        yield "--index", model.kind
    for name, value in options.items():
        yield "--index-option", f"{name}={value if isinstance(value, str) else json.dumps(value)}"


def _place(code: Any) -> str:
    """Where a user's function or class is, or a blank to fill in if it has no name in a file."""
    module, name = sys.modules.get(code.__module__), getattr(code, "__name__", "")
    file = getattr(module, "__file__", None)
    return f"{file}:{name}" if file and getattr(module, name, None) is code else "FILE.py:NAME"
