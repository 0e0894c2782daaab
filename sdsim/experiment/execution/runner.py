"""Running a study: compute what its folder lacks, and write the results."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import xarray as xr
from distributed import Client

from sdsim.activity import showing_progress
from sdsim.arrays import Bools
from sdsim.errors import InputError, suggest
from sdsim.experiment.execution.clusters import connect, unwinding_on_signals
from sdsim.experiment.execution.dispatch import Dispatcher
from sdsim.experiment.execution.recompute import compare, sample_before_adding
from sdsim.experiment.execution.workload import Workload
from sdsim.experiment.package.writing import Package
from sdsim.experiment.progress import Progress
from sdsim.experiment.store.folder import Store, stored_records, writing
from sdsim.experiment.store.manifest import Manifest, how_to_go_on
from sdsim.experiment.store.records import Records
from sdsim.experiment.store.versions import version_changes
from sdsim.experiment.study.cluster import Cluster
from sdsim.experiment.study.file import load_study
from sdsim.experiment.study.statement import Precision, Study

_PROPORTIONS = ("coverage", "rejection")


def run(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    client: Client | None = None,
    *,
    replications: int | None = None,
    workers: int | None = None,
    shard: tuple[int, int] | None = None,
    retry: bool = False,
    redo: str | Sequence[str] = (),
    with_data: bool = False,
    report: bool = True,
    progress: bool = True,
) -> xr.Dataset:
    """Run a Monte Carlo study, or resume it, and return every replication.

    What the folder already holds is not computed again, except for a small sample. If that sample
    differs from the stored records, the run is refused.

    Parameters
    ----------
    study
        A `Study`, the path of a study file, or the name of a bundled study.
    out
        The folder of results. By default ``runs/<name>``.
    client
        A Dask client to run on. Without one, the study's own cluster is started.
    replications
        The number of samples in each cell, in place of the study's.
    workers
        The number of processes on this machine, or of jobs in a queue.
    shard
        ``(i, N)`` computes the i-th of N parts, and submits no jobs.
    retry
        Whether to run the failed fits again.
    redo
        The labels of estimators whose stored records to discard and compute again, as after
        mending one.
    with_data
        Whether to copy the study's data files into the folder, so that others can verify it.
    report
        Whether to write the summary and the report.
    progress
        Whether to show progress on standard error.

    Returns
    -------
    xarray.Dataset
        The estimators' outputs over the swept fields, ``estimator`` and ``replication``, with each
        record's ``status`` and the design's true values.

    Examples
    --------
    >>> import sdsim, tempfile
    >>> study = sdsim.Study(dgp={"kind": "minimum-wage", "n": 100}, estimators={"linear": {}})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results = sdsim.run(study, folder, replications=3, workers=1, report=False)
    >>> dict(results["estimate"].sizes)
    {'estimator': 1, 'replication': 3}
    """
    with showing_progress(progress):
        study = load_study(study, replications=replications)[0]
        study = with_workers(study, client, workers, is_shard=bool(shard))
        folder = results_folder(study, out, shard)
        package = Package(folder, study, with_data=with_data)
        return execute(
            study,
            folder,
            client,
            shard=shard,
            retry=retry,
            redo=redo,
            report=report,
            progress=progress,
            package=package,
        )


def with_workers(
    study: Study, client: Client | None, workers: int | None, is_shard: bool = False
) -> Study:
    if client and workers:
        raise InputError("A client has its own workers. Give `client` or `workers`, not both.")
    cluster = study.cluster.for_a_shard() if is_shard else study.cluster
    if workers is not None:
        cluster = cluster.replace(workers=workers)
    return study if cluster == study.cluster else study.replace(cluster=cluster)


def execute(
    study: Study,
    folder: Path,
    client: Client | None = None,
    *,
    shard: tuple[int, int] | None = None,
    retry: bool = False,
    redo: str | Sequence[str] = (),
    report: bool = True,
    progress: bool = True,
    package: Package | None = None,
    counted: str = "replications",
) -> xr.Dataset:
    """`package` is by default the folder's own. `counted` is the progress line's noun."""
    share = shard_share(study, shard)
    redo = labels_to_redo(study, redo)
    package = package or Package(folder, study)
    manifest = Manifest.of(study, package.recipe(study))
    with unwinding_on_signals(), ExitStack() as lock:
        with ExitStack() as cluster:
            job = _Job(study, folder, client, Progress(shown=progress, counted=counted), cluster)
            check = partial(job.check, share=share, retry=retry, redo=redo)
            store = lock.enter_context(writing(folder, manifest, redo, check))
            package.write(manifest)
            store.forget(store.records.to_retry(failures=retry) & share)
            job.complete(store, share)
        return store.finish(report=report and not shard)


def labels_to_redo(study: Study, redo: str | Sequence[str]) -> list[str]:
    labels = [redo] if isinstance(redo, str) else list(redo)
    for label in labels:
        if label not in study.compared:
            hint = suggest(str(label), study.compared)
            raise InputError(f"redo: the study has no estimator {label!r}. {hint}")
    return labels


def to_compute(
    study: Study, records: Records, share: Bools, retry: bool, redo: Sequence[str]
) -> Bools:
    """The records that a run would add or replace, by cell, estimator and replication."""
    runs_in = np.transpose([entrant.cells for entrant in study.entrants.values()])
    redone = runs_in & np.isin(list(study.entrants), redo)
    missing = records.missing(study.time_limit) | records.to_retry(failures=retry)
    return (missing | redone[:, :, None]) & share


def results_folder(
    study: Study, out: str | os.PathLike[str] | None, shard: tuple[int, int] | None
) -> Path:
    if out is not None:
        return Path(out).expanduser()
    return Path("runs") / (f"{study.name}-{shard[0]}-of-{shard[1]}" if shard else study.name)


def shard_share(study: Study, shard: tuple[int, int] | None) -> Bools:
    """Which replications a shard computes."""
    part, parts = shard or (1, 1)
    if not 1 <= part <= parts:
        raise InputError(f"There is no shard {part}/{parts}: they count from 1/N to N/N.")
    if shard and study.precision:
        raise InputError(
            "A shard sees only its own replications, so it cannot stop at a precision. "
            "Remove `precision`, or run without shards."
        )
    return np.arange(study.replications) % parts == part - 1


class _Job:
    """One run's computing. The cluster starts only when it is needed."""

    def __init__(
        self,
        study: Study,
        folder: Path,
        client: Client | None,
        progress: Progress,
        stack: ExitStack,
    ) -> None:
        self._study, self._folder, self._progress = study, folder, progress
        self._client, self._stack = client, stack
        self._dispatcher: Dispatcher | None = None
        self._total = self._failed = 0
        stack.callback(progress.end_line)

    def check(self, records: Records, share: Bools, retry: bool, redo: Sequence[str]) -> None:
        """Recompute a sample of the records that will stay, and refuse if they differ."""
        if not records.has_truth.any():
            return
        study, manifest = self._study, records.manifest
        planned = to_compute(study, records, share, retry, redo)
        if study.precision:  # it may stop after any round
            reached = records.repeatable().any(axis=1).sum(axis=1)[:, None, None]
            planned &= np.arange(study.replications) < reached + study.precision.round
        replaced = np.isin(manifest.estimators, redo)[:, None] | records.to_retry(failures=retry)
        chosen = sample_before_adding(records, records.repeatable() & ~replaced, planned)
        stored = stored_records(self._folder, records, *chosen)
        with ExitStack() as stack:
            # A finished study must not wait in a queue, or need its scheduler, to be read again.
            is_remote = study.cluster.queue or study.cluster.scheduler
            if is_remote and not (self._client or planned.any()):
                client = stack.enter_context(connect(Cluster(workers=1)))
            else:
                client = self._connected()
            found = compare(study, stored, client, manifest, self._progress)
        earlier = manifest.runs[max(len(manifest.runs) - 2, 0)]["versions"]
        changes = version_changes(earlier, manifest.versions)
        if found.differences:
            changed = [] if found.design_differs else found.changed_estimators
            raise InputError(
                f"{self._folder} holds results that this study no longer gives. {found}\n"
                + (f"This run has {changes}.\n" if changes else "")
                + how_to_go_on(changed, earlier)
            )
        for doubt in found.doubts():
            self._progress.note(f"Warning: {doubt}")
        if changes:
            self._progress.note(f"Note: this run has {changes}. {found}")

    def complete(self, store: Store, share: Bools) -> None:
        manifest = store.records.manifest
        self._store, self._workload = (
            store,
            Workload(self._study, manifest.versions, manifest.cells),
        )
        if self._study.precision:
            self._reach(self._study.precision)
        else:
            self._compute(np.ones(len(self._study.grid), bool), share)
        self._conclude()

    def _compute(self, cells: Bools, replications: Bools) -> None:
        records, workload = self._store.records, self._workload
        missing = records.missing(self._study.time_limit) & cells[:, None, None] & replications
        workload.assign(missing, cells & ~records.has_truth)
        if not workload:
            return
        self._total += int(workload.unfinished.sum())
        dispatcher = self._dispatcher = self._dispatcher or Dispatcher(
            self._connected(), workload, self._progress
        )
        with closing(dispatcher.tables()) as tables:
            for table in tables:
                if table is not None:
                    self._store.add(table)
                    failures = table["replication"].filter(pc.not_equal(table["status"], "ok"))
                    self._failed += len(failures.unique())
                self._store.save_if_due()
                if self._progress.is_due():
                    seconds = workload.seconds_left()
                    left = seconds / dispatcher.slots if seconds and dispatcher.slots else None
                    done = self._total - int(workload.unfinished.sum())
                    self._progress.show(done, self._total, self._failed, left)

    def _reach(self, precision: Precision) -> None:
        """Each look sees whole rounds from the first on, so a resumed run stops where one would."""
        records, most = self._store.records, self._study.replications
        going = np.ones(len(self._study.grid), bool)
        counts = np.zeros(len(going), int)
        while going.any() and counts.max() < most:
            counts[going] = count = min(counts.max() + precision.round, most)
            self._compute(going, np.arange(most) < count)
            going[going] = ~is_precise(records.by_cell(going, count), precision)
        records.manifest.replications = counts.tolist()
        if going.any():
            self._progress.note(
                f"{going.sum()} of {len(going)} cells fall short of the precision after {most:,} "
                "replications. Raise `replications` to go on."
            )

    def _conclude(self) -> None:
        runs = self._store.records.manifest.runs
        if self._dispatcher:
            self._progress.show(self._total, self._total, self._failed, None)
            if self._dispatcher.other_versions:
                runs[-1]["worker_versions"] = self._dispatcher.other_versions
        elif len(runs) > 1:
            runs.pop()
        if stopped := self._store.records.to_retry(failures=False).sum():
            self._progress.note(
                f"Warning: a machine problem, such as a lack of memory, stopped {stopped:,} fits. "
                "The variable `reason` in the results names the problem. Correct it, then give "
                "the same command again to run those fits."
            )

    def _connected(self) -> Client:
        self._client = self._client or self._stack.enter_context(connect(self._study.cluster))
        return self._client


def is_precise(cells: xr.Dataset, precision: Precision) -> Bools:
    """For each cell: has every estimator that has these measures reached their precision?"""
    from sdsim.analysis.performance import performance

    summary = performance(cells)
    precise = np.ones(len(cells["status"]), bool)
    for measure, goal in precision.mcse.items():
        if summary[measure].isnull().all():
            if summary["usable"].any():
                raise InputError(
                    f"precision.mcse.{measure}: no estimator returns what this measure needs. "
                    "Choose another measure."
                )
            continue
        error = summary[f"{measure}_mcse"]
        if measure in _PROPORTIONS:
            # A share of exactly 0 or 1 has an estimated error of 0, however few the replications.
            # Agresti and Coull's two added successes and failures keep that from ending a cell.
            count = summary[f"{measure}_n"]
            share = (summary[measure] * count + 2) / (count + 4)
            floor = (share * (1 - share) / (count + 4)) ** 0.5
            error = error.where(~(floor > error), floor)
        # A single usable replication gives a measure, but no error.
        unknown = np.isfinite(summary[measure]) & error.isnull()
        precise &= ~((error > goal) | unknown).any("estimator").to_numpy()
    return precise
