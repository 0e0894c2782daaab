"""Feeding batches to a Dask cluster, and surviving what goes wrong there."""

import math
import pickle
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any
from uuid import uuid4

import pyarrow as pa
from distributed import Client, Future, KilledWorker

from sdsim.errors import InputError
from sdsim.experiment.execution.child import Batch
from sdsim.experiment.execution.supervisor import Reply, Unwanted, run_batch
from sdsim.experiment.execution.workload import Workload
from sdsim.experiment.progress import Progress, duration
from sdsim.experiment.store.shards import decode, to_table
from sdsim.experiment.store.versions import OWN, version_changes, versions
from sdsim.experiment.study.replication import TRUTH, Record

_BATCHES_PER_SLOT = 2
_SECONDS_BETWEEN_COUNTS = 1.0
_SECONDS_BEFORE_NOTE = 5.0
_GO_ON = "then give the same command again: what was saved is kept."


class Dispatcher:
    def __init__(self, client: Client, workload: Workload, progress: Progress) -> None:
        self.slots = 0
        """The workers' threads."""
        self.other_versions: list[dict[str, str]] = []
        """Those of workers that differ from the client's."""
        self._client, self._workload, self._progress = client, workload, progress
        self._flying: dict[Future, tuple[int, Batch]] = {}
        self._again: deque[tuple[int, Batch]] = deque()
        self._suspects: deque[tuple[int, Batch]] = deque()
        """Single records that were present when workers died. Each runs alone, to be sure."""
        self._landed: SimpleQueue[Future] = SimpleQueue()
        self._counted_at = -math.inf
        self._staffed_at = time.monotonic()
        self._said_waiting = False

    def tables(self) -> Generator[pa.Table | None, None, None]:
        """The records of each batch as it ends, and None now and then while none does."""
        try:
            while self._workload or self._again or self._suspects or self._flying:
                self._count_workers()
                self._submit()
                try:
                    future = self._landed.get(timeout=0.25)
                except Empty:
                    yield None
                else:
                    yield self._collect(future)
        except (OSError, CancelledError) as error:
            raise _lost_scheduler(error) from None
        finally:
            for future in self._flying:
                with suppress(Exception):
                    future.release()

    def _submit(self) -> None:
        if self._suspects:
            if not self._flying:
                self._send(*self._suspects[0])
            return
        slots = max(self.slots, 1)
        while len(self._flying) < _BATCHES_PER_SLOT * slots and (self._again or self._workload):
            self._send(*self._again.popleft() if self._again else self._workload.next_batch(slots))

    def _send(self, cell: int, batch: Batch) -> None:
        call = pickle.dumps((run_batch, batch))
        try:
            future = self._client.submit(_opener(), call, key=f"sdsim-{uuid4().hex}")
        except Exception as error:
            raise _lost_scheduler(error) from None
        self._flying[future] = cell, batch
        future.add_done_callback(self._landed.put)

    def _collect(self, future: Future) -> pa.Table | None:
        cell, batch = self._flying.pop(future)
        if alone := bool(self._suspects) and batch is self._suspects[0][1]:
            self._suspects.popleft()
        try:
            reply = future.result(timeout=10)
        except KilledWorker:
            return self._convict(cell, batch) if alone else self._isolate(cell, batch)
        except (TimeoutError, Unwanted):  # its worker left before handing the records over
            self._again.append((cell, batch))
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
        self._check_versions(reply)
        self._workload.finished(cell, len(batch.work), reply.seconds)
        return self._with_sound_truth(cell, batch, decode(reply.records))

    def _isolate(self, cell: int, batch: Batch) -> pa.Table | None:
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
        self._again.extend((cell, part) for part in parts)
        return None

    def _convict(self, cell: int, batch: Batch) -> pa.Table:
        label, replication = (batch.work[0][1][0], batch.work[0][0]) if batch.work else TRUTH
        record = Record(label, replication, "crash", "Every worker that ran it died.", math.nan, {})
        self._workload.finished(cell, len(batch.work), 0)
        return self._with_sound_truth(cell, batch, to_table(batch.cell, [record]))

    def _with_sound_truth(self, cell: int, batch: Batch, table: pa.Table) -> pa.Table:
        if batch.with_truth and table["status"][0].as_py() != "ok":
            where = self._workload.study.grid[cell]
            raise InputError(
                f"The design's estimands() failed{f' in the cell {where}' if where.values else ''}"
                f": {table['reason'][0].as_py()}\nMend the design, or leave out that cell."
            )
        return table

    def _check_versions(self, reply: Reply) -> None:
        if reply.versions == versions() or reply.versions in self.other_versions:
            return
        changes = version_changes(versions(), reply.versions)
        if reply.versions[OWN] != versions()[OWN]:
            raise InputError(f"A worker has {changes}. Install the same sdsim everywhere, {_GO_ON}")
        self.other_versions.append(reply.versions)
        self._progress.note(f"Warning: a worker has {changes}. Its numbers may differ.")

    def _count_workers(self) -> None:
        now = time.monotonic()
        if now - self._counted_at < _SECONDS_BETWEEN_COUNTS:
            return
        if self._client.status != "running":
            raise _lost_scheduler(self._client.status)
        self.slots, self._counted_at = sum(self._client.nthreads().values()), now
        patience = self._workload.study.cluster.patience
        if self.slots:
            self._staffed_at, self._said_waiting = now, False
        elif now - self._staffed_at > patience:
            raise InputError(
                f"The cluster has had no worker for {duration(patience)}. Start workers, look in "
                f"their logs, or raise --wait (cluster.wait); {_GO_ON}"
            )
        elif now - self._staffed_at > _SECONDS_BEFORE_NOTE and not self._said_waiting:
            self._said_waiting = True
            self._progress.note(f"The cluster has no worker. Waiting up to {duration(patience)}.")


def _opener() -> Callable[[bytes], Any]:
    """A function that travels by value. The scheduler then needs no sdsim, and a worker without
    it fails inside the task, where the client hears of it."""

    def call(pickled: bytes) -> Any:
        function, argument = pickle.loads(pickled)
        return function(argument)

    return call


def _lost_scheduler(cause: object) -> InputError:
    reason = getattr(cause, "reason", cause)  # of a cancelled future
    return InputError(f"The connection to the scheduler is lost ({reason}). Restore it, {_GO_ON}")


def _cannot_load(error: BaseException) -> InputError:
    cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return InputError(
        f"A worker cannot load the design and estimators: {cause}. Give the workers the same "
        f"Python and packages as here, {_GO_ON}"
    )
