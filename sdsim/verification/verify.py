"""`sdsim.verify`: recompute a folder's records, and rebuild its summary from the store."""

import io
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.activity import activity, showing_progress
from sdsim.analysis.cells import rows
from sdsim.analysis.maps import MAP
from sdsim.analysis.maps.fitted import Map
from sdsim.analysis.maps.tallies import tallies_of
from sdsim.analysis.performance import performance
from sdsim.analysis.worst_cases import WORST, saved_worst
from sdsim.arrays import Bools
from sdsim.document import counted, to_csv
from sdsim.errors import InputError
from sdsim.experiment.execution.child import Workspace
from sdsim.experiment.execution.clusters import connect
from sdsim.experiment.execution.recompute import Comparison, compare, spread
from sdsim.experiment.package.loading import Unpacked, unpacked
from sdsim.experiment.search.plan import load_stress
from sdsim.experiment.search.rounds import round_folder
from sdsim.experiment.store.agreement import ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE, Difference
from sdsim.experiment.store.folder import (
    RESULTS,
    STORE,
    read_manifest,
    read_records,
    stored_records,
)
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.store.records import Records
from sdsim.experiment.store.versions import version_changes, versions
from sdsim.experiment.study.cluster import Cluster
from sdsim.experiment.study.file import find_study, load_study, read_toml
from sdsim.experiment.study.statement import Study

if TYPE_CHECKING:
    from distributed import Client

RECORDS = 100
_STORES = (".", "records", "search", "map/*")
"""Where a study, a backtest, a search and a map keep theirs."""
_MOST_AT_ONCE = 100_000

AnyPath = str | os.PathLike[str]


@dataclass(repr=False)
class Verification:
    """What `verify` found. It is true if everything agrees, and it prints as a short report."""

    comparison: Comparison = field(default_factory=Comparison)
    stored: int = 0
    """The number of records that could have been recomputed."""
    files: dict[str, str] = field(default_factory=dict)
    """By name, how each file differs from what the store gives. Empty if it does not."""
    versions: list[str] = field(default_factory=list)
    """How this installation differs from each one that computed records."""
    gaps: list[str] = field(default_factory=list)
    """What was to be checked, and could not be."""
    notes: list[str] = field(default_factory=list)

    @property
    def agrees(self) -> bool:
        return self.comparison.agrees and not any(self.files.values()) and not self.gaps

    @property
    def differences(self) -> list[Difference]:
        """For each record that differs, one output with its two values."""
        found = self.comparison
        return [*found.differences, *found.unrepeatable, *found.failures]

    def __bool__(self) -> bool:
        return self.agrees

    def __repr__(self) -> str:
        lines = [f"The folder holds {counted(self.stored, 'record')}. {self.comparison}"]
        lines += [f"Warning: {doubt}" for doubt in self.comparison.doubts()]
        if same := [name for name, fault in self.files.items() if not fault]:
            lines.append(f"Rebuilt from the store, and the same: {', '.join(same)}.")
        lines += [f"{name} {fault}." for name, fault in self.files.items() if fault]
        lines += [*self.gaps, *self.notes]
        lines += [f"This installation has {changes}." for changes in self.versions]
        if not self.versions:
            lines.append("The versions of sdsim, Python and the main packages are the same.")
        return "\n".join([*dict.fromkeys(lines), "Verified." if self.agrees else "Not verified."])


def verify(
    folder: AnyPath,
    study: Study | AnyPath | None = None,
    *,
    records: int | Literal["all"] = RECORDS,
    data: AnyPath | pd.DataFrame | Sequence[AnyPath] = (),
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
) -> Verification:
    """Compute some stored records again, and rebuild the summary from the store.

    This runs the Python code that the folder holds, so use it only on a folder that you trust.
    It changes nothing in the folder.

    Parameters
    ----------
    folder
        What `run`, `stress` or `backtest` wrote.
    study
        A `Study` or a study file, to run in place of the folder's own copy of the code. Classes
        from a notebook need this.
    records
        How many records to recompute, or ``"all"``. They are spread over the cells and
        estimators, and every estimator gets at least one.
    data
        The data files that the folder lacks, or the DataFrame of a backtest or a design.
    client
        A Dask client to run on.
    workers
        Without a client, the number of processes on this machine.
    progress
        Whether to show progress on standard error.

    Returns
    -------
    Verification
        It prints as a report. ``agrees`` says whether all is well, and ``differences`` lists a
        pair of values for each record that differs.

    Examples
    --------
    >>> import sdsim, tempfile
    >>> study = sdsim.Study(dgp={"kind": "minimum-wage", "n": 100}, estimators={"linear": {}})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results = sdsim.run(study, folder, replications=3, workers=1, report=False)
    ...     sdsim.verify(folder, records="all", workers=1).agrees
    True
    """
    if records != "all" and not (isinstance(records, Integral) and int(records) > 0):
        raise InputError(f'records must be a whole number above 0, or "all", not {records!r}.')
    if client and workers:
        raise InputError("A client has its own workers. Give `client` or `workers`, not both.")
    root, cluster = Path(folder).expanduser().resolve(), Cluster(workers=workers)
    table = data if isinstance(data, pd.DataFrame) else None
    files = [] if table is not None else [data] if isinstance(data, str | os.PathLike) else data
    with showing_progress(progress), ExitStack() as stack:
        stores = _stores(root, str(folder))
        if root / "records" in stores and study is not None:
            raise InputError("A backtest has no study. Give only its table, as `data`.")
        given, package = None if study is None else _loaded(study), None
        if given is None:
            package = stack.enter_context(unpacked(root, [Path(f).expanduser() for f in files]))
            package.table = table
        studies, derived = {}, dict[str, Any]()
        with activity("Checking the study"):
            for place, stored in stores.items():
                manifest = stored.manifest
                if package and manifest.design.kind == "backtest":
                    studies[place], derived = _backtest(package, stored)
                elif package:
                    studies[place] = package.study(manifest)
                elif given:
                    studies[place] = _as_stage(given, manifest)
        if root in stores and stores[root].manifest.design.kind != "backtest":
            derived = _summaries(stores[root])
        client = client or stack.enter_context(connect(cluster))
        workspace = Workspace(package.current_folder, package.import_from) if package else None
        found = Verification()
        for place, count in _shares(stores, records).items():
            _check_store(found, place, stores[place], studies[place], count, client, workspace)
        if package and package.absent_data and not found.comparison.agrees:
            absent = ", ".join(package.absent_data)
            found.notes.append(f"The folder lacks {absent}: give it with --data.")
    found.files = {n: _fault(root / n, now) for n, now in derived.items() if (root / n).exists()}
    if root in stores and (root / WORST).exists():
        fits = saved_worst(root, derived["summary.nc"]) is not None
        found.files[WORST] = "" if fits else "has other confirmed rates than the store gives"
    if (root / MAP).exists():
        found.files[MAP] = _fault_of_map(root, stores)
    if not found.stored:
        found.gaps.append("No fit has finished yet.")
    return found


def _check_store(
    found: Verification,
    folder: Path,
    stored: Records,
    study: Study,
    count: int,
    client: "Client",
    workspace: Workspace | None,
) -> None:
    """Recompute that many of a store's records, and add what that shows to `found`."""
    old, repeatable = stored.manifest, stored.repeatable()
    now = Manifest.of(study).with_keys_of(old).model_copy(update={"runs": old.runs})
    cells, estimators = np.isin(old.cells, now.cells), np.isin(old.estimators, now.estimators)
    in_study = (cells[:, None] & estimators)[:, :, None]
    found.stored += int(repeatable.sum())
    if left_out := int((repeatable & ~in_study).sum()):
        found.gaps.append(
            f"The study lacks the cell or estimator of {counted(left_out, 'record')}."
        )
    found.gaps += [f"The store's file {path.name} is damaged." for path in stored.damaged]
    for chosen in _chosen(repeatable & in_study, count, old.seed):
        records = stored_records(folder, stored, chosen, np.asarray(chosen.any(axis=(1, 2))))
        found.comparison.add(compare(study, records, client, now, workspace=workspace))
    is_copy = workspace is not None
    if not is_copy or not found.agrees:
        # A copy of the code may differ in its fingerprint just for lying elsewhere.
        changes = now.changes_from(old, with_code=not is_copy)
        found.notes += [f"Since that run, {change}." for change in changes]
    found.versions += filter(None, (version_changes(r["versions"], versions()) for r in old.runs))


def _stores(root: Path, name: str) -> dict[Path, Records]:
    places = [path.parent for inner in _STORES for path in sorted(root.glob(f"{inner}/{STORE}"))]
    manifests = {place: manifest for place in places if (manifest := read_manifest(place))}
    if not manifests:
        raise InputError(
            f"{name} holds no stored records. Give the folder that `sdsim run`, `stress` or "
            f"`backtest` wrote, with its {STORE}/."
        )
    return {place: read_records(place, manifest) for place, manifest in manifests.items()}


def _loaded(study: Study | AnyPath) -> Study:
    is_search = isinstance(study, str | os.PathLike) and "stress" in read_toml(find_study(study))
    return (load_stress if is_search else load_study)(study)[0]


def _as_stage(study: Study, manifest: Manifest) -> Study:
    """A search gives each of its stages the designs that it chose, and a seed of its own."""
    if study.swept or study.listed or not manifest.study["cells"]:
        return study
    return study.replace(seed=manifest.seed, cells=manifest.study["cells"])


def _backtest(package: Unpacked, stored: Records) -> tuple[Study, dict[str, Any]]:
    """Its study, and what its files should hold."""
    from sdsim.applied.backtest.run import prepare, results_of

    if not (package.contents and (stated := package.contents.arguments)):
        raise InputError(
            "This backtest's arguments are not in its folder: it is from sdsim 0.2, or has classes "
            "from a notebook. Give the same backtest again, which recomputes a sample of its "
            "records and refuses if they differ."
        )
    given = {} if package.table is None else {"table": package.table}
    prepared = prepare(
        **package.value({k: stated[k] for k in stated.keys() - given.keys()}) | given
    )
    if len(prepared.study.grid) != len(stored.manifest.cells):
        return prepared.study, {}
    results = results_of(prepared, stored.dataset())
    return prepared.study, {
        "backtest.nc": results,
        "summary.csv": results.drop_dims("case").to_dataframe().reset_index(),
    }


def _summaries(stored: Records) -> dict[str, Any]:
    with activity("Summarising the results"):
        results = stored.dataset()
        summary = performance(results)
        return {RESULTS: results, "summary.nc": summary, "summary.csv": rows(summary)}


def _shares(stores: dict[Path, Records], records: int | Literal["all"]) -> dict[Path, int]:
    """Equal parts, as far as each store has that many records."""
    sizes = {place: int(stored.repeatable().sum()) for place, stored in stores.items()}
    shares, count = {}, sum(sizes.values()) if records == "all" else int(records)
    for done, place in enumerate(sorted(sizes, key=sizes.__getitem__)):
        shares[place] = min(sizes[place], max(count // (len(sizes) - done), 1))
        count -= shares[place]
    return {place: shares[place] for place in stores}


def _chosen(among: Bools, count: int, seed: int) -> Iterator[Bools]:
    """That many of these records, in parts that fit in memory."""
    chosen = among
    if count < among.sum():
        chosen, unseen = np.zeros_like(among), np.asarray(among.any(axis=(0, 2)))
        for cell, replication in spread(among, seed):
            for estimator in np.flatnonzero(among[cell, :, replication]):
                if count > unseen.sum() or unseen[estimator]:
                    chosen[cell, estimator, replication], unseen[estimator] = True, False
                    count -= 1
            if count <= 0 and not unseen.any():
                break
    positions = np.flatnonzero(chosen)
    for start in range(0, len(positions), _MOST_AT_ONCE):
        part = np.zeros_like(chosen)
        part.flat[positions[start : start + _MOST_AT_ONCE]] = True
        yield part


def _fault_of_map(root: Path, stores: dict[Path, Records]) -> str:
    """The file holds the sums to which its surfaces are fitted. Each round's store gives some."""
    try:
        saved = Map.load(root)
    except InputError:
        return "cannot be read"
    for number in np.unique(saved.rounds):
        place = round_folder(root, number)
        name = place.relative_to(root).as_posix()
        if place not in stores:
            return f"cannot be rebuilt without {name}"
        rebuilt = tallies_of(stores[place].dataset())
        for (label, measure), tally in saved.tallies.items():
            before = np.array(tally.of(saved.rounds == number))
            own = rebuilt.get((label, measure))
            now = np.array(own.exact) if own else np.zeros_like(before)
            if before.shape != now.shape or not _are_close(before, now).all():
                return f"has another `{measure}` of {label} than {name} gives"
    return ""


def _fault(path: Path, rebuilt: xr.Dataset | pd.DataFrame) -> str:
    """How a file's numbers differ from those that the store gives.

    Another version of sdsim may have other measures, so only those in both are compared.
    """
    old: Any
    try:
        if isinstance(rebuilt, pd.DataFrame):
            old, rebuilt = pd.read_csv(path), pd.read_csv(io.StringIO(to_csv(rebuilt)))
        else:
            old = xr.load_dataset(path, engine="netcdf4")
    except (OSError, ValueError):
        return "cannot be read"
    if not (names := [name for name in old if name in rebuilt]):
        return "holds other results than the store"
    for name in names:
        before, now = np.asarray(old[name]), np.asarray(rebuilt[name])
        if before.shape != now.shape:
            return "holds other records than the store, as after a run that was interrupted"
        if now.dtype.kind in "fiub":
            before = pd.to_numeric(before.ravel(), errors="coerce").reshape(now.shape)
            if not (same := _are_close(before, now)).all():
                return f"has `{name}` {before[~same][0]}, where the store gives {now[~same][0]}"
    return ""


def _are_close(one: np.ndarray, other: np.ndarray) -> Bools:
    return np.isclose(one, other, RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE, equal_nan=True)
