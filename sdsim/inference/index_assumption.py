"""The test that the policy acts only through the index, and the strength with which it does."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, stdtrit

from sdsim.arrays import Floats
from sdsim.errors import EstimationError
from sdsim.fitting.clusters import cluster_counts
from sdsim.fitting.index_fits import IndexFits
from sdsim.fitting.indices.strength import fits_policy_coefficient
from sdsim.fitting.policy_scores import Scores, policy_scores

STRENGTHS_SEARCHED = (-1.0, 2.0)
_GRID = np.linspace(*STRENGTHS_SEARCHED, 13).tolist()
_TOLERANCE = 1e-3
_LEAST_DRAWS = 4
_BEYOND_DOUBT = 6.0


class Strength(NamedTuple):
    estimate: float
    lower: float = np.nan
    upper: float = np.nan
    """The least and the greatest strength that the test's linear term does not reject."""
    p_value: float = np.nan
    """Of the index at the best strength, which leaves only the curvature to test."""
    fits: bool = True
    """Whether any strength that was searched is not rejected."""
    tests_curvature: bool = False
    """Without curvature to test, the best strength fits by construction."""

    @property
    def is_unlimited(self) -> bool:
        return self.lower == STRENGTHS_SEARCHED[0] or self.upper == STRENGTHS_SEARCHED[1]


class _Studentised(NamedTuple):
    scores: Floats
    """Those that can be tested, uncorrelated and with unit variance. The linear one is first."""
    freedom: float

    def p_value(self, scores: Floats) -> float:
        """Hotelling's, since the draws estimate the covariance."""
        count = len(scores)
        if not count:
            return np.nan
        left = max(self.freedom - count + 1, 1.0)
        return float(fdtrc(count, left, scores @ scores * left / (count * self.freedom)))


def index_p_value(fits: IndexFits, strength: float) -> float:
    """NaN without draws, or if no region's policy varies apart from its index."""
    found = _studentised(fits, policy_scores(fits, strength))
    return found.p_value(found.scores)


def estimate_strength(fits: IndexFits, alpha: float) -> Strength:
    """The root of D, and limits that invert its test, so that they hold if D is nearly flat."""

    @cache
    def scores(strength: float) -> Scores | None:
        try:
            return policy_scores(fits, strength)
        except EstimationError:
            if strength == 1:
                raise
            return None  # As at 0, if a feature then stops varying.

    @cache
    def distance(strength: float) -> float:
        """D over its critical value; without draws, D."""
        if (found := scores(strength)) is None:
            return np.nan
        studentised = _studentised(fits, found)
        if not len(studentised.scores):
            return float(found.total[0])
        return float(studentised.scores[0] / stdtrit(studentised.freedom, 1 - alpha / 2))

    def bend(strength: float) -> float:
        found = scores(strength)
        return 0.0 if found is None else float(np.abs(_studentised(fits, found).scores[1:]).sum())

    def misfit(strength: float) -> float:
        return np.inf if (found := scores(strength)) is None else found.misfit

    grid = [strength for strength in _GRID if np.isfinite(distance(strength))]
    if not any(map(distance, grid)):
        raise EstimationError(
            "The index alone decides the policy in these data, so the policy's strength cannot "
            "be estimated. Add covariates, or give `policy_strength` a number."
        )
    roots = [
        _root(distance, low, high)
        for low, high in pairwise(grid)
        if distance(low) * distance(high) <= 0
    ]
    best = min(roots, key=misfit) if roots else min(grid, key=lambda at: abs(distance(at)))
    at_best = scores(best)
    if at_best is None or not len((studentised := _studentised(fits, at_best)).scores):
        return Strength(best)
    curvature = studentised.scores[1:]
    p_value = studentised.p_value(curvature if roots and len(curvature) else studentised.scores)
    points = _without_false_roots(sorted({*grid, *roots}), bend, bend(best))
    lower, upper = (_last_accepted(distance, side) for side in (points, points[::-1]))
    if lower is None or upper is None:
        return Strength(best, p_value=p_value, fits=False)
    return Strength(best, min(lower, best), max(upper, best), p_value, True, bool(len(curvature)))


def _without_false_roots(
    points: list[float], bend: Callable[[float], float], at_best: float
) -> list[float]:
    """Far from the truth D can vanish again, but the curvature there rejects beyond doubt."""
    kept = [place for place, at in enumerate(points) if bend(at) <= at_best + _BEYOND_DOUBT]
    return points[max(kept[0] - 1, 0) : kept[-1] + 2]


def _last_accepted(distance: Callable[[float], float], points: list[float]) -> float | None:
    """Coming from the first of the points, where the test stops rejecting."""
    if abs(distance(points[0])) <= 1:
        return points[0]
    for before, after in pairwise(points):
        edge = np.sign(distance(before))
        if edge * distance(after) <= 1:
            return _root(distance, before, after, edge)
    return None


def _root(distance: Callable[[float], float], one: float, other: float, value: float = 0) -> float:
    from scipy.optimize import brentq

    # A strength that cannot be fitted is not rejected.
    return float(
        brentq(lambda at: np.nan_to_num(distance(at)) - value, one, other, xtol=_TOLERANCE)
    )


def _studentised(fits: IndexFits, scores: Scores) -> _Studentised:
    noise = scores.noise[:, np.isfinite(scores.noise).all(axis=(0, 2))]
    draws = noise.shape[1]
    if draws < _LEAST_DRAWS:
        return _Studentised(np.empty(0), 0.0)
    covariance = np.cov(noise.sum(axis=0).T)
    covariance[0, 0] += scores.bias**2
    studentised = []
    if (variance := covariance[0, 0]) > 0:
        studentised.append(scores.total[0] / np.sqrt(variance))
        slope = covariance[0, 1] / variance
        if (rest := covariance[1, 1] - slope * covariance[0, 1]) > 1e-9 * covariance[1, 1]:
            studentised.append((scores.total[1] - slope * scores.total[0]) / np.sqrt(rest))
    elif covariance[1, 1] > 0 and fits_policy_coefficient(fits.model, fits.sample):
        studentised.append(scores.total[1] / np.sqrt(covariance[1, 1]))
    freedom = draws - 1.0
    if studentised and (cluster_by := fits.options.cluster_by) is not None:
        # Welch's rule: each region's variance rests on its own clusters.
        counts = np.array([count for _, count in cluster_counts(fits.sample, cluster_by)])
        variances = noise[..., 0 if variance else 1].var(axis=1)
        welch = variances.sum() ** 2 / (variances**2 / (counts[: len(variances)] - 1)).sum()
        freedom = min(freedom, float(welch))
    return _Studentised(np.array(studentised), freedom)
