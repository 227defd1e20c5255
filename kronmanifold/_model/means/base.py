"""What every model of the mean can do."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._data.moments import Moments
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.linalg.dense import eigh
from kronmanifold._types import Array

# An observation whose leverage is this near 1 alone fixes a coefficient, and has no residual.
LONE = 1e-6
# An eigenvalue of a Gram matrix below this share of the largest is taken for zero.
_SINGULAR = 1e-11


class Mean(ABC):
    """Observation i has the mean `Σ_j X_ij M_j`, with coefficients `M` of shape `(q, *dims)`.

    Attributes:
        count: The number of observations.
        design: `X`, with well-scaled columns; None for a column of ones.
        spent: The degrees of freedom that the scatter loses to the mean.
        share: The free coefficients over all of them, which scales the leverages.
        needs_covariance: Whether even complete normal data need Σ to estimate it.
        pooled: The modes along which it is constant.
    """

    spent: int
    share: float
    needs_covariance = False
    pooled: tuple[int, ...] = ()

    def __init__(self, count: int, design: Array | None = None) -> None:
        self.count = count
        self.design = design

    @property
    def is_estimated(self) -> bool:
        return self.share > 0

    @abstractmethod
    def start(self, blocks: Blocks, moments: Moments) -> tuple[Array, Array]:
        """The least-squares coefficients, and each cell's sum of squared residuals."""

    @abstractmethod
    def project(self, change: Array, covariance: Operator) -> Array:
        """The allowed change of the coefficients that is nearest in the covariance's metric."""

    def error(self, covariance: Operator) -> Operator | None:
        """What the error of one column's coefficients hides of the scatter, beyond `spent`."""
        return None

    def rows(self, rows: slice) -> Array:
        """These rows of `X`."""
        return np.ones((rows.stop - rows.start, 1)) if self.design is None else self.design[rows]

    def gram(self, weights: Array | None = None) -> Array:
        """`XᵀWX`."""
        design = self.rows(slice(0, self.count))
        return design.T @ (design if weights is None else design * weights[:, None])

    def at(self, coefficients: Array, rows: slice) -> Array:
        """The means of these observations, or one that broadcasts to them."""
        if self.design is None:
            return coefficients[0]
        flat = coefficients.reshape(len(coefficients), -1)
        return self.design[rows].dot(flat).reshape(-1, *coefficients.shape[1:])

    def residuals(self, coefficients: Array, block: Array, rows: slice) -> Array:
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN.
            return np.subtract(block, self.at(coefficients, rows), dtype=float, order="C")

    def leverages(self, inverse_gram: Array, rows: slice) -> Array:
        """`share · x_iᵀ G⁻¹ x_i` for these observations, given the inverse of `G = gram()`."""
        design = self.rows(rows)
        return self.share * np.einsum("ij,ij->i", design @ inverse_gram, design)

    def _products(self, block: Array, rows: slice) -> Array:
        return np.tensordot(self.rows(rows), block, (0, 0))

    def refit(self, blocks: Blocks, coefficients: Array) -> Array:
        """The coefficients of other complete observations, if they need no covariance."""
        if not self.spent:
            return coefficients
        return np.tensordot(pseudo_inverse(self.gram()), blocks.total(self._products), 1)

    def subset(self, rows: Array) -> Self:
        """The same model, for some of the observations."""
        twin = copy.copy(self)
        twin.count = len(rows)
        twin.design = None if self.design is None else self.design[rows]
        return twin


def cell_grams(design: Array, seen: Array) -> Array:
    """`XᵀX` of each cell's own observations, of shape `(*dims, q, q)`."""
    weights = np.asarray(seen, float)
    # A column at a time, since the outer products of all the rows would take n q² entries.
    rows = [np.tensordot(weights, design * column[:, None], (0, 0)) for column in design.T]
    return np.stack(rows, axis=-2)


def pseudo_inverse(grams: Array) -> Array:
    """That of each Gram matrix in a stack of shape `(..., q, q)`."""
    if grams.shape[-1] == 1:
        return (grams > 0) / np.where(grams > 0, grams, 1)
    if grams.ndim == 2:
        basis = whitening_basis(grams)
        return basis @ basis.T
    return np.linalg.pinv(grams, _SINGULAR, hermitian=True)


def whitening_basis(gram: Array) -> Array:
    """B with `Bᵀ G B = I`, of shape `(q, rank)`, for a positive semi-definite G."""
    values, vectors = eigh(gram)
    kept = values > _SINGULAR * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def solve_cells(grams: Array, sums: Array) -> Array:
    """Each cell's least-squares coefficients, from its Gram matrix and its `Xᵀy`."""
    return np.einsum("...jk,k...->j...", pseudo_inverse(grams), sums)
