"""What slow calls say. The tests move the clock, so none depends on speed."""

import io
import sys
import threading

import numpy as np
import pytest

import sdsim
from dgps.minimum_wage import MinimumWage
from sdsim import activity as module
from sdsim.activity import activity, showing_progress, tell
from sdsim.compiling.parallel import file_lock
from sdsim.design import as_frame
from sdsim.experiment import progress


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


def test_a_long_count_says_how_long_it_will_take(wait, capsys):
    with showing_progress(), activity("Drawing", total=2000) as draws:
        wait(12)
        draws.advance(4)
        wait(15)
    assert capsys.readouterr().err.endswith("[27 s] Drawing (4/2,000, about 1.7 h left)\n")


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


def test_compiling_is_named_alone(wait, capsys):
    with showing_progress(), activity("Estimating"), activity("Compiling", urgent=True):
        wait(3)
    assert capsys.readouterr().err == "[3 s] Compiling\n"


def test_a_log_hears_of_compiling_every_five_seconds(wait, capsys):
    with showing_progress(), activity("Compiling", urgent=True):
        for _ in range(13):
            wait(1)
    assert capsys.readouterr().err == "[2 s] Compiling\n[7 s] Compiling\n[12 s] Compiling\n"


def test_a_runs_log_hears_early_that_it_began_and_why_it_waits(wait, capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(progress, "time", module.time)
    bar = progress.Progress(shown=True)

    def lines(seconds):
        for _ in range(seconds):
            wait(1)
            if bar.is_due():
                bar.show(0, 600, 0, None)
        return [line.partition("] ")[2] for line in capsys.readouterr().err.splitlines()]

    assert lines(6) == ["0/600 replications"]
    with file_lock("a kernel"):
        assert lines(6) == ["0/600 replications, compiling kernels not yet in the cache"] * 2


def test_a_fit_names_its_steps_and_counts_its_draws(monkeypatch, tmp_path):
    begun, usual = [], module.Activity
    monkeypatch.setattr(module, "Activity", lambda *how: begun.append(usual(*how)) or begun[-1])
    table = as_frame(MinimumWage(n=100).sample(np.random.default_rng(0)))
    layout = {"target": "T", "sources": "A,B,C", "covariates": "skill,male", "new_policy": 12}
    sdsim.estimate(table, **layout, report=tmp_path / "fit.html")
    steps = "Reading the table", "Refitting the bootstrap draws", "Finding the interval's endpoints"
    assert {each.name for each in begun} >= {*steps, "Writing the report"}
    assert {(each.done, each.total) for each in begun if each.name == steps[1]} == {(200, 200)}
