"""What a run says as it goes. All of it goes to standard error."""

import time

from sdsim.activity import SECONDS_BETWEEN_LOG_LINES, duration, is_live, tell

_BAR_WIDTH = 20
_SECONDS_BETWEEN_LINES = {True: 0.25, False: SECONDS_BETWEEN_LOG_LINES}


class Progress:
    """One line that is redrawn in a terminal or notebook, and an occasional line in a log."""

    def __init__(self, *, shown: bool) -> None:
        self._shown = shown
        self._live = is_live()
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
