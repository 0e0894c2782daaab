"""A smooth response curve that is defined at every index, also beyond the data."""

from functools import reduce

import numpy as np
from scipy.special import expit, logit

from sdsim.arrays import Floats
from sdsim.fitting.splines import b_splines

_TERMS = {1: 20, 2: 7}
_FEWEST_TERMS = 4
_BINS = {1: 200, 2: 20}
_FEWEST_BINS = 6
_PENALTIES = 10.0 ** np.arange(8, -3, -1)
# Generalised cross-validation is known to undersmooth now and then, unless terms cost more.
_COST_OF_A_TERM = 1.4
_RIDGE = 1e-8
_MOST_STEPS = 40
_TOLERANCE = 1e-8
_SURE = 1e-9


class SmoothCurve:
    """A penalised cubic spline of a (D, rows) index, in the log odds if the outcome is 0 or 1.

    Cross-validation over narrow bins of the index sets the penalty. So where discrete covariates
    scatter about every smooth curve, the scatter counts as noise. Beyond the data the curve goes on
    with the slope of the best straight line.
    """

    def __init__(self, index: Floats, outcome: Floats, weights: Floats, binary: bool) -> None:
        self._binary, dimensions = binary, len(index)
        self._low, self._span = index.min(axis=1)[:, None], np.ptp(index, axis=1)[:, None]
        self._span[self._span == 0] = 1
        self._terms = _TERMS.get(dimensions, _FEWEST_TERMS)
        self._origin = 0.0 if binary else float(outcome.mean())
        places, means, counts = _binned(
            (index - self._low) / self._span, outcome - self._origin, weights / weights.mean()
        )
        line = np.vstack([np.ones(len(means)), places])
        self._slope = self._fit(line, 0.0, means, counts)[0][1:]
        basis, roughness = self._basis(places), self._roughness(dimensions)
        fits = [self._fit(basis, penalty * roughness, means, counts) for penalty in _PENALTIES]
        self._coefficients = min(fits, key=lambda fit: fit[1])[0]

    def __call__(self, index: Floats) -> Floats:
        places = (index - self._low) / self._span
        inside = np.clip(places, 0, 1)
        values = self._coefficients @ self._basis(inside) + self._slope @ (places - inside)
        return expit(values) if self._binary else values + self._origin

    def _basis(self, places: Floats) -> Floats:
        knots = (np.arange(self._terms + 4) - 3) / (self._terms - 3)
        bases = (b_splines(own, knots, 3) for own in places)
        return reduce(lambda a, b: (a[:, None] * b).reshape(-1, places.shape[1]), bases)

    def _roughness(self, dimensions: int) -> Floats:
        """The sum of the coefficients' squared second differences, along each index."""
        same = np.eye(self._terms)
        bends = np.diff(same, 2, axis=0).T @ np.diff(same, 2, axis=0)
        before = (np.kron(np.eye(self._terms**d), bends) for d in range(dimensions))
        size = self._terms**dimensions
        return np.sum([np.kron(part, np.eye(size // len(part))) for part in before], axis=0)

    def _fit(
        self, basis: Floats, penalty: Floats | float, means: Floats, counts: Floats
    ) -> tuple[Floats, float]:
        """The coefficients, by reweighted least squares, and their cross-validation criterion."""
        penalty = penalty + _RIDGE * np.eye(len(basis))
        fitted = logit((counts * means + 0.5) / (counts + 1)) if self._binary else means
        for _ in range(_MOST_STEPS if self._binary else 1):
            working, weights = means, counts
            if self._binary:
                chance = np.clip(expit(fitted), _SURE, 1 - _SURE)
                variance = chance * (1 - chance)
                working, weights = fitted + (means - chance) / variance, counts * variance
            gram = (basis * weights) @ basis.T
            coefficients = np.linalg.solve(gram + penalty, basis @ (weights * working))
            before, fitted = fitted, coefficients @ basis
            if weights @ (fitted - before) ** 2 < _TOLERANCE:
                break
        spare = len(means) - _COST_OF_A_TERM * np.trace(np.linalg.solve(gram + penalty, gram))
        # On the outcome's own scale, where one stray event cannot outweigh all the other bins.
        errors = means - (expit(fitted) if self._binary else fitted)
        criterion = float(counts @ errors**2 / spare**2) if spare > 1 else np.inf
        return coefficients.astype(float), criterion


def _binned(places: Floats, outcome: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Each filled bin's mean place, mean outcome and weight."""
    bins = _BINS.get(len(places), _FEWEST_BINS)
    corners = np.minimum((places * bins).astype(int), bins - 1)
    cell = np.unique(np.ravel_multi_index(corners, (bins,) * len(places)), return_inverse=True)[1]
    counts = np.bincount(cell, weights).astype(float)
    *centres, means = (np.bincount(cell, weights * own) / counts for own in (*places, outcome))
    return np.array(centres), means, counts
