"""What a new process imports for `sdsim --help`, and compiles for a replication."""

import subprocess
import sys

from benchmarks.timing import Row

_HELP = """
import contextlib, io, sys
from sdsim.cli.main import main
sys.argv = ["sdsim", "--help"]
with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
    main()
print(*sorted({"numba", "cvxpy", "dask", "distributed", "xarray"} & set(sys.modules)))
"""
_REPLICATION = """
import numpy as np
from numba.core.event import install_recorder
with install_recorder("numba:compile") as compiled:
    from benchmarks.timing import analyse
    from dgps.minimum_wage import MinimumWage
    analyse(MinimumWage().sample(np.random.default_rng(0)))
print(len(compiled.buffer) // 2)
"""


def measure() -> list[Row]:
    heavy = _output(_HELP)
    _output(_REPLICATION)
    compiled = _output(_REPLICATION)
    return [
        (
            "Of numba, cvxpy, Dask and xarray, `sdsim --help` imports",
            "none",
            heavy or "none",
            not heavy,
        ),
        ("Kernels that a second process compiles", "0", compiled, compiled == "0"),
    ]


def _output(code: str) -> str:
    return subprocess.check_output([sys.executable, "-c", code], text=True).strip()
