"""What the benchmarks share."""

import time
from collections.abc import Callable
from statistics import median

import numpy as np

from sdsim.data.sample import Sample
from sdsim.design.base import DGP
from sdsim.estimators.base import Context
from sdsim.estimators.synthetic import Synthetic

Row = tuple[str, str, str, bool]
"""The work, the target, what was measured, and whether the target is met."""


def side_by_side(*works: Callable[[], object], rounds: int) -> list[float]:
    """Each work's median CPU seconds. They take turns, so a machine's drift touches all alike."""
    seconds: list[list[float]] = [[] for _ in works]
    for _ in range(rounds):
        for work, times in zip(works, seconds, strict=True):
            start = time.process_time()
            work()
            times.append(time.process_time() - start)
    return [median(times) for times in seconds]


def analyse(sample: Sample, design: DGP | None = None) -> None:
    """The default estimator: cross-validation, 200 draws, exact intervals and the test."""
    Synthetic().estimate(sample, Context(np.random.SeedSequence(0), design))
