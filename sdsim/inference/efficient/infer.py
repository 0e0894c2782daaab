"""From the moments and their draws to the efficient prediction, its intervals and its tests."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from sdsim.errors import EstimationError
from sdsim.fitting.moments import Moments
from sdsim.inference import infer as paper
from sdsim.inference import no_effect
from sdsim.inference.efficient.conditions import (
    Conditions,
    condition_count,
    conditions,
    shared_conditions,
)
from sdsim.inference.efficient.critical import Fit, alpha_with_bias
from sdsim.inference.efficient.profile import LevelSet, Profile
from sdsim.inference.identification import conditioning, identified_moves
from sdsim.inference.intervals import Interval
from sdsim.inference.options import InferenceOptions
from sdsim.inference.rules import Simplex
from sdsim.inference.statistic import on_simplex
from sdsim.inference.transferability import filled_bins, placebo_test

_DRAWS_PER_CONDITION = 10
_CLUSTERS_PER_CONDITION = 2
_NO_DRAWS = (
    "Without bootstrap draws `efficient` has no covariance for its weighting matrix, so it weighs "
    "the sources as `synthetic` does. Set bootstrap above 0 for the efficient estimate."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class EfficientInference(paper.Inference):
    """Its weight set is one for all the levels together."""

    profile: Profile
    limit: float
    """The greatest distance in the weight set."""

    def covers(self, weights: ArrayLike) -> bool:
        rows = np.array(np.broadcast_to(weights, self.weights.shape), dtype=float)
        return all(map(on_simplex, rows)) and self.profile.distance(rows.ravel()) <= self.limit


def require_draws(draws: int, count: int) -> None:
    if 0 < draws <= count + 1:
        raise EstimationError(
            f"{draws} bootstrap draws cannot give the covariance of the {count} moment conditions "
            f"of `efficient`. Set bootstrap to at least {_DRAWS_PER_CONDITION * count}, or use "
            "fewer sources."
        )


def interval(levels: Sequence[Moments], alpha: float, rng: np.random.Generator) -> Interval:
    """The `theta`, `se`, `lower` and `upper` of `infer`, and none of its other work."""
    if len(levels[0].b) == 1:
        return paper.interval(levels, InferenceOptions(), rng)
    profile, fit, _ = _fitted(levels)
    return profile.interval(fit, alpha)


def infer(
    levels: Sequence[Moments],
    alpha: float,
    tests: Collection[str],
    weight_limits: bool,
    rng: np.random.Generator,
) -> paper.Inference:
    if len(levels[0].b) == 1:
        return replace(paper.infer(levels, InferenceOptions(), rng), warnings=(_NO_DRAWS,))
    (profile, fit, shared), rule = _fitted(levels), Simplex()
    prediction, effect = profile.interval(fit, alpha), Interval(np.nan)
    current = np.sum([level.baseline for level in levels], axis=0)
    if np.isfinite(current).all():
        of_effect = Profile(conditions(levels, effect=True, shared=shared), profile.minima)
        effect = of_effect.interval(fit, alpha)
    elif np.isfinite(current[0]):
        effect = Interval(prediction.theta - float(current[0]))
    p_value_effect = fit.p_value_of_zero(
        effect.theta, effect.lower if effect.theta > 0 else effect.upper, alpha
    )

    weights, limit = profile.weights.reshape(len(levels), -1), _weight_limit(levels, fit, alpha)
    limits = profile.weight_limits(limit) if weight_limits else np.full((2, *weights.shape), np.nan)
    placebo = np.nan
    if "placebo" in tests:
        plain = np.array([rule.fit(level.H[0], level.h[0]) for level in levels])
        placebo = placebo_test(levels, plain, rule)
    conditionings = [conditioning(level, rule) for level in levels]
    moves = [identified_moves(level, w, rule) for level, w in zip(levels, weights, strict=True)]
    low, high = prediction.theta + np.sum(moves, axis=0)
    p_value = np.nan
    if "residual" in tests and any(_spare(level) > 0 for level in levels):
        p_value = fit.p_value()
    return EfficientInference(
        *prediction,
        effect=effect.theta,
        effect_lower=effect.lower,
        effect_upper=effect.upper,
        p_value_effect=no_effect.agreeing(p_value_effect, effect.lower, effect.upper, alpha),
        weights=weights,
        weight_lower=limits[0],
        weight_upper=limits[1],
        p_value=p_value,
        p_value_placebo=placebo,
        reject_published=np.nan,
        reject_published_grid=np.nan,
        identified_set=(float(low), float(high)),
        condition_number=max(found.number for found in conditionings),
        nearly_singular=any(found.nearly_singular for found in conditionings),
        warnings=tuple(_warnings(levels)),
        sets=[LevelSet(profile, level, limit) for level in range(len(levels))],
        profile=profile,
        limit=limit,
    )


def _fitted(levels: Sequence[Moments]) -> tuple[Profile, Fit, list[Conditions]]:
    count, draws, clusters = _count(levels), len(levels[0].b) - 1, levels[0].freedom
    require_draws(draws, count)
    # The draws estimate a covariance that is itself an estimate, so their errors add.
    freedom = 1 / (1 / (draws - 1) + 1 / clusters)
    if freedom < count + 1 - 1e-9:
        raise EstimationError(_few_clusters(levels, "cannot give"))
    shared = shared_conditions(levels)
    profile = Profile(conditions(levels, shared=shared))
    fit = Fit(profile.distance(profile.weights), count - profile.free_directions, freedom)
    return profile, fit, shared


def _weight_limit(levels: Sequence[Moments], fit: Fit, alpha: float) -> float:
    free = sum(min(level.b.shape[1] - 1, condition_count(level)) for level in levels)
    if not free:
        return np.inf
    quantile = float(chdtri(free, alpha_with_bias(free, alpha)))
    return fit._replace(spare=_count(levels) - free).limit(quantile, free)


def _count(levels: Sequence[Moments]) -> int:
    return sum(map(condition_count, levels))


def _spare(moments: Moments) -> int:
    return condition_count(moments) - (moments.b.shape[1] - 1)


def _few_clusters(levels: Sequence[Moments], verb: str) -> str:
    return (
        f"The clusters leave {levels[0].freedom:.3g} degrees of freedom, which {verb} the "
        f"covariance of the {_count(levels)} moment conditions of `efficient`. Use more clusters, "
        "fewer sources, or the estimator `synthetic`."
    )


def _warnings(levels: Sequence[Moments]) -> Iterator[str]:
    count, draws, sources = _count(levels), len(levels[0].b) - 1, levels[0].b.shape[1]
    if draws < _DRAWS_PER_CONDITION * count:
        yield (
            f"{draws} bootstrap draws are few for the {count} moment conditions of `efficient`, "
            "so its estimate is noisier and its intervals are longer than they need be. Set "
            f"bootstrap to at least {_DRAWS_PER_CONDITION * count}."
        )
    if levels[0].freedom < _CLUSTERS_PER_CONDITION * count:
        yield _few_clusters(levels, "barely give")
    if _spare(fewest := min(levels, key=_spare)) <= 0:
        where = "" if len(levels) == 1 else " at one level of the covariate"
        yield (
            f"The matched group fills only {len(filled_bins(fewest))} of the index's bins{where}. "
            f"With K = {sources} sources, that leaves a test of transferability nothing to "
            f"test{', and does not identify the weights' if _spare(fewest) < 0 else ''}. Use "
            "fewer sources, or covariates with more values."
        )
