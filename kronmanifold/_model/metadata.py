"""The description of a dataset that outlives its values: labels, subspace, structures and counts.

Where a mode lacks rank, the coordinates of the subspace are a subset of its levels. Each other
level is flat, or a linear combination of those, so a fit in the subspace just drops it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kronmanifold._checks import check_dense_size
from kronmanifold._data.blocks import take_levels
from kronmanifold._data.labels import Labels
from kronmanifold._linalg.factors import Factors, OnSubspace
from kronmanifold._linalg.modes import level_sums, mode_products
from kronmanifold._structures.base import ModeStructure
from kronmanifold._types import Array, Dims
from kronmanifold._variational.pilot import AMPLE_FIBRES, Pilot, diagonal_share
from kronmanifold._variational.statistic import Statistic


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
    def whole(cls, dims: Dims) -> "Subspace":
        """The space of all levels."""
        return cls(list(map(np.arange, dims)), [None] * len(dims))

    @classmethod
    def of_levels(cls, live: Sequence[Array]) -> "Subspace":
        """The subspace in which each level that is not marked live is zero."""
        subspace = cls.whole(tuple(map(len, live)))
        for mode, is_live in enumerate(live):
            if not is_live.all():
                check_dense_size(len(is_live), "drop the levels that never vary")
                subspace = subspace.narrowed(mode, is_live, np.eye(len(is_live))[:, is_live])
        return subspace

    def narrowed(self, mode: int, levels: Array, embedding: Array) -> "Subspace":
        """The subspace of some of a mode's kept levels, from which `embedding` gives the rest."""
        kept = list(self.kept)
        embeddings = list(self.embeddings)
        earlier = embeddings[mode]
        kept[mode] = kept[mode][levels]
        embeddings[mode] = embedding if earlier is None else earlier @ embedding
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
        """The amount that embedding adds to the log-determinant of a covariance.

        It is the sum over the modes of `(Π ranks / rank) log det EᵀE`.
        """
        cells = math.prod(self.ranks)
        factors = [OnSubspace(matrix) for matrix in self.embeddings if matrix is not None]
        return sum(cells / factor.rank * factor.logdet for factor in factors)


@dataclass(frozen=True)
class Metadata:
    """The labels, subspace, structures and counts of a dataset, without its values.

    Attributes:
        labels: The sizes and names of the modes and levels.
        subspace: The subspace that the data span.
        structures: Each mode's structure, on the kept levels.
        count: The number of observations.
        residual_df: The degrees of freedom of the scatter: the count, less what the mean spends.
        cell_counts: How often each cell was observed. None for complete data.
        pair_information: With missing values, the information on each correlation of a mode, as a
            share of that in complete data. None for a mode that cannot lose rank.
        partial_information: That share for each partial correlation. Only a posterior may have it.
        cluster_count: The number of clusters, if the observations come in any. Likewise.
    """

    labels: Labels
    subspace: Subspace
    structures: Sequence[ModeStructure]
    count: float
    residual_df: float
    cell_counts: Array | None = None
    pair_information: Sequence[Array | None] = ()
    partial_information: Sequence[Array | None] = ()
    cluster_count: int | None = None

    @property
    def statistic_types(self) -> list[Statistic]:
        return [structure.statistic for structure in self.structures]

    @property
    def structured_modes(self) -> list[int]:
        """The modes whose factors have no inverse-Wishart distribution, but parameters."""
        return [
            mode for mode, structure in enumerate(self.structures) if not structure.wishart_order
        ]

    @property
    def full_modes(self) -> list[int]:
        """The modes that are not structured."""
        return [mode for mode, structure in enumerate(self.structures) if structure.wishart_order]

    @property
    def has_ample_fibres(self) -> bool:
        """Whether the data, and not the prior, decide each full factor."""
        ranks = self.subspace.ranks
        return all(
            self.fibres(mode) * self.observed_share >= AMPLE_FIBRES * ranks[mode]
            for mode in self.full_modes
        )

    @property
    def reducible_modes(self) -> list[int]:
        """The modes that may lose the levels that their other levels determine."""
        return [mode for mode, structure in enumerate(self.structures) if structure.can_lose_rank]

    @property
    def cell_df(self) -> Array | float:
        """The residual degrees of freedom of each kept cell, or of all if the data are complete."""
        if self.cell_counts is None:
            return self.residual_df
        spent = self.count - self.residual_df
        return np.maximum(self.subspace.select(self.cell_counts) - spent, 0.0)

    @property
    def observed_share(self) -> float:
        """The share of all values that are not missing."""
        return 1.0 if self.cell_counts is None else float(self.cell_counts.mean()) / self.count

    def fibres(self, mode: int) -> float:
        """The independent fibres along a mode, if no cell were missing."""
        return self.residual_df * math.prod(self.subspace.ranks) / self.subspace.ranks[mode]

    def observed_fibres(self, mode: int) -> Array:
        """For each kept level of a mode, the independent fibres in which it is observed."""
        if self.cell_counts is None:
            return np.full(self.subspace.ranks[mode], self.fibres(mode))
        return level_sums(np.asarray(self.cell_df), mode)

    @cached_property
    def _diagonal_shares(self) -> list[float]:
        """Under EM only these keep a factor from collapsing, so the least observed level counts."""
        shares = []
        for mode, structure in enumerate(self.structures):
            fibres = self.fibres(mode)
            if self.cell_counts is not None:
                by_level = self.observed_fibres(mode)
                fibres = float(by_level[by_level > 0].min()) if by_level.any() else 0.0
            shares.append(diagonal_share(fibres, structure.least_fibres))
        return shares

    def pilot(
        self, trace: float, diagonal: Factors, statistics: Sequence[Array], near: Factors = ()
    ) -> Pilot:
        """The pilot estimate of a scatter of these observations."""
        shares = self._diagonal_shares
        return Pilot(self.structures, self.residual_df, shares, trace, diagonal, statistics, near)

    def level_shares(self, mode: int) -> Array:
        """For each kept level of a mode, the observed share of its kept cells."""
        size = self.subspace.ranks[mode]
        if self.cell_counts is None:
            return np.ones(size)
        counts = self.subspace.select(self.cell_counts)
        return level_sums(counts, mode) * size / (counts.size * self.count)

    def undersampled_modes(self) -> list[str]:
        """A sentence for each mode whose fibres are too few for its structure."""
        return [
            f"{self.labels.describe(mode)} has {structure.size} levels, and the data hold only "
            f"{self.fibres(mode):g} independent fibres along it"
            for mode, structure in enumerate(self.structures)
            if self.fibres(mode) < structure.least_fibres
        ]
