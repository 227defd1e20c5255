"""A structure's sufficient statistic of the scatter `U` of its mode's fibres."""

from abc import ABC, abstractmethod

import numpy as np

from kronmanifold._linalg.dense import identity, symmetrize
from kronmanifold._linalg.factors import Factor
from kronmanifold._linalg.modes import mode_gram
from kronmanifold._types import Array

# Up to this many levels, products with indicator matrices are quicker than counting.
_MOST_FOR_PRODUCTS = 48


class Statistic(ABC):
    """An array that is linear in `U`, and is stated relative to the mode's current factor.

    Scaling `U` and the factor alike leaves it as it is, so it does not depend on how the factors
    share their scale.
    """

    @abstractmethod
    def of_white(self, white: Array, axis: int, factor: Factor) -> Array:
        """From the fibres along an axis, which `factor` has whitened."""

    @abstractmethod
    def of_factor(self, other: Factor, factor: Factor) -> Array:
        """Where `U` is another factor."""

    @abstractmethod
    def collect(self, rows: Array, columns: Array, values: Array, factor: Factor) -> Array:
        """A partial sum, where `U` is the symmetric sum of these values at these places."""

    def of_collected(self, total: Array, factor: Factor) -> Array:
        """From the sum of the results of `collect`."""
        return total

    def of_entries(self, rows: Array, columns: Array, values: Array, factor: Factor) -> Array:
        """Where `U` is the symmetric sum of these values at these places."""
        return self.of_collected(self.collect(rows, columns, values, factor), factor)

    @abstractmethod
    def trace(self, statistic: Array, factor: Factor) -> float:
        """`tr(B⁻¹ U)`."""

    def of_matrix(self, matrix: Array, factor: Factor) -> Array:
        """Where `U` is this d×d matrix."""
        levels = np.arange(len(matrix))
        return self.of_entries(levels[:, None], levels, matrix, factor)

    def of_gram(self, gram: Array, factor: Factor) -> Array:
        """From all of the whitened `U`."""
        return self.of_matrix(factor.colour(factor.colour(gram, 0), 1), factor)


class Gram(Statistic):
    """All of `U`, whitened: the d×d matrix `L⁻¹ U L⁻ᵀ`, where L is the factor's root.

    It is near a multiple of the identity, however ill-conditioned `U` is.
    """

    def of_white(self, white: Array, axis: int, factor: Factor) -> Array:
        return mode_gram(white, axis).astype(float, copy=False)

    def of_factor(self, other: Factor, factor: Factor) -> Array:
        half = factor.whitener.dot(other.root)
        return half.dot(half.T)

    def collect(self, rows: Array, columns: Array, values: Array, factor: Factor) -> Array:
        """`U` itself, not yet whitened.

        Values of shape `(b, m, m)` are b blocks, whose `rows` have the shape `(b, m, 1)` and whose
        `columns` have `(b, 1, m)`. Block V adds `Rᵀ V C`, for the m×d indicators R and C of those.
        """
        size = factor.size
        if values.ndim == 3 and size <= min(values.shape[1], _MOST_FOR_PRODUCTS):
            row_indicators = identity(size)[rows[:, :, 0]]
            column_indicators = identity(size)[columns[:, 0]]
            return (row_indicators.swapaxes(1, 2) @ values @ column_indicators).sum(axis=0)
        places = rows * size + columns
        sums = np.bincount(places.ravel(), weights=values.ravel(), minlength=size**2)
        return sums.reshape(size, size)

    def of_collected(self, total: Array, factor: Factor) -> Array:
        return self.of_matrix(total, factor)

    def trace(self, statistic: Array, factor: Factor) -> float:
        return sum(statistic.diagonal().tolist())  # Quicker than NumPy, for a small matrix.

    def of_matrix(self, matrix: Array, factor: Factor) -> Array:
        return symmetrize(factor.whitener.dot(matrix).dot(factor.whitener.T))

    def of_gram(self, gram: Array, factor: Factor) -> Array:
        return gram

    def rebased(self, statistic: Array, old: Factor, new: Factor) -> Array:
        """`M W Mᵀ` for the statistic W, where M is the new whitener times the old root."""
        move = new.whitener.dot(old.root)
        return symmetrize(move.dot(statistic).dot(move.T))


GRAM = Gram()
