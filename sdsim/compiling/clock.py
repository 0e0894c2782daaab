"""A clock that stands still while this process compiles or loads kernels."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_depth = 0
_paused_seconds = 0.0


def working_seconds() -> float:
    return time.perf_counter() - _paused_seconds


@contextmanager
def paused() -> Iterator[None]:
    """Hold the compiler's lock meanwhile. A kernel compiles those that it calls, so this nests."""
    global _depth, _paused_seconds
    start = time.perf_counter()
    _depth += 1
    try:
        yield
    finally:
        _depth -= 1
        if not _depth:
            _paused_seconds += time.perf_counter() - start
