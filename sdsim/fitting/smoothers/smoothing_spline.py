"""The smoothing spline on a single index, and what the data leave unknown about the true curve.

With z the standardised index, the curve m minimises the mean of (Y − m(z))² plus λ ∫ m″(z)² dz.
That is also the posterior mean if the true slope m′ is a Brownian motion (Wahba, 1978). A curve is
stored as its heights at fixed knots, which are joined by straight lines.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from sdsim.arrays import Floats, Ints
from sdsim.compiled import kernel, leaf_kernel
from sdsim.fitting.smoothers.base import INSIDE, OUTSIDE, Curve, Smoother

# Evenly spaced in z / (2 + |z|): a twentieth of a standard deviation apart at the mean, and ever
# wider in the tails, where rows are few.
_KNOTS, _REACH = 73, 0.9
_PER_UNIT = (_KNOTS - 1) / (2 * _REACH)
_EVEN = np.linspace(-_REACH, _REACH, _KNOTS)
_AT = 2 * _EVEN / (1 - np.abs(_EVEN))
_INVERSE_GAPS = 1 / np.diff(_AT)

# A spline with λ = (h / this)⁴ is as noisy as a quartic kernel of bandwidth h, for a normal index.
_QUARTIC_WIDTH = 3.6
_BANDWIDTHS = 2 ** np.arange(-4, 4.1, 0.25)
"""Those weighed, in standard deviations of the index. At the widest the spline is a line."""
_ROUNDING = 1e-12


class SmoothingSpline(Smoother):
    effective_rows: float
    """The number of equally weighted rows that would be as informative as the region's."""

    def cross_validate(self, index: Floats, outcome: Floats, weights: Floats) -> Floats:
        if np.ptp(index) == 0:
            return np.ones(1)  # Every bandwidth gives the same fit.
        return np.array([Basis.of(index[0], weights).bandwidth(outcome, self.effective_rows)])

    def curve(
        self,
        index: Floats,
        outcome: Floats,
        weights: Floats,
        queries: Floats,
        query_weights: Floats,
        bandwidth: Floats,
    ) -> Curve:
        values, places = np.zeros(query_weights.shape), np.zeros(query_weights.shape, np.int8)
        _fit_draws(
            np.ascontiguousarray(index.reshape(weights.shape), dtype=float),
            np.ascontiguousarray(outcome, dtype=float),
            np.ascontiguousarray(weights, dtype=float),
            np.ascontiguousarray(queries.reshape(query_weights.shape), dtype=float),
            float(bandwidth[0]),
            _penalty_bands(),
            values,
            places,
        )
        return Curve(values, places)


def has_many_values(index: Floats) -> bool:
    """Whether it is a single (1, rows) index, with so many that no spline can chase each one."""
    return len(index) == 1 and len(np.unique(index)) > 4 * _KNOTS


class SmoothFit(NamedTuple):
    residuals: Floats
    slopes: Floats
    freedom: float
    """The degrees of freedom that the fit takes."""
    residuals_of: Callable[[Floats], Floats]
    """Those of other values, at the same bandwidth."""


class Posterior(NamedTuple):
    chances: Floats
    """Of each of the bandwidths weighed."""
    second_moment: Floats
    """Of the true curve's coefficients in the basis, about the outcome's mean."""


@dataclass(frozen=True, eq=False)
class Basis:
    """Curves that are orthogonal both on a region's rows and in their roughness ∫ m″² dz.

    A spline fits the outcome on each of them alone, and shrinks the rough ones.
    """

    index: Floats
    shares: Floats
    centre: float
    spread: float
    heights: Floats
    """(knots, curves)."""
    size: Floats
    """Each curve's mean square over the rows."""
    roughness: Floats

    @classmethod
    def of(cls, index: Floats, weights: Floats) -> "Basis":
        shares = weights / weights.sum()
        centre = float(shares @ index)
        spread = float(np.sqrt(shares @ (index - centre) ** 2))
        left, across = _locate((index - centre) / spread)
        gram = np.diag(np.bincount(left, shares * (1 - across) ** 2, _KNOTS))
        gram += np.diag(np.bincount(left + 1, shares * across**2, _KNOTS))
        beside = np.diag(np.bincount(left, shares * across * (1 - across), _KNOTS - 1), 1)
        gram += beside + beside.T
        middling = _penalty_weight(1.0)
        size, heights = eigh(gram, gram + middling * _penalty(), check_finite=False)
        size = np.clip(size, 0, 1)
        size[-2:] = 1  # The straight lines.
        return cls(index, shares, centre, spread, heights, size, (1 - size) / middling)

    def sums(self, index: Floats, weights: Floats, groups: Ints, count: int) -> Floats:
        """(groups, curves): each curve's weighted sum over each group of index values."""
        left, across = _locate((index - self.centre) / self.spread)
        place, size = groups.astype(int) * _KNOTS + left, count * _KNOTS
        at_knots = np.bincount(place, weights * (1 - across), size)
        at_knots += np.bincount(place + 1, weights * across, size)
        return at_knots.reshape(count, _KNOTS) @ self.heights

    def at_rows(self) -> Floats:
        """(curves, rows)."""
        left, across = _locate((self.index - self.centre) / self.spread)
        return self.heights.T[:, left] * (1 - across) + self.heights.T[:, left + 1] * across

    def shrinkage(self, bandwidth: float) -> Floats:
        """The share of each curve that the spline of this bandwidth reproduces."""
        return self.size / (self.size + _penalty_weight(bandwidth / self.spread) * self.roughness)

    def bandwidth(self, outcome: Floats, rows: float) -> float:
        """At the posterior mean of its logarithm, which is steadier than leaving rows out."""
        chances = self.posterior(outcome, rows).chances
        return float(self.spread * np.exp(chances @ np.log(_BANDWIDTHS)))

    def fit(self, outcome: Floats, rows: float) -> "SmoothFit":
        """The spline with that bandwidth, at the rows."""
        penalty = _penalty_weight(self.bandwidth(outcome, rows) / self.spread)
        precisions = self.size + penalty * self.roughness
        left, across = _locate((self.index - self.centre) / self.spread)

        def heights(values: Floats) -> Floats:
            return self.heights @ (self._products(values) / precisions)

        def residuals_of(values: Floats) -> Floats:
            at = heights(centred := values - self.shares @ values)
            return centred - at[left] * (1 - across) - at[left + 1] * across

        slopes = (np.diff(heights(outcome)) * _INVERSE_GAPS)[left] / self.spread
        return SmoothFit(
            residuals_of(outcome), slopes, float(self.size @ (1 / precisions)), residuals_of
        )

    def _products(self, values: Floats) -> Floats:
        """Each curve's mean product with the rows' values."""
        return self.sums(self.index, self.shares * values, np.zeros(len(values), int), 1)[0]

    def posterior(self, outcome: Floats, rows: float) -> Posterior:
        """Averaged over how fast the slope wanders, which a few index values cannot tell.

        That speed has an exponential prior, whose mean is one standard deviation of the outcome
        for each of the index.
        """
        centred = outcome - self.shares @ outcome
        variance = self.shares @ centred**2
        if not variance > 0:
            chances = np.full(len(_BANDWIDTHS), 1 / len(_BANDWIDTHS))
            return Posterior(chances, np.zeros((_KNOTS, _KNOTS)))
        products = self._products(centred)
        penalties, freedom = _penalty_weight(_BANDWIDTHS), max(rows - 2, 1.0)
        precisions = self.size + penalties[:, None] * self.roughness
        means = products / precisions
        noise = np.maximum(variance - means @ products, _ROUNDING * variance) / freedom
        speeds = np.sqrt(noise / penalties / variance)
        deviance = freedom * np.log(noise) + np.log(precisions).sum(axis=1)
        deviance -= (_KNOTS - 2) * np.log(penalties)
        log_chances = np.log(speeds) - speeds - deviance / 2
        chances = np.exp(log_chances - log_chances.max())
        chances /= chances.sum()
        spreads = np.diag((chances * noise) @ (1 / precisions))
        return Posterior(chances, (means.T * chances) @ means + spreads)


def _penalty_weight(bandwidth: float | Floats) -> Floats:
    return np.asarray((bandwidth / _QUARTIC_WIDTH) ** 4)


@cache
def _penalty() -> Floats:
    """∫ m″² dz, as a quadratic form in the heights."""
    slopes = np.diff(np.eye(_KNOTS), axis=0) * _INVERSE_GAPS[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((_AT[2:] - _AT[:-2]) / 2)[:, None]
    return bends.T @ bends


@cache
def _penalty_bands() -> Floats:
    return np.array([np.append(np.diag(_penalty(), k), np.zeros(k)) for k in range(3)])


def _locate(z: Floats) -> tuple[Ints, Floats]:
    """The knot to the left of each value, and how far it is from there to the next."""
    left = np.clip(_AT.searchsorted(z) - 1, 0, _KNOTS - 2)
    return left, (z - _AT[left]) * _INVERSE_GAPS[left]


@leaf_kernel
def _locate_all(
    index: Floats, low: float, high: float, centre: float, scale: float, left: Ints, z: Floats
) -> None:
    for i in range(len(index)):
        z[i] = (min(max(index[i], low), high) - centre) * scale
        place = (z[i] / (2.0 + abs(z[i])) + _REACH) * _PER_UNIT
        left[i] = np.int32(min(max(place, 0.0), _KNOTS - 2.0))


@kernel
def _fit_draws(
    index: Floats,
    outcome: Floats,
    weights: Floats,
    queries: Floats,
    bandwidth: float,
    penalty: Floats,
    values: Floats,
    places: Ints,
) -> None:
    most = max(index.shape[1], queries.shape[1]) + 1
    left, z = np.empty(most, np.uint32), np.empty(most)
    kept, share, y = np.empty(most), np.empty(most), np.empty(most)
    bands, heights = np.empty((3, _KNOTS)), np.empty(_KNOTS)
    for draw in range(len(index)):
        count = 0
        for i in range(index.shape[1]):
            kept[count], share[count], y[count] = index[draw, i], weights[draw, i], outcome[i]
            count += weights[draw, i] > 0
        total, centre, level, low, high = 0.0, 0.0, 0.0, np.inf, -np.inf
        for i in range(count):
            total += share[i]
            centre += share[i] * kept[i]
            level += share[i] * y[i]
            low, high = min(low, kept[i]), max(high, kept[i])
        centre, level, variance = centre / total, level / total, 0.0
        for i in range(count):
            variance += share[i] * (kept[i] - centre) ** 2
        for i in range(queries.shape[1]):
            places[draw, i] = INSIDE if low <= queries[draw, i] <= high else OUTSIDE
        if not low < high:
            for i in range(queries.shape[1]):
                values[draw, i] = level
            continue

        scale = np.sqrt(total / variance)
        strength = total * (bandwidth * scale / _QUARTIC_WIDTH) ** 4
        for j in range(_KNOTS):
            heights[j] = 0.0
            for k in range(3):
                bands[k, j] = strength * penalty[k, j]
        _locate_all(kept[:count], low, high, centre, scale, left, z)
        for i in range(count):
            j, after = left[i], left[i] + np.uint32(1)
            across = (z[i] - _AT[j]) * _INVERSE_GAPS[j]
            to_next = share[i] * across
            to_own = share[i] - to_next
            bands[0, j] += to_own * (1.0 - across)
            bands[1, j] += to_own * across
            bands[0, after] += to_next * across
            heights[j] += to_own * (y[i] - level)
            heights[after] += to_next * (y[i] - level)
        _solve_banded(bands, heights)

        _locate_all(queries[draw], low, high, centre, scale, left, z)
        for i in range(queries.shape[1]):
            j, after = left[i], left[i] + np.uint32(1)
            across = (z[i] - _AT[j]) * _INVERSE_GAPS[j]
            values[draw, i] = level + heights[j] + across * (heights[after] - heights[j])


@leaf_kernel
def _solve_banded(bands: Floats, right: Floats) -> None:
    """In place, by LDL′. `bands[k, j]` is the entry k places to the right of the diagonal's jth."""
    size = len(right)
    for j in range(size):
        for k in range(1, min(3, size - j)):
            factor = bands[k, j] / bands[0, j]
            right[j + k] -= factor * right[j]
            for step in range(k, 3):
                bands[step - k, j + k] -= factor * bands[step, j]
    for j in range(size - 1, -1, -1):
        for k in range(1, min(3, size - j)):
            right[j] -= bands[k, j] * right[j + k]
        right[j] /= bands[0, j]
