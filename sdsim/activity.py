"""Saying what a slow call is doing. All of it goes to standard error.

Any code may name what it does with `activity`. That is heard only inside `showing_progress`, which
the commands and the public functions enter, and only once two seconds have passed. A thread does
the talking, so it goes on while the main thread is in a kernel or the compiler.
"""

import shutil
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

Item = TypeVar("Item")

QUIET_SECONDS = 2.0
_STEP_SECONDS = 0.5
"""A step inside another activity is named only once it has lasted this long."""
_SECONDS_BETWEEN_LOOKS = 0.25
_LONG_WAIT_SECONDS = 90.0
SECONDS_BETWEEN_LOG_LINES = 15.0
SECONDS_BETWEEN_URGENT_LINES = 5.0
"""An urgent activity has no steps to count, so a log would otherwise seem to hang."""


class Activity:
    def __init__(self, name: str, total: int | None, urgent: bool) -> None:
        self.name, self.total, self.urgent, self.done = name, total, urgent, 0
        self.started = self._advanced = time.monotonic()

    def advance(self, count: int = 1) -> None:
        with _lock:
            self.done, self._advanced = self.done + count, time.monotonic()

    def over(self, items: Iterable[Item]) -> Iterator[Item]:
        """The items, each counted once the next is asked for."""
        for item in items:
            yield item
            self.advance()

    def __str__(self) -> str:
        if self.total:
            pace = (self._advanced - self.started) / self.done if self.done else 0.0
            left = pace * (self.total - self.done)
            forecast = f", about {duration(left)} left" if left >= _LONG_WAIT_SECONDS else ""
            return f"{self.name} ({self.done:,}/{self.total:,}{forecast})"
        return f"{self.name} ({self.done:,} so far)" if self.done else self.name


@contextmanager
def activity(name: str, total: int | None = None, urgent: bool = False) -> Iterator[Activity]:
    """Name the work inside, as in "Reading table.csv". It also serves as a decorator.

    An `urgent` activity holds up the others, so it is named alone.
    """
    current, narrator = Activity(name, total, urgent), _narrator
    if narrator is None:
        yield current
        return
    with _lock:
        narrator.activities.append(current)
    try:
        yield current
    finally:
        with _lock:
            narrator.activities.remove(current)
            if not narrator.activities:
                narrator.erase()


@contextmanager
def showing_progress(shown: bool = True) -> Iterator[None]:
    """Let activities be heard, or not. The outermost call decides."""
    global _narrator, _depth
    with _lock:
        _depth += 1
        if _depth == 1 and shown:
            _narrator = _Narrator()
    try:
        yield
    finally:
        with _lock:
            _depth -= 1
            if _depth == 0 and _narrator:
                _narrator.stop()
                _narrator = None


def tell(message: str, end: str = "\n") -> None:
    with _lock:
        if _narrator:
            _narrator.give_way(line_is_open=not end)
        _write(message + end)


def is_live() -> bool:
    """Whether a line can be redrawn, as in a terminal or a notebook."""
    stream = sys.stderr
    return stream is not None and (stream.isatty() or "ipykernel" in type(stream).__module__)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds < 5400:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


class _Narrator:
    """One line that is redrawn and then erased or, in a log, a line for each slow activity."""

    def __init__(self) -> None:
        self.activities: list[Activity] = []
        self._live = is_live()
        self._started = self._spoke = time.monotonic()
        self._line = ""
        self._logged: set[str] = set()
        self._line_is_taken = False
        self._stopped = threading.Event()
        threading.Thread(target=self._watch, name="sdsim-progress", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()
        self.erase()

    def erase(self) -> None:
        if self._line:
            _write(f"\r{'':<{len(self._line)}}\r")
            self._line = ""

    def give_way(self, line_is_open: bool) -> None:
        self.erase()
        self._spoke, self._line_is_taken = time.monotonic(), line_is_open

    def _watch(self) -> None:
        while not self._stopped.wait(_SECONDS_BETWEEN_LOOKS):
            with _lock:
                if not self._stopped.is_set():
                    self.look(time.monotonic())

    def look(self, now: float) -> None:
        if not self.activities or self._line_is_taken or now - self._spoke < QUIET_SECONDS:
            return
        outermost, *steps = [each for each in self.activities if each.urgent][:1] or self.activities
        # Threads may be at the same step.
        lasting = {step.name: step for step in steps if now - step.started >= _STEP_SECONDS}
        lasting.pop(outermost.name, None)
        words = [
            str(outermost),
            *(text[0].lower() + text[1:] for text in map(str, lasting.values())),
        ]
        clock = f"[{duration(now - self._started)}]"
        if self._live:
            self._draw(clock, words)
            return
        names = {outermost.name, *lasting}
        wait = SECONDS_BETWEEN_URGENT_LINES if outermost.urgent else SECONDS_BETWEEN_LOG_LINES
        if names - self._logged or now - self._spoke >= wait:
            self._logged |= names
            self._spoke = now
            _write(f"{clock} {': '.join(words)}\n")

    def _draw(self, clock: str, words: list[str]) -> None:
        width = shutil.get_terminal_size().columns - 1  # a line that wraps cannot be redrawn
        while len(line := f"{clock} {': '.join(words)}") > width and len(words) > 1:
            words = words[1:]
        if (line := line[:width]) != self._line:
            _write(f"\r{line:<{len(self._line)}}")
            self._line = line


def _write(text: str) -> None:
    with suppress(OSError, ValueError, AttributeError):  # a closed pipe must not end the work
        sys.stderr.write(text)
        sys.stderr.flush()


_lock = threading.RLock()
_narrator: _Narrator | None = None
_depth = 0
