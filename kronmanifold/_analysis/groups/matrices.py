"""Each group's matrix of a mode, under any labelling, with no refit."""

from collections.abc import Iterator, Sequence

import numpy as np

from kronmanifold._types import Array

from .permutation import memberships
from .pooled import Whitened

# The numbers that one block of observations, or one batch of labellings, may hold.
_WORKING_VALUES = 2**22
# The observations' own Gram matrices are kept if they hold no more numbers than this.
_KEPT_VALUES = 2**23
# Larger batches only leave the cache.
_MOST_LABELLINGS = 50


def _own_grams(arrays: Array, mode: int) -> Array:
    """`Z Zᵀ` for each of m arrays, where Z has a row for each of the mode's d levels.

    The shapes are `(m, layers, *ranks)` and `(m, d²)`.
    """
    axis = mode + 2
    unfolded = np.moveaxis(arrays, axis, 1).reshape(len(arrays), arrays.shape[axis], -1)
    return (unfolded @ unfolded.transpose(0, 2, 1)).reshape(len(arrays), -1)


class GroupMatrices:
    """`Σ w (Z − M)(Z − M)ᵀ` over a group's observations, divided by its trace.

    Z is a whitened residual with a row for each level of the mode, w is its weight, and M is the
    group's weighted mean. The true groups have lost their means already, so shuffled ones must too.
    The sum is `Σ w Z Zᵀ − (Σ w) M Mᵀ`, whose sums are matrix products for a whole batch.

    Attributes:
        covariance: What has whitened the residuals.
        weights: The observations' weights.
        has_gaps: Whether any cells were filled.
    """

    def __init__(self, white: Whitened, modes: Sequence[int], groups: int) -> None:
        self.covariance = white.covariance
        self.weights = white.weights
        self.has_gaps = white.values.shape[1] > 1
        self._white = white
        self._modes = modes
        self._groups = groups
        count = len(white.values)
        ranks = white.covariance.ranks
        gram_values = sum(ranks[mode] ** 2 for mode in modes)
        step = max(_WORKING_VALUES // (white.values[0].size + gram_values), 1)
        self._blocks = [slice(start, start + step) for start in range(0, count, step)]
        most_groups = min(step, _WORKING_VALUES // count)
        self._batch = min(max(most_groups // groups, 1), _MOST_LABELLINGS)
        self._kept: list[list[Array]] | None = None
        if count * gram_values <= _KEPT_VALUES:
            self._kept = list(self._grams_by_block())

    def _grams_by_block(self) -> Iterator[list[Array]]:
        for rows in self._blocks:
            yield [_own_grams(self._white.values[rows], mode) for mode in self._modes]

    def _weighted_sums(self, weights: Array) -> list[Array]:
        """`Σ w Z`, and then each mode's `Σ w Z Zᵀ`, flattened, for each row of weights."""
        sums: list[Array] = []
        for rows, grams in self.of_observations():
            block = self._white.values[rows]
            parts = [weights[:, rows] @ terms for terms in [block.reshape(len(block), -1), *grams]]
            for part, earlier in zip(parts, sums, strict=False):
                part += earlier
            sums = parts
        return sums

    def _of_batch(self, labellings: Array) -> list[Array]:
        count, layers, *ranks = self._white.values.shape
        weights = memberships(labellings, self._groups).reshape(-1, count) * self.weights
        totals, *grams = self._weighted_sums(weights)
        totals /= np.sqrt(weights.sum(axis=1))[:, None]
        scaled_means = totals.reshape(-1, layers, *ranks)
        matrices = []
        for mode, gram in zip(self._modes, grams, strict=True):
            gram -= _own_grams(scaled_means, mode)
            matrix = gram.reshape(len(labellings), self._groups, ranks[mode], ranks[mode])
            traces = matrix.trace(axis1=2, axis2=3)
            matrix /= np.where(traces > 0, traces, 1)[..., None, None]
            matrices.append(matrix)
        return matrices

    def by_batch(self, labellings: Array) -> Iterator[tuple[Array, list[Array]]]:
        """A few labellings at a time, with each mode's matrices, of shape `(few, groups, d, d)`."""
        for start in range(0, len(labellings), self._batch):
            few = labellings[start : start + self._batch]
            yield few, self._of_batch(few)

    def of_groups(self, labelling: Array) -> list[Array]:
        """Each mode's matrices under one labelling, of shape `(groups, d, d)`."""
        return [of_mode[0] for of_mode in self._of_batch(labelling[None])]

    def of_observations(self) -> Iterator[tuple[slice, list[Array]]]:
        """A few observations at a time, with each mode's `Z Zᵀ`, of shape `(few, d²)`."""
        return zip(self._blocks, self._kept or self._grams_by_block(), strict=True)
