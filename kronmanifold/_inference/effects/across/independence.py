"""Which combinations of cells follow from the others, whatever the observations are.

That happens where the weights are dependent, where a pooled mean gives several cells one value, and
where a mode lacks rank. It is judged from the weights, since an estimated covariance with gaps is
singular only roughly.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from kronmanifold._model.dataset.subspace import Subspace
from kronmanifold._types import Array, Dims

from .base import by_cell, reciprocals
from .combinations import sparse_kron

# A combination cancels if less than this share of its terms' squares is left on the kept levels.
_CANCELLED = 1e-12


class Basis(NamedTuple):
    """k independent combinations of r combinations, whose errors give those of all the r.

    Attributes:
        axes: Orthonormal rows, of shape `(k, r)`, on the combinations over their `sizes`.
        sizes: As in `FreeWeights`.
    """

    axes: Array
    sizes: Array

    @property
    def matrix(self) -> Array:
        """What takes the r combinations to the k."""
        return self.axes / self.sizes

    def remainders(self, values: Array) -> Array:
        """The part of each of r values that the basis does not see, as it breaks a relation."""
        return values - self.sizes * (self.matrix @ values @ self.axes)


class FreeWeights(NamedTuple):
    """r combinations as weights on the kept cells, each of those in standard deviations.

    Attributes:
        rows: The weights, each over its entry of `sizes`.
        sizes: The length of each combination's weights on all the cells, in the same units.
    """

    rows: sparse.csr_array
    sizes: Array

    @classmethod
    def of(cls, weights: sparse.csr_array, deviations: Array, subspace: Subspace) -> "FreeWeights":
        """`deviations` has the shape of the cells that the weights are on, and 0 at a constant."""
        sizes = np.sqrt(by_cell(weights, deviations.ravel()).power(2).sum(axis=1))
        on_kept = weights
        if not subspace.is_full:
            on_kept = weights @ _embedding(subspace, deviations.shape)
        standardised = by_cell(on_kept, subspace.select(deviations).ravel())
        return cls(sparse.csr_array(sparse.diags_array(reciprocals(sizes)) @ standardised), sizes)

    @property
    def can_vary(self) -> Array:
        """Whether each combination is more than a relation that every observation obeys."""
        return self.rows.power(2).sum(axis=1) > _CANCELLED

    def independent(self, chosen: Array) -> Basis:
        """A basis of the combinations at these positions."""
        rows = self.rows[chosen]
        lengths, axes = np.linalg.eigh((rows @ rows.T).toarray())
        is_free = lengths > _CANCELLED * lengths[-1]
        free_axes = np.eye(len(chosen)) if is_free.all() else axes[:, is_free].T
        return Basis(free_axes, self.sizes[chosen])


def _embedding(subspace: Subspace, shape: Dims) -> sparse.csr_array:
    """The matrix that gives all the cells of this shape from the kept ones."""
    matrices = [
        sparse.eye_array(size) if embedding is None else embedding
        for size, embedding in zip(shape, subspace.embeddings, strict=True)
    ]
    return sparse_kron(matrices)
