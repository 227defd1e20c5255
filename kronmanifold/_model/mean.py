"""Models of the mean: known, a regression in each cell, or one that pooled cells share.

Observation i has the mean `Σ_j X_ij M_j`, for a design X of q columns and coefficients M of shape
`(q, *dims)`. Each model gives its ordinary least squares, from which a fit starts, and says what
estimating M costs the scatter. `least_squares` refines M where values are missing.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold._checks import listed
from kronmanifold._data.alignment import align
from kronmanifold._data.blocks import Blocks, Moments
from kronmanifold._data.design import Coding, orthogonalised
from kronmanifold._data.labels import Labels, Mode, is_data_array
from kronmanifold._linalg.dense import eigh
from kronmanifold._linalg.densities import cell_means
from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array, Dims

# An observation whose leverage is this near 1 alone fixes a coefficient, and has no residual.
LONE = 1e-6
# An eigenvalue of a Gram matrix below this share of the largest is taken for zero.
_SINGULAR = 1e-11

Center = bool | ArrayLike
# Names of coordinates, a matrix, or any table that `covariate_table` takes apart.
Design = str | Sequence[str] | ArrayLike | Mapping[str, Any] | None
Modes = Mode | Sequence[Mode] | None


def cell_grams(design: Array, seen: Array) -> Array:
    """`XᵀX` of each cell's own observations, of shape `(*dims, q, q)`."""
    weights = np.asarray(seen, float)
    # A column at a time, since the outer products of all the rows would take n q² entries.
    rows = [np.tensordot(weights, design * column[:, None], (0, 0)) for column in design.T]
    return np.stack(rows, axis=-2)


def pseudo_inverse(grams: Array) -> Array:
    """The pseudo-inverse of each Gram matrix in a stack of shape `(..., q, q)`."""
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


class Mean(ABC):
    """A model of the mean of some observations.

    Attributes:
        count: The number of observations.
        design: `X`, with well-scaled columns; None for a column of ones.
        spent: The degrees of freedom that the scatter loses to the mean.
        share: The free coefficients over all of them, which scales the leverages.
        needs_covariance: Whether even complete normal data need Σ to estimate the mean.
        pooled: The modes along which the mean is constant.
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

    @property
    def pooled_axes(self) -> tuple[int, ...]:
        """The axes of the pooled modes in a stack of arrays."""
        return tuple(mode + 1 for mode in self.pooled)

    @abstractmethod
    def start(self, blocks: Blocks, moments: Moments) -> tuple[Array, Array]:
        """The least-squares coefficients, and each cell's sum of squared residuals."""

    @abstractmethod
    def project(self, change: Array, covariance: Operator) -> Array:
        """The allowed change of the coefficients that is nearest in the covariance's metric."""

    def error(self, covariance: Operator) -> Operator | None:
        """The scatter that the error of one column's coefficients hides, beyond `spent`."""
        return None

    def rows(self, rows: slice) -> Array:
        """These rows of `X`."""
        return np.ones((rows.stop - rows.start, 1)) if self.design is None else self.design[rows]

    def weighted_rows(self, weights: Array) -> Array:
        """`√W X`, in which weighted least squares is ordinary."""
        return self.rows(slice(0, self.count)) * np.sqrt(weights)[:, None]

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
        """This model of the mean, for some of the observations."""
        subset = copy.copy(self)
        subset.count = len(rows)
        subset.design = None if self.design is None else self.design[rows]
        return subset


class Known(Mean):
    """Every observation has the mean `values`, and nothing is estimated."""

    spent = 0
    share = 0.0

    def __init__(self, count: int, values: Array) -> None:
        super().__init__(count)
        self._values = values

    def start(self, blocks: Blocks, moments: Moments) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            offsets = moments.counts * (moments.mean - self._values) ** 2
        return self._values[None], moments.squares + offsets

    def project(self, change: Array, covariance: Operator) -> Array:
        return np.zeros_like(change)


class Regression(Mean):
    """Each cell is regressed on the design."""

    share = 1.0

    @property
    def spent(self) -> int:  # type: ignore[override]
        return 1 if self.design is None else int(np.linalg.matrix_rank(self.gram(), hermitian=True))

    def _sums(self, centre: Array, by_cell: bool, block: Array, rows: slice) -> list[Array]:
        """A block's `XᵀX`, which may be each cell's own, and its `Xᵀ(y − centre)`."""
        design = self.rows(rows)
        seen = ~np.isnan(block)
        with np.errstate(invalid="ignore"):
            sums = np.tensordot(design, np.where(seen, block - centre, 0), (0, 0))
        return [cell_grams(design, seen) if by_cell else design.T @ design, sums]

    def _regressed(self, blocks: Blocks, centre: Array, by_cell: bool) -> tuple[Array, Array]:
        """`start` under a design. Centred data keep their digits, and it spans the constant."""
        assert self.design is not None
        grams, sums = blocks.total(partial(self._sums, centre, by_cell))
        grams = grams.sum(self.pooled, keepdims=True)
        sums = sums.sum(self.pooled_axes, keepdims=True)
        constant = pseudo_inverse(self.gram()) @ self.design.sum(axis=0)
        coefficients = solve_cells(grams, sums) + np.multiply.outer(constant, centre)
        return coefficients, blocks.total(partial(self.squares, coefficients))

    def squares(self, coefficients: Array, block: Array, rows: slice) -> Array:
        """Each cell's sum of squared residuals in a block."""
        return np.nansum(np.square(self.residuals(coefficients, block, rows)), axis=0)

    def start(self, blocks: Blocks, moments: Moments) -> tuple[Array, Array]:
        if self.design is None:
            return moments.mean[None], moments.squares
        return self._regressed(blocks, moments.mean, by_cell=np.ndim(moments.counts) > 0)

    def project(self, change: Array, covariance: Operator) -> Array:
        return change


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
        return self._regressed(blocks, centre, by_cell=True)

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


class Columns(NamedTuple):
    """A design's coding, and the T that takes its matrix X to the mean's own, `X @ T`."""

    coding: Coding | None = None
    transform: Array = np.ones((1, 1))


def _pooled_modes(given: Modes, labels: Labels) -> list[int]:
    if given is None or np.size(given) == 0:
        return []
    return sorted({labels.index(mode) for mode in listed(given, "pool_mean")})


def estimated_mean(count: int, design: Array | None, pooled: Sequence[int], dims: Dims) -> Mean:
    """A regression for each cell, or for each set of the cells that differ along pooled modes."""
    if math.prod(dims[mode] for mode in pooled) > 1:
        return Pooled(count, design, pooled, dims)
    return Regression(count, design)


def stated_mean(
    center: Center, design: Design, pool_mean: Modes, labels: Labels, count: int, rows: Array
) -> tuple[Mean, Columns]:
    """The model of the mean, for the `rows` of the `count` observations that have any cell."""
    pooled = _pooled_modes(pool_mean, labels)
    is_estimated = isinstance(center, bool | np.bool_) and center
    if not is_estimated:
        if pooled or design is not None:
            option = "pool_mean" if pooled else "design"
            raise ValueError(f"{option}= estimates the mean, so it does not go with center=.")
        return Known(len(rows), _known_mean(center, labels)), Columns()

    basis = None
    columns = Columns()
    if design is not None:
        coding, matrix = Coding.of(design, labels, count, rows)
        basis, transform = orthogonalised(matrix, coding.names)
        columns = Columns(coding, transform)
    return estimated_mean(len(rows), basis, pooled, labels.dims), columns


def _known_mean(center: Any, labels: Labels) -> Array:
    if is_data_array(center) and center.ndim and labels.names:
        everywhere = labels.arrays(np.zeros(labels.dims))
        absent = [dim for dim in everywhere.dims if dim not in center.dims]
        spread = center.expand_dims(
            {dim: everywhere.coords.get(dim, everywhere.sizes[dim]) for dim in absent}
        )
        aligned = align(labels, spread, "center")
        center = aligned.values[0] if aligned.single else aligned.values
    return cell_means(center, labels.dims, "center")
