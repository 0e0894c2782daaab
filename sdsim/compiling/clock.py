"""A clock that stands still while this process compiles or loads kernels."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_pauses = 0
_paused_at = 0.0
_paused_seconds = 0.0


def working_seconds() -> float:
    return time.perf_counter() - _paused_seconds


@contextmanager
def paused() -> Iterator[None]:
    """Pauses may overlap, as those of two threads do."""
    global _pauses, _paused_at, _paused_seconds
    with _lock:
        if not _pauses:
            _paused_at = time.perf_counter()
        _pauses += 1
    try:
        yield
    finally:
        with _lock:
            _pauses -= 1
            if not _pauses:
                _paused_seconds += time.perf_counter() - _paused_at
