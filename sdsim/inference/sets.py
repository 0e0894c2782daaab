"""Confidence sets of the weights under one covariance: on the simplex, on a grid, in the span."""

from typing import Protocol

import numpy as np
from scipy.special import chdtri

from sdsim.activity import activity
from sdsim.arrays import Floats
from sdsim.errors import EstimationError
from sdsim.fitting.weights import SINGULAR, simplex_weights, span_weights
from sdsim.inference import faces, families
from sdsim.inference.statistic import critical_values, on_simplex, project, sum_zero_basis

BUDGETS = (2**12, 2**14, 2**16, 2**18, 2**20)
"""The faces of the walk, and the programmes an end of the branch and bound, in each of their turns.

The last is the work limit. No set of up to 20 sources has more faces.
"""
_MOST_SOURCES = 62  # A face is the bits of one integer.


class ConfidenceSet(Protocol):
    def contains(self, w: Floats) -> bool: ...

    def minima(self, costs: Floats) -> Floats:
        """The infimum of cost'w for each row of `costs`; +inf if the set is empty."""


class SimplexSet:
    """The set that `WeightSet` describes, for trusted inputs; `covariance` is V / n."""

    def __init__(self, H: Floats, h: Floats, covariance: Floats, level: float) -> None:
        self.estimate = simplex_weights(H, h)
        self._critical = critical_values(len(h), level)
        self._whitener = _whitener(covariance, sum_zero_basis(len(h)))
        # On the simplex φ = (H − h1')w, which spares every programme a constant term.
        self._residuals = self._whitener @ (H - h[:, None])

    def project(self, w: Floats) -> tuple[float, int]:
        """T(w), and the number of positive multipliers."""
        return project(self._residuals @ w, self._whitener, w)

    def contains(self, w: Floats) -> bool:
        if not on_simplex(w):
            return False
        value, binding = self.project(w)
        return bool(value <= self._critical[binding])

    def members(self, grid: Floats) -> Floats:
        """The members among points that have no zero weight."""
        residuals = self._residuals @ grid.T
        return grid.compress(np.einsum("ij,ij->j", residuals, residuals) <= self._critical[0], 0)

    def minima(self, costs: Floats) -> Floats:
        return (self.minimisers(costs) * costs).sum(axis=1)

    def minimisers(self, costs: Floats) -> Floats:
        """For each row of `costs`, a point of the set's closure at which cost'w is least."""
        sources = len(self.estimate)
        points = np.tile(self.estimate, (len(costs), 1))
        costs = costs - costs.min(axis=1, keepdims=True)
        spans = costs.max(axis=1, keepdims=True)
        if not spans.any():
            return points
        status = faces.TOO_MUCH_WORK
        if sources <= _MOST_SOURCES:
            status = self._improve(points, costs / np.where(spans > 0, spans, 1))
        if status == faces.SOLVED:
            return points
        cause = (
            f"are past the work limit of {BUDGETS[-1]:,} faces of the simplex or {_MOST_SOURCES} "
            "sources"
            if status == faces.TOO_MUCH_WORK
            else "did not converge"
        )
        raise EstimationError(
            f"With {sources} sources, the computations of the exact endpoints {cause}. Use fewer "
            'sources, or approximate the endpoints with `robust` or with ends = "grid". An '
            "approximate interval can be too short."
        )

    def _improve(self, points: Floats, costs: Floats) -> int:
        """Two exact methods take turns, since each is quick where the other can be hopeless."""
        columns = np.hstack([self._residuals, -self._whitener])
        gram, critical = columns.T @ columns, self._critical
        first_face = sum(1 << int(k) for k in np.flatnonzero(self.estimate == 0))
        with activity("Finding the interval's endpoints", len(costs)) as ends:
            for budget in BUDGETS:
                left, found = costs[ends.done :], points[ends.done :]
                status = faces.minimise_over_faces(gram, critical, first_face, left, budget, found)
                if status != faces.TOO_MUCH_WORK:
                    break
                best = (costs * points).sum(axis=1)
                for goal in range(ends.done, len(costs)):
                    status = families.minimise_over_families(
                        gram, critical, costs, goal, budget, best, points
                    )
                    if status != faces.SOLVED:
                        break
                    ends.advance()
                if status != faces.TOO_MUCH_WORK:
                    break
        return status


class GridSet:
    """A set whose ends are read from the grid points that it accepted."""

    def __init__(self, whole: ConfidenceSet, members: Floats) -> None:
        self._whole, self._members = whole, members

    def contains(self, w: Floats) -> bool:
        return self._whole.contains(w)

    def minima(self, costs: Floats) -> Floats:
        return (costs @ self._members.T).min(axis=1, initial=np.inf)


def random_grid(sources: int, points: int, rng: np.random.Generator) -> Floats:
    """The paper's grid: uniform draws on the simplex."""
    grid = rng.standard_exponential((points, sources))
    grid /= (grid @ np.ones(sources))[:, None]
    return grid


class SpanSet:
    """The ellipsoid of the w with φ' covariance⁻¹ φ at most the χ² quantile with K degrees."""

    def __init__(self, H: Floats, h: Floats, covariance: Floats, level: float) -> None:
        whitener = _whitener(covariance, np.eye(len(h)))
        self._H, self._h = whitener @ H, whitener @ h
        self._estimate = span_weights(H, h)
        self._critical = chdtri(len(h), 1 - level)

    def contains(self, w: Floats) -> bool:
        return bool(np.sum((self._H @ w - self._h) ** 2) <= self._critical)

    def minima(self, costs: Floats) -> Floats:
        _, stretches, axes = np.linalg.svd(self._H)
        slopes = costs @ axes.T
        flat = stretches <= SINGULAR * stretches[0]
        reach = np.linalg.norm(slopes[:, ~flat] / stretches[~flat], axis=1)
        reach[(slopes[:, flat] ** 2).sum(axis=1) > SINGULAR * (costs**2).sum(axis=1)] = np.inf
        return costs @ self._estimate - np.sqrt(self._critical) * reach


def _whitener(covariance: Floats, basis: Floats) -> Floats:
    """L with L'L = B (B' covariance B)⁻¹ B', for the basis B."""
    variances, axes = np.linalg.eigh(basis.T @ covariance @ basis)
    if variances.size and variances[0] <= SINGULAR * np.trace(covariance):
        raise EstimationError(
            "The covariance V of the weights' first-order conditions is singular: some sources' "
            "curves are combinations of the others' on the matched group, or do not vary over the "
            "bootstrap draws. Drop a redundant source. Or, unless `weight_rule` is span, set "
            "`robust`."
        )
    return np.ascontiguousarray((basis @ axes / np.sqrt(variances)).T)
