"""Compiling on several cores, by processes that share the cache's folder.

A process meets its kernels one after another, and numba compiles on one core. So a fit offers
*rehearsals*: its later stages, on toy numbers. Other processes run them, and so leave those stages'
kernels in the cache. A lock for each file keeps two processes from compiling the same kernel. A
rehearsal that fails or misses a kernel costs only time. Nothing here calls numba.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import IO

from platformdirs import user_cache_path

Rehearsal = Callable[[], object]

_LONGEST_WAIT = 120.0
"""In seconds, for a lock whose holder may have been suspended."""
_SECONDS_BETWEEN_TRIES = 0.05
_HELPER_PROGRAM = "from sdsim.compiling.parallel import run_helper; run_helper()"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_plans: list["_Plan"] = []
"""Those of the `compiling_ahead` blocks now open. Only the outermost is carried out."""
_held_locks: list[str] = []


def cache_folder() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("sdsim")) / "kernels"


def cache_is_writable() -> bool:
    with suppress(OSError):
        cache_folder().mkdir(parents=True, exist_ok=True)
        return os.access(cache_folder(), os.W_OK)
    return False


@contextmanager
def file_lock(name: str) -> Iterator[None]:
    """Take the lock for making a file, or wait until the process that has it is done.

    Only the first holder is waited for, so a full disk does not put the others in a queue. Where
    the system has no locks, nobody waits.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            path = cache_folder() / "locks" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(path.open("a+b"))
            if _try_lock(file, exclusive=True):
                stack.callback(_remove, path)
            else:
                _wait_for(file)
        _held_locks.append(name)
        stack.callback(_held_locks.remove, name)
        yield


def someone_is_compiling() -> bool:
    """Whether any process that shares the cache holds a lock."""
    with suppress(OSError):
        for path in (cache_folder() / "locks").iterdir():
            with suppress(OSError), path.open("rb") as file:
                if not _try_lock(file, exclusive=False):
                    return True
    return False


def _wait_for(file: IO[bytes]) -> None:
    # A process that holds a lock takes on no other work, since others may be waiting for it.
    may_rehearse = _plans and _plans[0].rehearse_while_waiting and not _held_locks
    deadline = time.monotonic() + _LONGEST_WAIT
    while not _try_lock(file, exclusive=False) and time.monotonic() < deadline:
        if not (may_rehearse and _plans[0].rehearse_next()):
            time.sleep(_SECONDS_BETWEEN_TRIES)


def _try_lock(file: IO[bytes], exclusive: bool) -> bool:
    """The system frees the lock when the file is closed, or its process dies."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


@contextmanager
def compiling_ahead(
    rehearsals: Callable[[], Sequence[Rehearsal]], helpers: int, rehearse_while_waiting: bool
) -> Iterator[None]:
    """If a kernel turns out to be missing inside, start up to that many helper processes.

    A study's workers have no core to spare, but they all miss the same kernel at once. So one
    compiles it, and the others rehearse while they wait.
    """
    plan = _Plan(rehearsals, helpers, rehearse_while_waiting)
    _plans.append(plan)
    try:
        yield
    finally:
        _plans.remove(plan)
        plan.stop_helpers()


def start_helpers() -> None:
    if _plans:
        _plans[0].start_helpers()


class _Plan:
    """The rehearsals that are left, and the helper processes that run them."""

    def __init__(
        self,
        rehearsals: Callable[[], Sequence[Rehearsal]],
        helpers: int,
        rehearse_while_waiting: bool,
    ) -> None:
        self._rehearsals, self._helpers_to_start = rehearsals, helpers
        self.rehearse_while_waiting = rehearse_while_waiting
        self._helpers: list[subprocess.Popen[bytes]] = []

    @cached_property
    def _left(self) -> list[Rehearsal]:
        return list(self._rehearsals())

    def rehearse_next(self) -> bool:
        """Whether there was one left."""
        if not self._left:
            return False
        # A replication's record would keep the warnings.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            self._left.pop(0)()
        return True

    def start_helpers(self) -> None:
        """Each begins with a different rehearsal."""
        count, self._helpers_to_start = self._helpers_to_start, 0
        with suppress(Exception):
            for first in range(min(count, len(self._left))):
                self._start(pickle.dumps(self._left[first:] + self._left[:first]))

    def _start(self, work: bytes) -> None:
        """A new interpreter. A fork is unsafe among threads, and multiprocessing reruns scripts."""
        path = os.pathsep.join(folder or str(Path.cwd()) for folder in sys.path)
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", _HELPER_PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": path},
        )
        self._helpers.append(helper)
        assert helper.stdin
        helper.stdin.write(work)

    def stop_helpers(self) -> None:
        for helper in self._helpers:
            with helper:
                helper.kill()


def run_helper() -> None:
    """Run the rehearsals on standard input. Exit if that closes, as when the caller is killed."""
    gc.set_threshold(50_000)  # Imports make many objects, and no garbage.
    work = pickle.load(sys.stdin.buffer)

    def exit_with_caller() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=exit_with_caller, daemon=True).start()
    with compiling_ahead(lambda: work, helpers=0, rehearse_while_waiting=True):
        while _plans[0].rehearse_next():
            pass
    os._exit(0)
