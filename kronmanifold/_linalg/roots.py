"""One covariance factor, held as a square root.

A root has the square root of its matrix's condition number, so whatever is computed through
roots loses half as many digits.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack, solve_triangular

from .._types import Array

EPS = float(np.finfo(float).eps)
# Past this variance inflation, rounding a matrix to float64 can make it indefinite.
MAX_INFLATION = 1e14


@lru_cache(16)
def identity(size: int) -> Array:
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def symmetrize(matrix: Array) -> Array:
    return (matrix + matrix.T) * 0.5


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, without NumPy's overhead on small matrices."""
    upper, info = lapack.dpotrf(matrix.T)
    if info or not math.isfinite(upper[-1, -1]):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return upper.T


def eigh(matrix: Array) -> tuple[Array, Array]:
    """As NumPy's, without its overhead on small matrices."""
    values, vectors, info = lapack.dsyevd(matrix.T)
    if info:
        raise np.linalg.LinAlgError("The eigenvalues did not converge.")
    return values, vectors


def spreads(matrix: Array) -> Array:
    """Standard deviations to scale by: 1 stands in for that of a flat level."""
    variances = matrix.diagonal(0, -2, -1)
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def correlation_matrix(covariance: Array) -> Array:
    """Correlations of a covariance or a stack of them; a flat level's are 0."""
    spread = spreads(covariance)
    correlation = np.clip(covariance / (spread[..., None, :] * spread[..., :, None]), -1, 1)
    np.einsum("...ii->...i", correlation)[...] = 1
    return correlation


class Root:
    """The matrix `root @ root.T`, for any `root` of full column rank."""

    def __init__(self, root: Array) -> None:
        self.root = root

    @cached_property
    def _qr(self) -> tuple[Array, Array]:
        # Householder QR keeps small rows accurate only if the large ones come first.
        order = np.argsort(-np.abs(self.root).max(axis=1))
        basis, upper = np.linalg.qr(self.root[order])
        return basis[np.argsort(order)], upper

    @cached_property
    def whitener(self) -> Array:
        """The pseudo-inverse of the root."""
        basis, upper = self._qr
        return solve_triangular(upper, basis.T)

    @cached_property
    def logdet(self) -> float:
        """The log of the product of the non-zero eigenvalues."""
        return 2 * float(np.log(np.abs(self._qr[1].diagonal())).sum())

    @cached_property
    def matrix(self) -> Array:
        return self.root.dot(self.root.T)

    @cached_property
    def precision(self) -> Array:
        return self.whitener.T.dot(self.whitener)

    @cached_property
    def inflation(self) -> float:
        """The mean variance inflation of the levels: a condition number that ignores units."""
        variances = np.square(self.root).sum(axis=1)
        return float(variances.dot(np.square(self.whitener).sum(axis=0))) / len(variances)

    def whiten(self, matrix: Array) -> Array:
        return self.whitener.dot(matrix).dot(self.whitener.T)

    def colour(self, matrix: Array) -> Array:
        """Undo `whiten` on a symmetric matrix."""
        return symmetrize(self.root.dot(matrix).dot(self.root.T))

    def dual(self, matrix: Array) -> Array:
        """Carry a gradient with respect to the whitened matrix back to the matrix."""
        return symmetrize(self.whitener.T.dot(matrix).dot(self.whitener))

    def scaled(self, scale: float) -> "Root":
        return type(self)(self.root * math.sqrt(scale))

    def inverse(self) -> "Root":
        inverse = Root(self.whitener.T)
        inverse.whitener, inverse.logdet = self.root.T, -self.logdet
        return inverse


class Cholesky(Root):
    """A root that is lower triangular, with a positive diagonal."""

    @classmethod
    def of(cls, matrix: Array) -> "Cholesky":
        return cls(cholesky(matrix))

    @cached_property
    def whitener(self) -> Array:
        return lapack.dtrtri(self.root.T)[0].T

    @cached_property
    def logdet(self) -> float:
        return 2 * sum(map(math.log, self.root.diagonal().tolist()))


class Diagonal(Cholesky):
    """The root of a diagonal matrix, which the kernel applies without a matrix product."""

    @classmethod
    def of(cls, matrix: Array) -> "Diagonal":
        """The root of a diagonal matrix, given as its diagonal."""
        return cls(np.diag(np.sqrt(matrix)))

    @cached_property
    def whitener(self) -> Array:
        return np.diag(1 / self.root.diagonal())


# One root for each mode. Data whitened by it are "in the frame".
Frame = Sequence[Root]


def semidefinite_root(matrix: Array, name: str) -> Root:
    """A root with as many columns as the matrix has rank, judged after scaling its levels."""
    rounding = 8 * len(matrix) * EPS
    try:
        root = Cholesky.of(matrix)
        if root.inflation * len(matrix) * rounding < 1:
            return root
    except np.linalg.LinAlgError:
        pass
    spread = spreads(matrix)
    values, vectors = np.linalg.eigh(matrix / spread / spread[:, None])
    if values[-1] <= 0 or values[0] < -rounding * values[-1] or matrix.diagonal().min() < 0:
        raise ValueError(f"{name} is not positive definite, nor semi-definite and non-zero.")
    kept = values > rounding * values[-1]
    return Root(np.sqrt(matrix.diagonal())[:, None] * vectors[:, kept] * np.sqrt(values[kept]))


def scale_first(frame: Frame, scale: float) -> list[Root]:
    return [frame[0].scaled(scale), *frame[1:]]


def unit_determinants(frame: Frame) -> list[Root]:
    """The same Kronecker product, with all of its scale in the first factor."""
    logs = [root.logdet / root.root.shape[1] for root in frame[1:]]
    rest = (root.scaled(math.exp(-log)) for root, log in zip(frame[1:], logs, strict=True))
    return [frame[0].scaled(math.exp(sum(logs))), *rest]


def relative_error(first: Frame, second: Frame) -> float:
    """The affine-invariant distance between two Kronecker products, over the root of p."""
    logs = [
        2 * np.log(np.linalg.svd(a.whitener @ b.root, compute_uv=False))
        for a, b in zip(first, second, strict=True)
    ]
    return math.sqrt(sum(log.var() for log in logs) + sum(log.mean() for log in logs) ** 2)
