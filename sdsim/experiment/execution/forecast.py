"""What a run would cost, from a short pilot that saves nothing."""

import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dask.system import CPU_COUNT
from dask.utils import format_bytes

from sdsim.activity import activity, duration
from sdsim.arrays import Bools
from sdsim.experiment.execution.clusters import connect
from sdsim.experiment.execution.dispatch import Dispatcher
from sdsim.experiment.execution.runner import labels_to_redo, shard_share, to_compute
from sdsim.experiment.execution.workload import Workload
from sdsim.experiment.progress import Progress
from sdsim.experiment.store.folder import continued, read_records
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.store.shards import KEYS
from sdsim.experiment.store.versions import versions
from sdsim.experiment.study.cluster import Cluster
from sdsim.experiment.study.statement import Study

_PILOT_CELLS = 8
_PILOT_SECONDS = 3.0
_BYTES_PER_NUMBER = 16
"""Eight in the store and eight in results.nc, before compression."""


def forecast(
    study: Study, folder: Path, shard: tuple[int, int] | None, retry: bool, redo: Sequence[str]
) -> str:
    redo = labels_to_redo(study, redo)
    records = read_records(folder, continued(Manifest.of(study), folder, redo))
    share = shard_share(study, shard)
    missing = to_compute(study, records, share, retry, redo)
    left = missing.any(axis=1).sum(axis=1)
    cells, most = len(study.grid), "at most " if study.precision else ""
    lines = {
        "Cells": f"{cells:,}",
        "Estimators": f"{len(study.compared):,}",
        "Replications": f"{most}{share.sum():,} a cell, {cells * share.sum():,} in all",
        "To compute": f"{most}{left.sum():,}",
    }
    if left.any():
        cost, pilot = _pilot(study, missing)
        seconds = cost * left.sum()
        lines["Time"] = f"{most}about {duration(seconds)} of one core"
        if not (study.cluster.queue or study.cluster.scheduler):
            workers = min(study.cluster.workers or CPU_COUNT, CPU_COUNT)
            lines["Time"] += f"; {duration(seconds / workers)} with {workers} in use"
        numbers = pilot.num_columns - len(KEYS) + 1
        size = _BYTES_PER_NUMBER * numbers * cells * len(study.compared) * int(share.sum())
        lines["Disk"] = f"up to about {format_bytes(size)}, besides the report"
        failed = pilot.filter(pc.not_equal(pilot["status"], "ok"))
        lines["Pilot"] = f"{len(pilot):,} fits on this machine, {len(failed):,} failed"
        if len(failed):
            lines["Pilot"] += f", the first with: {failed['reason'][0].as_py()}"
    return "\n".join(f"{name:<14}{text}" for name, text in lines.items())


@activity("Running a pilot")
def _pilot(study: Study, missing: Bools) -> tuple[float, pa.Table]:
    """The mean seconds of a missing replication, and the pilot's records."""
    left = missing.any(axis=1).sum(axis=1)
    open_cells = np.flatnonzero(left)
    # At random: evenly spaced cells could all share a value of the fastest-moving field.
    chosen = np.random.default_rng(study.seed).permutation(open_cells)[:_PILOT_CELLS]
    workload = Workload(study, versions())
    tables: list[pa.Table] = []
    with connect(Cluster(workers=1)) as client:
        dispatcher = Dispatcher(client, workload, Progress(shown=False))

        def compute(count: int) -> None:
            wanted = np.zeros_like(missing)
            for cell in chosen:
                first = np.flatnonzero(missing[cell].any(axis=0))[:count]
                wanted[cell][:, first] = missing[cell][:, first]
            workload.assign(wanted, np.zeros(len(left), bool))
            with closing(dispatcher.tables()) as stream:
                tables[:] = [table for table in stream if table is not None]

        compute(1)  # loads and compiles, which a long run pays only once
        start = time.monotonic()
        compute(1)
        if (count := int(_PILOT_SECONDS / (time.monotonic() - start))) > 1:
            compute(count)
    cost = np.average(np.nan_to_num(workload.cost[chosen]), weights=left[chosen])
    records = pa.concat_tables(tables, promote_options="default")
    returned = [name for name in records.column_names if records[name].null_count < len(records)]
    return float(cost), records.select(returned)
