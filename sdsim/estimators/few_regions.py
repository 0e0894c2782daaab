"""The error of a panel regression's prediction, clustered by region when regions are few.

The clustered variance is Bell and McCaffrey's CR2. It is blind to any error that a region's own
coefficients absorb: the target's effect always, and the policy's slope when only the target's path
differs. So it is scaled by the ratio of the true variance to its own expectation, in a working
model of sampling error plus a shock for each region and period. That model also gives its degrees
of freedom, by Satterthwaite's rule.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sdsim.arrays import Floats, Ints
from sdsim.errors import EstimationError
from sdsim.estimators.parametric_errors import dense, squared_totals
from sdsim.inference.draws import critical_value

_NOTHING = 1e-9
# Below this part of one region's share of the variance, CR2 sees only the covariates' slopes.
_LEAST_REVEALED = 0.1


def indicators(codes: Ints, count: int | None = None) -> Any:
    """A sparse matrix of dummies."""
    shape = len(codes), count or int(codes.max()) + 1
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)), shape=shape)


class Panel:
    """Weighted least squares on sparse terms, which may be collinear."""

    def __init__(self, terms: Any, weights: Floats, region: Ints, period: Ints) -> None:
        self.terms, self.weights, self.region = terms, weights, region
        self.cell = dense(region, period)
        self.weighted = sparse.csr_array(terms.multiply(weights[:, None]))
        self._gram = (terms.T @ self.weighted).toarray()
        scale = np.sqrt(np.where(np.diag(self._gram) > 0, np.diag(self._gram), 1))
        sizes, axes = np.linalg.eigh(self._gram / np.outer(scale, scale))
        kept = sizes > _NOTHING * sizes[-1]
        self.root = axes[:, kept] / np.sqrt(sizes[kept]) / scale[:, None]
        self.inverse = self.root @ self.root.T

    def coefficients(self, outcome: Floats) -> Floats:
        return self.inverse @ (self.weighted.T @ outcome)

    def beyond_reach(self, contrast: Floats) -> Floats:
        """Zero if the data determine contrast'β."""
        return contrast - self._gram @ (self.inverse @ contrast)

    def cr2_weights(self, contrast: Floats) -> Floats:
        """Each region's sum of these times its residuals, squared and added up, is CR2."""
        result = np.empty(len(self.region))
        for region in range(self.region.max() + 1):
            rows = np.flatnonzero(self.region == region)
            own = (self.terms[rows].T @ self.weighted[rows]).toarray()
            leverage, axes = np.linalg.eigh(self.root.T @ own @ self.root)
            stretch = np.where(leverage < 1 - 1e-7, 1 - leverage, np.inf) ** -0.5
            direction = axes @ (stretch * (axes.T @ (self.root.T @ contrast)))
            result[rows] = self.weighted[rows] @ (self.root @ direction)
        return result


class Spread(NamedTuple):
    parts: Floats
    """Each fitted row's part in the sampling error."""
    groups: Ints
    """The independent groups of the fitted rows, and then of the population's."""
    shock: float
    """The variance of a shock to a region and period."""
    exposure: float
    """The prediction's variance for each unit of that."""
    ratio: float
    """The clustered variance over its expectation in the working model."""
    freedom: float

    def se_and_margin(
        self, alpha: float, of_population: Floats, own_shock: bool
    ) -> tuple[float, float]:
        """Few regions can agree by chance, so neither is less than for independent groups."""
        sampling = squared_totals(np.concatenate([self.parts, of_population]), self.groups)
        variance = self.ratio * (sampling + self.shock * (self.exposure + own_shock))
        margin = max(
            critical_value(alpha, self.freedom) * np.sqrt(variance),
            critical_value(alpha, np.inf) * np.sqrt(sampling),
        )
        return float(np.sqrt(max(variance, sampling))), float(margin)


def spread_of(panel: Panel, contrast: Floats, residuals: Floats, groups: Ints) -> Spread:
    """What the interval for contrast'β needs."""
    cells, own_groups = indicators(panel.cell), groups[: len(residuals)]
    shock, cell_freedom, within = _shocks(panel, residuals)
    on_outcomes = panel.weighted @ (panel.inverse @ contrast)
    exposure = squared_totals(on_outcomes, panel.cell)
    variance = squared_totals(on_outcomes * within, own_groups) + shock * exposure

    # Each region's total is linear in the errors of all the rows, with these coefficients.
    by_region = indicators(panel.region).multiply(panel.cr2_weights(contrast)[:, None])
    totals = by_region.T @ residuals
    loadings = by_region - panel.weighted @ (panel.inverse @ (panel.terms.T @ by_region).toarray())
    of_groups = indicators(own_groups).T @ (loadings * within[:, None])
    of_cells = cells.T @ loadings
    covariance = of_groups.T @ of_groups + shock * of_cells.T @ of_cells
    expected = np.trace(covariance)
    if expected > _LEAST_REVEALED * variance / len(totals):
        ratio, freedom = totals @ totals / expected, expected**2 / np.sum(covariance**2)
    elif cell_freedom:
        ratio, freedom = 1.0, cell_freedom
    else:
        raise EstimationError(
            "The regression with fixed effects fits the mean of every region and period exactly, "
            "so no residual is left to estimate the variance of their shocks. Add sources or "
            "periods."
        )
    return Spread(on_outcomes * within, groups, shock, exposure, ratio, freedom)


def _shocks(panel: Panel, residuals: Floats) -> tuple[float, int, Floats]:
    """The variance of a cell's shock, its degrees of freedom, and the residuals without shocks."""
    cell, cells = panel.cell, indicators(panel.cell)
    mass, rows = np.bincount(cell, panel.weights), np.bincount(cell)
    shares = panel.weights / mass[cell]
    means = np.bincount(cell, shares * residuals)
    # A cell of one row has no sampling variance of its own: all of its error counts as a shock.
    within = (residuals - means[cell]) * np.sqrt(rows / np.maximum(rows - 1, 1))[cell]
    sampling = np.bincount(cell, (shares * within) ** 2)
    # The cells' mean residuals are (I − UV') times their mean errors.
    sums = (cells.T @ panel.weighted).toarray()
    u, v = sums / mass[:, None], sums @ panel.inverse
    leverage = np.sum(u * v, axis=1)
    left = 1 - 2 * leverage + np.sum((v @ (u.T @ u)) * v, axis=1)
    freedom = round(len(means) - leverage.sum())
    if freedom < 1:
        return 0.0, 0, within
    return max(float((means @ means - sampling @ left) / left.sum()), 0.0), freedom, within
