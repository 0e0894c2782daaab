"""An index that is linear in its coefficients: offset + features'γ."""

import numpy as np

from sdsim.arrays import Floats
from sdsim.compiled import leaf_kernel, summing_kernel


def linear_values(coefficients: Floats, features: Floats, offset: Floats) -> Floats:
    """(draws, q), (rows, q) and (rows,) -> (draws, 1, rows)."""
    values = np.empty((len(coefficients), 1, len(offset)))
    # Not a matrix product: BLAS may round equal rows differently, which would break their tie.
    _linear_values(
        np.ascontiguousarray(coefficients, dtype=float),
        np.ascontiguousarray(features.T, dtype=float),
        np.ascontiguousarray(offset, dtype=float),
        values,
    )
    return values


@leaf_kernel
def _linear_values(coefficients: Floats, features: Floats, offset: Floats, values: Floats) -> None:
    for draw in range(len(coefficients)):
        index = values[draw, 0]
        for row in range(len(offset)):
            index[row] = offset[row]
        for column in range(len(features)):
            coefficient, feature = coefficients[draw, column], features[column]
            for row in range(len(offset)):
                index[row] += coefficient * feature[row]


@summing_kernel
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total
