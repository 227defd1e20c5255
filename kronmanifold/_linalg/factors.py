"""One mode's covariance matrix `B = L Lᵀ`, known by what it does to fibres.

A root has the square root of its matrix's condition number, so whatever is computed through
roots loses half as many digits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import solve_triangular

from kronmanifold._checks import check_dense_size
from kronmanifold._types import Array

from .dense import (
    EPS,
    along,
    cholesky,
    congruence,
    correlation_matrix,
    lower_inverse,
    spreads,
    symmetrize,
)
from .kernel import Move, lower_triangular
from .memo import cached_property
from .modes import mode_product

# Blocks of at least this many entries are gathered an axis at a time.
_LEAST_BLOCK = 1000
# The rounding of a correlation matrix's eigenvalues, over the largest, for each level.
_ROUNDING = 8 * EPS
# A correlation of ±1 is multiplied by this, so that its Fisher's z is finite.
JUST_INSIDE = 1 - 1e-15


class Factor(ABC):
    """A covariance matrix of `size` levels, which is dense only on request.

    Attributes:
        size: The number of levels.
        rank: The number of columns of the root.
        is_dense: Whether it is held as a dense root, so that asking for `matrix` costs little.
        origin: For a structure's factor, the parameters and the log-determinant that it was made
            with. Rescaling keeps them, so the parameters can be recovered.
    """

    size: int
    rank: int
    is_dense = False
    origin: tuple[Array, float] | None = None

    @abstractmethod
    def colour(self, array: Array, axis: int, transpose: bool = False) -> Array:
        """Multiply each fibre along `axis` by the root L, of shape `(size, rank)`.

        The axis goes from length `rank` to `size`. With `transpose`, `Lᵀ` takes it from `size` to
        `rank`. The result is a new array.
        """

    @abstractmethod
    def whiten(self, array: Array, axis: int, transpose: bool = False) -> Array:
        """Multiply each fibre along `axis` by the root's left inverse W, of shape `(rank, size)`.

        The axis goes from length `size` to `rank`. With `transpose`, `Wᵀ` takes it from `rank` to
        `size`. The result is a new array.
        """

    @property
    @abstractmethod
    def pivots(self) -> Array:
        """Positive numbers, of shape `(rank,)`, whose product is the root of the determinant.

        They are in the levels' units. A Cholesky root has them on its diagonal.
        """

    @abstractmethod
    def _times(self, scale: float) -> "Factor":
        """The factor of `scale · B`, of the same size and rank, for a positive `scale`."""

    def entries(self, rows: Array, columns: Array) -> Array:
        """`B[rows, columns]`, as a new array in the shape to which the indices broadcast."""
        return self.matrix[rows, columns]

    def precision_entries(self, rows: Array, columns: Array) -> Array:
        """`B⁻¹[rows, columns]`, as a new array in the shape to which the indices broadcast."""
        return self.precision[rows, columns]

    def multiply(self, array: Array, axis: int) -> Array:
        """Multiply each fibre along `axis`, of length `size`, by B."""
        return self.colour(self.colour(array, axis, transpose=True), axis)

    def solve(self, array: Array, axis: int) -> Array:
        """Multiply each fibre along `axis`, of length `size`, by `B⁻¹ = Wᵀ W`."""
        return self.whiten(self.whiten(array, axis), axis, transpose=True)

    def to_levels(self, white: Array, axis: int) -> Array:
        """Rotate white noise so that each entry is close to the level that it came from."""
        return white

    def move(self, held: "Factor | None" = None) -> Move:
        """The kernel's move that whitens a block, which may be whitened by `held` already."""

        def move(block: Array, axis: int, spare: Array) -> Array:
            raw = block if held is None else held.colour(block, axis)
            spare[...] = self.whiten(raw, axis)
            return spare

        return move

    def scaled(self, scale: float) -> "Factor":
        """The factor of `scale · B`, which keeps this one's `origin`."""
        factor = self._times(scale)
        factor.origin = self.origin
        return factor

    def inverse(self) -> "Factor":
        return Inverse(self)

    @cached_property
    def variances(self) -> Array:
        levels = np.arange(self.size)
        return self.entries(levels, levels)

    @cached_property
    def logdet(self) -> float:
        """The log of the product of the non-zero eigenvalues."""
        return 2 * float(np.log(self.pivots).sum())

    @cached_property
    def inflation(self) -> float:
        """The mean variance inflation of the levels: a condition number that ignores units."""
        levels = np.arange(self.size)
        precisions = self.precision_entries(levels, levels)
        return float(self.variances.dot(precisions)) / self.size

    def _identity(self, order: int) -> Array:
        check_dense_size(order, "use `parameters`, or the covariance's `@`, `solve` or `diagonal`")
        return np.eye(order)

    @cached_property
    def root(self) -> Array:
        """L, of shape `(size, rank)`."""
        return self.colour(self._identity(self.rank), 0)

    @cached_property
    def whitener(self) -> Array:
        """W, of shape `(rank, size)`, such that `W L` is the identity."""
        return self.whiten(self._identity(self.size), 0)

    @cached_property
    def matrix(self) -> Array:
        return self.root.dot(self.root.T)

    @cached_property
    def precision(self) -> Array:
        return self.whitener.T.dot(self.whitener)


class SavedFactor(Factor):
    """A factor that is saved as one array."""

    name: ClassVar[str]

    @abstractmethod
    def to_array(self) -> Array:
        """All that defines the factor, as a finite matrix with `size` rows."""

    @classmethod
    @abstractmethod
    def from_array(cls, array: Array) -> Self:
        """Undo `to_array`, or raise `ValueError` if no factor gives this `(size, any)` matrix."""


class Inverse(Factor):
    """The inverse of a factor; of a singular one, the pseudo-inverse."""

    def __init__(self, factor: Factor) -> None:
        self._factor = factor
        self.size = factor.size
        self.rank = factor.rank
        self.is_dense = factor.is_dense

    def colour(self, array: Array, axis: int, transpose: bool = False) -> Array:
        return self._factor.whiten(array, axis, not transpose)

    def whiten(self, array: Array, axis: int, transpose: bool = False) -> Array:
        return self._factor.colour(array, axis, not transpose)

    def multiply(self, array: Array, axis: int) -> Array:
        return self._factor.solve(array, axis)

    @property
    def pivots(self) -> Array:
        return 1 / self._factor.pivots

    def _times(self, scale: float) -> Factor:
        return Inverse(self._factor.scaled(1 / scale))

    def entries(self, rows: Array, columns: Array) -> Array:
        return self._factor.precision_entries(rows, columns)

    def precision_entries(self, rows: Array, columns: Array) -> Array:
        return self._factor.entries(rows, columns)

    def inverse(self) -> Factor:
        return self._factor


Factors = Sequence[Factor]


def scale_first(factors: Factors, scale: float) -> list[Factor]:
    """The factors of `scale` times the Kronecker product."""
    return [factors[0].scaled(scale), *factors[1:]]


def unit_determinants(factors: Factors) -> list[Factor]:
    """Factors of the same Kronecker product, with all of its scale in the first."""
    first, *others = factors
    log_scales = [factor.logdet / factor.rank for factor in others]
    unit = [factor.scaled(math.exp(-log)) for factor, log in zip(others, log_scales, strict=True)]
    return [first.scaled(math.exp(sum(log_scales))), *unit]


def relative_error(first: Factors, second: Factors) -> float:
    """The affine-invariant distance between two Kronecker products, over the root of p.

    That is the root mean square of the log eigenvalues of `A⁻¹B`. Each is a sum of one log
    eigenvalue from each mode, so the modes' means add up, and so do their variances.
    """
    logs = [
        2 * np.log(np.linalg.svd(a.whiten(b.root, 0), compute_uv=False))
        for a, b in zip(first, second, strict=True)
    ]
    variance = sum(log.var() for log in logs)
    mean = sum(log.mean() for log in logs)
    return math.sqrt(variance + mean**2)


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


class Cholesky(OnSubspace, SavedFactor):
    """A positive-definite matrix, from its lower triangular root with a positive diagonal."""

    name = "cholesky"

    @classmethod
    def of(cls, matrix: Array) -> Self:
        """Factorise a matrix, or raise `LinAlgError` if it is not positive definite."""
        return cls(cholesky(matrix))

    @cached_property
    def whitener(self) -> Array:
        return lower_inverse(self.root)

    @property
    def pivots(self) -> Array:
        return self.root.diagonal()

    def move(self, held: Factor | None = None) -> Move:
        if held is None:
            return partial(lower_triangular, self.whitener)
        if isinstance(held, Cholesky):
            return partial(lower_triangular, self.whitener.dot(held.root))
        return super().move(held)

    def to_array(self) -> Array:
        return self.root

    @classmethod
    def from_array(cls, array: Array) -> Self:
        if array.shape != array.T.shape or array.diagonal().min() <= 0 or np.triu(array, 1).any():
            raise ValueError("a root is invalid")
        return cls(array)


def semidefinite(matrix: Array, name: str) -> OnSubspace:
    """A factor of the matrix's rank, which is judged after scaling its levels."""
    rounding = _ROUNDING * len(matrix)
    try:
        factor = Cholesky.of(matrix)
        if factor.inflation * len(matrix) * rounding < 1:
            return factor
    except np.linalg.LinAlgError:
        pass
    spread = spreads(matrix)
    values, vectors = np.linalg.eigh(matrix / spread / spread[:, None])
    smallest, largest = values[0], values[-1]
    if largest <= 0 or smallest < -rounding * largest or matrix.diagonal().min() < 0:
        raise ValueError(f"{name} is not positive definite, nor semi-definite and non-zero.")
    kept = values > rounding * largest
    root = np.sqrt(matrix.diagonal())[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    return OnSubspace(root)


class DiagonalFactor(SavedFactor):
    """The matrix `diag(variances)`, of independent levels."""

    name = "diagonal"

    def __init__(self, variances: Array) -> None:
        self.variances = variances
        self._spreads = np.sqrt(variances)
        self.size = self.rank = len(variances)

    def colour(self, array: Array, axis: int, transpose: bool = False) -> Array:
        return array * along(self._spreads, axis, array.ndim)

    def whiten(self, array: Array, axis: int, transpose: bool = False) -> Array:
        return array / along(self._spreads, axis, array.ndim)

    @property
    def pivots(self) -> Array:
        return self._spreads

    def _times(self, scale: float) -> Factor:
        return DiagonalFactor(self.variances * scale)

    def entries(self, rows: Array, columns: Array) -> Array:
        return (rows == columns) * self.variances[rows]

    def precision_entries(self, rows: Array, columns: Array) -> Array:
        return (rows == columns) / self.variances[rows]

    def to_array(self) -> Array:
        return self.variances[:, None]

    @classmethod
    def from_array(cls, array: Array) -> Self:
        if array.min() <= 0:
            raise ValueError("a variance is not positive")
        return cls(array[:, 0])


def correlations(factor: Factor, embedding: Array | None = None, partial: bool = False) -> Array:
    """The d×d correlations, at all levels if the factor has an `embedding`.

    The partial correlation of two levels, given all the others, is `−P_ab / √(P_aa P_bb)` for the
    precision P. It has a meaning only if the embedding does no more than add flat levels.
    """
    if embedding is None:
        matrix = factor.precision if partial else factor.matrix
    else:
        root = embedding @ (factor.whitener.T if partial else factor.root)
        matrix = root @ root.T
    plain = correlation_matrix(matrix)
    return 2 * np.eye(len(plain)) - plain if partial else plain


def fisher_z(factor: Factor, embedding: Array | None = None, partial: bool = False) -> Array:
    """Fisher's z of a factor: the `arctanh` of its `correlations`."""
    return np.arctanh(correlations(factor, embedding, partial) * JUST_INSIDE)
