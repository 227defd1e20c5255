"""The subspace that the data span, where a mode lacks rank.

Its coordinates are a subset of the levels. Each other level is flat, or a linear combination
of those, so fitting in the subspace is fitting with the redundant levels dropped.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg.modes import mode_products
from .._linalg.roots import Root, identity
from .._scatter.blocks import take_levels
from .._types import Array, Dims


@dataclass(frozen=True)
class Subspace:
    """For each mode, the levels kept, and the matrix that gives every level from them."""

    kept: Sequence[Array]
    embeddings: Sequence[Array]

    @classmethod
    def of_levels(cls, live: Sequence[Array]) -> "Subspace":
        """The subspace in which each level that is not marked live is zero."""
        kept = [mask.nonzero()[0] for mask in live]
        return cls(kept, [identity(len(mask)).compress(mask, axis=1) for mask in live])

    def narrowed(self, inner: "Subspace") -> "Subspace":
        return Subspace(
            [outer[kept] for outer, kept in zip(self.kept, inner.kept, strict=True)],
            [a @ b for a, b in zip(self.embeddings, inner.embeddings, strict=True)],
        )

    @cached_property
    def dims(self) -> Dims:
        return tuple(len(embedding) for embedding in self.embeddings)

    @cached_property
    def ranks(self) -> Dims:
        return tuple(len(kept) for kept in self.kept)

    @property
    def is_full(self) -> bool:
        return self.dims == self.ranks

    def dropped(self, mode: int) -> Array:
        return np.setdiff1d(np.arange(self.dims[mode]), self.kept[mode])

    def select(self, arrays: Array) -> Array:
        return take_levels(arrays, self.kept)

    def embed(self, arrays: Array) -> Array:
        return arrays if self.is_full else mode_products(arrays, self.embeddings)

    def project(self, arrays: Array) -> Array:
        """The coordinates of the orthogonal projection."""
        return mode_products(arrays, [Root(embedding).whitener for embedding in self.embeddings])

    def log_volume(self) -> float:
        """What embedding adds to the log-determinant of a covariance."""
        if self.is_full:
            return 0.0
        cells = math.prod(self.ranks)
        return sum(cells / matrix.shape[1] * Root(matrix).logdet for matrix in self.embeddings)
