"""What a Dask worker does with a batch: it runs it in a child process, and watches the child.

A replication that crashes or hangs then costs one child and one record, on any kind of cluster.
"""

import math
import time
from contextlib import suppress
from typing import Any, NamedTuple

from distributed import Status, get_worker

from sdsim.errors import InputError
from sdsim.experiment.execution.child import Batch
from sdsim.experiment.execution.lifetimes import Stopwatch
from sdsim.experiment.execution.processes import Child, Lost, Pool, Stale
from sdsim.experiment.store.shards import encode, to_table
from sdsim.experiment.study.outputs import TRUTH, Record

_ATTEMPTS = 3
"""A child may be killed by chance, so only this many deaths at one step are recorded."""
_POOLS: dict[str, Pool] = {}
"""In case a worker has no `plugins`. Its children then end with its process."""


class Reply(NamedTuple):
    records: bytes
    seconds: float
    """Spent on replications: not on starting up, or on the truth."""
    versions: list[dict[str, str]]
    """Those of each child that had a part in it."""


class Unwanted(Exception):
    """Nobody waits for this batch any more."""


def run_batch(batch: Batch) -> Reply:
    records: list[Record] = []
    seconds, versions, watch = 0.0, [], _Watch(batch)
    deaths = 0
    while batch.with_truth or batch.work:
        attempt = _Attempt(batch, watch)
        try:
            attempt.run()
        except Stale:
            continue
        except Lost as lost:
            watch.look()
            status, reason = lost.args
            deaths = 1 if attempt.records else deaths + 1
            if status == "timeout" or deaths == _ATTEMPTS:
                attempt.give_up_step(status, reason)
                deaths = 0
        records += attempt.records
        seconds += attempt.seconds
        versions += [attempt.versions] if attempt.versions else []
        batch = attempt.rest()
    return Reply(encode(to_table(batch.cell, records)), seconds, versions)


class _Watch:
    """What is checked while a child works."""

    def __init__(self, batch: Batch) -> None:
        self._worker = get_worker()
        # Dask calls a plugin's `teardown` when the worker closes.
        self.pool: Pool = getattr(self._worker, "plugins", _POOLS).setdefault(
            "sdsim-children", Pool()
        )
        self._stopwatch = Stopwatch(self._worker, batch)

    def look(self) -> None:
        if self._worker.status in (Status.closing, Status.closed) or _is_cancelled(self._worker):
            raise Unwanted
        self._stopwatch.look()
        self.pool.keep_within(_memory_limit(self._worker))


def _is_cancelled(worker: Any) -> bool:
    """This reads Dask's internals. If they change, a cancelled batch just runs to its end."""
    with suppress(AttributeError, TypeError):
        task = worker.state.tasks.get(worker.get_current_task())
        return not task or task.state == "cancelled"
    return False


def _memory_limit(worker: Any) -> int | None:
    """This reads Dask's internals. If they change, only the system limits the children's memory."""
    return getattr(getattr(worker, "memory_manager", None), "memory_limit", None)


class _Attempt:
    """One child's attempt at a batch."""

    def __init__(self, batch: Batch, watch: _Watch) -> None:
        self.batch, self._watch = batch, watch
        self.versions: dict[str, str] = {}
        self.records: list[Record] = []
        self.seconds = 0.0
        self._step: list[tuple[str, int]] = []
        """The records that are lost if the current step fails."""
        self._during = ""

    def run(self) -> None:
        with self._watch.pool.child() as child:
            self.versions = child.load(self.batch, self._watch.look)
            if self.batch.with_truth:
                self._step = [TRUTH]
                self.records.append(child.receive(None, self._watch.look))
            self._follow_replications(child)

    def _follow_replications(self, child: Child) -> None:
        start, limit = time.perf_counter(), self.batch.time_limit
        try:
            for replication, labels in self.batch.work:
                self._watch.look()
                self._step = [(label, replication) for label in labels]
                self._during = " while drawing the sample"
                if (failure := child.receive(limit, self._watch.look)) is not None:
                    self.records.append(failure)
                    labels = labels[1:]
                self._during = ""
                for label in labels:
                    self._step = [(label, replication)]
                    self.records.append(child.receive(limit, self._watch.look))
        finally:
            # A held-up worker finds the records waiting. Its own clock would then make the cell
            # seem free, and the next batch would take all that is left of it.
            fits = (r.seconds for r in self.records if (r.estimator, r.replication) != TRUTH)
            self.seconds = max(time.perf_counter() - start, sum(filter(math.isfinite, fits)))

    def give_up_step(self, status: str, reason: str) -> None:
        if not self._step:
            raise InputError(f"{reason} while loading them")
        seconds = self.batch.time_limit if status == "timeout" else None
        self.records += [
            Record(*step, status, f"{reason}{self._during}.", seconds or math.nan, {})
            for step in self._step
        ]

    def rest(self) -> Batch:
        done = {(record.estimator, record.replication) for record in self.records}
        work = [
            (replication, missing)
            for replication, labels in self.batch.work
            if (missing := tuple(label for label in labels if (label, replication) not in done))
        ]
        return self.batch._replace(
            with_truth=self.batch.with_truth and TRUTH not in done, work=work
        )
