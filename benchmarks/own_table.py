"""Time and memory of a backtest and of a calibration, as the table grows."""

import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import sdsim
from benchmarks.timing import Row, side_by_side
from dgps.minimum_wage import MinimumWage
from sdsim.applied.backtest.run import prepare
from sdsim.design import as_frame

SIZES = (500, 5_000)
COVARIATES = ["skill", "male"]


def measure() -> list[Row]:
    return [_growth("A backtest", _backtest), _growth("Calibrating, and one sample", _calibrate)]


def _backtest(table: pd.DataFrame) -> None:
    """All that the client and a worker compute, in this process."""
    study = prepare(table, ["synthetic"], 0, {"covariates": COVARIATES, "targets": "T"}).study
    for cell in range(len(study.grid)):
        sample, context = study.draw(0, {"cell": cell})
        for estimator in study.compared.values():
            estimator.estimate(sample, context)


def _calibrate(table: pd.DataFrame) -> None:
    design = sdsim.calibrate(
        table, target="T", sources="A,B,C", covariates=COVARIATES, new_policy=12, threads=1
    )
    design.sample(np.random.default_rng(0))


def _growth(name: str, work: Callable[[pd.DataFrame], None]) -> Row:
    rng = np.random.default_rng(0)

    def on_a_new_table(n: int) -> None:
        """New, since fitted tables are remembered."""
        work(as_frame(MinimumWage(n=n).sample(rng)))

    on_a_new_table(SIZES[0])
    small, large = side_by_side(*(partial(on_a_new_table, n) for n in SIZES), rounds=3)
    peaks = []
    for n in SIZES:
        tracemalloc.start()
        on_a_new_table(n)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    time, memory = large / small, peaks[1] / peaks[0]
    measured = f"{time:.1f}× the time ({large:.1f} s) and {memory:.1f}× the memory"
    return f"{name}, on ten times the rows", "at most 14× each", measured, max(time, memory) <= 14
