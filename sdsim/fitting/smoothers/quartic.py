"""Quartic-kernel regression on a single index."""

import numpy as np

from sdsim.arrays import Floats
from sdsim.fitting.smoothers.base import Curve, Smoother
from sdsim.fitting.smoothers.quartic_cells import fit_in_cells
from sdsim.fitting.smoothers.quartic_left_out import left_out_errors
from sdsim.fitting.smoothers.quartic_sweeps import fit_draws, line_left_out_error

# Silverman's rule for this kernel. Cross-validation searches three octaves either side of it.
_RULE_OF_THUMB = 2.78
_OCTAVES = np.arange(-3, 3.25, 0.5)
_REFINEMENTS = (0.25, 0.125)
_NORMAL_QUARTILE_RANGE = 1.349
_SHARE_WITH_A_NEIGHBOUR = 0.95


class Quartic(Smoother):
    linear: bool = False
    """Fit a local line, not a local constant."""

    def cross_validate(self, index: Floats, outcome: Floats, weights: Floats) -> Floats:
        keys, mean, weight = _merged(index[0], outcome, weights)
        if len(keys) == 1:
            return np.ones(1)  # Every bandwidth gives the same fit.
        quartile_range = keys[3 * len(keys) // 4] - keys[len(keys) // 4]
        spread = min(keys.std(), quartile_range / _NORMAL_QUARTILE_RANGE)
        pilot = _RULE_OF_THUMB * spread * len(keys) ** -0.2
        least = _least_bandwidth(keys, weight)
        pilot = max(pilot, least)

        def best_of(octaves: Floats) -> tuple[float, float]:
            widths, errors = pilot * 2**octaves, np.full(len(octaves), np.inf)
            tried = widths >= least
            errors[tried] = self.left_out_errors(keys, mean, weight, widths[tried])
            return octaves[errors.argmin()], errors.min()

        best, error = best_of(_OCTAVES)
        for step in _REFINEMENTS:
            near, lower = best_of(np.array([best - step, best + step]))
            if lower < error:
                best, error = near, lower
        return np.array([pilot * 2**best])

    def left_out_errors(self, keys: Floats, mean: Floats, weight: Floats, widths: Floats) -> Floats:
        """For each bandwidth, Σ weight (mean - fit without it)² over distinct, sorted values."""
        if self.linear:
            return np.array([line_left_out_error(keys, mean, weight, width) for width in widths])
        return left_out_errors(keys, mean, weight, widths)

    def curve(
        self,
        index: Floats,
        outcome: Floats,
        weights: Floats,
        queries: Floats,
        query_weights: Floats,
        bandwidth: Floats,
    ) -> Curve:
        index, queries = index.reshape(weights.shape), queries.reshape(query_weights.shape)
        y, width = np.ascontiguousarray(outcome, dtype=float), float(bandwidth[0])
        if self.linear:
            return Curve(*fit_draws(index, y, weights, queries, query_weights, width, True))
        values, places, left = fit_in_cells(index, y, weights, queries, query_weights, width)
        if left.any():
            values[left], places[left] = fit_draws(
                index[left], y, weights[left], queries[left], query_weights[left], width, False
            )
        return Curve(values, places)


def _merged(index: Floats, outcome: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The distinct index values in order, with the mean outcome and the weight at each."""
    order = index.argsort()
    keys, is_new = index[order], np.ones(len(index), bool)
    np.not_equal(keys[1:], keys[:-1], out=is_new[1:])
    if is_new.all():
        return keys, outcome[order].astype(float), weights[order].astype(float)
    which = np.empty_like(order)
    which[order] = np.cumsum(is_new) - 1
    weight = np.bincount(which, weights).astype(float)
    return keys[is_new], np.bincount(which, weights * outcome) / weight, weight


def _least_bandwidth(keys: Floats, weight: Floats) -> float:
    """The bandwidth that puts another index value in the window of almost every row.

    Below it the fit left out is the nearest neighbour's whatever the bandwidth, so on discrete
    covariates the criterion is flat there and says nothing.
    """
    gaps = np.full(len(keys) + 1, np.inf)
    gaps[1:-1] = keys[1:] - keys[:-1]
    nearest = np.minimum(gaps[:-1], gaps[1:])
    order = nearest.argsort()
    reached = weight[order].cumsum() / weight.sum()
    return float(nearest[order[reached.searchsorted(_SHARE_WITH_A_NEIGHBOUR)]])
