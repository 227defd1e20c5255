"""The subspace that the data span, where a mode lacks rank.

Its coordinates are a subset of the levels. Each other level is flat, or a linear combination
of those, so fitting in the subspace is fitting with the redundant levels dropped.
"""

import math
from collections.abc import Sequence

import numpy as np

from kronmanifold._checks import check_dense_size
from kronmanifold._data.blocks import take_levels
from kronmanifold._matrices.factors.subspace import OnSubspace
from kronmanifold._matrices.linalg.modes import mode_products
from kronmanifold._types import Array


class Subspace:
    """For each mode, the levels kept and, if it lacks rank, the matrix that gives all from them."""

    def __init__(self, kept: Sequence[Array], embeddings: Sequence[Array | None]) -> None:
        self.kept, self.embeddings = kept, embeddings
        self.ranks = tuple(map(len, kept))
        self.dims = tuple(
            [len(k if e is None else e) for k, e in zip(kept, embeddings, strict=True)]
        )
        self.is_full = self.dims == self.ranks

    @classmethod
    def of_levels(cls, live: Sequence[Array]) -> "Subspace":
        """The subspace in which each level that is not marked live is zero."""

        def selection(mask: Array) -> Array:
            check_dense_size(len(mask), "drop the levels that never vary")
            return np.eye(len(mask))[:, mask]

        kept = [mask.nonzero()[0] for mask in live]
        return cls(kept, [None if mask.all() else selection(mask) for mask in live])

    def narrowed(self, inner: "Subspace") -> "Subspace":
        pairs = zip(self.embeddings, inner.embeddings, strict=True)
        return Subspace(
            [outer[kept] for outer, kept in zip(self.kept, inner.kept, strict=True)],
            [b if a is None else a if b is None else a @ b for a, b in pairs],
        )

    def dropped(self, mode: int) -> Array:
        return np.setdiff1d(np.arange(self.dims[mode]), self.kept[mode])

    def select(self, arrays: Array) -> Array:
        return arrays if self.is_full else take_levels(arrays, self.kept)

    def embed(self, arrays: Array) -> Array:
        return mode_products(arrays, self.embeddings)

    def project(self, arrays: Array) -> Array:
        """The coordinates of the orthogonal projection."""
        inverses = [None if e is None else OnSubspace(e).whitener for e in self.embeddings]
        return mode_products(arrays, inverses)

    def log_volume(self) -> float:
        """What embedding adds to the log-determinant of a covariance."""
        factors = [OnSubspace(matrix) for matrix in self.embeddings if matrix is not None]
        return sum(math.prod(self.ranks) / factor.rank * factor.logdet for factor in factors)
