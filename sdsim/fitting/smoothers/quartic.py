"""Quartic-kernel regression on a single index."""

from functools import cache

import numpy as np

from sdsim.arrays import Floats
from sdsim.fitting.smoothers.base import Curve, Smoother
from sdsim.fitting.smoothers.quartic_cells import fit_in_cells
from sdsim.fitting.smoothers.quartic_sweeps import fit_draws, leave_out_error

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
        keys, which = np.unique(index[0], return_inverse=True)
        if len(keys) == 1:
            return np.ones(1)  # Every bandwidth gives the same fit.
        weight = np.bincount(which, weights).astype(float)
        mean = np.bincount(which, weights * outcome) / weight
        quartile_range = keys[3 * len(keys) // 4] - keys[len(keys) // 4]
        spread = min(keys.std(), quartile_range / _NORMAL_QUARTILE_RANGE)
        pilot = _RULE_OF_THUMB * spread * len(keys) ** -0.2
        least = _least_bandwidth(keys, weight)
        pilot = max(pilot, least)

        @cache
        def error(octave: float) -> float:
            bandwidth = pilot * 2**octave
            if bandwidth < least:
                return np.inf
            return leave_out_error(keys, mean, weight, bandwidth, self.linear)

        best = min(_OCTAVES, key=error)
        for step in _REFINEMENTS:
            best = min((best, best - step, best + step), key=error)
        return np.array([pilot * 2**best])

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


def _least_bandwidth(keys: Floats, weight: Floats) -> float:
    """The bandwidth that puts another index value in the window of almost every row.

    Below it the fit left out is the nearest neighbour's whatever the bandwidth, so on discrete
    covariates the criterion is flat there and says nothing.
    """
    gaps = np.diff(keys, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:])
    order = np.argsort(nearest)
    reached = np.cumsum(weight[order]) / weight.sum()
    return float(nearest[order[np.searchsorted(reached, _SHARE_WITH_A_NEIGHBOUR)]])
