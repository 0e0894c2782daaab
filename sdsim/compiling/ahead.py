"""Compiling on all cores.

A process meets its kernels one after another, and numba compiles on one core. So the caller offers
*rehearsals*: its later stages, on toy numbers. Other processes run them, and so leave those stages'
kernels in the cache. A rehearsal that fails or misses a kernel costs only time.
"""

import os
import pickle
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

Rehearsal = Callable[[], object]

_HELP = "import gc; gc.set_threshold(50_000); from sdsim.compiling.ahead import serve; serve()"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@contextmanager
def compiling_ahead(
    rehearsals: Callable[[], Sequence[Rehearsal]], helpers: int, among_workers: bool
) -> Iterator[None]:
    """If a kernel turns out to be missing inside, start up to that many helpers.

    A study's workers have no core to spare, but they all miss the same kernel at once. So one
    compiles it, and the others rehearse.
    """
    plan = _Plan(rehearsals, helpers, among_workers)
    _plans.append(plan)
    try:
        yield
    finally:
        _plans.remove(plan)
        plan.dismiss_helpers()


def call_helpers() -> None:
    for plan in _plans[:1]:
        plan.call_helpers()


def rehearse_one() -> bool:
    """Whether there was one left."""
    return any(plan.among_workers and plan.rehearse_one() for plan in _plans[:1])


class _Plan:
    def __init__(
        self, rehearsals: Callable[[], Sequence[Rehearsal]], helpers: int, among_workers: bool
    ) -> None:
        self._rehearsals, self._wanted, self.among_workers = rehearsals, helpers, among_workers
        self._helpers: list[subprocess.Popen[bytes]] = []

    @cached_property
    def _left(self) -> list[Rehearsal]:
        return list(self._rehearsals())

    def rehearse_one(self) -> bool:
        if not self._left:
            return False
        # A replication's record would keep the warnings.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            self._left.pop(0)()
        return True

    def call_helpers(self) -> None:
        count, self._wanted = min(self._wanted, len(self._left)), 0
        with suppress(Exception):
            for first in range(count):
                self._start(pickle.dumps(self._left[first:] + self._left[:first]))

    def _start(self, work: bytes) -> None:
        """A new interpreter. A fork is unsafe among threads, and multiprocessing reruns scripts."""
        path = os.pathsep.join(folder or str(Path.cwd()) for folder in sys.path)
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", _HELP],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": path},
        )
        self._helpers.append(helper)
        assert helper.stdin
        helper.stdin.write(work)

    def dismiss_helpers(self) -> None:
        for helper in self._helpers:
            with helper:
                helper.kill()


def serve() -> None:
    """A helper's life. It ends with its input, so even if the caller is killed."""
    work = pickle.load(sys.stdin.buffer)

    def end_with_caller() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=end_with_caller, daemon=True).start()
    with compiling_ahead(lambda: work, helpers=0, among_workers=True):
        while rehearse_one():
            pass
    os._exit(0)


_plans: list[_Plan] = []
