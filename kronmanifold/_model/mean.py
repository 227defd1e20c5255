"""Models of the mean: known, a regression in each cell, or one that several cells share.

Observation i has the mean `Σ_j X_ij M_j`, for a design X of q columns and coefficients M of shape
`(q, *dims)`. Each model gives its ordinary least squares, from which a fit starts, and says what
estimating M costs the scatter. `least_squares` refines M where values are missing.

A formula's mean is `X_i β` instead, with a row of `X_i` for each cell and β of shape `(q,)`.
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
from kronmanifold._data.formula import Formula, Variables, check_size, fitted_formula
from kronmanifold._data.labels import Labels, Mode, is_data_array
from kronmanifold._linalg.dense import eigh
from kronmanifold._linalg.densities import cell_means
from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array, Data, Dims

# An observation whose leverage is this near 1 alone fixes a coefficient, and has no residual.
LONE = 1e-6
# An eigenvalue of a Gram matrix below this share of the largest is taken for zero.
_SINGULAR = 1e-11
# A column with less than this share of its length outside the earlier ones' span depends on them.
_LEAST_PIVOT = 1e-10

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


def upper_root(rows: Array) -> Array:
    """The upper Cholesky root of `rowsᵀ rows`, by QR, so that the product is never formed."""
    upper = np.asarray(np.linalg.qr(rows, mode="r"))
    return upper * np.where(upper.diagonal() < 0, -1, 1)[:, None]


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

    def weighted_products(self, flat: Array, weights: Array, rows: slice) -> Array:
        """`XᵀW r` for a block's flattened residuals, with as many entries as the coefficients."""
        return (self.rows(rows).T * weights) @ flat

    def squares(self, coefficients: Array, block: Array, rows: slice) -> Array:
        """Each cell's sum of squared residuals in a block."""
        return np.nansum(np.square(self.residuals(coefficients, block, rows)), axis=0)

    def held(self, coefficients: Array) -> "Mean":
        """This mean at these coefficients, with nothing left to estimate."""
        return Held(self, coefficients)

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


class Held(Mean):
    """Another model of the mean, whose coefficients are given."""

    spent = 0
    share = 0.0

    def __init__(self, model: Mean, coefficients: Array) -> None:
        super().__init__(model.count, model.design)
        self._model = model
        self._coefficients = coefficients

    def start(self, blocks: Blocks, moments: Moments) -> tuple[Array, Array]:
        return self._coefficients, blocks.total(partial(self.squares, self._coefficients))

    def project(self, change: Array, covariance: Operator) -> Array:
        return np.zeros_like(change)

    def rows(self, rows: slice) -> Array:
        return self._model.rows(rows)

    def gram(self, weights: Array | None = None) -> Array:
        return np.eye(len(self._coefficients))

    def at(self, coefficients: Array, rows: slice) -> Array:
        return self._model.at(coefficients, rows)

    def leverages(self, inverse_gram: Array, rows: slice) -> Array:
        return np.zeros(rows.stop - rows.start)

    def weighted_products(self, flat: Array, weights: Array, rows: slice) -> Array:
        return self._model.weighted_products(flat, weights, rows)

    def subset(self, rows: Array) -> Self:
        return type(self)(self._model.subset(rows), self._coefficients)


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


class Shared(Mean):
    """The mean `X_i β` of a formula, whose coefficients all the cells share.

    Its `design` has the shape `(n, *dims, q)`. That is a basis of the formula's columns, which is
    orthogonal over the observed cells, and zero in a missing cell that lacks a variable.

    Attributes:
        formula: The coding.
        of_modes: The formula's variables that are the same for every observation.
        transform: The T that takes the formula's columns X to the basis, `X @ T`.
        average: The mean of the formula's columns over the observations, `(*dims, q)`.
    """

    design: Array
    spent = 0
    share = 1.0
    needs_covariance = True

    def __init__(self, formula: Formula, matrix: Array, of_modes: Variables, seen: Array) -> None:
        observed = matrix[seen]
        if len(observed) <= len(formula.names):
            raise ValueError(
                f"The formula's {len(formula.names):,} columns leave nothing of "
                f"{len(observed):,} observed cells. Use fewer terms."
            )
        self.transform = _orthogonalising(observed, formula.names)
        del observed
        is_known = ~np.isnan(matrix[..., :1])
        np.nan_to_num(matrix, copy=False)
        with np.errstate(invalid="ignore"):
            self.average = matrix.sum(axis=0) / is_known.sum(axis=0)
        super().__init__(len(matrix), _times(matrix, self.transform))
        self.formula = formula
        self.of_modes = of_modes

    def spans_averages(self, mode: int) -> bool:
        """Whether the design can add any constant to each fibre along a mode."""
        sums = self.design.sum(axis=mode + 1)
        sizes = self.design.any(axis=-1).sum(axis=mode + 1)
        explained = np.sum(sums @ pseudo_inverse(self.gram()) * sums, axis=-1)
        return bool((explained >= (1 - LONE) * sizes).all())

    def _sums(self, block: Array, rows: slice) -> list[Array]:
        """`XᵀX` and `Xᵀy` over a block's observed cells."""
        seen = ~np.isnan(block)
        observed = self.design[rows][seen]
        return [observed.T @ observed, block[seen] @ observed]

    def start(self, blocks: Blocks, moments: Moments) -> tuple[Array, Array]:
        gram, sums = blocks.total(self._sums)
        if whitening_basis(gram).shape[1] < len(gram):
            raise ValueError(
                "A part of the observations does not determine the formula's coefficients, as when "
                "a level of a factor occurs only in the rest. Merge such levels."
            )
        coefficients = np.linalg.solve(gram, sums)
        return coefficients, blocks.total(partial(self.squares, coefficients))

    def project(self, change: Array, covariance: Operator) -> Array:
        return change

    def rows(self, rows: slice) -> Array:
        """The formula's own columns at these observations, of shape `(n, *dims, q)`."""
        return _times(self.design[rows], np.linalg.inv(self.transform))

    def gram(self, weights: Array | None = None) -> Array:
        design = self.design.reshape(self.count, -1, len(self.transform))
        if weights is not None and (weights != 1).any():
            design = design * np.sqrt(weights)[:, None, None]
        flat = design.reshape(-1, len(self.transform))
        return flat.T @ flat

    def at(self, coefficients: Array, rows: slice) -> Array:
        return _times(self.design[rows], coefficients)

    def leverages(self, inverse_gram: Array, rows: slice) -> Array:
        """The mean over each observation's cells of their leverages in ordinary least squares."""
        design = self.design[rows]
        products = _times(design, inverse_gram) * design
        return products.reshape(len(design), -1).mean(axis=1) * len(inverse_gram)

    def weighted_products(self, flat: Array, weights: Array, rows: slice) -> Array:
        return (flat * weights[:, None]).ravel() @ self.design[rows].reshape(flat.size, -1)


def _times(design: Array, right: Array) -> Array:
    """`design @ right` as one product, and not as a stack of small ones."""
    return np.tensordot(design, right, 1)


def _orthogonalising(observed: Array, names: Sequence[str]) -> Array:
    """The T that makes the columns of `observed @ T` orthogonal, with mean squares of 1."""
    lengths = np.linalg.norm(observed, axis=0)
    upper = upper_root(observed / np.where(lengths > 0, lengths, 1))
    is_dependent = np.abs(upper.diagonal()) < _LEAST_PIVOT
    if is_dependent.any():
        name = names[int(is_dependent.argmax())]
        raise ValueError(
            f"The formula lacks rank: in the observed cells, its column {name!r} is zero or a "
            "combination of those before it. Drop that term, or merge levels."
        )
    return np.linalg.inv(upper) / lengths[:, None] * math.sqrt(len(observed))


def _seen(block: Array, _: slice) -> list[Array]:
    return [~np.isnan(block)]


def shared_mean(formula: str, data: Data, source: Blocks, labels: Labels, rows: Array) -> Shared:
    """The mean of a formula in the caller's `data`, whose observations `rows` are the `source`."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, such as 'arm * visit', not {formula!r}.")
    if not source.is_local:
        raise ValueError(
            "formula= holds a row for every cell in memory, so it does not take a Dask array. Call "
            ".compute() first, or use design=."
        )
    check_size(source.count, math.prod(source.dims), 1)
    [seen] = source.gather(_seen)
    return Shared(*fitted_formula(formula, data, labels, rows, seen), seen)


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
