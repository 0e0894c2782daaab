"""The statistic T(w) of the weight set, its degrees of freedom and its critical values."""

from functools import cache

import numpy as np
from scipy.special import chdtri

from sdsim.arrays import Floats
from sdsim.compiled import kernel
from sdsim.fitting.weights_solver import descend

_SUM_TOLERANCE = 1e-6


def on_simplex(w: Floats) -> bool:
    return bool(w.min() >= 0 and abs(w.sum() - 1) <= _SUM_TOLERANCE)


@cache
def sum_zero_basis(sources: int) -> Floats:
    """B₂, (K, K − 1): an orthonormal basis of the vectors that sum to zero."""
    return np.linalg.eigh(np.eye(sources) - 1 / sources)[1][:, 1:].copy()


def degrees_of_freedom(sources: int, binding: int) -> int:
    return max(sources - 1 - binding, 1)


def critical_values(sources: int, level: float) -> Floats:
    """The χ² quantile for each number of positive multipliers, from 0 to K − 1."""
    return chdtri([degrees_of_freedom(sources, d) for d in range(sources)], 1 - level)


@kernel
def project(residual: Floats, whitener: Floats, w: Floats) -> tuple[float, int]:
    """min |residual − whitener λ|² over λ >= 0 that is zero where w is not; and its positive λ."""
    rows, sources = whitener.shape
    columns, size = np.empty((sources + 1, rows)), 1
    for i in range(rows):
        columns[0, i] = residual[i]
    for k in range(sources):
        if w[k] == 0.0:
            for i in range(rows):
                columns[size, i] = -whitener[i, k]
            size += 1
    G = np.zeros((size, size))
    for j in range(size):
        for k in range(size):
            for i in range(rows):
                G[j, k] += columns[j, i] * columns[k, i]
    if size == 1:
        return G[0, 0], 0
    # The residual is the programme's only weight, so it stays at one.
    e, x, zero = np.zeros(size), np.zeros(size), np.zeros(size)
    e[0] = x[0] = 1.0
    distance = descend(G, zero, e, zero, -np.inf, x)
    binding = 0
    for j in range(1, size):
        binding += x[j] > 0.0
    return 0.0 if distance < 0.0 else distance, binding
