"""What every method for the covariance of combinations of cells can do.

The shapes in this folder use these sizes:

    n  the observations in a block
    q  the columns of the design
    r  the combinations
    g  the cells at all levels, with those that a pooled mean joins counted as one
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse import csr_array

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._types import Array

# Where only variances are wanted, this many combinations are taken at a time.
_BATCH = 64


class JointErrors(ABC):
    """The errors of `L βᵀc`, for one contrast c of the coefficients β and any weights L on cells.

    Each method takes L as a sparse matrix of shape `(r, g)`.

    Attributes:
        phrase: What says how they are made, for any combinations.
        cell_variances: The model's variance of each cell, of shape `(g,)`.
    """

    phrase: str
    cell_variances: Array

    def method(self, weights: csr_array) -> str:
        """The phrase, with anything more that these combinations assume."""
        return self.phrase

    @abstractmethod
    def covariance(self, weights: csr_array) -> Array:
        """That of the combinations, of shape `(r, r)`. One with no error has a variance of 0."""

    @abstractmethod
    def df(self, weights: csr_array) -> Array:
        """The degrees of freedom of each one's variance, of shape `(r,)`."""

    def variances(self, weights: csr_array) -> Array:
        """The diagonal of `covariance`, for combinations that are too many for all of it."""
        return np.concatenate([self.covariance(batch).diagonal() for batch in batches(weights)])

    def joint_df(self, weights: csr_array, rank: int) -> float:
        """Those of the whole covariance, of which `rank` combinations are independent."""
        return float(self.df(weights).min())

    def observed_df_share(self, weights: csr_array, whitener: Array) -> float:
        """The share of `joint_df` that is left, given how the observations' variances differ.

        `whitener` takes the combinations to independent ones of unit estimated variance.
        """
        return 1.0


def batches(weights: csr_array) -> list[csr_array]:
    return [weights[start : start + _BATCH] for start in range(0, weights.shape[0], _BATCH)]


def of_cells(covariance: Operator, data: Dataset) -> Operator:
    """The covariance of the g cells, from that of an observation at the kept levels."""
    pooled = data.mean.pooled
    of_averages = covariance.of_averages(pooled) if pooled else covariance
    return of_averages.embedded(data.metadata.subspace.embeddings)


def white_weights(weights: csr_array, covariance: Operator) -> Array:
    """`L R` for a root R of the cells' covariance: rows whose products are `L Σ Lᵀ`."""
    arrays = weights.toarray().reshape(-1, *covariance.dims)
    return covariance.colour(arrays, transpose=True).reshape(len(arrays), -1)


def by_cell(weights: csr_array, factors: Array) -> csr_array:
    """The weights times a number for each cell. Zeros are not stored."""
    product = weights.astype(float)
    product.data *= factors[product.indices]
    product.eliminate_zeros()
    return product


def row_shares(weights: csr_array) -> csr_array:
    """The sizes of the weights, scaled to sum to 1 in each row that has any."""
    sizes = abs(weights)
    sizes.data /= np.repeat(sizes.sum(axis=1), np.diff(sizes.indptr))
    return sizes


def reciprocals(values: Array) -> Array:
    """`1 / x`, or 0 where x is."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values != 0)
