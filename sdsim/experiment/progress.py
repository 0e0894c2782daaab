"""What a run says as it goes. All of it goes to standard error."""

import time

from sdsim.activity import (
    QUIET_SECONDS,
    SECONDS_BETWEEN_LOG_LINES,
    SECONDS_BETWEEN_URGENT_LINES,
    duration,
    is_live,
    tell,
)
from sdsim.compiling.parallel import someone_is_compiling

_BAR_WIDTH = 20
_SECONDS_BETWEEN_LINES = {True: 0.25, False: SECONDS_BETWEEN_LOG_LINES}


class Progress:
    """One line that is redrawn in a terminal or notebook, and an occasional line in a log."""

    def __init__(self, *, shown: bool, counted: str = "replications") -> None:
        self._shown, self._counted = shown, counted
        self._live = is_live()
        self._started = self._drawn = time.monotonic()
        self._line = ""
        self._done: int | None = None
        self._said_compiling = False

    def is_due(self) -> bool:
        """A log hears early that the run has begun, and why nothing has come of it yet."""
        quiet = time.monotonic() - self._drawn if self._shown else 0.0
        if quiet >= _SECONDS_BETWEEN_LINES[self._live]:
            return True
        wait = SECONDS_BETWEEN_URGENT_LINES if self._said_compiling else QUIET_SECONDS
        if quiet < wait or self._done:
            return False
        return self._done is None or someone_is_compiling()

    def show(self, done: int, total: int, failed: int, seconds_left: float | None) -> None:
        if not self._shown:
            return
        self._drawn, self._done = time.monotonic(), done
        parts = [f"{done:,}/{total:,} {self._counted}"]
        if failed:
            parts.append(f"{failed:,} with a failure")
        if done == total:
            parts.append(f"in {duration(self._drawn - self._started)}")
        elif someone_is_compiling():
            parts.append("compiling kernels not yet in the cache")
            self._said_compiling = True
        elif seconds_left is not None:
            parts.append(f"about {duration(seconds_left)} left")
        bar = "#" * (_BAR_WIDTH * done // max(total, 1))
        line = f"[{bar:.<{_BAR_WIDTH}}] {', '.join(parts)}"
        if not self._live:
            tell(line)
        elif line != self._line:
            tell(f"\r{line:<{len(self._line)}}", end="")
            self._line = line

    def end_line(self) -> None:
        if self._line:
            tell("")
            self._line = ""

    def note(self, message: str) -> None:
        self.end_line()
        tell(message)
