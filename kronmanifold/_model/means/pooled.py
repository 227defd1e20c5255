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

from .base import pseudo_inverse, solve_cells
from .regression import Regression


class _Constant(OnSubspace):
    """A matrix whose entries are all equal, which is never formed."""

    def entries(self, rows: Array, columns: Array) -> Array:
        return self.root[rows, 0] * self.root[columns, 0]

    def multiply(self, array: Array, axis: int) -> Array:
        return self.colour(self.colour(array, axis, True), axis)


class Pooled(Regression):
    spent, needs_covariance = 0, True

    def __init__(self, count: int, design: Array | None, modes: Sequence[int], dims: Dims) -> None:
        super().__init__(count, design)
        self.pooled, self.share = tuple(modes), 1 / math.prod(dims[mode] for mode in modes)

    def start(self, blocks: Blocks, moments: Moments) -> tuple[Array, Array]:
        counts, axes = np.broadcast_to(moments.counts, blocks.dims), self.pooled
        centre = (counts * moments.mean).sum(axes, keepdims=True)
        centre = np.broadcast_to(
            centre / np.maximum(counts.sum(axes, keepdims=True), 1), blocks.dims
        )
        if self.design is None:
            return centre[None].copy(), moments.squares + counts * (moments.mean - centre) ** 2
        grams, sums = blocks.total(partial(self._sums, centre, True))
        sums = sums.sum(tuple(axis + 1 for axis in axes), keepdims=True)
        constant = pseudo_inverse(self.gram()) @ self.design.sum(axis=0)
        coefficients = solve_cells(grams.sum(axes, keepdims=True), sums) + np.multiply.outer(
            constant, centre
        )
        return coefficients, blocks.total(partial(self.squares, coefficients))

    def project(self, change: Array, factors: Factors) -> Array:
        shape = change.shape
        for mode in self.pooled:
            weights = factors[mode].solve(np.ones(factors[mode].size), 0)
            weights = along(weights / weights.sum(), mode + 1, change.ndim)
            change = (change * weights).sum(axis=mode + 1, keepdims=True)
        return np.broadcast_to(change, shape).copy()

    def error(self, factors: Factors) -> tuple[Factors, float]:
        columns, parts = 1 if self.design is None else self.design.shape[1], list[Factor](factors)
        for mode in self.pooled:
            ones = np.ones((factors[mode].size, 1))
            parts[mode] = _Constant(ones / np.linalg.norm(factors[mode].whiten(ones, 0)))
        free = math.prod(part.rank for part in parts)
        logdet = sum(free / part.rank * part.logdet for part in parts)
        return [parts[0].scaled(columns), *parts[1:]], columns * logdet
