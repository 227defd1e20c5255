"""A dense scatter matrix. A contraction costs p², whatever the number of observations."""

import math

import numpy as np

from .._linalg.modes import contract_others, mode_products
from .._linalg.roots import Cholesky, Frame, symmetrize
from .._types import Array, Dims
from .base import Scatter


def identity_frame(dims: Dims) -> Frame:
    return [Cholesky(np.eye(size)) for size in dims]


class DenseScatter(Scatter):
    """A p×p matrix, already whitened by `basis`.

    Contractions lose as many digits as the product of the factors' condition numbers, so an
    ill-conditioned matrix must be held in a basis that nearly whitens it.
    """

    splits_cheaply = True

    def __init__(self, matrix: Array, dims: Dims, basis: Frame | None = None) -> None:
        self.dims = dims
        self._basis = basis or identity_frame(dims)
        self._pairing = [axis + side for axis in range(len(dims)) for side in (0, len(dims))]
        self._paired = np.ascontiguousarray(matrix.reshape(dims * 2).transpose(self._pairing))

    def _whiteners(self, frame: Frame) -> list[Array]:
        return [a.whitener.dot(b.root) for a, b in zip(frame, self._basis, strict=True)]

    def gram(self, frame: Frame, mode: int) -> Array:
        whiteners = self._whiteners(frame)
        precisions = [whitener.T.dot(whitener).ravel() for whitener in whiteners]
        contracted = contract_others(self._paired, precisions, mode).reshape(self.dims[mode], -1)
        return symmetrize(whiteners[mode].dot(contracted).dot(whiteners[mode].T))

    def grams(self, frame: Frame) -> list[Array]:
        return [self.gram(frame, mode) for mode in range(len(self.dims))]

    def dense(self, frame: Frame) -> Array:
        folded = self._paired.transpose(np.argsort(self._pairing))
        white = mode_products(folded, self._whiteners(frame) * 2)
        return symmetrize(white.reshape(math.prod(self.dims), -1))
