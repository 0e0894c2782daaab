"""Running a study: compute what its folder lacks, and write the results."""

import os
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import xarray as xr
from distributed import Client

from sdsim.activity import showing_progress
from sdsim.arrays import Bools
from sdsim.errors import InputError
from sdsim.experiment.execution.clusters import connect
from sdsim.experiment.execution.dispatch import Dispatcher
from sdsim.experiment.execution.precision import is_precise
from sdsim.experiment.execution.signals import unwinding_on_signals
from sdsim.experiment.execution.workload import Workload
from sdsim.experiment.progress import Progress
from sdsim.experiment.store.folder import Store, writing
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.store.versions import version_changes
from sdsim.experiment.study.file import load_study
from sdsim.experiment.study.statement import Precision, Study


def run(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    client: Client | None = None,
    *,
    replications: int | None = None,
    workers: int | None = None,
    shard: tuple[int, int] | None = None,
    retry: bool = False,
    report: bool = True,
    progress: bool = True,
) -> xr.Dataset:
    """Run a study, or resume it, and return every replication.

    `study` is a `Study`, a TOML file or the name of a bundled study. `out` is the folder of
    results, by default `runs/<name>`; what it already holds is not computed again. Without a Dask
    `client`, the study's own cluster is started, with this many `workers`. `shard=(i, N)` computes
    the i-th of N parts, and submits no jobs. `retry=True` runs the failed fits again.
    `report=False` leaves out the summary and the report.
    """
    with showing_progress(progress):
        study, file = load_study(study, replications=replications)
        study = with_workers(study, client, workers, is_shard=bool(shard))
        return execute(
            study, file, out, client, shard=shard, retry=retry, report=report, progress=progress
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
    file: Path | None,
    out: str | os.PathLike[str] | None,
    client: Client | None = None,
    *,
    shard: tuple[int, int] | None = None,
    retry: bool = False,
    report: bool = True,
    progress: bool = True,
    counted: str = "replications",
) -> xr.Dataset:
    """`counted` is what the progress line calls the replications."""
    share = shard_share(study, shard)
    folder = results_folder(study, out, shard)
    with unwinding_on_signals(), writing(folder, Manifest.of(study, file)) as store:
        store.forget(store.records.to_retry(failures=retry) & share)
        with ExitStack() as stack:
            job = _Job(study, store, client, Progress(shown=progress, counted=counted), stack)
            if study.precision:
                job.reach(study.precision)
            else:
                job.compute(np.ones(len(study.grid), bool), share)
            job.conclude()
        return store.finish(report=report and not shard)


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
    """One run's computing. The cluster starts only when something is missing."""

    def __init__(
        self,
        study: Study,
        store: Store,
        client: Client | None,
        progress: Progress,
        stack: ExitStack,
    ) -> None:
        self._study, self._store, self._progress = study, store, progress
        self._client, self._stack = client, stack
        self._workload = Workload(study, store.records.manifest.versions)
        self._dispatcher: Dispatcher | None = None
        self._total = self._failed = 0
        stack.callback(progress.end_line)

    def compute(self, cells: Bools, replications: Bools) -> None:
        records, workload = self._store.records, self._workload
        missing = records.missing(self._study.time_limit) & cells[:, None, None] & replications
        workload.assign(missing, cells & ~records.has_truth)
        if not workload:
            return
        self._total += int(workload.unfinished.sum())
        dispatcher = self._dispatcher = self._dispatcher or self._start()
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

    def reach(self, precision: Precision) -> None:
        """Each look sees whole rounds from the first on, so a resumed run stops where one would."""
        records, most = self._store.records, self._study.replications
        going = np.ones(len(self._study.grid), bool)
        counts = np.zeros(len(going), int)
        while going.any() and counts.max() < most:
            counts[going] = count = min(counts.max() + precision.round, most)
            self.compute(going, np.arange(most) < count)
            going[going] = ~is_precise(records.by_cell(going, count), precision)
        records.manifest.replications = counts.tolist()
        if going.any():
            self._progress.note(
                f"{going.sum()} of {len(going)} cells fall short of the precision after {most:,} "
                "replications. Raise `replications` to go on."
            )

    def conclude(self) -> None:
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

    def _start(self) -> Dispatcher:
        runs = self._store.records.manifest.runs
        if len(runs) > 1 and (
            changes := version_changes(runs[-2]["versions"], runs[-1]["versions"])
        ):
            self._progress.note(f"Warning: this run has {changes}. Its numbers may differ.")
        client = self._client or self._stack.enter_context(connect(self._study.cluster))
        return Dispatcher(client, self._workload, self._progress)
