"""How long a new user waits, from the command to its exit. Each side is a process of its own."""

import compileall
import io
import os
import subprocess
import sys
import time
import zipfile
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.timing import Row

ROOT = Path(__file__).parents[1]
EARLIER = "1b08233c5d3d98a1802b21c5b97abea52822fc00"
"""A commit that compiled on one core, with numba's usual linking."""

_PROGRAM = "from sdsim.cli.main import program; program()"
_EARLIER_PROGRAM = "from sdsim.cli.main import main; main()"
_LIBRARIES = "import pandas, numba"
_SAMPLE = "sample minimum-wage --out table.csv"
_ESTIMATE = "estimate table.csv --target T --sources A,B,C --covariates skill,male --new-policy 12"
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
    return [*_estimate(), _quickstart()]


def _estimate() -> list[Row]:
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


def _quickstart() -> Row:
    work = f"The first `sdsim run quickstart` on a machine, against commit {EARLIER[:7]}"
    target = "at most 0.5×"
    with TemporaryDirectory() as ours, TemporaryDirectory() as theirs:
        now, source = _seconds(Path(ours), _PROGRAM, "run quickstart"), Path(theirs) / "source"
        if not _unpack(EARLIER, source):
            return work, target, f"{now:.0f} s (not compared: it needs git and the history)", False
        then = _seconds(Path(theirs), _EARLIER_PROGRAM, "run quickstart", source)
    return work, target, f"{now / then:.2f}× ({now:.0f} s, against {then:.0f} s)", now <= then / 2


def _unpack(commit: str, folder: Path) -> bool:
    command = ["git", "archive", "--format=zip", commit, "sdsim", "dgps", "studies"]
    try:
        archive = subprocess.check_output(command, cwd=ROOT, stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        return False
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    compileall.compile_dir(folder, quiet=1)  # as the other side has its bytecode
    return True


def _seconds(folder: Path, code: str, arguments: str = "", source: Path = ROOT) -> float:
    """Wall time, since compiling uses every core."""
    start = time.perf_counter()
    _output(folder, code, arguments, source)
    return time.perf_counter() - start


def _output(folder: Path, code: str, arguments: str, source: Path = ROOT) -> str:
    """The process works in `folder`, and keeps its kernels there."""
    settings = {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": str(source)}
    command = [sys.executable, "-c", code, *arguments.split()]
    ended = subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True)
    if ended.returncode:
        raise RuntimeError(f"`{arguments or code}` failed:\n{ended.stderr.decode()}")
    return ended.stdout.decode()
