"""Small dense matrices."""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from kronmanifold._types import Array

EPS = float(np.finfo(float).eps)
# Past this variance inflation, rounding a matrix to float64 can make it indefinite.
MAX_INFLATION = 1e14


@lru_cache(16)
def identity(size: int) -> Array:
    """The identity matrix. It is shared, and so read-only."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def symmetrize(matrix: Array) -> Array:
    """The symmetric part of a matrix, or of each of a stack. A vector is left as it is."""
    transposed = matrix.T if matrix.ndim < 3 else matrix.swapaxes(-1, -2)
    return (matrix + transposed) * 0.5


def congruence(left: Array, matrix: Array) -> Array:
    """`C M Cᵀ`, for a matrix M or for each of a stack. On one small matrix, `dot` is quicker."""
    if matrix.ndim > 2:
        return left @ matrix @ left.T
    return left.dot(matrix).dot(left.T)


def diagonals(matrix: Array) -> Array:
    """The diagonal of a matrix, or of each of a stack."""
    return matrix.diagonal(0, -2, -1)


def from_root(root: Array) -> Array:
    """`R Rᵀ`, for a matrix R or for each of a stack."""
    return root @ root.swapaxes(-1, -2)


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, without NumPy's overhead on small matrices."""
    upper, info = lapack.dpotrf(matrix.T)
    if info or not math.isfinite(upper[-1, -1]):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return upper.T


def lower_inverse(root: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    upper_inverse, _ = lapack.dtrtri(root.T)
    return upper_inverse.T


def has_eigenvalue_below(covariance: Array, floor: float) -> bool:
    """Whether the correlation matrix has an eigenvalue below `floor`.

    It has one just when the covariance, with its diagonal times `1 − floor`, has no Cholesky root.
    """
    lowered = covariance.copy()
    lowered.ravel()[:: len(lowered) + 1] *= 1 - floor
    _, info = lapack.dpotrf(lowered.T, overwrite_a=True, clean=False)
    return bool(info)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors, without NumPy's overhead on small matrices."""
    if matrix.ndim > 2:
        return np.linalg.eigh(matrix)
    values, vectors, info = lapack.dsyevd(matrix.T)
    if info:
        raise np.linalg.LinAlgError("The eigenvalues did not converge.")
    return values, vectors


def spreads(matrix: Array) -> Array:
    """Standard deviations to scale by: 1 stands in for that of a flat level."""
    variances = diagonals(matrix)
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def correlation_matrix(covariance: Array) -> Array:
    """Correlations of a covariance or a stack of them; a flat level's are 0."""
    spread = spreads(covariance)
    correlation = np.clip(covariance / (spread[..., None, :] * spread[..., :, None]), -1, 1)
    np.einsum("...ii->...i", correlation)[...] = 1
    return correlation


def along(vector: Array, axis: int, ndim: int) -> Array:
    """A vector, shaped to broadcast along one axis."""
    return vector.reshape(-1, *[1] * (ndim - axis - 1))
