"""A regression mean that is constant along some modes, as that of a stationary series is."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._data.moments import Moments
from kronmanifold._matrices.factors.base import Factor, Factors
from kronmanifold._matrices.factors.subspace import OnSubspace
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._types import Array, Dims

from .base import solve_cells
from .regression import Regression


class _Constant(OnSubspace):
    """A matrix whose entries are all equal, which is never formed."""

    def entries(self, rows: Array, columns: Array) -> Array:
        return self.root[rows, 0] * self.root[columns, 0]

    def multiply(self, array: Array, axis: int) -> Array:
        return self.colour(self.colour(array, axis, True), axis)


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

    def project(self, change: Array, factors: Factors) -> Array:
        """Average along each pooled mode, with the weights `F⁻¹1 / 1ᵀF⁻¹1` of its factor F."""
        shape = change.shape
        for mode in self.pooled:
            weights = factors[mode].solve(np.ones(factors[mode].size), 0)
            weights = along(weights / weights.sum(), mode + 1, change.ndim)
            change = (change * weights).sum(axis=mode + 1, keepdims=True)
        return np.broadcast_to(change, shape).copy()

    def error(self, factors: Factors) -> tuple[Factors, float]:
        """Each of the q columns hides `⊗F_k`, with `11ᵀ / 1ᵀF⁻¹1` in place of a pooled mode's F."""
        columns = 1 if self.design is None else self.design.shape[1]
        parts: list[Factor] = list(factors)
        for mode in self.pooled:
            ones = np.ones((factors[mode].size, 1))
            parts[mode] = _Constant(ones / np.linalg.norm(factors[mode].whiten(ones, 0)))
        free = math.prod(part.rank for part in parts)
        logdet = sum(free / part.rank * part.logdet for part in parts)
        parts[0] = parts[0].scaled(columns)
        return parts, columns * logdet
