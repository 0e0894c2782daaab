"""What a Dask worker does with a batch: it runs it in a child process, and watches the child.

A replication that crashes or hangs then costs one child and one record, on any kind of cluster.
"""

import math
import os
import pickle
import platform
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from distributed import Status, WorkerPlugin, get_worker
from filelock import FileLock
from platformdirs import user_cache_path

from sdsim.errors import InputError
from sdsim.experiment.execution.child import LOADED, PREPARING, Batch, forward
from sdsim.experiment.store.shards import encode, to_table
from sdsim.experiment.store.versions import versions
from sdsim.experiment.study.replication import TRUTH, Record

_SERVE = "from sdsim.experiment.execution.child import serve; serve()"
_ATTEMPTS = 3
"""A child may be killed from outside, so only this many deaths at one step make a crash."""
_LONGEST_LOAD = 600
_LONGEST_WARM_UP = 120
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS",
                  "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS")  # fmt: skip


class Reply(NamedTuple):
    records: bytes
    seconds: float
    """Spent on replications: not on starting up, or on the truth."""
    versions: dict[str, str]


class _Lost(Exception):
    """The child is gone. The arguments are a status and a reason."""


class _Child:
    def __init__(self) -> None:
        limits = dict.fromkeys(_THREAD_LIMITS, "1")
        path = os.pathsep.join(folder or str(Path.cwd()) for folder in sys.path)
        self._process = subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-c",
                "from sdsim.experiment.execution.child import serve; serve()",
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | limits | {"PYTHONPATH": path},
            start_new_session=True,  # Ctrl-C is for the client to handle
        )
        self._messages: SimpleQueue[Any] = SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            forward(pipe, self._messages)
        self._messages.put(_Lost)

    def load(self, batch: Batch) -> None:
        assert self._process.stdin
        with suppress(OSError):  # a dead child shows in `receive`
            self._process.stdin.write(pickle.dumps(batch))
            self._process.stdin.flush()
        if (answer := self.receive(_LONGEST_LOAD)) != LOADED:
            raise InputError(answer)

    def receive(self, limit: float | None) -> Any:
        # Counted in short waits, so that time spent suspended does not count.
        left, start = limit or math.inf, time.monotonic()
        while left > 0:
            try:
                message = self._messages.get(timeout=min(left, 0.25))
            except Empty:
                left -= 0.25
                _stop_if_unwanted()
                continue
            if message is _Lost:
                raise _Lost("crash", f"The process {self._ending()}")
            if message != PREPARING:
                return message
            if time.monotonic() - start < _LONGEST_LOAD:
                left = limit or math.inf
        raise _Lost("timeout", f"Stopped at the time limit of {limit:g} s")

    def _ending(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        code = self.stop()
        with suppress(ValueError):
            return f"was ended by {signal.Signals(-code).name}"
        return f"exited with status {code}"

    def stop(self) -> int:
        assert self._process.stdin
        self._process.kill()
        with suppress(OSError):
            self._process.stdin.close()
        return self._process.wait()


class _Pool(WorkerPlugin):
    """A worker's idle children, which keep their imports and kernels until the worker closes."""

    def __init__(self) -> None:
        self._idle: SimpleQueue[_Child] = SimpleQueue()
        self._closed = False

    @contextmanager
    def child(self) -> Iterator[_Child]:
        try:
            child = self._idle.get_nowait()
        except Empty:
            child = _Child()
        try:
            yield child
        except BaseException:
            child.stop()
            raise
        self._idle.put(child)
        if self._closed:
            self.teardown(None)

    def teardown(self, worker: Any) -> None:
        self._closed = True
        with suppress(Empty):
            while True:
                self._idle.get_nowait().stop()


def run_batch(batch: Batch) -> Reply:
    records: list[Record] = []
    seconds = 0.0
    with _turn_to_compile(batch.code):
        deaths = 0
        while batch.with_truth or batch.work:
            attempt = _Attempt(batch)
            try:
                attempt.run()
            except _Lost as lost:
                status, reason = lost.args
                deaths = 1 if attempt.records else deaths + 1
                if status == "timeout" or deaths == _ATTEMPTS:
                    attempt.give_up_step(status, reason)
                    deaths = 0
            records += attempt.records
            seconds += attempt.seconds
            batch = attempt.rest()
    return Reply(encode(to_table(batch.cell, records)), seconds, versions())


class _Attempt:
    """One child's go at a batch."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.records: list[Record] = []
        self.seconds = 0.0
        self._step: list[tuple[str, int]] = []
        """The records that are lost if the current step fails."""
        self._during = ""

    def run(self) -> None:
        pool: Any = get_worker().plugins.setdefault("sdsim-children", _Pool())
        with pool.child() as child:
            child.load(self.batch)
            if self.batch.with_truth:
                self._step = [TRUTH]
                self.records.append(child.receive(None))
            self._follow_replications(child)

    def _follow_replications(self, child: _Child) -> None:
        start, limit = time.perf_counter(), self.batch.time_limit
        try:
            for replication, labels in self.batch.work:
                self._step = [(label, replication) for label in labels]
                self._during = " while drawing the sample"
                if (failure := child.receive(limit)) is not None:
                    self.records.append(failure)
                    labels = labels[1:]
                self._during = ""
                for label in labels:
                    self._step = [(label, replication)]
                    self.records.append(child.receive(limit))
        finally:
            self.seconds = time.perf_counter() - start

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


class Unwanted(Exception):
    """Nobody waits for this batch any more."""


def _stop_if_unwanted() -> None:
    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    if worker.status in (Status.closing, Status.closed) or not task or task.state == "cancelled":
        raise Unwanted


@contextmanager
def _turn_to_compile(code: str) -> Iterator[None]:
    """Some code's first batch on a machine runs alone: the others find its kernels ready."""
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("sdsim")) / "warm"
    mark = root / f"{platform.node()}-{code}"
    with ExitStack() as turn:
        with suppress(OSError):  # an unwritable cache, or a wait that lasts too long
            if not mark.exists():
                root.mkdir(parents=True, exist_ok=True)
                turn.enter_context(FileLock(f"{mark}.lock", timeout=_LONGEST_WARM_UP))
                if mark.exists():
                    turn.close()
        yield
        with suppress(OSError):
            if not mark.exists():
                mark.touch()
