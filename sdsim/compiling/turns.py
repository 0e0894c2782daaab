"""Where kernels are kept, and how processes take turns so that each is compiled only once."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from platformdirs import user_cache_path

_LONGEST_WAIT = 120.0
"""For a process that may have been suspended in its turn."""
_SECONDS_BETWEEN_TRIES = 0.05


def cache_folder() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("sdsim")) / "kernels"


@contextmanager
def turn(name: str, meanwhile: Callable[[], bool]) -> Iterator[None]:
    """Take the turn to make a file, or wait until whoever has it is done.

    Only the first holder is waited for, so a full disk does not put the others in a queue. They
    call `meanwhile` for as long as it finds work. Without locks, nobody waits.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            path = cache_folder() / "turns" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(path.open("a+b"))
            if _lock(file, alone=True):
                stack.callback(_remove, path)
            else:
                deadline = time.monotonic() + _LONGEST_WAIT
                while not _lock(file, alone=False) and time.monotonic() < deadline:
                    if not meanwhile():
                        time.sleep(_SECONDS_BETWEEN_TRIES)
        yield


def someone_is_compiling() -> bool:
    """Any process that shares the cache."""
    with suppress(OSError):
        for path in (cache_folder() / "turns").iterdir():
            with suppress(OSError), path.open("rb") as file:
                if not _lock(file, alone=False):
                    return True
    return False


def _lock(file: IO[bytes], alone: bool) -> bool:
    """The system frees the lock when the file is closed, or its process dies."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(file, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
