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


def _selection(is_live: Array) -> Array | None:
    """The embedding that puts zeros at the levels that are not live, or None if all are."""
    if is_live.all():
        return None
    check_dense_size(len(is_live), "drop the levels that never vary")
    return np.eye(len(is_live))[:, is_live]


def _composed(outer: Array | None, inner: Array | None) -> Array | None:
    """`outer @ inner`, where None stands for the identity."""
    if outer is None:
        return inner
    if inner is None:
        return outer
    return outer @ inner


class Subspace:
    """For each mode, the levels kept and, if it lacks rank, the matrix that gives all from them.

    Attributes:
        kept: The positions of each mode's kept levels.
        embeddings: For each mode, the E of shape `(size, rank)` with `y = E y[kept]` for every
            fibre y. None if all levels are kept.
        ranks: The number of kept levels in each mode.
        dims: The number of all levels in each mode.
        is_full: Whether no level is dropped.
    """

    def __init__(self, kept: Sequence[Array], embeddings: Sequence[Array | None]) -> None:
        self.kept = kept
        self.embeddings = embeddings
        self.ranks = tuple(map(len, kept))
        dims = []
        for rank, embedding in zip(self.ranks, embeddings, strict=True):
            dims.append(rank if embedding is None else len(embedding))
        self.dims = tuple(dims)
        self.is_full = self.dims == self.ranks

    @classmethod
    def of_levels(cls, live: Sequence[Array]) -> "Subspace":
        """The subspace in which each level that is not marked live is zero."""
        kept = [is_live.nonzero()[0] for is_live in live]
        embeddings = [_selection(is_live) for is_live in live]
        return cls(kept, embeddings)

    def narrowed(self, inner: "Subspace") -> "Subspace":
        """`inner`, which is a subspace of the kept levels, as a subspace of all the levels."""
        kept = []
        embeddings = []
        for mode, levels in enumerate(self.kept):
            kept.append(levels[inner.kept[mode]])
            embeddings.append(_composed(self.embeddings[mode], inner.embeddings[mode]))
        return Subspace(kept, embeddings)

    def dropped(self, mode: int) -> Array:
        """The positions of a mode's levels that are not kept."""
        return np.setdiff1d(np.arange(self.dims[mode]), self.kept[mode])

    def has_relation(self, mode: int) -> bool:
        """Whether a dropped level of a mode is a combination of others, and not just flat."""
        embedding = self.embeddings[mode]
        return embedding is not None and bool(embedding[self.dropped(mode)].any())

    def select(self, arrays: Array) -> Array:
        """The values at the kept levels: from the shape `(..., *dims)` to `(..., *ranks)`."""
        return arrays if self.is_full else take_levels(arrays, self.kept)

    def embed(self, arrays: Array) -> Array:
        """All levels from the kept ones: from the shape `(..., *ranks)` to `(..., *dims)`."""
        return mode_products(arrays, self.embeddings)

    def project(self, arrays: Array) -> Array:
        """The coordinates of the orthogonal projection: `(EᵀE)⁻¹Eᵀ` along each mode."""
        inverses = [
            None if embedding is None else OnSubspace(embedding).whitener
            for embedding in self.embeddings
        ]
        return mode_products(arrays, inverses)

    def log_volume(self) -> float:
        """What embedding adds to the log-determinant of a covariance.

        It is the sum over the modes of `(Π ranks / rank) log det EᵀE`.
        """
        cells = math.prod(self.ranks)
        factors = [OnSubspace(matrix) for matrix in self.embeddings if matrix is not None]
        return sum(cells / factor.rank * factor.logdet for factor in factors)
