"""A toy with a known coverage surface and a narrow dip: the map against the search."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from benchmarks.timing import Row
from sdsim import DGP, Estimator, Study
from sdsim.experiment.search.halving import halve
from sdsim.experiment.search.mapping import explore
from sdsim.experiment.search.plan import Stress
from sdsim.experiment.search.rounds import Found
from sdsim.experiment.search.space import Space

SPACE: dict[str, Any] = {
    "ranges": {"x": [0, 1], "y": [0, 1], "idle": [0, 1]},
    "choices": {"shape": ["even", "odd"]},
}
BUDGET, TRIALS = 20_000, 20
FOUND_BELOW = 0.85
"""Outside the dip the coverage is 0.92 or more. Under 0.4% of the designs are this low."""


class Dip(DGP):
    """A normal draw whose spread rises gently with y, and doubles near one point of one shape."""

    x: float = 0.0
    y: float = 0.0
    idle: float = 0.0
    shape: Literal["even", "odd"] = "even"
    centre: tuple[float, float] = (0.7, 0.25)

    def spread(self) -> float:
        distance = math.dist((self.x, self.y), self.centre)
        dip = (self.shape == "odd") * math.exp(-((distance / 0.06) ** 2))
        return 0.85 + 0.25 * self.y + dip

    def coverage(self) -> float:
        return 2 * ndtr(ndtri(0.975) / self.spread()) - 1

    def sample(self, rng: np.random.Generator) -> float:
        return self.spread() * rng.standard_normal()

    def estimands(self) -> dict[str, float]:
        return {"truth": 0.0}


class Trusting(Estimator):
    def estimate(self, sample: float, context: Any) -> dict[str, float]:
        return {"estimate": sample, "se": 1.0}


def simulated(study: Study, folder: Path) -> xr.Dataset:
    """Results with the law of the runner's, at a small part of its cost."""
    spreads = [cell.design.spread() for cell in study.grid]
    streams = (np.random.default_rng([study.seed, int(cell.key, 16)]) for cell in study.grid)
    draws = np.array([stream.standard_normal(study.replications) for stream in streams])
    estimate = xr.DataArray(
        (draws.T * spreads).T[:, None], dims=("cell", "estimator", "replication")
    )
    variables = {"estimate": estimate, "se": xr.ones_like(estimate), "truth": 0.0}
    return xr.Dataset(variables, {"cell": range(len(spreads)), "estimator": list(study.compared)})


def trial(method: Callable[..., Found], seed: int, budget: int = BUDGET) -> tuple[Dip, Found]:
    """The dip lies somewhere new for each seed."""
    design = Dip(centre=tuple(np.random.default_rng(seed).uniform(0.1, 0.9, 2)))
    study = Study(dgp=design, estimators={"trusting": Trusting()}, seed=seed)
    space = Space(study, Stress(**SPACE, budget=budget, map=method is explore))
    return design, method(space, Path(), simulated, lambda text: None)


def finds_dip(design: Dip, found: Found) -> bool:
    finalists = (found.starts.points[point] for point in found.ranking["trusting", "coverage"])
    return any(design.replace(**point).coverage() < FOUND_BELOW for point in finalists)


def errors(design: Dip, found: Found, count: int = 400) -> tuple[np.ndarray, np.ndarray]:
    """At new designs: the surface less the true coverage, and the error that it states."""
    assert found.map
    rng = np.random.default_rng(0)
    columns = {name: rng.random(count) for name in SPACE["ranges"]}
    columns["shape"] = rng.choice(SPACE["choices"]["shape"], count).astype(object)
    points = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    estimate = found.map.at(("trusting", "coverage"), found.map.features(columns))
    return estimate.value - [design.replace(**point).coverage() for point in points], estimate.error


def measure() -> list[Row]:
    maps = [trial(explore, seed) for seed in range(TRIALS)]
    by_map = sum(finds_dip(*each) for each in maps)
    by_search = sum(finds_dip(*trial(halve, seed)) for seed in range(TRIALS))
    actual, stated = np.hstack([errors(*each) for each in maps])
    within = np.mean(abs(actual) <= ndtri(0.975) * stated)
    return [
        (
            f"A planted dip is found, in {TRIALS} trials of {BUDGET:,} replications",
            "by the map more often",
            f"{by_map} times by the map, {by_search} by the search",
            by_map > by_search,
        ),
        (
            "The true coverage lies within the map's 95% limits",
            "about 95%",
            f"{within:.0%} (error {np.mean(actual**2) ** 0.5:.3f}, stated "
            f"{np.mean(stated**2) ** 0.5:.3f})",
            within >= 0.9,
        ),
    ]
