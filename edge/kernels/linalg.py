"""Small dense matrices without BLAS."""

import math

from edge.kernels.jit import helper, inlined
from edge.samples import Floats


@helper
def cholesky(matrix: Floats) -> None:
    """Overwrite the lower triangle of a positive definite matrix with its Cholesky factor."""
    for i in range(matrix.shape[0]):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
            else:  # rounding must not turn a nearly singular pivot negative
                matrix[i, i] = math.sqrt(max(rest, 1e-14 * matrix[i, i]))


@inlined
def solve_lower(factor: Floats, vector: Floats) -> float:
    """Overwrite `vector` with factor^-1 vector, and return its squared length."""
    squares = 0.0
    for i in range(len(vector)):
        rest = vector[i]
        for k in range(i):
            rest -= factor[i, k] * vector[k]
        vector[i] = rest / factor[i, i]
        squares += vector[i] * vector[i]
    return squares
