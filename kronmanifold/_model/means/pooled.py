"""A regression mean that is constant along some modes, as that of a stationary series is."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._data.moments import Moments
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._types import Array, Dims

from .base import solve_cells
from .regression import Regression


class Pooled(Regression):
    """The cells along the `pooled` modes share their coefficients."""

    spent = 0
    needs_covariance = True

    def __init__(self, count: int, design: Array | None, modes: Sequence[int], dims: Dims) -> None:
        super().__init__(count, design)
        self.pooled = tuple(modes)
        self.share = 1 / math.prod(dims[mode] for mode in modes)

    def start(self, blocks: Blocks, moments: Moments) -> tuple[Array, Array]:
        counts = np.broadcast_to(moments.counts, blocks.dims)
        totals = (counts * moments.mean).sum(self.pooled, keepdims=True)
        pooled_counts = np.maximum(counts.sum(self.pooled, keepdims=True), 1)
        centre = np.broadcast_to(totals / pooled_counts, blocks.dims)
        if self.design is None:
            squares = moments.squares + counts * (moments.mean - centre) ** 2
            return centre[None].copy(), squares
        grams, sums = blocks.total(partial(self._sums, centre, True))
        grams = grams.sum(self.pooled, keepdims=True)
        sums = sums.sum(tuple(mode + 1 for mode in self.pooled), keepdims=True)
        coefficients = solve_cells(grams, sums) + self._coefficients_of(centre, self.design)
        return coefficients, blocks.total(partial(self.squares, coefficients))

    def project(self, change: Array, covariance: Operator) -> Array:
        averages = covariance.averages(change, self.pooled)
        return np.broadcast_to(averages, change.shape).copy()

    def error(self, covariance: Operator) -> Operator:
        """The covariance of an observation's averages, repeated along the pooled modes."""
        repeats = [
            np.ones((size, 1)) if mode in self.pooled else None
            for mode, size in enumerate(covariance.dims)
        ]
        return covariance.of_averages(self.pooled).embedded(repeats)
