"""The confidence set of the simplex weights, from moments that the user supplies."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from sdsim.arrays import Floats
from sdsim.errors import InputError
from sdsim.fitting.weights import SINGULAR
from sdsim.inference.sets import SimplexSet
from sdsim.inference.statistic import degrees_of_freedom, on_simplex

_TOLERANCE = 1e-8


class WeightSet:
    """The w on the simplex at which the first-order conditions of the weights are not rejected.

    With φ = Hw − h and P = B₂ (B₂'V B₂)⁻¹ B₂', T(w) = n min (φ − λ)'P(φ − λ) over the λ >= 0 that
    are zero wherever w is positive. The set holds w when T(w) is at most the χ² quantile at
    `level`, with K − 1 degrees of freedom less one for each positive λ, and at least one.

    H (K, K) and h (K,) are the moments on the matched group, V (K, K) is the covariance of √n φ,
    and n the sample size.
    """

    def __init__(self, H: ArrayLike, h: ArrayLike, V: ArrayLike, n: float, level: float) -> None:
        h = _numbers("h", h)
        if h.ndim != 1 or not h.size:
            raise InputError(f"h must be a vector with one entry a source, not of shape {h.shape}.")
        H, V = _second_moments("H", H, len(h)), _second_moments("V", V, len(h))
        if not _positive_below(np.inf, n):
            raise InputError(f"n must be a positive sample size, not {n!r}.")
        if not _positive_below(1, level):
            raise InputError(f"level must lie strictly between 0 and 1, as 0.95, not {level!r}.")
        self._sources, self._level = len(h), float(level)
        self._set = SimplexSet(H, h, V / float(n), self._level)

    def __repr__(self) -> str:
        return f"<WeightSet of level {self._level:g} around {self._set.estimate.round(3).tolist()}>"

    def statistic(self, w: ArrayLike) -> tuple[float, int]:
        """T(w) and its degrees of freedom. However small, a positive weight is not a zero."""
        value, binding = self._set.project(self._weights(w))
        return value, degrees_of_freedom(self._sources, binding)

    def contains(self, w: ArrayLike) -> bool:
        return self._set.contains(self._weights(w))

    def linear_range(self, slope: ArrayLike) -> tuple[float, float]:
        """The exact infimum and supremum of slope'w over the set."""
        slope = _vector("slope", slope, self._sources)
        low, high = self._set.minimisers(np.array([slope, -slope])) @ slope
        return float(min(low, high)), float(max(low, high))

    def _weights(self, values: ArrayLike) -> Floats:
        w = _vector("w", values, self._sources)
        if w.min() < -SINGULAR or not on_simplex(np.maximum(w, 0.0)):
            raise InputError(f"Weights must be non-negative and sum to 1, unlike {w.tolist()}.")
        return np.maximum(w, 0.0)


def _positive_below(limit: float, value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < limit


def _numbers(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {values!r}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but it holds a NaN or an infinity.")
    return array


def _vector(name: str, values: ArrayLike, sources: int) -> Floats:
    vector = _numbers(name, values)
    if vector.shape != (sources,):
        raise InputError(f"{name} needs {sources} entries, one a source, not shape {vector.shape}.")
    return vector


def _second_moments(name: str, values: ArrayLike, sources: int) -> Floats:
    matrix = _numbers(name, values)
    if matrix.shape != (sources, sources):
        raise InputError(f"{name} must be {sources} by {sources} to match h, not {matrix.shape}.")
    tolerance = _TOLERANCE * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > tolerance:
        raise InputError(f"{name} must be symmetric.")
    if (smallest := np.linalg.eigvalsh(matrix)[0]) < -tolerance:
        raise InputError(
            f"{name} must be positive semidefinite, but has the eigenvalue {smallest:.3g}. "
            "If it was rounded, give more digits."
        )
    return (matrix + matrix.T) / 2
