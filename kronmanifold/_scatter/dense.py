"""A dense scatter matrix. A contraction costs p², whatever the number of observations."""

import math
from collections.abc import Sequence

import numpy as np

from .._linalg.modes import contract_others, mode_products
from .._linalg.roots import Cholesky, Frame, symmetrize
from .._types import Array, Dims
from .base import Scatter


class DenseScatter(Scatter):
    """A p×p matrix, already whitened by `basis`.

    Contractions lose as many digits as the product of the factors' condition numbers, so an
    ill-conditioned matrix must be held in a basis that nearly whitens it.
    """

    is_incremental = True

    def __init__(self, matrix: Array, dims: Dims, basis: Frame | None = None) -> None:
        self.dims = dims
        self._basis = basis or [Cholesky(np.eye(size)) for size in dims]
        self._pairing = [axis + side for axis in range(len(dims)) for side in (0, len(dims))]
        self._paired = np.ascontiguousarray(matrix.reshape(dims * 2).transpose(self._pairing))

    def _whiteners(self, frame: Frame) -> list[Array]:
        return [a.whitener.dot(b.root) for a, b in zip(frame, self._basis, strict=True)]

    def grams(self, frame: Frame, modes: Sequence[int] | None = None) -> list[Array]:
        whiteners = self._whiteners(frame)
        precisions = [whitener.T.dot(whitener).ravel() for whitener in whiteners]
        grams = []
        for mode in range(len(frame)) if modes is None else modes:
            contracted = contract_others(self._paired, precisions, mode).reshape(
                self.dims[mode], -1
            )
            grams.append(symmetrize(whiteners[mode].dot(contracted).dot(whiteners[mode].T)))
        return grams

    def dense(self, frame: Frame) -> Array:
        folded = self._paired.transpose(np.argsort(self._pairing))
        white = mode_products(folded, self._whiteners(frame) * 2)
        return symmetrize(white.reshape(math.prod(self.dims), -1))
