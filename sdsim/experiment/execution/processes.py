"""A worker's child processes: starting them, hearing from them, and ending them."""

import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

import dask
import psutil
from dask.utils import format_bytes
from distributed import WorkerPlugin

from sdsim.errors import InputError
from sdsim.experiment.execution.child import PREPARING, STALE, Batch, forward

_SERVE = "from sdsim.experiment.execution.child import serve; serve({})"
_LONGEST_LOAD = 600
_TICK = 0.25
_SECONDS_BETWEEN_MEMORY_CHECKS = 1.0
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS",
                  "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS")  # fmt: skip
_TRIM = "MALLOC_TRIM_THRESHOLD_"
_FROM_OUTSIDE = ("SIGKILL", "SIGTERM", "SIGHUP", "SIGXCPU", "SIGXFSZ")


class Lost(Exception):
    """The child is gone. The arguments are a status and a reason."""


class Stale(Exception):
    """The child holds code or caches that this batch must not meet."""


def child_environment() -> dict[str, str]:
    path = os.pathsep.join(folder or str(Path.cwd()) for folder in sys.path)
    environment = os.environ | dict.fromkeys(_THREAD_LIMITS, "1") | {"PYTHONPATH": path}
    # Dask's nanny has glibc hand back freed memory at once, so each new array costs page faults.
    nanny_setting = dask.config.get("distributed.nanny.pre-spawn-environ", {}).get(_TRIM)
    if environment.get(_TRIM) == str(nanny_setting):
        del environment[_TRIM]
    return environment


class Child:
    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVE.format(time.time())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=child_environment(),
            start_new_session=True,  # Ctrl-C is for the client to handle
        )
        self.kill_reason = ""
        """Why its pool has killed it."""
        self._messages: SimpleQueue[Any] = SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            forward(pipe, self._messages)
        self._messages.put(Lost)

    def load(self, batch: Batch, watch: Callable[[], None]) -> dict[str, str]:
        """Start on a batch, and give the child's versions."""
        assert self._process.stdin
        with suppress(OSError):  # a dead child shows in `receive`
            self._process.stdin.write(pickle.dumps(batch))
            self._process.stdin.flush()
        answer = self.receive(_LONGEST_LOAD, watch)
        if isinstance(answer, str):
            raise Stale if answer == STALE else InputError(answer)
        return answer

    def receive(self, limit: float | None, watch: Callable[[], None]) -> Any:
        """The next message. `watch` is called now and then while there is none."""
        # Counted in short waits, so that time spent suspended does not count.
        left, start = limit or math.inf, time.monotonic()
        while left > 0:
            try:
                message = self._messages.get(timeout=min(left, _TICK))
            except Empty:
                left -= _TICK
                watch()
                if self._process.poll() is not None:  # a fork of it may hold the pipe open
                    self.kill()
                continue
            if message is Lost:
                raise Lost(*self._ending())
            if message != PREPARING:
                return message
            if time.monotonic() - start < _LONGEST_LOAD:
                left = limit or math.inf
        raise Lost("timeout", f"Stopped at the time limit of {limit:g} s")

    def _ending(self) -> tuple[str, str]:
        try:
            code = self._process.wait(5)
        except subprocess.TimeoutExpired:
            return "crash", "The process closed its pipe"
        if self.kill_reason:
            return "machine", self.kill_reason
        with suppress(ValueError):
            if (name := signal.Signals(-code).name) in _FROM_OUTSIDE:
                return "machine", f"The process was killed ({name}), perhaps for lack of memory"
            return "crash", f"The process was ended by {name}"
        return "crash", f"The process exited with status {code}"

    def family(self) -> list[psutil.Process]:
        with suppress(psutil.Error):
            if self._process.returncode is None:
                process = psutil.Process(self._process.pid)
                return [process, *process.children(recursive=True)]
        return []

    def kill(self) -> None:
        """Kill the child, its descendants, and the orphans left in its process group."""
        family = self.family()
        with suppress(OSError, AttributeError):
            os.killpg(self._process.pid, signal.SIGKILL)
        for member in family:
            with suppress(psutil.Error):
                member.kill()

    def stop(self) -> None:
        assert self._process.stdin
        self.kill()
        with suppress(OSError):
            self._process.stdin.close()
        self._process.wait()


class Pool(WorkerPlugin):
    """A worker's children. Idle ones keep their imports and kernels until the worker closes."""

    def __init__(self) -> None:
        self._idle: SimpleQueue[Child] = SimpleQueue()
        self._busy: set[Child] = set()
        self._closed = False
        self._measured_at = time.monotonic()

    @contextmanager
    def child(self) -> Iterator[Child]:
        try:
            child = self._idle.get_nowait()
        except Empty:
            child = Child()
        self._busy.add(child)
        try:
            yield child
        except BaseException:
            child.stop()
            raise
        finally:
            self._busy.remove(child)
        self._idle.put(child)
        if self._closed:
            self.teardown(None)

    def keep_within(self, limit: int | None) -> None:
        """Dask holds only the worker's own process to its memory limit. Kill the largest child."""
        if not limit or time.monotonic() - self._measured_at < _SECONDS_BETWEEN_MEMORY_CHECKS:
            return
        self._measured_at = time.monotonic()
        sizes = {child: sum(map(_memory, child.family())) for child in self._busy.copy()}
        if sum(sizes.values()) > limit:
            largest = max(sizes, key=sizes.__getitem__)
            largest.kill_reason = f"The worker passed its memory limit of {format_bytes(limit)}"
            largest.kill()

    def teardown(self, worker: Any) -> None:
        self._closed = True
        for child in self._busy.copy():  # one that hangs in compiled code would not end by itself
            child.kill()
        with suppress(Empty):
            while True:
                self._idle.get_nowait().stop()


def _memory(process: psutil.Process) -> int:
    """Resident memory without the libraries, which all the children share."""
    with suppress(psutil.Error):
        memory = process.memory_info()
        return memory.rss - getattr(memory, "shared", 0)
    return 0
