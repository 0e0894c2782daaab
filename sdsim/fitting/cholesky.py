"""Small positive definite systems inside kernels, where calling LAPACK costs more than the sums."""

import numpy as np

from sdsim.arrays import Floats
from sdsim.compiled import leaf_kernel


@leaf_kernel
def cholesky_solve(matrix: Floats, vector: Floats) -> bool:
    """Overwrite `vector` with the solution, and the lower triangle of `matrix` with its factor.

    Only that triangle is read. If the matrix is not positive definite: False, and a vector of NaN.
    """
    size = len(vector)
    for j in range(size):
        for k in range(j + 1):
            rest = matrix[j, k]
            for i in range(k):
                rest -= matrix[j, i] * matrix[k, i]
            if k < j:
                matrix[j, k] = rest / matrix[k, k]
                vector[j] -= matrix[j, k] * vector[k]
            elif rest > 0:
                matrix[j, j] = np.sqrt(rest)
                vector[j] /= matrix[j, j]
            else:
                for i in range(size):
                    vector[i] = np.nan
                return False
    for j in range(size - 1, -1, -1):
        for k in range(j + 1, size):
            vector[j] -= matrix[k, j] * vector[k]
        vector[j] /= matrix[j, j]
    return True
