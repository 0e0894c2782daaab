"""One level's curves and sums, for a batch of draws. The sample itself is a batch of one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdsim.arrays import Bools, Floats, Ints
from sdsim.fitting.levels import Level
from sdsim.fitting.matching import sum_over_population, within_range
from sdsim.fitting.region import FittedRegion
from sdsim.fitting.smoothers.base import OUTSIDE, Curve


class Question(NamedTuple):
    """What to predict: the mean outcome under a policy or, with a threshold, P(Y <= threshold)."""

    policy: float
    threshold: float | None = None

    def outcome(self, outcome: Floats) -> Floats:
        if self.threshold is None:
            return outcome
        return np.where(np.isnan(outcome), np.nan, outcome <= self.threshold)


@dataclass(frozen=True, eq=False)
class Batch:
    level: Level
    regions: tuple[FittedRegion, ...]
    matching: str
    coefficients: tuple[Floats, ...]
    """(draws, q) for each region."""
    weights: tuple[Floats, ...]
    """For the target, each source and the population: (draws, rows), over all levels."""
    known: Mapping[Question, list[Curve]] = field(default_factory=dict)
    """Every region's curve, for the questions that were already answered."""

    @cached_property
    def shares(self) -> Floats:
        """(draws, rows): each population row's share of the whole population."""
        return self.level.population.select(shares_of(self.weights[-1]))

    def curve(self, k: int, question: Question) -> Curve:
        """Region k's curve at the population under the new policy."""
        if question in self.known:
            return self.known[question][k]
        queries = self._index(k, self.level.new_x, question.policy)
        return self._curve(k, queries, self.shares, question)

    def target_curve(self, question: Question) -> tuple[Curve, Bools]:
        """The target's curve, and who is matched."""
        curve = self.curve(0, question)
        if self.matching == "observed":
            return curve, curve.places != OUTSIDE
        queries = self._index(0, self.level.new_x, question.policy)
        return curve, within_range(queries, self.current_index(), self.shares)

    def sums(self, question: Question, bins: Ints) -> tuple[Floats, Floats, Floats]:
        """The `binned`, `b` and `baseline` of `Moments`."""
        target, matched = self.target_curve(question)
        curves = [target.values]
        curves += [self.curve(k, question).values for k in range(1, len(self.regions))]
        binned, b = sum_over_population(curves, self.shares, matched, bins)
        return binned, b, self._baseline(question)

    def source_mean(self, k: int, question: Question, counted: Bools) -> Floats:
        """(draws,): this level's part of source k's mean prediction over its own counted rows."""
        shares = self.regions[k].part.select(shares_of(self.weights[k] * counted))
        queries = self._index(k, self.regions[k].rows.x, question.policy)
        return np.einsum("ij,ij->i", shares, self._curve(k, queries, shares, question).values)

    @property
    def filled_in(self) -> Bools:
        """The population rows whose outcome the baseline takes from the target's curve."""
        population = self.level.population.rows
        return np.isnan(population.outcome) & np.isfinite(population.policy).all()

    def current_index(self) -> Floats:
        population = self.level.population.rows
        return self._index(0, population.x, population.policy)

    def _baseline(self, question: Question) -> Floats:
        """The mean outcome, with the target's curve at the current policy where it is missing."""
        population = self.level.population.rows
        outcome = np.broadcast_to(question.outcome(population.outcome), self.shares.shape)
        if (missing := self.filled_in).any():
            fitted = self._curve(0, self.current_index(), self.shares * missing, question)
            outcome = np.where(missing, fitted.values, outcome)
        return np.einsum("ij,ij->i", self.shares, outcome)

    def _index(self, k: int, x: Floats, policy: float | Floats) -> Floats:
        return self.regions[k].index.values(self.coefficients[k], x, np.full(len(x), policy))

    def _curve(self, k: int, queries: Floats, query_weights: Floats, question: Question) -> Curve:
        region = self.regions[k]
        return region.smoother.curve(
            self._index(k, region.rows.x, region.rows.policy),
            question.outcome(region.rows.outcome),
            region.part.select(self.weights[k]),
            queries,
            query_weights,
            region.bandwidth,
        )


def shares_of(weights: Floats) -> Floats:
    """Each draw's weights over their sum; zeros for a draw with no weight."""
    total = weights.sum(axis=1, keepdims=True)
    return weights / np.where(total > 0, total, 1.0)
