"""From the moments and their bootstrap draws to the prediction, its intervals and its tests."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sdsim.arrays import Floats
from sdsim.errors import EstimationError
from sdsim.fitting.moments import Moments
from sdsim.inference import intervals, no_effect, transferability
from sdsim.inference.draws import allowing_for_freedom, condition_covariance
from sdsim.inference.identification import conditioning, identified_moves
from sdsim.inference.intervals import Interval
from sdsim.inference.options import InferenceOptions
from sdsim.inference.robust import RobustSet
from sdsim.inference.rules import Simplex, Span, WeightRule
from sdsim.inference.sets import ConfidenceSet, GridSet, SimplexSet, random_grid

_DRAWS_PER_SOURCE = 20


@dataclass(frozen=True, eq=False)
class Inference:
    """What was not asked for, or needs draws or a baseline that are not there, is NaN."""

    theta: float
    se: float
    """σ(ŵ) / √n, which leaves out the weights' uncertainty. The interval allows for it."""
    lower: float
    upper: float
    effect: float
    """The prediction less the baseline."""
    effect_lower: float
    effect_upper: float
    p_value_effect: float
    """Of no effect. It is at most α exactly when those limits exclude zero."""
    weights: Floats
    """(S, K): a row for each level of the covariate that the weights depend on."""
    weight_lower: Floats
    weight_upper: Floats
    """Limits that hold jointly, for all sources and levels, with probability 1 − α."""
    p_value: float
    p_value_placebo: float
    reject_published: float
    reject_published_grid: float
    identified_set: tuple[float, float]
    """The range of the prediction over all the weights that fit the sample equally well."""
    condition_number: float
    """H's largest eigenvalue over its least along the weights' directions, at the worst level."""
    nearly_singular: bool
    warnings: tuple[str, ...]
    sets: Sequence[ConfidenceSet] = field(repr=False)

    def covers(self, weights: ArrayLike) -> bool:
        """Whether the 1 − α weight set holds these weights: (S, K), or (K,) for all levels."""
        if not self.sets:
            raise EstimationError(
                "The confidence set for the weights needs bootstrap draws. Set bootstrap above 0."
            )
        rows = np.array(np.broadcast_to(weights, self.weights.shape), dtype=float, order="C")
        return all(held.contains(w) for held, w in zip(self.sets, rows, strict=True))


def require_draws(draws: int, sources: int) -> None:
    if 0 < draws <= sources:
        raise EstimationError(
            f"{draws} bootstrap draws cannot give the covariance of {sources} sources' weights. "
            f"Set bootstrap to at least {_DRAWS_PER_SOURCE * sources}, or to 0 for the prediction "
            "alone."
        )


def interval(
    levels: Sequence[Moments], options: InferenceOptions, rng: np.random.Generator
) -> Interval:
    """The `theta`, `se`, `lower` and `upper` of `infer`, and none of its other work."""
    problem = _Problem(levels, options, rng)
    return problem.interval(problem.predictions)


def infer(
    levels: Sequence[Moments], options: InferenceOptions, rng: np.random.Generator
) -> Inference:
    """`levels` holds one `Moments`, or one for each level with covariate-dependent weights."""
    problem = _Problem(levels, options, rng)
    weights, rule = problem.weights, problem.rule
    prediction = problem.interval(problem.predictions)
    effect = problem.interval(problem.predictions - sum(each.baseline for each in problem.levels))
    sets = problem.sets(options.alpha) if problem.draws else []
    limits = np.full((len(levels), 2, problem.sources), np.nan)
    if sets and options.weight_limits:
        costs = np.vstack([np.eye(problem.sources), -np.eye(problem.sources)])
        limits = np.reshape([held.minima(costs) for held in sets], limits.shape)

    def run(name: str, test: Callable[..., float], *arguments: object) -> float:
        return test(*arguments) if problem.draws and name in options.tests else np.nan

    conditionings = [conditioning(level, rule) for level in levels]
    low, high = prediction.theta + sum(
        (identified_moves(level, w, rule) for level, w in zip(levels, weights, strict=True)),
        start=np.zeros(2),
    )
    return Inference(
        *prediction,
        effect=effect.theta,
        effect_lower=effect.lower,
        effect_upper=effect.upper,
        p_value_effect=no_effect.of_widened(effect, options.alpha, options.kappa),
        weights=weights,
        weight_lower=limits[:, 0],
        weight_upper=0.0 - limits[:, 1],
        p_value=run("residual", transferability.residual_test, levels, weights, rule),
        p_value_placebo=run("placebo", transferability.placebo_test, levels, weights, rule),
        reject_published=run("published", problem.rejects, sets),
        reject_published_grid=run("published", problem.rejects_on_grid),
        identified_set=(float(low), float(high)),
        condition_number=max(found.number for found in conditionings),
        nearly_singular=any(found.nearly_singular for found in conditionings),
        warnings=tuple(_warnings(problem, prediction)),
        sets=sets,
    )


class _Problem:
    """The weights of one fit, and the sets that its intervals and tests share."""

    def __init__(
        self, levels: Sequence[Moments], options: InferenceOptions, rng: np.random.Generator
    ) -> None:
        self.levels = levels = [allowing_for_freedom(level, options.alpha) for level in levels]
        self.options, self.rng = options, rng
        self.draws, self.sources = len(levels[0].b) - 1, levels[0].b.shape[1]
        require_draws(self.draws, self.sources)
        rules: dict[str, WeightRule] = {"simplex": Simplex(), "span": Span()}
        self.rule = rules[options.weight_rule]
        # The chosen solver gives the estimate; the tests' hundreds of refits keep the fast one.
        fit = Simplex("cvxpy").fit if options.solver == "cvxpy" else self.rule.fit
        self.weights = np.array([fit(level.H[0], level.h[0]) for level in levels])
        self.predictions = intervals.predictions(levels, self.weights)

    def interval(self, values: Floats) -> Interval:
        """The Bonferroni interval of the prediction, or of it less something free of weights."""
        if not self.draws:
            return Interval(float(values[0]))
        alpha = self.options.alpha - self.options.kappa
        if self.options.robust:
            sets = self._robust_sets(self.options.kappa, self.options.ends == "grid")
            return intervals.searched(values, self.levels, self.weights, sets, alpha)
        return intervals.widened(values, self._moves, alpha)

    def sets(self, miss: float, on_grid: bool = False) -> Sequence[ConfidenceSet]:
        """A set for each level; together they miss the weights with at most that probability."""
        on_grid = on_grid or self.options.ends == "grid"
        if self.options.robust:
            return self._robust_sets(miss, on_grid)
        confidence = 1 - miss / len(self.levels)
        problems = [
            (level.H[0], level.h[0], condition_covariance(level, w), confidence)
            for level, w in zip(self.levels, self.weights, strict=True)
        ]
        if on_grid:
            whole = [SimplexSet(*problem) for problem in problems]
            return [GridSet(held, held.members(self._grid)) for held in whole]
        return [self.rule.confidence_set(*problem) for problem in problems]

    def rejects(self, sets: Sequence[ConfidenceSet]) -> float:
        """The published test: whether a set is empty. T is least at ŵ, so ŵ decides."""
        estimates = (self.rule.fit(level.H[0], level.h[0]) for level in self.levels)
        return float(not all(held.contains(w) for held, w in zip(sets, estimates, strict=True)))

    def rejects_on_grid(self) -> float:
        sets = self.sets(self.options.alpha, on_grid=True)
        return float(any(np.isinf(held.minima(np.zeros((1, self.sources)))[0]) for held in sets))

    def _robust_sets(self, miss: float, on_grid: bool) -> list[RobustSet]:
        confidence, grid = 1 - miss / len(self.levels), self._grid if on_grid else None
        return [RobustSet(level, confidence, self.rng, grid) for level in self.levels]

    @cached_property
    def _moves(self) -> Floats:
        return intervals.weight_moves(self.levels, self.weights, self.sets(self.options.kappa))

    @cached_property
    def _grid(self) -> Floats:
        return random_grid(self.sources, self.options.grid_points, self.rng)


def _warnings(problem: _Problem, prediction: Interval) -> Iterator[str]:
    options, sources = problem.options, problem.sources
    if not problem.draws:
        return
    if problem.draws < _DRAWS_PER_SOURCE * sources:
        yield (
            f"{problem.draws} bootstrap draws are few for K = {sources} sources, so the intervals "
            f"may cover too rarely. Set bootstrap to at least {_DRAWS_PER_SOURCE * sources}."
        )
    if prediction.lower > prediction.upper:
        yield (
            "No grid point is in the confidence set for the weights, so the interval is "
            'empty. Use ends = "exact".'
        )
    spare = min(transferability.spare_bins(level, problem.rule) for level in problem.levels)
    if {"residual", "placebo"} & set(options.tests) and spare <= 1:
        bins = min(len(transferability.filled_bins(level)) for level in problem.levels)
        where = "" if len(problem.levels) == 1 else " at one level of the covariate"
        left = "one degree of freedom, so little power" if spare == 1 else "nothing to test"
        yield (
            f"The matched group fills only {bins} of the index's bins{where}. With K = {sources} "
            f"sources, that leaves a test of transferability {left}. Use fewer sources, or "
            "covariates with more values."
        )
