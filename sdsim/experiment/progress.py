"""What a run says as it goes. All of it goes to standard error."""

import sys
import time
from contextlib import suppress

_BAR_WIDTH = 20
_SECONDS_BETWEEN_LINES = {True: 0.25, False: 15.0}


def tell(message: str, end: str = "\n") -> None:
    with suppress(OSError):  # a closed pipe must not end a study
        print(message, end=end, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds < 5400:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


class Progress:
    """One line that is redrawn in a terminal or notebook, and an occasional line in a log."""

    def __init__(self, *, shown: bool) -> None:
        self._shown = shown
        self._live = sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__
        self._started = self._drawn = time.monotonic()
        self._line = ""

    def is_due(self) -> bool:
        return self._shown and time.monotonic() - self._drawn >= _SECONDS_BETWEEN_LINES[self._live]

    def show(self, done: int, total: int, failed: int, seconds_left: float | None) -> None:
        if not self._shown:
            return
        self._drawn = time.monotonic()
        parts = [f"{done:,}/{total:,} replications"]
        if failed:
            parts.append(f"{failed:,} with a failure")
        if done == total:
            parts.append(f"in {duration(self._drawn - self._started)}")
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
