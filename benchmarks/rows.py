"""Time and memory as the rows grow, and discrete covariates against continuous ones."""

import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import Row, analyse, side_by_side
from dgps.minimum_wage import MinimumWage
from sdsim.data.layout import Layout
from sdsim.data.sample import Rows
from sdsim.data.table import sample_from_table

CPS = Path(__file__).parents[2] / "shared" / "data" / "cps_2022_2023.csv.gz"
CPS_LAYOUT: dict[str, Any] = {
    "region": "state",
    "period": "year",
    "policy": "min_wage",
    "outcome": "employed",
    "target": "TX",
    "sources": "OH,MI,FL,NV,CA",
    "covariates": "male,hispanic,black,other_race,high_school",
    "new_policy": 9,
}
ROWS_PER_N = 16


def measure() -> list[Row]:
    return [_time(), _memory(), _discrete()]


def _time() -> Row:
    samples = [MinimumWage(n=n).sample(np.random.default_rng(0)) for n in (500, 5_000, 50_000)]
    analyse(samples[0])
    small, medium, large = side_by_side(*(partial(analyse, each) for each in samples), rounds=3)
    steps = medium / small, large / medium
    measured = f"{steps[0]:.1f}× and {steps[1]:.1f}× ({large:.1f} s at n = 50,000)"
    return "Ten times the rows, and ten times again", "at most 14× each", measured, max(steps) <= 14


def _memory() -> Row:
    sizes = (8_000, 500_000, 1_000_000)
    command = [sys.executable, "-m", "benchmarks.rows"]
    base, half, whole = (float(subprocess.check_output([*command, str(n)])) for n in sizes)
    # Bytes a row over the second half of the rows, against the first half: 1 if linear.
    growth = (whole - half) / (sizes[2] - sizes[1]) / ((half - base) / (sizes[1] - sizes[0]))
    return (
        "Peak memory at 1,000,000 rows",
        "linear; under 2 GB",
        f"{whole / 1e9:.2f} GB ({half / 1e9:.2f} at half the rows, {base / 1e9:.2f} at 8,000)",
        whole < 2e9 and growth < 1.5,
    )


def _discrete() -> Row:
    work, target = "The CPS command, against continuous data of its size", "at most 1×"
    if not CPS.exists():
        return work, target, "not measured: it needs ../shared/data", False
    sample, rng = sample_from_table(CPS, Layout(**CPS_LAYOUT)).sample, np.random.default_rng(0)

    def blurred(rows: Rows) -> Rows:
        return replace(rows, x=rows.x + rng.uniform(-0.25, 0.25, rows.x.shape))

    continuous = replace(
        sample,
        target=blurred(sample.target),
        sources=tuple(map(blurred, sample.sources)),
        population=blurred(sample.population),
    )
    merged, distinct = side_by_side(lambda: analyse(sample), lambda: analyse(continuous), rounds=3)
    return work, target, f"{merged / distinct:.2f}× ({merged:.2f} s)", merged <= distinct


def _peak_bytes() -> int:
    # Not getrusage, whose peak a process inherits from the larger one that started it.
    status = Path("/proc/self/status").read_text(encoding="ascii")
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


if __name__ == "__main__":
    analyse(MinimumWage(n=int(sys.argv[1]) // ROWS_PER_N).sample(np.random.default_rng(0)))
    print(_peak_bytes())
