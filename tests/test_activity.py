"""What slow calls say. The tests move the clock, so none depends on speed."""

import io
import sys
import threading

import pytest

from sdsim import activity as module
from sdsim.activity import activity, showing_progress, tell


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def visible(self):
        lines = []
        for line in self.getvalue().split("\n"):
            shown = ""
            for part in line.split("\r"):
                shown = part + shown[len(part) :]
            lines.append(shown.rstrip())
        return lines


@pytest.fixture
def wait(monkeypatch):
    """Let some seconds pass, and have the narrator look."""
    now = [0.0]
    monkeypatch.setattr(module, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    monkeypatch.setattr(module, "_SECONDS_BETWEEN_LOOKS", 1e6)

    def wait(seconds):
        now[0] += seconds
        if module._narrator:
            module._narrator.look(now[0])

    return wait


def test_a_log_gets_a_line_for_each_slow_activity_and_now_and_then_a_count(wait, capsys):
    with showing_progress():
        with activity("Reading"):
            wait(1.9)
        with activity("Drawing", total=2000) as draws:
            wait(0.1)  # two short activities make one long wait
            draws.advance(1500)
            wait(10)
            wait(5)
            with activity("Finding the ends"):
                wait(3)
    assert capsys.readouterr() == (
        "",
        "[2 s] Drawing (0/2,000)\n[17 s] Drawing (1,500/2,000)\n"
        "[20 s] Drawing (1,500/2,000): finding the ends\n",
    )


def test_a_terminal_has_one_line_which_gives_way_and_is_erased(wait, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setenv("COLUMNS", "30")
    with pytest.raises(KeyboardInterrupt), showing_progress(), activity("Checking everything"):
        wait(3)
        assert terminal.visible() == ["[3 s] Checking everything"]
        with activity("Compiling"):
            wait(1)
            assert terminal.visible() == ["[4 s] compiling"]
        tell("A note")
        tell("\r[##..]", end="")
        wait(5)
        tell("")
        wait(2)
        assert terminal.visible() == ["A note", "[##..]", "[11 s] Checking everything"]
        raise KeyboardInterrupt
    assert terminal.visible() == ["A note", "[##..]", ""]


def test_nothing_is_said_unless_the_outermost_call_shows_progress(wait, capsys):
    with activity("Drawing"):
        wait(5)
    with showing_progress(False), showing_progress(), activity("Drawing"):
        wait(5)
    assert capsys.readouterr() == ("", "")


def test_it_speaks_while_the_main_thread_is_busy(monkeypatch):
    heard = threading.Event()
    monkeypatch.setattr(module, "QUIET_SECONDS", 0)
    monkeypatch.setattr(module, "_write", lambda text: heard.set())
    with showing_progress(), activity("Waiting"):
        assert heard.wait(60)


def test_a_closed_stream_ends_nothing(wait, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    with showing_progress(), activity("Drawing") as draws:
        stream.close()
        wait(3)
        draws.advance()
    assert str(draws) == "Drawing (1 so far)"
