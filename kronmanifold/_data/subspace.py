"""The subspace that the data span, where a mode lacks rank.

Its coordinates are a subset of the levels. Each other level is flat, or a linear combination
of those, so fitting in the subspace is fitting with the redundant levels dropped.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from .._linalg.modes import mode_products
from .._linalg.roots import Cholesky, Root, identity, spreads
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


def _null_directions(gram: Array, precision: float, magnitude: float) -> Array:
    """Eigenvectors of the correlations whose eigenvalues rounding alone could explain."""
    size, spread = len(gram), spreads(gram)
    correlation = gram / spread / spread[:, None]
    relative = min(max((100 * precision) ** 2, 1e-12), 1e-4)
    absolute = min(4 * size * precision**2 * magnitude, 1e-4)
    try:
        # The trace of the inverse bounds the least eigenvalue, at a fraction of eigh's cost.
        whitener = Cholesky.of(correlation).whitener
        if np.vdot(whitener, whitener) * (relative * size + absolute) < 1:
            return np.empty((size, 0))
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(correlation)
    return vectors[:, values < relative * values[-1] + absolute]


def spanned_subspace(
    grams: Sequence[Array | None],
    scales: Sequence[Array],
    n: float,
    precision: float,
    magnitude: float,
) -> Subspace | None:
    """The subspace left by exact linear relations among levels, or None if there are none.

    A Gram matrix that is singular only because it sums too few fibres shows no relation.

    Args:
        grams: Each mode's Gram matrix, or None where it tells nothing.
        scales: What each mode's levels were divided by.
        n: The degrees of freedom of the data.
        precision: The relative rounding error of the data's dtype.
        magnitude: The mean square of the scaled data before centring, which is what was rounded.
    """
    nulls = [
        np.empty((len(scale), 0)) if gram is None else _null_directions(gram, precision, magnitude)
        for gram, scale in zip(grams, scales, strict=True)
    ]
    ranks = [len(null) - null.shape[1] for null in nulls]
    related = [
        rank < min(len(null), n * math.prod(ranks) / max(rank, 1)) and rank > 0
        for rank, null in zip(ranks, nulls, strict=True)
    ]
    if not any(related):
        return None
    kept, embeddings = [], []
    for gram, null, scale, is_related in zip(grams, nulls, scales, related, strict=True):
        levels, embedding = np.arange(len(scale)), np.eye(len(scale))
        if is_related and gram is not None:
            dropped = scipy.linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
            levels = np.setdiff1d(levels, dropped)
            units = scale * spreads(gram)
            embedding = embedding[:, levels]
            weights = -np.linalg.solve(null[dropped].T, null[levels].T)
            embedding[dropped] = weights * units[dropped, None] / units[levels]
        kept.append(levels)
        embeddings.append(embedding)
    return Subspace(kept, embeddings)
