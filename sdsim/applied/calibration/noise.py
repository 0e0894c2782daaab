"""What a region's outcomes and wages are drawn from, given their means."""

from dataclasses import replace

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial, ndtri

from sdsim.arrays import Floats, Ints
from sdsim.data.sample import Rows
from sdsim.fitting.missing_wages import WageReporting

_RESIDUAL_BINS = 5
_HERMITE_TERMS = 12
_CORRELATIONS = np.linspace(0, 0.95, 96)
_NEGLIGIBLE = 1e-9


class Residuals:
    """A continuous outcome's, in a few bins of its mean, so that its spread may vary with it."""

    def __init__(self, mean: Floats, rows: Rows) -> None:
        self._edges = np.unique(
            np.quantile(mean, np.linspace(0, 1, _RESIDUAL_BINS + 1)[1:-1], method="lower")
        )
        self._edges = self._edges[self._edges < mean.max()]
        place, errors = np.searchsorted(self._edges, mean), rows.outcome - mean
        pools = (np.sort(errors[place == at]) for at in range(len(self._edges) + 1))
        self._pools = [pool - pool.mean() for pool in pools]

    def at(self, mean: Floats, rank: Floats) -> Floats:
        place, result = np.searchsorted(self._edges, mean), np.empty(len(mean))
        for at, pool in enumerate(self._pools):
            own = place == at
            result[own] = pool[np.minimum((rank[own] * len(pool)).astype(int), len(pool) - 1)]
        return result


class WageErrors:
    """The law of ε in log wage = log v + max(μ + ε, 0), with μ = x'γ − log v.

    It is the Kaplan–Meier estimate for errors censored from the left.
    """

    def __init__(self, index: Floats, rows: Rows) -> None:
        assert rows.wage is not None
        weights = WageReporting(rows).reweighted(rows.weights[None])[0]
        wage = np.where(rows.outcome == 0, 0.0, np.nan_to_num(rows.wage))
        above = np.log(np.maximum(wage / rows.policy, 1.0))
        order = np.lexsort([above > 0, above - index])
        values, weights, seen = (above - index)[order], weights[order], above[order] > 0
        seen &= weights > 0
        staying = 1 - weights[seen] / np.cumsum(weights)[seen]
        self._values = values[seen][::-1]
        self._ranks = 1 - np.cumprod(staying[::-1])
        """The chance of an error of at least each of those values, which fall."""

    def at(self, rank: Floats) -> Floats:
        """The error that this share of people exceed; −∞ if that is below all that were seen."""
        return np.interp(rank, self._ranks, self._values, right=-np.inf)


def highest_errors(index: Floats, employment: Floats) -> tuple[Floats, Floats]:
    """Rising ranks, and the most that an error can be from each on.

    The wage equation takes the non-employed for censored rows. So wherever a rank means no job, it
    must also mean an error below −μ.
    """
    order = np.argsort(employment)
    ceiling = np.minimum.accumulate(-index[order])
    falls = np.diff(ceiling, prepend=np.inf) < 0
    return np.append(0, employment[order][falls]), np.append(np.inf, ceiling[falls])


def reporting_chances(rows: Rows) -> Floats:
    """Each row's chance of a reported wage if it had a job."""
    assert rows.wage is not None
    idle = rows.outcome == 0
    # The non-employed join the logit with next to no weight, which gives them its fitted values.
    everyone = replace(
        rows,
        outcome=np.ones(len(rows)),
        wage=np.where(idle, 1.0, rows.wage),
        weight=rows.weights * np.where(idle, _NEGLIGIBLE, 1.0),
    )
    return WageReporting(everyone).chances()


def correlation_within(groups: Ints, mean: Floats, outcome: Floats, binary: bool) -> float:
    """Of normal scores, such that rows of one group have the table's correlation of residuals."""

    def mean_product(values: Floats) -> float:
        """Over the pairs of rows in one group."""
        return float(np.sum(np.bincount(groups, values) ** 2) - values @ values) / pairs

    errors, sizes = outcome - mean, np.bincount(groups)
    if not (pairs := int(sizes @ (sizes - 1))) or not errors.any():
        return 0.0
    covariance = mean_product(errors)
    if not binary:
        return float(np.clip(covariance / np.mean(errors**2), 0, _CORRELATIONS[-1]))
    # The tetrachoric series: the covariance of two thresholded normals, by their correlation.
    cut = ndtri(np.clip(mean, _NEGLIGIBLE, 1 - _NEGLIGIBLE))
    terms = hermevander(cut, _HERMITE_TERMS - 1).T * np.exp(-(cut**2) / 2) / np.sqrt(2 * np.pi)
    orders = np.arange(1, _HERMITE_TERMS + 1)
    series = np.array([mean_product(term) for term in terms]) / factorial(orders)
    implied = np.maximum.accumulate(_CORRELATIONS[:, None] ** orders @ series)
    return float(np.interp(covariance, implied, _CORRELATIONS))
