"""Information matrices of parameters, dense or banded, as operators."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky_banded

from .._covariances.kronecker import Kronecker
from .._covariances.low_rank import KroneckerPlusLowRank
from .._covariances.operator import Operator
from .._factors.banded import Banded
from .._factors.subspace import OnSubspace
from .._linalg.dense import eigh, spreads
from .._types import Array


def _spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    spread = spreads(matrix)
    values, vectors = eigh(matrix / spread / spread[:, None])
    kept = values > 1e-11 * values[-1]
    return spread, values[kept], vectors[:, kept]


def dense_information(matrix: Array) -> Operator:
    """Directions that change nothing, such as a rotation of loadings, are left out."""
    spread, values, vectors = _spectrum(matrix)
    return Kronecker([OnSubspace(spread[:, None] * vectors * np.sqrt(values))])


def dense_solver(matrix: Array, held: Array) -> Callable[[Array], Array]:
    if held.all():
        return np.zeros_like
    spread, values, vectors = _spectrum(matrix * ~held * ~held[:, None])
    half = vectors / spread[:, None] / np.sqrt(values)
    return lambda gradient: half.dot(gradient.dot(half))


def banded_information(bands: Array) -> Kronecker:
    """From `I[i, i − lag]` at `[i, lag]`."""
    # A Cholesky factor of the reversed matrix is the banded whitener of the inverse.
    rows = cholesky_banded(bands[::-1].T, lower=True).T[::-1]
    return Kronecker([Banded(np.ascontiguousarray(rows)).inverse()])


def plus_low_rank(base: Kronecker, vectors: Array, core: Array) -> Operator:
    """`base + vectorsᵀ core vectors`."""
    basis, upper = np.linalg.qr(base.whiten(vectors).T)
    excess, rotation = np.linalg.eigh(upper @ core @ upper.T)
    return KroneckerPlusLowRank(base, (basis @ rotation).T, np.maximum(excess, 1e-14 - 1))
