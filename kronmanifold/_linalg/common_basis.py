"""The basis in which a signal and its noise, each a Kronecker product, are both diagonal."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from kronmanifold._types import Array

from .dense import along, symmetrize
from .factors import Factors, OnSubspace
from .memo import cached_property
from .modes import mode_products, outer
from .operators import Kronecker, Operator

# Up to this order, entries are read from the dense matrix. Past it, a row costs one product.
MOST_DENSE_ORDER = 2048
_BATCH_CELLS = 2**20


class DiagonalInBasis(Operator):
    """The matrix `C diag(variances) Cᵀ`, where C is a Kronecker product of roots.

    Args:
        basis: The Kronecker product whose root is C. Its factors are dense.
        variances: One for each coordinate, of shape `basis.ranks`.
    """

    def __init__(self, basis: Kronecker, variances: Array) -> None:
        self.basis = basis
        self.variances = variances
        self.dims = basis.dims
        self.ranks = basis.ranks
        self.has_cheap_entries = self.order <= MOST_DENSE_ORDER

    @cached_property
    def _spreads(self) -> Array:
        return np.sqrt(self.variances)

    def logdet(self) -> float:
        return self.basis.logdet() + float(np.log(self.variances).sum())

    def diagonal(self) -> Array:
        return mode_products(self.variances, [factor.root**2 for factor in self.basis.factors])

    def _rows(self, cells: Array) -> Iterator[tuple[slice, Array]]:
        """The matrix's rows at these flat indices, a batch at a time."""
        step = max(1, _BATCH_CELLS // self.order)
        for start in range(0, len(cells), step):
            batch = slice(start, start + step)
            levels = np.unravel_index(cells[batch], self.dims)
            # A cell's row of C is the outer product of its levels' rows of the roots.
            coordinates = np.ones((len(levels[0]), 1))
            for factor, level in zip(self.basis.factors, levels, strict=True):
                coordinates = coordinates[:, :, None] * factor.root[level][:, None]
                coordinates = coordinates.reshape(len(level), -1)
            weighted = coordinates.reshape(-1, *self.ranks) * self.variances
            yield batch, self.basis.colour(weighted).reshape(-1, self.order)

    @cached_property
    def _matrix(self) -> Array:
        return self.dense()

    def dense(self) -> Array:
        matrix = np.empty((self.order, self.order))
        for batch, rows in self._rows(np.arange(self.order)):
            matrix[batch] = rows
        return symmetrize(matrix)

    def entries(self, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
        row_cells = np.ravel_multi_index(tuple(rows), self.dims)
        column_cells = np.ravel_multi_index(tuple(columns), self.dims)
        if self.has_cheap_entries:
            return self._matrix[row_cells[..., :, None], column_cells[..., None, :]]
        width = column_cells.shape[-1]
        columns_by_block = np.broadcast_to(column_cells, (*row_cells.shape[:-1], width))
        columns_by_block = columns_by_block.reshape(-1, width)
        block_of_row = np.arange(row_cells.size) // row_cells.shape[-1]
        entries = np.empty((row_cells.size, width))
        for batch, whole in self._rows(row_cells.ravel()):
            entries[batch] = np.take_along_axis(whole, columns_by_block[block_of_row[batch]], 1)
        return entries.reshape(*row_cells.shape, width)

    def multiply(self, arrays: Array) -> Array:
        return self.basis.colour(self.basis.colour(arrays, transpose=True) * self.variances)

    def whiten(self, arrays: Array) -> Array:
        return self.basis.whiten(arrays) / self._spreads

    def colour(self, noise: Array, transpose: bool = False) -> Array:
        if transpose:
            return self.basis.colour(noise, transpose=True) * self._spreads
        return self.basis.colour(noise * self._spreads)

    def to_levels(self, white: Array) -> Array:
        return self.basis.to_levels(white)

    @cached_property
    def _inverse(self) -> Self:
        return type(self)(self.basis.inverse(), 1 / self.variances)

    def inverse(self) -> Self:
        """The inverse is kept, so that all the blocks of a pass share its dense form."""
        return self._inverse

    def scaled(self, scale: float) -> Self:
        return type(self)(self.basis, self.variances * scale)

    def embedded(self, embeddings: Sequence[Array | None]) -> Self:
        return type(self)(self.basis.embedded(embeddings), self.variances)

    def of_averages(self, modes: Sequence[int]) -> "DiagonalInBasis":
        """`Eᵀ Σ⁻¹ E` is diagonal in the other modes' basis, with `Σ (C⁻¹1)² / variances`."""
        factors = list(self.basis.factors)
        precisions = 1 / self.variances
        for mode in modes:
            ones = factors[mode].whiten(np.ones(factors[mode].size), 0)
            precisions = precisions * along(ones**2, mode, precisions.ndim)
            precisions = precisions.sum(axis=mode, keepdims=True)
            factors[mode] = OnSubspace(np.ones((1, 1)))
        return DiagonalInBasis(Kronecker(factors), 1 / precisions)


class CommonBasis:
    """The coordinates in which the noise is white and the signal is diagonal.

    In each mode, let L and M be the roots of the signal's factor and of the noise's. With the
    singular value decomposition `M⁻¹L = Q √Λ Pᵀ`, the basis is `C = M Q`. The noise's factor is
    then `C Cᵀ`, and the signal's is `C Λ Cᵀ`.

    Attributes:
        covariance: The sum. Its variances are `s = 1 + ⊗Λ`.
        shares: The signal's share `1 − 1/s` of each coordinate's variance, and the noise's `1/s`.
        rotations: For the signal each mode's P, and for the noise its Q. The columns are the
            coordinates' directions, where that term's own factor is white.
    """

    def __init__(self, signal: Factors, noise: Factors) -> None:
        ratios = []
        basis = []
        self.rotations: tuple[list[Array], list[Array]] = [], []
        for own_signal, own_noise in zip(signal, noise, strict=True):
            left, singular, right = np.linalg.svd(own_noise.whiten(own_signal.root, 0))
            factor = OnSubspace(own_noise.colour(left, 0))
            # A rotation changes neither, and working them out anew would lose digits.
            factor.whitener = own_noise.whiten(left, 0, transpose=True).T
            factor.logdet = own_noise.logdet
            basis.append(factor)
            ratios.append(singular**2)
            self.rotations[0].append(right.T)
            self.rotations[1].append(left)
        signal_to_noise = outer(ratios)
        variances = 1 + signal_to_noise
        self.covariance = DiagonalInBasis(Kronecker(basis), variances)
        self.shares = signal_to_noise / variances, 1 / variances

    def signal_of(self, arrays: Array) -> Array:
        """The signal's conditional mean, given each of a stack of complete arrays."""
        basis = self.covariance.basis
        signal_share, _ = self.shares
        return basis.colour(basis.whiten(arrays) * signal_share)
