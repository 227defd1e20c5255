"""A Kronecker product of factors."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Self

import numpy as np

from kronmanifold._matrices.factors.base import Factor, Factors, scale_first
from kronmanifold._matrices.factors.subspace import OnSubspace
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import outer
from kronmanifold._types import Array

from .operator import Operator


class Kronecker(Operator):
    """The matrix `factors[0] ⊗ … ⊗ factors[-1]`. Each factor acts along its own mode."""

    def __init__(self, factors: Factors) -> None:
        self.factors = list(factors)
        self.dims = tuple([factor.size for factor in factors])
        self.ranks = tuple([factor.rank for factor in factors])

    def _by_axis(self, arrays: Array) -> Iterator[tuple[int, Factor]]:
        """Each factor with its axis. The modes are the trailing axes of `arrays`."""
        return enumerate(self.factors, arrays.ndim - len(self.factors))

    def logdet(self) -> float:
        """`Σ_k (r / r_k) log|B_k|`, where factor k has rank `r_k` and their product has rank r."""
        rank = math.prod(self.ranks)
        return sum(rank / factor.rank * factor.logdet for factor in self.factors)

    def diagonal(self) -> Array:
        return outer([factor.variances for factor in self.factors])

    def entries(self, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
        blocks = (
            factor.entries(row[..., :, None], column[..., None, :])
            for factor, row, column in zip(self.factors, rows, columns, strict=True)
        )
        # Each factor gives a new array, so the product can be taken in place.
        return reduce(np.ndarray.__imul__, blocks)

    def dense(self) -> Array:
        return reduce(np.kron, [factor.matrix.copy() for factor in self.factors])

    def multiply(self, arrays: Array) -> Array:
        for axis, factor in self._by_axis(arrays):
            arrays = factor.multiply(arrays, axis)
        return arrays

    def whiten(self, arrays: Array) -> Array:
        for axis, factor in self._by_axis(arrays):
            arrays = factor.whiten(arrays, axis)
        return arrays

    def colour(self, noise: Array, transpose: bool = False) -> Array:
        for axis, factor in self._by_axis(noise):
            noise = factor.colour(noise, axis, transpose)
        return noise

    def to_levels(self, white: Array) -> Array:
        for axis, factor in self._by_axis(white):
            white = factor.to_levels(white, axis)
        return white

    def inverse(self) -> Self:
        return type(self)([factor.inverse() for factor in self.factors])

    def scaled(self, scale: float) -> Self:
        return type(self)(scale_first(self.factors, scale))

    def embedded(self, embeddings: Sequence[Array | None]) -> Self:
        factors = [
            factor if embedding is None else OnSubspace(embedding @ factor.root)
            for embedding, factor in zip(embeddings, self.factors, strict=True)
        ]
        return type(self)(factors)

    def averages(self, arrays: Array, modes: Sequence[int]) -> Array:
        """Each mode is averaged alone, with the weights `F⁻¹1 / 1ᵀF⁻¹1` of its factor F."""
        for mode in modes:
            factor = self.factors[mode]
            weights = factor.solve(np.ones(factor.size), 0)
            weights = along(weights / weights.sum(), mode + 1, arrays.ndim)
            arrays = (arrays * weights).sum(axis=mode + 1, keepdims=True)
        return arrays

    def of_averages(self, modes: Sequence[int]) -> "Kronecker":
        """The number `1 / 1ᵀF⁻¹1` takes the place of each of those modes' factors."""
        factors = list(self.factors)
        for mode in modes:
            white_ones = factors[mode].whiten(np.ones((factors[mode].size, 1)), 0)
            factors[mode] = OnSubspace(np.array([[1 / np.linalg.norm(white_ones)]]))
        return Kronecker(factors)
