"""A lock that a dead process does not keep, even where the file system has no locks."""

import errno
import json
import os
import platform
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from sdsim.activity import tell

_UNSUPPORTED = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL}
_SECONDS_BETWEEN_BEATS = 3.0
_BEATS_TO_MISS = 10


class Held(Exception):
    """A living process has the lock."""


@contextmanager
def locked(path: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(system_lock(path))
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            stack.enter_context(_marker_lock(path.with_name(f"{path.name}.holder")))
        yield


@contextmanager
def system_lock(path: Path) -> Iterator[None]:
    """The operating system's lock, which it frees when the process dies."""
    try:
        import fcntl
    except ImportError:
        raise OSError(errno.ENOSYS, "No file locks") from None
    with path.open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise Held from None
        yield


@contextmanager
def _marker_lock(marker: Path) -> Iterator[None]:
    """A file that names its holder, who rewrites it as a sign of life."""
    if marker.exists():
        if _is_alive(marker):
            raise Held
        marker.unlink(missing_ok=True)
    holder = [platform.node(), os.getpid(), psutil.Process().create_time()]
    try:
        with marker.open("x") as file:
            json.dump([*holder, time.time()], file)
    except FileExistsError:
        raise Held from None
    released = threading.Event()

    def beat() -> None:
        while not released.wait(_SECONDS_BETWEEN_BEATS):
            with suppress(OSError):
                marker.write_text(json.dumps([*holder, time.time()]))

    heartbeat = threading.Thread(target=beat, daemon=True)
    heartbeat.start()
    try:
        yield
    finally:
        released.set()
        heartbeat.join()
        with suppress(OSError):
            marker.unlink()


def _is_alive(marker: Path) -> bool:
    try:
        first = marker.read_bytes()
        with suppress(ValueError, TypeError):  # it is being written, or was cut short
            machine, pid, born, _ = json.loads(first)
            if machine == platform.node():
                process = psutil.Process(pid)
                is_same = abs(process.create_time() - born) < 2
                return is_same and process.status() != psutil.STATUS_ZOMBIE
        # Machines' clocks may differ, so watch for a change and do not go by the marker's age.
        seconds = _SECONDS_BETWEEN_BEATS * _BEATS_TO_MISS
        tell(
            f"Another machine's run left {marker}. Waiting {seconds:.0f} s to see whether "
            "that run is still going."
        )
        for _ in range(_BEATS_TO_MISS):
            time.sleep(_SECONDS_BETWEEN_BEATS)
            if marker.read_bytes() != first:
                return True
    except (FileNotFoundError, psutil.NoSuchProcess):
        pass
    return False
