"""A factor held as any dense root of full column rank, so that it may be singular."""

import math

import numpy as np
from scipy.linalg import solve_triangular

from kronmanifold._matrices.linalg.dense import congruence, spreads, symmetrize
from kronmanifold._matrices.linalg.memo import cached_property
from kronmanifold._matrices.linalg.modes import mode_product
from kronmanifold._types import Array

from .base import Factor

# Blocks of at least this many entries are gathered an axis at a time.
_LEAST_BLOCK = 1000


def _gathered(matrix: Array, rows: Array, columns: Array) -> Array:
    """`matrix[rows, columns]`. Large blocks are taken an axis at a time, which is far quicker."""
    # A stack of blocks has rows of shape (n, r, 1) and columns of shape (n, 1, c).
    is_stack = rows.ndim == columns.ndim == 3 and len(rows) == len(columns)
    is_blocks = is_stack and rows.shape[2] == columns.shape[1] == 1
    if not is_blocks or rows.shape[1] * columns.shape[2] < _LEAST_BLOCK:
        return matrix[rows, columns]
    blocks = np.empty((len(rows), rows.shape[1], columns.shape[2]))
    for block, down, across in zip(blocks, rows[:, :, 0], columns[:, 0], strict=True):
        # In its default mode, `take` would write to a buffer first.
        matrix.take(across, axis=1).take(down, axis=0, out=block, mode="clip")
    return blocks


class OnSubspace(Factor):
    """The matrix `L Lᵀ`, from a root L of shape `(size, rank)`."""

    is_dense = True

    def __init__(self, root: Array) -> None:
        self.root = root
        self.size, self.rank = root.shape

    @cached_property
    def _qr(self) -> tuple[Array, Array]:
        # Householder QR keeps small rows accurate only if the large ones come first.
        order = np.argsort(-np.abs(self.root).max(axis=1))
        basis, upper = np.linalg.qr(self.root[order])
        return basis[np.argsort(order)], upper

    @cached_property
    def whitener(self) -> Array:
        basis, upper = self._qr
        return solve_triangular(upper, basis.T)

    @property
    def pivots(self) -> Array:
        _, upper = self._qr
        return np.abs(upper.diagonal())

    def _times(self, scale: float) -> Factor:
        return type(self)(self.root * math.sqrt(scale))

    def colour(self, array: Array, axis: int, transpose: bool = False) -> Array:
        return mode_product(array, self.root.T if transpose else self.root, axis)

    def whiten(self, array: Array, axis: int, transpose: bool = False) -> Array:
        return mode_product(array, self.whitener.T if transpose else self.whitener, axis)

    def entries(self, rows: Array, columns: Array) -> Array:
        if self.rank == 1:  # It may be a constant along a very long mode, so it is never formed.
            return self.root[rows, 0] * self.root[columns, 0]
        return _gathered(self.matrix, rows, columns)

    def precision_entries(self, rows: Array, columns: Array) -> Array:
        return _gathered(self.precision, rows, columns)

    def multiply(self, array: Array, axis: int) -> Array:
        if self.rank == 1:
            return super().multiply(array, axis)
        return mode_product(array, self.matrix, axis)

    def solve(self, array: Array, axis: int) -> Array:
        return mode_product(array, self.precision, axis)

    def to_levels(self, white: Array, axis: int) -> Array:
        """Multiply by the polar factor `U Vᵀ` of the correlation matrix's root `U S Vᵀ`."""
        scaled = self.root / spreads(self.matrix)[:, None]
        left, _, right = np.linalg.svd(scaled, full_matrices=False)
        return mode_product(white, left @ right, axis)

    @cached_property
    def inflation(self) -> float:
        return float(self.matrix.diagonal().dot(self.precision.diagonal())) / self.size

    def whitened(self, matrix: Array) -> Array:
        """`W M Wᵀ`, from shape `(size, size)` to `(rank, rank)`. M may be a stack."""
        return congruence(self.whitener, matrix)

    def coloured(self, matrix: Array) -> Array:
        """`L M Lᵀ`, which undoes `whitened` on a symmetric matrix."""
        return symmetrize(congruence(self.root, matrix))
