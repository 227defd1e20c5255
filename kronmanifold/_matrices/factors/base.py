"""One mode's covariance matrix `B = L Lᵀ`, known by what its root `L` does to fibres.

A root has the square root of its matrix's condition number, so whatever is computed through
roots loses half as many digits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from kronmanifold._checks import check_dense_size
from kronmanifold._matrices.linalg.kernel import Move
from kronmanifold._matrices.linalg.memo import cached_property
from kronmanifold._types import Array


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
    """The same Kronecker product, with all of its scale in the first factor."""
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
