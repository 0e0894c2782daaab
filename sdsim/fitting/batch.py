"""One level's curves and sums, for a batch of draws. The sample itself is a batch of one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdsim.arrays import Bools, Floats
from sdsim.fitting.levels import Level
from sdsim.fitting.matching import (
    Cuts,
    MatchedGroup,
    assign_bins,
    sum_over_population,
    within_range,
)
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

    def matched_group(self, question: Question) -> MatchedGroup | None:
        """Of the sample's batch. None if nobody is matched."""
        target, shares = self.regions[0], self.shares[0]
        queries = target.index_at(self.level.new_x, question.policy)
        matched = self._in_range(question, self.curve(0, question))[0]
        if not matched.any():
            return None
        is_trimmed = self.matching == "trimmed"
        # If all are in a thin end, the weights must still be fitted to someone.
        if is_trimmed and (dense := target.covers_densely(queries, shares)).any():
            matched = dense
        bins = assign_bins(target.direction * queries[0], shares, matched, len(self.regions) - 1)
        cuts = Cuts.of(queries, shares, matched, bins) if is_trimmed else None
        return MatchedGroup(matched, bins, cuts)

    def _in_range(self, question: Question, target: Curve) -> Bools:
        if self.matching != "last-period":
            return target.places != OUTSIDE
        queries = self._index(0, self.level.new_x, question.policy)
        return within_range(queries, self.current_index(), self.shares)

    def sums(self, question: Question, group: MatchedGroup) -> tuple[Floats, Floats, Floats]:
        """The `binned`, `b` and `baseline` of `Moments`."""
        curves = [self.curve(k, question) for k in range(len(self.regions))]
        if group.cuts is None:
            matched, bins = self._in_range(question, curves[0]), group.bins
        else:
            matched, bins = group.cuts.apply(self._index(0, self.level.new_x, question.policy))
        values, count = [curve.values for curve in curves], int(group.bins.max()) + 1
        binned, b = sum_over_population(values, self.shares, matched, bins, count)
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
