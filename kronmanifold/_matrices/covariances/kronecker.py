"""A Kronecker product of factors."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Self

import numpy as np

from kronmanifold._matrices.factors.base import Factors, scale_first
from kronmanifold._matrices.factors.subspace import OnSubspace
from kronmanifold._matrices.linalg.modes import outer
from kronmanifold._types import Array

from .operator import Operator


class Kronecker(Operator):
    def __init__(self, factors: Factors) -> None:
        self.factors = list(factors)
        self.dims = tuple([factor.size for factor in factors])
        self.ranks = tuple([factor.rank for factor in factors])

    def along_modes(self, method: str, arrays: Array, *options: bool) -> Array:
        """Apply one method of each factor along its mode."""
        for axis, factor in enumerate(self.factors, arrays.ndim - len(self.factors)):
            arrays = getattr(factor, method)(arrays, axis, *options)
        return arrays

    def logdet(self) -> float:
        return sum(math.prod(self.ranks) / factor.rank * factor.logdet for factor in self.factors)

    def diagonal(self) -> Array:
        return outer([factor.variances for factor in self.factors])

    def entries(self, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
        blocks = (
            factor.entries(row[..., :, None], column[..., None, :])
            for factor, row, column in zip(self.factors, rows, columns, strict=True)
        )
        return reduce(np.ndarray.__imul__, blocks)

    def dense(self) -> Array:
        return reduce(np.kron, [factor.matrix.copy() for factor in self.factors])

    def multiply(self, arrays: Array) -> Array:
        return self.along_modes("multiply", arrays)

    def whiten(self, arrays: Array) -> Array:
        return self.along_modes("whiten", arrays)

    def colour(self, noise: Array) -> Array:
        return self.along_modes("colour", noise)

    def inverse(self) -> Self:
        return type(self)([factor.inverse() for factor in self.factors])

    def scaled(self, scale: float) -> Self:
        return type(self)(scale_first(self.factors, scale))

    def embedded(self, embeddings: Sequence[Array | None]) -> Self:
        pairs = zip(embeddings, self.factors, strict=True)
        return type(self)([f if e is None else OnSubspace(e @ f.root) for e, f in pairs])
