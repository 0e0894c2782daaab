"""The weighted distance of the conditions from zero, with their covariance at the same weights.

A point x holds each level's weights in turn, and then a value of the quantity.
"""

import numpy as np

from sdsim.arrays import Floats
from sdsim.compiled import kernel, leaf_kernel, summing_kernel
from sdsim.fitting.indices.linear import dot
from sdsim.inference.efficient.conditions import Conditions

# A condition's noise is of order 1, so this matters only to padding and to what has no noise.
LEAST_VARIANCE = 1e-12


@summing_kernel
def add(total: Floats, factor: float, term: Floats) -> None:
    if factor != 0.0:
        for i in range(len(term)):
            total[i] += factor * term[i]


@leaf_kernel
def factorise_noise(noise: Floats, factor: Floats) -> None:
    """Write the Cholesky factor of the rows' covariance."""
    for i in range(len(noise)):
        for j in range(i + 1):
            rest = dot(noise[i], noise[j])
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = rest / factor[j, j]
            else:
                factor[i, i] = np.sqrt(max(rest, 0.0) + LEAST_VARIANCE)


@leaf_kernel
def solve_lower(factor: Floats, vector: Floats) -> None:
    for i in range(len(vector)):
        for j in range(i):
            vector[i] -= factor[i, j] * vector[j]
        vector[i] /= factor[i, i]


@leaf_kernel
def _rows_at(found: Conditions, x: Floats, residual: Floats, noise: Floats, bends: Floats) -> None:
    """Write the conditions, and then the quantity's error, at x. Add their noise, in columns.

    Also writes (S, J): how fast the target's noise grows with the null rate.
    """
    levels, rows, sources, _ = found.noise.shape
    bins, last = found.rate_noise.shape[1], len(residual) - 1
    for i in range(last):
        residual[i] = 0.0
    residual[last] = -x[-1]
    for s in range(levels):
        w, filled = x[s * sources : (s + 1) * sources], s * (bins + rows * sources) + bins
        for i in range(rows):
            row = s * (rows - 1) + i if i < rows - 1 else last
            residual[row] += dot(found.values[s, i], w)
            for k in range(sources):
                add(noise[row], w[k], found.noise[s, i, k, : filled + (i + 1) * sources])
        for j in range(bins):
            rate = dot(found.null_rates[s, j], w)
            bernoulli = rate * (1 - rate)
            squared = bernoulli**2 + found.one_event[s] ** 2
            spread = np.sqrt(np.sqrt(squared))
            bends[s, j] = spread * bernoulli * (0.5 - rate) / squared
            for i in range(rows):
                row = s * (rows - 1) + i if i < rows - 1 else last
                add(noise[row], spread * found.loadings[s, i, j], found.rate_noise[s, j, :filled])


@kernel
def rows_at_each(found: Conditions, points: Floats, residuals: Floats, noise: Floats) -> None:
    """Write each point's rows, and add their noise to `noise`."""
    bends = np.empty(found.rate_noise.shape[:2])
    for p in range(len(points)):
        _rows_at(found, points[p], residuals[p], noise[p], bends)


@kernel
def linearise(found: Conditions, x: Floats, residual: Floats, slopes: Floats) -> float:
    """Write the whitened rows, whose squares sum to the distance; return the quantity's `se`.

    The last row is the quantity's, given the others. `slopes` has a row for each entry of x, such
    that the distance's gradient is 2 slopes @ residual. They allow for the change in covariance.
    """
    size, columns = len(residual), found.noise.shape[3]
    noise, bends = np.zeros((size + 1, columns)), np.empty(found.rate_noise.shape[:2])
    factor = np.empty((size + 1, size))
    _rows_at(found, x, residual, noise, bends)
    factorise_noise(noise[:size], factor)
    solve_lower(factor, residual)
    _slopes(found, x, residual, noise, bends, factor, slopes)
    return factor[size - 1, size - 1]


@leaf_kernel
def _slopes(
    found: Conditions,
    x: Floats,
    residual: Floats,
    noise: Floats,
    bends: Floats,
    factor: Floats,
    slopes: Floats,
) -> None:
    """`noise` and `factor` each have a spare last row to work in; that of `noise` is zero."""
    levels, rows, sources, _ = found.noise.shape
    bins, last = found.rate_noise.shape[1], len(residual) - 1
    # The least noise that would explain the residual, as a mix of the columns.
    solved, mix = factor[-1], noise[-1]
    for i in range(last, -1, -1):
        solved[i] = residual[i]
        for j in range(i + 1, last + 1):
            solved[i] -= factor[j, i] * solved[j]
        solved[i] /= factor[i, i]
        add(mix, solved[i], noise[i])

    for k in range(len(x)):
        for i in range(last + 1):
            slopes[k, i] = 0.0
    slopes[-1, last] = -1 / factor[last, last]
    for s in range(levels):
        first, filled = s * sources, s * (bins + rows * sources) + bins
        for j in range(bins):
            bends[s, j] *= dot(found.rate_noise[s, j, :filled], mix)
        for i in range(rows):
            row, mean = s * (rows - 1) + i if i < rows - 1 else last, 0.0
            for k in range(sources):
                own = found.noise[s, i, k, : filled + (i + 1) * sources]
                slope = found.values[s, i, k] - dot(own, mix)
                for j in range(bins):
                    slope -= found.loadings[s, i, j] * bends[s, j] * found.null_rates[s, j, k]
                slopes[first + k, row] = slope
                mean += x[first + k] * slope
            # Scaling a level's weights is no move, since they are divided by their sum.
            for k in range(sources):
                slopes[first + k, row] -= mean
        for k in range(sources):
            solve_lower(factor, slopes[first + k])
