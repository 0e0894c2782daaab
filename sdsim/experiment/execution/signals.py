"""Ending in good order when the system asks."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Terminated(SystemExit):
    """Its code is the one that a shell gives for the signal."""


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """SIGTERM and SIGHUP raise, as Ctrl-C does, so that records are saved and jobs cancelled.

    A program that handles or ignores them itself is left to do so.
    """
    is_main = threading.current_thread() is threading.main_thread()
    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    taken = [one for one in known if is_main and signal.getsignal(one) == signal.SIG_DFL]

    def unwind(number: int, frame: Any) -> None:
        for one in taken:  # a second signal must not cut the clearing up short
            signal.signal(one, lambda *_: None)
        raise Terminated(128 + number)

    for one in taken:
        signal.signal(one, unwind)
    try:
        yield
    finally:
        for one in taken:
            signal.signal(one, signal.SIG_DFL)
