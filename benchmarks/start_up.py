"""How long a whole command takes on one core. Each side is a process of its own."""

import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.timing import Row

ROOT = Path(__file__).parents[1]

_PROGRAM = "from sdsim.cli.main import program; program()"
_LIBRARIES = "import pandas, numba"
_SAMPLE = "sample minimum-wage --out table.csv"
_ESTIMATE = (
    "estimate table.csv --target T --sources A,B,C --covariates skill,male --new-policy 12 "
    "--threads 1"
)
_ROUNDS = 7
_IMPORTED = f"""
import atexit, sys
heavy = {{"numba", "cvxpy", "dask", "distributed", "xarray"}}
atexit.register(lambda: print(", ".join(sorted(heavy & set(sys.modules))) or "none"))
{_PROGRAM}
"""
_COMPILED = f"""
import atexit
from numba.core import event
event.register("numba:compile", recorder := event.RecordingListener())
atexit.register(lambda: print(len(recorder.buffer) // 2))
{_PROGRAM}
"""


def measure() -> list[Row]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        # Neither compiles a kernel, but they bring the libraries into the system's file cache.
        _output(folder, _PROGRAM, _SAMPLE)
        _seconds(folder, _LIBRARIES)
        cold = _seconds(folder, _PROGRAM, _ESTIMATE)
        turns = [
            (_seconds(folder, _LIBRARIES), _seconds(folder, _PROGRAM, _ESTIMATE))
            for _ in range(_ROUNDS)
        ]
        compiled, by_help, by_fit = (
            _output(folder, code, arguments).splitlines()[-1]
            for code, arguments in (
                (_COMPILED, _ESTIMATE),
                (_IMPORTED, "--help"),
                (_IMPORTED, _ESTIMATE),
            )
        )
    base, warm = map(median, zip(*turns, strict=True))
    return [
        (
            "The first `sdsim estimate` on a machine, against importing pandas and numba",
            "at most 30×",
            f"{cold / base:.0f}× ({cold:.0f} s)",
            cold <= 30 * base,
        ),
        (
            "A later `sdsim estimate`, against the same imports",
            "at most 2.2×",
            f"{warm / base:.1f}× ({warm:.1f} s)",
            warm <= 2.2 * base,
        ),
        ("The kernels that it compiles again", "0", compiled, compiled == "0"),
        ("Which of numba, cvxpy, Dask and xarray it imports", "numba", by_fit, by_fit == "numba"),
        ("Which of them `sdsim --help` imports", "none", by_help, by_help == "none"),
    ]


def _seconds(folder: Path, code: str, arguments: str = "") -> float:
    """CPU time, which a busy machine changes less than the time on the clock."""
    start = os.times()
    _output(folder, code, arguments)
    end = os.times()
    return end.children_user + end.children_system - start.children_user - start.children_system


def _output(folder: Path, code: str, arguments: str) -> str:
    """The process works in `folder`, and keeps its kernels there."""
    settings = {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", code, *arguments.split()]
    ended = subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True)
    if ended.returncode:
        raise RuntimeError(f"`{arguments or code}` failed:\n{ended.stderr.decode()}")
    return ended.stdout.decode()
