"""Weighted least squares on cubic splines of an index, for residuals that are exactly linear."""

from functools import reduce

import numpy as np

from sdsim.arrays import Floats

_DEGREE = 3
_SINGULAR = 1e-10
_STEP = 1e-6


class SplineFit:
    """The projection on about `terms` functions of a (D, rows) index."""

    def __init__(self, index: Floats, weights: Floats, terms: int) -> None:
        each = max(int(terms ** (1 / len(index)) + 1e-9), 2)
        self._knots = [_knots(values, each) for values in index]
        self._index, self._weights = index, weights
        self.basis = self._at(index)
        gram = self.basis @ (self.basis * weights).T
        self._inverse = np.linalg.pinv(gram, rcond=_SINGULAR, hermitian=True)

    def residuals(self, values: Floats) -> Floats:
        """Of (rows,) or (variables, rows) values."""
        return values - self._coefficients(values) @ self.basis

    def slopes(self, values: Floats) -> Floats:
        """(D, rows): the derivatives of the fit of these values, at each row."""
        coefficients = self._coefficients(values)
        fitted, slopes = coefficients @ self.basis, []
        for d, own in enumerate(self._index):
            step, moved = _STEP * (np.ptp(own) or 1.0), self._index.copy()
            moved[d] += step
            slopes.append((coefficients @ self._at(moved) - fitted) / step)
        return np.array(slopes)

    def _coefficients(self, values: Floats) -> Floats:
        return (values * self._weights) @ self.basis.T @ self._inverse

    def _at(self, index: Floats) -> Floats:
        bases = (b_splines(own, *knots) for own, knots in zip(index, self._knots, strict=True))
        return reduce(lambda a, b: (a[:, None] * b).reshape(-1, index.shape[1]), bases)


def _knots(values: Floats, terms: int) -> tuple[Floats, int]:
    """At quantiles of the distinct values; and the degree, which is lower if the terms are few."""
    distinct = np.unique(values)
    if len(distinct) == 1:
        return np.array([distinct[0], distinct[0] + 1]), 0
    degree = min(_DEGREE, terms - 1)
    places = np.linspace(0, len(distinct) - 1, terms - degree + 1)
    knots = np.unique(np.interp(places, np.arange(len(distinct)), distinct))
    return np.pad(knots, degree, mode="edge"), degree


def b_splines(values: Floats, knots: Floats, degree: int) -> Floats:
    """(terms, rows) B-splines, by de Boor's recursion on the few that are not zero at a row."""
    terms = len(knots) - degree - 1
    span = np.clip(np.searchsorted(knots, values, side="right") - 1, degree, terms - 1)
    parts = [np.ones(len(values))]
    for order in range(1, degree + 1):
        raised, carried = [], np.zeros(len(values))
        for j, part in enumerate(parts):
            low, high = knots[span + j + 1 - order], knots[span + j + 1]
            share = part * (values - low) / (high - low)
            raised.append(carried + part - share)
            carried = share
        parts = [*raised, carried]
    basis, rows = np.zeros((terms, len(values))), np.arange(len(values))
    for j, part in enumerate(parts):
        basis[span - degree + j, rows] = part
    return basis
