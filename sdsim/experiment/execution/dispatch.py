"""Feeding batches to a Dask cluster, and surviving what goes wrong there."""

import math
import pickle
import sys
import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from uuid import uuid4

import pyarrow as pa
from distributed import Client, Future, KilledWorker

from sdsim.activity import duration
from sdsim.errors import InputError
from sdsim.experiment.execution.child import Batch
from sdsim.experiment.execution.clusters import jobs_of
from sdsim.experiment.execution.lifetimes import Overruns
from sdsim.experiment.execution.supervisor import Unwanted, run_batch
from sdsim.experiment.execution.workload import Workload
from sdsim.experiment.progress import Progress
from sdsim.experiment.store.shards import decode, to_table
from sdsim.experiment.store.versions import OWN, SOURCE, version_changes
from sdsim.experiment.study.outputs import TRUTH, Record

_BATCHES_PER_SLOT = 2
_SECONDS_BETWEEN_COUNTS = 1.0
_SECONDS_BEFORE_NOTE = 5.0
_GO_ON = "then give the same command again: what was saved is kept."
# The task is text, since another Python would crash on this one's bytecode. So any worker,
# whenever it joins, opens the batch only under the same Python. The scheduler needs no sdsim, and
# a worker without it fails inside the task, where the client hears of it.
_TASK = """(
    __import__("pickle").loads(call)() if __import__("sys").version_info[:2] == python
    else __import__("platform").python_version()
)"""
_PYTHON = sys.version_info[:2]


class Dispatcher:
    def __init__(self, client: Client, workload: Workload, progress: Progress) -> None:
        self.slots = 0
        """The workers' threads."""
        self.other_versions: list[dict[str, str]] = []
        """Those of workers that differ from the client's."""
        self._client, self._workload, self._progress = client, workload, progress
        self._running: dict[Future, tuple[int, Batch]] = {}
        self._to_resend: deque[tuple[int, Batch]] = deque()
        self._suspects: deque[tuple[int, Batch]] = deque()
        """Single records that were present when workers died. Each runs alone, to be sure."""
        self._finished: SimpleQueue[Future] = SimpleQueue()
        self._counted_at = -math.inf
        self._had_workers_at = time.monotonic()
        self._said_waiting = False
        self._overruns = Overruns(client, workload.run)
        self._warnings: set[str] = set()

    def tables(self) -> Generator[pa.Table | None, None, None]:
        """The records of each batch as it ends, and None now and then while none does."""
        try:
            with self._overruns:
                while self._workload or self._to_resend or self._suspects or self._running:
                    self._count_workers()
                    self._submit()
                    try:
                        future = self._finished.get(timeout=0.25)
                    except Empty:
                        yield None
                    else:
                        yield self._collect(future)
        except (OSError, CancelledError) as error:
            raise _lost_scheduler(error) from None
        finally:
            for future in self._running:
                with suppress(Exception):
                    future.release()

    def _submit(self) -> None:
        if self._suspects:
            if not self._running:
                self._send(*self._suspects[0])
            return
        slots = max(self.slots, 1)
        while len(self._running) < _BATCHES_PER_SLOT * slots and (
            self._to_resend or self._workload
        ):
            self._send(
                *self._to_resend.popleft() if self._to_resend else self._workload.next_batch(slots)
            )

    def _send(self, cell: int, batch: Batch) -> None:
        names = {"call": pickle.dumps(partial(run_batch, batch)), "python": _PYTHON}
        try:
            future = self._client.submit(partial(eval, _TASK, names), key=f"sdsim-{uuid4().hex}")
        except Exception as error:
            raise _lost_scheduler(error) from None
        self._running[future] = cell, batch
        future.add_done_callback(self._finished.put)

    def _collect(self, future: Future) -> pa.Table | None:
        cell, batch = self._running.pop(future)
        if alone := bool(self._suspects) and batch is self._suspects[0][1]:
            self._suspects.popleft()
        try:
            reply = future.result(timeout=10)
        except KilledWorker:
            self._overruns.forget(batch)
            return self._record_as_fatal(cell, batch) if alone else self._bisect(cell, batch)
        except (TimeoutError, Unwanted):  # its worker left before handing the records over
            self._to_resend.append((cell, batch))
            return None
        except (OSError, CancelledError) as error:
            if future.status != "error":
                raise
            raise _cannot_load(error) from None
        except Exception as error:
            if self._client.status != "running":
                raise _lost_scheduler(error) from None
            raise _cannot_load(error) from None
        finally:
            future.release()
        if isinstance(reply, str):
            raise InputError(
                f"A worker has Python {reply}, and this process has {'.'.join(map(str, _PYTHON))}. "
                f"Start every worker with the same minor version, {_GO_ON}"
            )
        for versions in reply.versions:
            self._check_versions(versions)
        self._workload.finished(cell, len(batch.work), reply.seconds)
        return self._check_truth(cell, batch, decode(reply.records))

    def _bisect(self, cell: int, batch: Batch) -> pa.Table | None:
        """Several workers died with this batch. Halve it until a single record is suspect."""
        work = batch.work
        if len(work) == 1:
            work = [(work[0][0], (label,)) for label in work[0][1]]
        if batch.with_truth and work:
            parts = [batch._replace(work=[]), batch._replace(with_truth=False)]
        elif half := len(work) // 2:
            parts = [batch._replace(work=work[:half]), batch._replace(work=work[half:])]
        else:
            self._suspects.append((cell, batch))
            return None
        self._workload.unfinished[cell] += sum(len(part.work) for part in parts) - len(batch.work)
        self._to_resend.extend((cell, part) for part in parts)
        return None

    def _record_as_fatal(self, cell: int, batch: Batch) -> pa.Table:
        label, replication = (batch.work[0][1][0], batch.work[0][0]) if batch.work else TRUTH
        reason = "Every worker that ran it died, perhaps at a limit of memory or time."
        record = Record(label, replication, "machine", reason, math.nan, {})
        self._workload.finished(cell, len(batch.work), 0)
        return self._check_truth(cell, batch, to_table(batch.cell, [record]))

    def _check_truth(self, cell: int, batch: Batch, table: pa.Table) -> pa.Table:
        if not batch.with_truth:
            return table
        truth = {name: table[name][0].as_py() for name in ("status", "reason", "warnings")}
        if truth["status"] != "ok":
            own = "Correct the design, or leave out that cell."
            raise InputError(
                f"The design's estimands() failed{self._in(cell)}: {truth['reason']}\n"
                + (
                    f"Correct that on the workers, {_GO_ON}"
                    if truth["status"] == "machine"
                    else own
                )
            )
        for line in set(truth["warnings"].splitlines()) - self._warnings:
            self._warnings.add(line)
            self._progress.note(f"The design's estimands() warned{self._in(cell)}: {line}")
        return table

    def _in(self, cell: int) -> str:
        where = self._workload.study.grid[cell]
        return f" in the cell {where}" if where.values else ""

    def _check_versions(self, versions: dict[str, str]) -> None:
        own = self._workload.versions
        if versions == own or versions in self.other_versions:
            return
        changes = version_changes(own, versions)
        if any(versions[name] != own[name] for name in (OWN, SOURCE)):
            raise InputError(
                f"A worker has {changes}. Install the same sdsim everywhere, and leave it unedited "
                f"while a study runs; {_GO_ON}"
            )
        self.other_versions.append(versions)
        self._progress.note(f"Warning: a worker has {changes}. Its numbers may differ.")

    def _count_workers(self) -> None:
        now = time.monotonic()
        if now - self._counted_at < _SECONDS_BETWEEN_COUNTS:
            return
        if self._client.status != "running":
            raise _lost_scheduler(self._client.status)
        self.slots, self._counted_at = sum(self._client.nthreads().values()), now
        if jobs := jobs_of(self._client):
            jobs.report(self._progress.note)
        for cell, batch in self._running.values():
            self._overruns.check(batch, self._in(cell))
        patience = self._workload.study.cluster.patience
        if self.slots:
            self._had_workers_at, self._said_waiting = now, False
        elif now - self._had_workers_at > patience:
            raise InputError(
                f"The cluster has had no worker for {duration(patience)}. Start workers, look in "
                f"their logs, or raise --wait (cluster.wait); {_GO_ON}"
            )
        elif now - self._had_workers_at > _SECONDS_BEFORE_NOTE and not self._said_waiting:
            self._said_waiting = True
            self._progress.note(f"The cluster has no worker. Waiting up to {duration(patience)}.")


def _lost_scheduler(cause: object) -> InputError:
    reason = getattr(cause, "reason", cause)  # of a cancelled future
    return InputError(f"The connection to the scheduler is lost ({reason}). Restore it, {_GO_ON}")


def _cannot_load(error: BaseException) -> InputError:
    cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return InputError(
        f"A worker cannot load the design and estimators: {cause}. Give the workers the same "
        f"Python and packages as here, {_GO_ON}"
    )
