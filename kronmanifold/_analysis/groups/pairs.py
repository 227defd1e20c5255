"""The pairs of a mode's levels, and their correlations in a group."""

import numpy as np

from kronmanifold._matrices.factors.base import Factor
from kronmanifold._matrices.linalg.dense import correlation_matrix
from kronmanifold._types import Array

# The most levels of a mode that is compared. Each draw costs the cube of this.
MOST_LEVELS = 1000
# A correlation this near to ±1 is an exact relation, whose Fisher's z is all rounding.
_PERFECT = 1 - 1e-11
# A level with less than this share of its shared variance is flat in the group.
_FLAT = 1e-12


class Pairs:
    """The pairs whose correlation can differ: no flat level's, and no level with its own copy.

    Args:
        factor: The mode's factor in the shared fit, at the kept levels.
        embedding: What gives all the levels from the kept ones, if the mode lacks rank.
    """

    def __init__(self, factor: Factor, embedding: Array | None) -> None:
        self._root = factor.root if embedding is None else embedding @ factor.root
        shared = self._root @ self._root.T
        self._least_variances = _FLAT * shared.diagonal() / factor.rank
        varies = shared.diagonal() > 0
        is_free = np.abs(correlation_matrix(shared)) < _PERFECT
        self._rows, self._columns = np.nonzero(np.triu(is_free & varies & varies[:, None]))

    def __len__(self) -> int:
        return len(self._rows)

    def _coloured(self, matrices: Array) -> Array:
        """`L S Lᵀ` for each whitened matrix S, where L is the mode's root."""
        size, rank = self._root.shape
        halves = matrices.reshape(-1, rank) @ self._root.T
        return self._root @ halves.reshape(*matrices.shape[:-1], size)

    def fisher_z(self, matrices: Array) -> Array:
        """From whitened matrices of trace 1 and shape `(..., d, d)`, to shape `(..., pairs)`.

        A level that is flat in a group counts as uncorrelated there.
        """
        covariances = self._coloured(matrices)
        variances = covariances.diagonal(0, -2, -1)
        scales = np.where(variances > self._least_variances, variances, np.inf) ** -0.5
        covariances *= scales[..., None]
        covariances *= scales[..., None, :]
        flat = covariances.reshape(*covariances.shape[:-2], -1)
        correlations = flat.take(self._rows * len(self._root) + self._columns, axis=-1)
        np.clip(correlations, -_PERFECT, _PERFECT, out=correlations)
        return np.arctanh(correlations, out=correlations)

    def correlations(self, matrices: Array) -> Array:
        """From the same matrices, to all the levels' correlations. A flat level's are NaN."""
        covariances = self._coloured(matrices)
        varies = covariances.diagonal(0, -2, -1) > self._least_variances
        symmetric = (covariances + covariances.swapaxes(-2, -1)) / 2
        is_defined = varies[..., None] & varies[..., None, :]
        return np.where(is_defined, correlation_matrix(symmetric), np.nan)

    def as_matrix(self, values: Array) -> Array:
        """A value for each pair, as a symmetric matrix that is NaN elsewhere."""
        size = len(self._root)
        matrix = np.full((size, size), np.nan)
        matrix[self._rows, self._columns] = values
        matrix[self._columns, self._rows] = values
        return matrix
