"""What a posterior remembers about its data.

The subspace that the data span, where a mode lacks rank.

Its coordinates are a subset of the levels. Each other level is flat, or a linear combination
of those, so fitting in the subspace is fitting with the redundant levels dropped.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kronmanifold._checks import check_dense_size
from kronmanifold._data.blocks import take_levels
from kronmanifold._data.labels import Labels
from kronmanifold._linalg.factors import OnSubspace
from kronmanifold._linalg.modes import level_sums, mode_products
from kronmanifold._structures.base import ModeStructure
from kronmanifold._types import Array
from kronmanifold._variational.statistic import Statistic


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


# With this many fibres for each that a structure needs, its prior has no diagonal share.
AMPLE_FIBRES = 4


@dataclass(frozen=True)
class Metadata:
    """The labels, subspace, structures and gaps of a dataset, without its values.

    Attributes:
        labels: The sizes and names of the modes and levels.
        subspace: What the data span.
        structures: Each mode's structure, on the kept levels.
        count: The number of observations.
        freedom: The degrees of freedom of the scatter: the count, less what the mean spends.
        cell_counts: How often each cell was observed. None for complete data.
        pair_information: With gaps, the information on each correlation of a mode, as a share
            of what complete data would hold. Only the `reducible_modes` have it, and the others
            have None.
        partial_information: The same for each partial correlation. Only a posterior may have it.
    """

    labels: Labels
    subspace: Subspace
    structures: Sequence[ModeStructure]
    count: float
    freedom: float
    cell_counts: Array | None = None
    pair_information: Sequence[Array | None] = ()
    partial_information: Sequence[Array | None] = ()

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
    def observed_share(self) -> float:
        """The share of all values that are not missing."""
        return 1.0 if self.cell_counts is None else float(self.cell_counts.mean()) / self.count

    def fibres(self, mode: int) -> float:
        """The independent fibres along a mode, if no cell were missing."""
        return self.freedom * math.prod(self.subspace.ranks) / self.subspace.ranks[mode]

    def observed_fibres(self, mode: int) -> Array:
        """For each kept level of a mode, the independent fibres in which it is observed."""
        if self.cell_counts is None:
            return np.full(self.subspace.ranks[mode], self.fibres(mode))
        spent = self.count - self.freedom
        freedom = np.maximum(self.subspace.select(self.cell_counts) - spent, 0.0)
        return level_sums(freedom, mode)

    def least_observed_fibres(self, mode: int) -> float:
        """The fewest `observed_fibres` of a level that has any."""
        if self.cell_counts is None:
            return self.fibres(mode)
        by_level = self.observed_fibres(mode)
        return float(by_level[by_level > 0].min()) if by_level.any() else 0.0

    def level_shares(self, mode: int) -> Array:
        """For each kept level of a mode, the observed share of its kept cells."""
        size = self.subspace.ranks[mode]
        if self.cell_counts is None:
            return np.ones(size)
        counts = self.cell_counts[np.ix_(*self.subspace.kept)]
        by_level = np.moveaxis(counts, mode, 0).reshape(size, -1)
        return by_level.mean(axis=1) / self.count

    def has_thin_pairs(self, mode: int) -> bool:
        """Whether gaps leave two levels of a full mode together in fewer than ample fibres."""
        shares = self.pair_information[mode] if self.pair_information else None
        if shares is None:
            return False
        kept = self.subspace.kept[mode]
        least = shares[np.ix_(kept, kept)].min() * self.fibres(mode)
        return bool(least < AMPLE_FIBRES * len(kept))

    def undersampled_modes(self) -> list[str]:
        """A sentence for each mode whose fibres are too few for its structure."""
        return [
            f"{self.labels.describe(mode)} has {structure.size} levels, and the data hold only "
            f"{self.fibres(mode):g} independent fibres along it"
            for mode, structure in enumerate(self.structures)
            if self.fibres(mode) < structure.least_fibres
        ]
