"""What the regression estimators share: their regressors, and variances from each row's part."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

from sdsim.arrays import Bools, Floats, Ints
from sdsim.data.sample import Rows, Sample
from sdsim.errors import EstimationError, InputError
from sdsim.fitting.indices.base import IndexModel
from sdsim.fitting.indices.choose import index_model
from sdsim.fitting.indices.least_squares import Covariates, FeatureIndex

MOST_TERMS = 500


class Terms(NamedTuple):
    fitted: Floats
    """(fitted rows, terms)."""
    new: Floats
    """(population's rows, terms), under the new policy."""

    def standardised(self) -> "Terms":
        """Centred and scaled, which changes no prediction and keeps the digits of powers."""
        centre, spread = self.fitted.mean(axis=0), self.fitted.std(axis=0)
        spread[np.ptp(self.fitted, axis=0) == 0] = np.inf
        return Terms((self.fitted - centre) / spread, (self.new - centre) / spread)

    def with_constant(self) -> "Terms":
        return Terms(*(np.column_stack([np.ones(len(side)), side]) for side in self))


def regressors(
    sample: Sample, index: IndexModel | None, regions: Sequence[Rows]
) -> tuple[tuple[str, ...], Terms]:
    """The index's features, so that a rival knows as much of the policy's form as the method."""
    model = index_model(index or sample.index)
    lowest = min(sample.new_policy, *(rows.policy.min() for rows in regions))
    if index is None and model.kind == "minimum-wage" and lowest <= 0:
        model = index_model("single-index")
    policy = np.full(len(sample.population), sample.new_policy)
    moved = replace(sample.population, x=sample.x_under_new_policy, policy=policy)
    features = [_features(model, sample.covariates, rows) for rows in (*regions, moved)]
    *fitted, new = (np.column_stack(list(side.values())) for side in features)
    return tuple(features[0]), Terms(np.vstack(fitted), new)


def _features(model: IndexModel, names: tuple[str, ...], rows: Rows) -> dict[str, Floats]:
    columns, policy = Covariates(names, rows.x), rows.policy
    if isinstance(model, FeatureIndex):
        model.check(rows, names)
        return {
            name: np.broadcast_to(np.asarray(values, dtype=float), policy.shape)
            for index in model.features(columns, policy)
            for name, values in index.items()
        }
    if model.kind != "minimum-wage":
        return {**columns, "the policy": policy}
    if policy.min() <= 0:
        raise InputError(
            f"The minimum-wage index takes the log of the policy, which is {policy.min():g}. "
            "Set `index` to single-index, which takes its level."
        )
    return {**columns, "the policy": np.log(policy)}


def require_independent(variables: Floats, names: tuple[str, ...], rows: str) -> None:
    """Refuse a variable that a constant and the variables before it determine."""
    spare = ~_independent(np.column_stack([np.ones(len(variables)), variables]))[1:]
    if spare.any():
        raise EstimationError(
            f"In {rows}, {names[int(spare.argmax())]} is constant or collinear with the other "
            "regressors, so its coefficient cannot be estimated. Leave out a covariate."
        )


def polynomial(variables: Terms, degree: int) -> Terms:
    """All products of up to `degree` variables, but those that the target cannot tell apart."""
    if degree == 1:
        return variables.with_constant()
    count = variables.fitted.shape[1]
    if (size := comb(count + degree, degree)) > MOST_TERMS:
        raise InputError(
            f"A polynomial of degree {degree} in {count} variables has {size:,} terms, past the "
            f"limit of {MOST_TERMS}. Lower the degree, or use fewer covariates."
        )
    distinct = [len(np.unique(column)) for column in variables.fitted.T]
    products = [
        list(factors)
        for order in range(degree + 1)
        for factors in combinations_with_replacement(range(count), order)
        if all(power < distinct[factor] for factor, power in Counter(factors).items())
    ]
    fitted, new = (
        np.column_stack([side[:, factors].prod(axis=1) for factors in products])
        for side in variables
    )
    kept = _independent(fitted)
    return Terms(fitted[:, kept], new[:, kept])


def _independent(terms: Floats) -> Bools:
    """The columns that add to those before them: a Cholesky sweep that skips empty pivots."""
    left = terms.T @ terms
    floor = 1e-10 * np.diag(left)
    kept = np.zeros(len(left), dtype=bool)
    for at in range(len(left)):
        if left[at, at] > floor[at]:
            kept[at] = True
            left -= np.outer(left[at], left[at] / left[at, at])
    return kept


def mean_and_parts(values: Floats, weights: Floats) -> tuple[float, Floats]:
    """A weighted mean, and each row's part in its error."""
    shares = weights / weights.sum()
    mean = float(shares @ values)
    return mean, shares * (values - mean)


def is_binary(outcome: Floats) -> bool:
    return bool(((outcome == 0) | (outcome == 1)).all())


def outcome_bounds(sample: Sample) -> tuple[float, float]:
    return (0, 1) if is_binary(sample.target.outcome) else (-np.inf, np.inf)


def dense(*labels: Ints) -> Ints:
    """Codes 0, 1, ... for the distinct combinations of labels."""
    codes = np.zeros(len(labels[0]), dtype=int)
    for each in labels:
        own = np.unique(each, return_inverse=True)[1]
        codes = np.unique(codes * (own.max() + 1) + own, return_inverse=True)[1]
    return codes


def squared_totals(parts: Floats, groups: Ints | None) -> float:
    totals = parts if groups is None else np.bincount(groups, parts)
    return float(totals @ totals)


def target_groups(sample: Sample, target: Ints | None, population: Ints | None) -> Ints:
    """Codes over the target's rows and then the population's. A row with no label is alone."""
    if target is not None and population is not None:
        return dense(np.concatenate([target, population]))
    first = np.arange(len(sample.target)) if target is None else dense(target)
    second = np.arange(len(sample.population)) if population is None else dense(population)
    return np.concatenate([first, first.max() + 1 + second])


def shock_variance(rows: Rows, residuals: Floats, freedom: float) -> float:
    """The variance of a period's mean residual, beyond what sampling its rows explains."""
    period = dense(rows.period)
    shares = rows.weights / np.bincount(period, rows.weights)[period]
    means = np.bincount(period, shares * residuals)
    sampling = np.bincount(period, (shares * (residuals - means[period])) ** 2)
    return max(float(means @ means / freedom - sampling.mean()), 0.0)
