"""What a map of 5,000 designs spends on anything but its replications."""

import tempfile
import time
from functools import cache
from typing import Any

import numpy as np
import psutil

import sdsim
from benchmarks.timing import Row, analyse
from dgps.minimum_wage import MinimumWage
from sdsim.data.sample import Sample
from sdsim.estimators.base import Context
from sdsim.estimators.synthetic import Synthetic
from sdsim.experiment.execution.clusters import connect
from sdsim.experiment.study.cluster import Cluster

DESIGNS, DEPTH = 5_000, 10
SPACE: dict[str, Any] = {"simplex": {"weights": 3}, "ranges": {"n": [100, 1000]}}
_TIMED = 60


@cache
def _outputs() -> dict[str, Any]:
    design = MinimumWage(n=100)
    sample = design.sample(np.random.default_rng(0))
    return dict(Synthetic().estimate(sample, Context(np.random.SeedSequence(0), design)))


class Instant(Synthetic):
    """It has the real estimator's checks and outputs, and takes no time to fit."""

    def estimate(self, sample: Sample, context: Context) -> dict[str, Any]:
        centre = 0.43 + 0.05 * context.rng().standard_normal()
        return _outputs() | {"estimate": centre, "lower": centre - 0.1, "upper": centre + 0.1}


def measure() -> list[Row]:
    """The fits would take an hour, so they are timed on a sample of the designs and scaled up."""
    study = sdsim.Study(dgp=MinimumWage(), estimators={"synthetic": Instant()}, replications=DEPTH)
    plan = {"map": True, "points": DESIGNS, "budget": DESIGNS * DEPTH * 10 // 9, **SPACE}
    with tempfile.TemporaryDirectory() as folder, connect(Cluster(workers=1)) as client:
        sdsim.run(study, f"{folder}/start", client, report=False, progress=False)
        before = _cpu_seconds()
        found = sdsim.stress(study, folder, client, progress=False, logarithmic=["n"], **plan)
        spent = _cpu_seconds() - before
    assert found.map
    replications = found.map.depths.sum()
    drawing, fitting = replications * _seconds_a_replication(found.map.points[:_TIMED])
    share = (spent - drawing) / (spent + fitting)
    each = 1000 * (spent - drawing) / len(found.map.points)
    return [
        (
            "The share of a map's time that is not its replications, at 5,000 designs",
            "under 20% of the time",
            f"{share:.0%} ({each:.0f} ms a design)",
            share < 0.2,
        )
    ]


def _cpu_seconds() -> float:
    own = psutil.Process()
    return sum(sum(one.cpu_times()[:4]) for one in (own, *own.children(recursive=True)))


def _seconds_a_replication(points: Any) -> np.ndarray:
    """To draw a sample, and to fit it."""
    rng, seconds = np.random.default_rng(0), []
    for design in (MinimumWage(**point) for point in points):
        analyse(design.sample(rng), design)  # the truth is the map's cost, not the fit's
        start = time.process_time()
        sample = design.sample(rng)
        drawn = time.process_time()
        analyse(sample, design)
        seconds.append((drawn - start, time.process_time() - drawn))
    return np.mean(seconds, axis=0)
