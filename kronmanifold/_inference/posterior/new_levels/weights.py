"""The linear map `⊗H` from arrays at the fitted levels to their prediction at the wanted ones."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._data.new_levels import Wanted
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import mode_product, outer
from kronmanifold._matrices.structures.base import ModeStructure
from kronmanifold._matrices.structures.extension import Extension
from kronmanifold._types import Array


class ModeWeights(NamedTuple):
    """One mode's H, from its d kept levels to m wanted ones.

    Attributes:
        fitted: For each wanted level, its index among the kept ones, or −1 if it is new.
        extension: The regression of the new ones on the kept ones, if any is new.
    """

    fitted: Array
    extension: Extension | None

    @classmethod
    def of(cls, structure: ModeStructure, parameters: Array, wanted: Wanted) -> "ModeWeights":
        if not wanted.new.size:
            return cls(wanted.fitted, None)
        try:
            return cls(wanted.fitted, structure.extension(parameters, wanted.new))
        except np.linalg.LinAlgError:
            raise ValueError(
                f"The {structure.name} structure of {wanted.new.mode} is too near singular to "
                "predict from. Fit a simpler one."
            ) from None

    @property
    def unexplained(self) -> Array:
        """The share of each wanted level's variance that the kept levels do not explain."""
        shares = np.zeros(len(self.fitted))
        if self.extension is not None:
            shares[self.fitted < 0] = np.maximum(self.extension.unexplained, 0)
        return shares

    def apply(self, arrays: Array, axis: int) -> Array:
        """Multiply each fibre along `axis` by H."""
        if self.extension is None:
            return arrays.take(self.fitted, axis)
        by_level = np.moveaxis(arrays, axis, 0)
        fibres = by_level.reshape(len(by_level), -1)
        is_new = self.fitted < 0
        result = np.empty((len(is_new), fibres.shape[1]))
        result[~is_new] = fibres[self.fitted[~is_new]]
        result[is_new] = self.extension.weights @ fibres
        return np.moveaxis(result.reshape(len(is_new), *by_level.shape[1:]), 0, axis)


class Weights:
    """`⊗H`, from arrays of shape `ranks` to arrays of shape `dims`.

    Args:
        ranks: The number of kept levels in each mode.
        predicted: The H of each mode that has wanted levels.
        embeddings: For each other mode that lacks rank, the matrix that gives all of its levels.
    """

    def __init__(
        self,
        ranks: Sequence[int],
        predicted: dict[int, ModeWeights],
        embeddings: Sequence[Array | None] = (),
    ) -> None:
        self.predicted = predicted
        self._embeddings = {
            mode: embedding
            for mode, embedding in enumerate(embeddings)
            if embedding is not None and mode not in predicted
        }
        dims = list(ranks)
        for mode, embedding in self._embeddings.items():
            dims[mode] = len(embedding)
        for mode, own in predicted.items():
            dims[mode] = len(own.fitted)
        self.dims = tuple(dims)
        # With the modes that shrink first, no array on the way is larger than those at both ends.
        self._order = sorted(predicted, key=lambda mode: dims[mode] / ranks[mode])
        self.most_cells = max(math.prod(ranks), math.prod(dims))

    def apply(self, arrays: Array) -> Array:
        """From shape `(n, *ranks)` to `(n, *dims)`."""
        for mode in self._order:
            arrays = self.predicted[mode].apply(arrays, mode + 1)
        for mode, embedding in self._embeddings.items():
            arrays = mode_product(arrays, embedding, mode + 1)
        return arrays

    def along(self, mode: int, columns: Array) -> Array:
        """One mode's map alone, applied to each column of a matrix."""
        if mode in self.predicted:
            return self.predicted[mode].apply(columns, 0)
        return self._embeddings[mode] @ columns if mode in self._embeddings else columns

    def new_levels(self, mode: int) -> Array:
        """Whether each of a mode's levels in the result is new."""
        if mode in self.predicted:
            return self.predicted[mode].fitted < 0
        return np.zeros(self.dims[mode], bool)

    def is_new(self) -> Array:
        """Whether each cell of the result has a new level."""
        return ~outer([~self.new_levels(mode) for mode in range(len(self.dims))])

    def unexplained(self, variances: Sequence[Array]) -> Array:
        """The variance at the wanted cells given all the kept ones, of shape `dims`.

        For the modes' unexplained shares c it is `1 − Π (1 − c)` times the cell's whole variance.

        Args:
            variances: Those of each factor, at all of its mode's levels.
        """
        order = len(self.dims)
        share = np.zeros([1] * order)
        whole = np.ones([1] * order)
        for mode, of_levels in enumerate(variances):
            if mode in self.predicted:
                share = share + (1 - share) * along(self.predicted[mode].unexplained, mode, order)
                whole = whole * of_levels.max()  # All its levels have this one, unless flat.
            else:
                whole = whole * along(of_levels, mode, order)
        return np.broadcast_to(share * whole, self.dims)
