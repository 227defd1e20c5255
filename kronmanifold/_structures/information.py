"""Information matrices of parameters, dense or banded, as operators."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded

from kronmanifold._linalg.dense import eigh, spreads
from kronmanifold._linalg.factors import Factor, OnSubspace
from kronmanifold._linalg.operators import Kronecker, KroneckerPlusLowRank, Operator
from kronmanifold._types import Array

from .banded import Banded

# An eigenvalue below this share of the largest is zero but for rounding.
_NEGLIGIBLE_EIGENVALUE = 1e-11
# A low-rank term leaves each direction at least this share of its information, to stay definite.
_LEAST_SHARE = 1e-14


class _Spectrum(NamedTuple):
    """A matrix as `S V diag(λ) Vᵀ S`, without the eigenvalues that are zero but for rounding.

    Attributes:
        spread: The diagonal of S, which takes out the parameters' units.
        values: λ, of length r.
        vectors: V, with r orthonormal columns.
    """

    spread: Array
    values: Array
    vectors: Array

    @property
    def root(self) -> Array:
        """`S V diag(λ)^½`."""
        return self.spread[:, None] * self.vectors * np.sqrt(self.values)

    @property
    def inverse_root(self) -> Array:
        """`S⁻¹ V diag(λ)^-½`, a root of a generalised inverse."""
        return self.vectors / self.spread[:, None] / np.sqrt(self.values)


def _spectrum(matrix: Array) -> _Spectrum:
    spread = spreads(matrix)
    values, vectors = eigh(matrix / spread / spread[:, None])
    kept = values > _NEGLIGIBLE_EIGENVALUE * values.max()
    return _Spectrum(spread, values[kept], vectors[:, kept])


class _DenseInformation(OnSubspace):
    """A singular matrix whose inverse follows the units of its rows.

    Moore and Penrose's inverse does not, and loses every digit where loadings of 1e-13 stand
    beside logarithms.
    """

    def __init__(self, spectrum: _Spectrum) -> None:
        super().__init__(spectrum.root)
        self._spectrum = spectrum
        self.whitener = spectrum.inverse_root.T

    def _times(self, scale: float) -> Factor:
        spread = self._spectrum.spread * math.sqrt(scale)
        return _DenseInformation(self._spectrum._replace(spread=spread))


def dense_information(matrix: Array) -> Operator:
    """Directions that change nothing, such as a rotation of loadings, are left out."""
    return Kronecker([_DenseInformation(_spectrum(matrix))])


def dense_solver(matrix: Array, held: Array) -> Callable[[Array], Array]:
    """Division by the block of the parameters that are not `held`."""
    if held.all():
        return np.zeros_like
    is_free = ~held
    half = _spectrum(matrix * is_free * is_free[:, None]).inverse_root
    return lambda gradient: half.dot(gradient.dot(half))


def banded_information(bands: Array) -> Kronecker:
    """The banded matrix I, from an array that holds `I[i, i − lag]` at `[i, lag]`."""
    # A Cholesky factor of the reversed matrix is the banded whitener of the inverse.
    reversed_root = cholesky_banded(bands[::-1].T, lower=True)
    whitener = np.ascontiguousarray(reversed_root.T[::-1])
    return Kronecker([Banded(whitener).inverse()])


def plus_low_rank(base: Kronecker, vectors: Array, core: Array) -> Operator:
    """`base + Vᵀ C V`, for the k×q `vectors` V and the symmetric k×k `core` C.

    With `base = L Lᵀ` and the QR decomposition `L⁻¹ Vᵀ = Q R`, it is `L (I + Q R C Rᵀ Qᵀ) Lᵀ`.
    """
    basis, upper = np.linalg.qr(base.whiten(vectors).T)
    excess, rotation = np.linalg.eigh(upper @ core @ upper.T)
    directions = (basis @ rotation).T
    return KroneckerPlusLowRank(base, directions, np.maximum(excess, _LEAST_SHARE - 1))
