"""Variances of the rivals' estimates, from each row's part in their error."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.data.sample import Rows, Sample
from sdsim.errors import EstimationError, InputError
from sdsim.estimators.parametric_models import Prediction
from sdsim.fitting.clusters import PERIOD, check_clusters, cluster_labels, refuse_groups_of_periods

# Beyond this, a refit for each cluster is slow and differs little from the sandwich.
_MOST_REFITS = 100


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


class Errors(NamedTuple):
    """How the rows of the target and of its population depend on each other."""

    units: Ints
    """For the target's rows and then the population's, as are the clusters."""
    clusters: Ints | None = None
    inflation: Floats | None = None
    """For each row, the usual allowance for a finite number of clusters."""
    jackknife: Floats | None = None
    """(the target's clusters, 2): their parts in the errors of the prediction and of ρ."""
    freedom: float = np.inf
    shock: float = 0.0
    """The variance of the shock in the population's own period."""

    def standard_error(self, of_target: Floats, of_population: Floats, which: int = 0) -> float:
        parts = np.concatenate([of_target, of_population])
        variance = squared_totals(parts, self.units)
        if self.clusters is None or self.inflation is None:
            return float(np.sqrt(variance))
        # A panel's units cross its periods, which adds to the variance of the clusters.
        crossing = max(variance - squared_totals(parts, dense(self.units, self.clusters)), 0)
        parts = parts * self.inflation
        if self.jackknife is not None:
            own = dense(self.clusters[: len(of_target)])
            parts[: len(own)] = (self.jackknife[:, which] / np.bincount(own))[own]
        return float(np.sqrt(squared_totals(parts, self.clusters) + crossing))


def errors_of(
    sample: Sample, cluster_by: str | None, fit: Prediction, refit: Callable[[Sample], Prediction]
) -> Errors:
    """With clusters, the jackknife: a sandwich is far too small when a few decide a slope."""
    target, population = sample.target, sample.population
    units = target_groups(sample, target.unit, population.unit)
    if cluster_by is None:
        return Errors(units)
    check_clusters(replace(sample, sources=()), cluster_by)
    refuse_groups_of_periods(replace(sample, sources=()), cluster_by)
    labels = cluster_labels(target, cluster_by)
    assert labels is not None
    own = dense(labels)
    count = int(own.max()) + 1
    first = np.unique(own, return_index=True)[1]
    between = int((fit.free == fit.free[first[own]]).all(axis=0).sum())
    if count <= between:
        raise EstimationError(
            f"There are too few clusters: the target has {count} values of {cluster_by}, and the "
            f"model fits {between} coefficients to their means, so no residual is left to "
            "estimate the variance of their shocks. Use more periods or smaller clusters, or "
            "leave `cluster_by` out."
        )
    freedom, sizes = count - between, (len(target), len(population))
    if cluster_by != PERIOD and population.cluster is not None:
        clusters = target_groups(sample, labels, population.cluster)
        others = len(np.unique(population.cluster))
        inflation = np.repeat([count / (count - 1), others / (others - 1)], sizes)
        freedom = min(freedom, others - 1)
    else:
        clusters = np.concatenate([own, count + units[len(target) :]])
        inflation = np.repeat([count / (count - 1), 1], sizes)
    shock = shock_variance(target, fit.residuals, freedom) if cluster_by == PERIOD else 0.0
    jackknife = None
    if count <= _MOST_REFITS:
        changes = _numbers(sample, fit) - np.array(
            [
                _numbers(sample, _without(sample, own == at, refit, cluster_by))
                for at in range(count)
            ]
        )
        jackknife = changes * np.sqrt((count - 1) / count)
    return Errors(units, clusters, np.sqrt(inflation), jackknife, freedom, shock)


def _numbers(sample: Sample, fit: Prediction) -> Floats:
    strength = 0.0 if fit.strength is None else fit.strength[0]
    return np.array([np.average(fit.values, weights=sample.population.weights), strength])


def _without(
    sample: Sample, rows: np.ndarray, refit: Callable[[Sample], Prediction], cluster_by: str
) -> Prediction:
    try:
        return refit(replace(sample, target=sample.target.take(~rows)))
    except InputError as error:
        raise EstimationError(
            f"There are too few clusters: the fit rests on a single {cluster_by}, whose shock "
            "cannot be measured. Use more clusters, or leave `cluster_by` out. Without that one "
            f"cluster: {error}"
        ) from None
