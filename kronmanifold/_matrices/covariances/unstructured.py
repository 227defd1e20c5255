"""A covariance with no structure, for arrays of few cells."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Self

import numpy as np

from kronmanifold._matrices.factors.base import Factor
from kronmanifold._matrices.factors.subspace import OnSubspace
from kronmanifold._types import Array, Dims

from .operator import Operator


class Unstructured(Operator):
    """One factor, whose levels are the cells of a flattened array."""

    def __init__(self, factor: Factor, dims: Dims, ranks: Dims | None = None) -> None:
        self.factor = factor
        self.dims = dims
        self.ranks = ranks or dims

    def logdet(self) -> float:
        return self.factor.logdet

    def diagonal(self) -> Array:
        return self.factor.variances.reshape(self.dims).copy()

    def entries(self, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
        row_cells = np.ravel_multi_index(tuple(rows), self.dims)
        column_cells = np.ravel_multi_index(tuple(columns), self.dims)
        return self.factor.entries(row_cells[..., :, None], column_cells[..., None, :])

    def dense(self) -> Array:
        return self.factor.matrix.copy()

    def multiply(self, arrays: Array) -> Array:
        rows = arrays.reshape(-1, self.order)
        return self.factor.multiply(rows, 1).reshape(arrays.shape)

    def whiten(self, arrays: Array) -> Array:
        rows = arrays.reshape(-1, self.order)
        return self.factor.whiten(rows, 1).reshape(-1, *self.ranks)

    def colour(self, noise: Array, transpose: bool = False) -> Array:
        if transpose:
            rows = noise.reshape(-1, self.order)
            return self.factor.colour(rows, 1, transpose=True).reshape(-1, *self.ranks)
        rows = noise.reshape(-1, math.prod(self.ranks))
        return self.factor.colour(rows, 1).reshape(-1, *self.dims)

    def inverse(self) -> Self:
        return type(self)(self.factor.inverse(), self.dims, self.ranks)

    def scaled(self, scale: float) -> Self:
        return type(self)(self.factor.scaled(scale), self.dims, self.ranks)

    def embedded(self, embeddings: Sequence[Array | None]) -> Self:
        matrices = [
            np.eye(size) if embedding is None else embedding
            for size, embedding in zip(self.dims, embeddings, strict=True)
        ]
        root = reduce(np.kron, matrices) @ self.factor.root
        dims = tuple(len(matrix) for matrix in matrices)
        return type(self)(OnSubspace(root), dims, self.ranks)
