"""Errors with gaps: the sandwich of `effects/sandwich.py`, for a few combinations of cells.

That file inverts A. Here one combination L needs only `u = A⁻¹ (c ⊗ L)`, since observation i's part
in it is

    ψ_i = uᵀ (x_i ⊗ P z_i) / (1 − h_i).

The leverage `h_i` needs the covariance of all q of the combination's coefficients, so there is a
solve for each column of the design. For a single cell, every rule below is that file's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.sparse import csr_array

from kronmanifold._data.alignment import order_of
from kronmanifold._data.blocks import Blocks, Moments, cell_moments, take_levels
from kronmanifold._data.epochs import from_epochs
from kronmanifold._data.inputs import as_blocks
from kronmanifold._data.labels import Labels, is_data_array
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.modes import mode_products, row_squares
from kronmanifold._linalg.operators import Operator
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.mean import LONE, Mean, Pooled, Regression
from kronmanifold._model.metadata import Metadata, Subspace
from kronmanifold._model.missing import gaps_by_block
from kronmanifold._types import Array, Data

from .combinations import (
    JointErrors,
    batches,
    by_cell,
    of_cells,
    reciprocals,
    row_shares,
    white_weights,
)
from .fitted_data import TOLERANCE, Record, are_among, marks_and_bits
from .fitted_mean import MOST_UNDETERMINED_SHARE, FittedMean, MeanErrors
from .sandwich import (
    EFFORT,
    MeanFit,
    NormalEquations,
    Satterthwaite,
    cell_errors,
    cell_leverages,
    contrast_df,
    own_least_squares,
    seen_cells,
    variance_form,
    weighted_residuals,
    weighting_cost,
    welch_share,
)
from .standard_errors import packed_seen


class OwnParts(NamedTuple):
    """Arrays of shape `(n, g)`, which are zero at a gap. The contrast in a cell is `Σ b_i y_i`.

    Attributes:
        seen: Whether the observation has the cell.
        leverages: Its h among the cell's own observations.
        assumed: b times the cell's residual standard deviation.
    """

    seen: Array
    leverages: Array
    assumed: Array

    @property
    def is_lone(self) -> Array:
        return 1 - self.leverages <= LONE


class OwnRegressions(NamedTuple):
    """One contrast in the regression of each cell.

    Attributes:
        fit: The regressions.
        solved: Each cell's `G⁻¹c`, of shape `(g, q)`.
        deviations: Each cell's residual standard deviation, of shape `(g,)`.
        has_residuals: Whether a cell has more observations than its coefficients need.
        has_lone: Whether a cell has a lone observation, whose variance is assumed.
    """

    fit: MeanFit
    solved: Array
    deviations: Array
    has_residuals: Array
    has_lone: Array

    @classmethod
    def of(cls, data: Dataset, fit: MeanFit, contrast: Array, slope: float) -> "OwnRegressions":
        """`slope` is that of the estimating equation, which divides every part."""
        errors = cell_errors(data, fit, covariance=None)
        has_lone = np.broadcast_to(errors.assumed.any(axis=(-2, -1)), errors.has_residuals.shape)
        return cls(
            fit=fit,
            solved=(fit.own_inverses @ contrast).reshape(-1, len(contrast)) / slope,
            deviations=np.sqrt(np.maximum(errors.residual_variances, 0)).ravel(),
            has_residuals=errors.has_residuals.ravel(),
            has_lone=has_lone.ravel(),
        )

    def parts(self, block: Array, rows: slice) -> OwnParts:
        count = len(block)
        design = self.fit.design(rows)
        seen = seen_cells(self.fit.mean, block).reshape(count, -1)
        leverages = cell_leverages(self.fit.own_inverses, design).reshape(count, -1) * seen
        influences = design @ self.solved.T * seen
        return OwnParts(seen, leverages, influences * self.deviations)


_REMEDY = "Pass the observations that were fitted, or fit these."

Orders = list[Array | slice]


class SameData(NamedTuple):
    """The observations that have any cell, in the caller's order and the fit's order of levels.

    Attributes:
        dataset: The observations, with their own least squares.
        record: The fit's, in the same order.
        weights: Each one's weight in the fit.
    """

    dataset: Dataset
    record: Record
    weights: Array


def _refuse(fault: str, remedy: str = _REMEDY) -> NoReturn:
    raise ValueError(f"data is not what this posterior was fitted to: {fault}. {remedy}")


def _with_modes_in_order(data: Data, labels: Labels) -> tuple[Blocks, Labels]:
    """The caller's observations as blocks, which are not read yet, and their own labels."""
    data = from_epochs(data)
    if labels.names is None:
        return as_blocks(data, None)
    if not is_data_array(data):
        if len(labels.dims) > 1 or np.ndim(data) != 2:
            return as_blocks(data, None)
        # Only a named dimension of observations lets an array have a single mode.
        data = Labels(np.shape(data)[1:], labels.names, (None,), labels.sample).arrays(data)
    dim_named = {str(dim): dim for dim in data.dims}
    others = [dim for name, dim in dim_named.items() if name not in labels.names]
    if len(others) != 1 or data.ndim != len(labels.names) + 1:
        expected = (labels.sample, *labels.names)
        _refuse(f"its dimensions are {data.dims}, and the fit's were {expected}")
    modes = [dim_named[name] for name in labels.names]
    return as_blocks(data.transpose(*others, *modes), others[0])


def _level_orders(labels: Labels, given: Labels) -> Orders:
    """For each mode, where the fit's levels are among the caller's."""
    orders: Orders = [slice(None)] * len(labels.dims)
    if labels.levels is None or given.levels is None:
        return orders
    for mode, (wanted, offered) in enumerate(zip(labels.levels, given.levels, strict=True)):
        if wanted is not None and offered is not None:
            orders[mode] = order_of(wanted, offered, f"In {labels.describe(mode)}, data", _REMEDY)
    return orders


def _in_fitted_order(orders: Orders, block: Array, _: slice) -> Array:
    for axis, order in enumerate(orders, 1):
        if not isinstance(order, slice):
            block = block.take(order, axis)
    return block


def _fitted_positions(labels: Labels, given: Labels, count: int) -> Array:
    """Where each of the caller's observations stood in the fit."""
    if labels.observations is None or given.observations is None:
        return np.arange(count)
    order = order_of(labels.observations, given.observations, "data", _REMEDY)
    return np.argsort(np.arange(count)[order])


def _check_cells(moments: Moments, record: Record, metadata: Metadata) -> None:
    counts = metadata.count if metadata.cell_counts is None else metadata.cell_counts
    with np.errstate(all="ignore"):  # The caller's values may be infinite.
        differs = record.moments.differences(moments) | (moments.counts != counts)
    if differs.any():
        first = metadata.labels.describe_cell(np.argwhere(differs)[0])
        _refuse(f"it differs in {differs.sum():,} of {differs.size:,} cells, first in {first}")


def _has_same_observations(blocks: Blocks, record: Record) -> bool:
    on_block = partial(marks_and_bits, record.marker(), record.gaps is not None)
    marks, *seen = blocks.gather(on_block)
    if record.is_sampled:
        return are_among(record.marks, marks)
    has_same_gaps = record.gaps is None or np.array_equal(seen[0], record.gaps.seen)
    return has_same_gaps and bool((np.abs(marks - record.marks) <= TOLERANCE).all())


def _refuse_order() -> NoReturn:
    _refuse(
        "each cell has the same values, but not in the same observations",
        "Pass the observations in the fit's order, or with the labels that they had there.",
    )


def same_data(data: Data, metadata: Metadata, mean: FittedMean, weights: Array) -> SameData:
    """Check that a caller's data are the fitted ones. It takes two to four passes over them.

    Args:
        data: What the caller passed.
        metadata: The fit's.
        mean: Its mean, which has a record.
        weights: Each fitted observation's, with NaN for one that had no cell.
    """
    assert mean.record is not None
    labels = metadata.labels
    given, given_labels = _with_modes_in_order(data, labels)
    shape = (given.count, *given.dims)
    fitted_shape = (len(weights), *labels.dims)
    if shape != fitted_shape:
        _refuse(f"its shape is {shape}, and the fit's was {fitted_shape}")
    to_fitted_order = partial(_in_fitted_order, _level_orders(labels, given_labels))
    positions = _fitted_positions(labels, given_labels, given.count)

    moments = cell_moments(given.mapped(to_fitted_order))
    _check_cells(moments, mean.record, metadata)
    rows = np.delete(np.arange(given.count), moments.empty)
    has_cells = ~np.isnan(weights)
    if not np.array_equal(rows, np.flatnonzero(has_cells[positions])):
        _refuse_order()
    # The record has no row for an observation with no cell.
    record_rows = np.cumsum(has_cells) - 1
    record = mean.record.reordered(record_rows[positions[rows]])
    source = (given.subset(rows) if moments.empty else given).mapped(to_fitted_order)
    if not _has_same_observations(source, record):
        _refuse_order()

    model: Mean = Regression(len(rows), record.design)
    if mean.pooled:
        model = Pooled(len(rows), record.design, mean.pooled, labels.dims)
    coefficients, _ = model.start(source, moments)
    dataset = Dataset(
        metadata=metadata,
        source=source,
        rows=rows,
        moments=moments,
        mean=model,
        coefficients=coefficients,
        constant=record.constant,
    )
    return SameData(dataset, record, weights[positions[rows]])


_REDUCTION = 1e-9
# Solutions with this many entries in all are kept for the next contrast.
KEPT_ENTRIES = 2**23


class Solves:
    """The solutions found so far, for one fit and its data."""

    def __init__(self) -> None:
        self._known: dict[bytes, Array] = {}
        self._entries = 0

    def of(self, equations: NormalEquations, combinations: Array, right: Array) -> Array:
        """The solutions for the right sides of these combinations, of shape `(r, q, q, *free)`."""
        key = combinations.tobytes()
        if key in self._known:
            return self._known[key]
        stacked = right.reshape(-1, *right.shape[2:])
        solutions = equations.solve(stacked, _REDUCTION).reshape(right.shape)
        if self._entries + solutions.size <= KEPT_ENTRIES:
            self._known[key] = solutions
            self._entries += solutions.size
        return solutions


_LONE_NOTE = (
    ", with the cells' residual variances and the model's correlations for an observation of "
    "leverage 1"
)


class _Cells(NamedTuple):
    """What a pass needs to know of the cells, whatever the combinations are.

    Attributes:
        fit: The mean, by generalised least squares.
        covariance: The one under which it was fitted, on the kept levels.
        subspace: The kept levels.
        of_cells: The same covariance, of the g cells.
        deviations: The roots of its diagonal, of shape `(g,)`.
        complete_inverse: `(XᵀWX)⁻¹`.
        own: Each cell's own regression, under the fit's weights.
    """

    fit: MeanFit
    covariance: Operator
    subspace: Subspace
    of_cells: Operator
    deviations: Array
    complete_inverse: Array
    own: OwnRegressions

    def filled_residuals(self, block: Array, rows: slice) -> Array:
        """The `z_i` of a block, of shape `(n, p)`."""
        residuals = self.fit.mean.residuals(self.fit.coefficients, block, rows)
        residuals = self.subspace.select(residuals)
        residuals *= along(np.sqrt(self.fit.weights[rows]), 0, block.ndim)
        for run, gaps in gaps_by_block(residuals, self.covariance, EFFORT):
            gaps.fill(residuals[run])
        return residuals.reshape(len(block), -1)


class _Solved(NamedTuple):
    """r combinations, and their solves with A.

    Attributes:
        weights: L, of shape `(r, g)`.
        shares: Each cell's share of a combination, by its weight times its standard deviation.
        pulls: `P u` over the slope of the estimating equation, of shape `(r, q, p)`.
        inverse_grams: Of shape `(r, q, q)`, each one's block of `A⁻¹` over its variance.
    """

    weights: csr_array
    shares: csr_array
    pulls: Array
    inverse_grams: Array


def _inflations(cells: _Cells, solved: _Solved, design: Array, own: OwnParts) -> Array:
    """`1 / (1 − h)`, of shape `(n, r)`.

    For the share of a combination that an observation has, h is the part of its variance that the
    fit absorbs, but no more than among the cells' own observations. For the rest, h is the
    leverage in the whole design.
    """
    seen_shares = own.seen.astype(float) @ solved.shares.T
    absorbed = seen_shares * cell_leverages(solved.inverse_grams, design)
    of_seen = np.minimum(absorbed, own.leverages @ solved.shares.T)
    of_unseen = (1 - seen_shares) * cell_leverages(cells.complete_inverse, design)[:, None]
    spare = 1 - of_seen - of_unseen
    return (spare > LONE) / np.maximum(spare, LONE)


def _assumed(cells: _Cells, weights: csr_array, own: OwnParts, is_lone: Array) -> Array:
    """The covariance that lone observations add, from the model's correlations among their cells.

    The mask `is_lone`, of shape `(n, r)`, marks an observation that is lone in any cell of a
    combination. Its residuals then miss part of its error, so all of that is assumed.
    """
    total = np.zeros((weights.shape[0], weights.shape[0]))
    for row in np.flatnonzero(is_lone.any(axis=1)):
        touched = np.flatnonzero(is_lone[row])
        scales = own.assumed[row] * reciprocals(cells.deviations)
        white = white_weights(by_cell(weights[touched], scales), cells.of_cells)
        total[np.ix_(touched, touched)] += white @ white.T
    return total


def _parts(
    cells: _Cells, solved: _Solved, own: OwnParts, block: Array, rows: slice
) -> tuple[Array, Array]:
    """A block's `ψ_i`, of shape `(n, r)`, and the mask of the lone ones, which are set to zero."""
    design = cells.fit.design(rows)
    by_column = np.tensordot(cells.filled_residuals(block, rows), solved.pulls, (1, 2))
    parts = np.einsum("irq,iq->ir", by_column, design) * _inflations(cells, solved, design, own)
    is_lone = own.is_lone.astype(float) @ abs(solved.weights).T > 0
    parts[is_lone] = 0
    return parts, is_lone


def _block_sums(cells: _Cells, solved: _Solved, block: Array, rows: slice) -> list[Array]:
    """One block's `Σ ψ_i ψ_iᵀ`, and the part of its lone observations, each of shape `(r, r)`."""
    own = cells.own.parts(block, rows)
    parts, is_lone = _parts(cells, solved, own, block, rows)
    return [parts.T @ parts, _assumed(cells, solved.weights, own, is_lone)]


def _white_squares(
    cells: _Cells, solved: _Solved, whitener: Array, block: Array, rows: slice
) -> list[Array]:
    """The squared length of each of a block's `ψ_i`, once whitened."""
    parts, _ = _parts(cells, solved, cells.own.parts(block, rows), block, rows)
    return [row_squares(parts @ whitener.T)]


class WithGaps(JointErrors):
    """`Σ ψ_i ψ_iᵀ`, by conjugate gradients on A and then one pass over the data."""

    def __init__(
        self, same: SameData, fit: MeanFit, grams: Array, contrast: Array, solves: Solves
    ) -> None:
        """`grams` are the `own_grams`, whose inverses the `fit` holds."""
        data = same.dataset
        gaps = same.record.gaps
        assert gaps is not None
        subspace = data.metadata.subspace
        design = fit.design(slice(0, data.mean.count))
        cost = weighting_cost(data)
        self.phrase = f"a {'weighted ' if fit.is_weighted else ''}sandwich across cells"
        self._solves = solves
        self._source = data.source
        self._contrast = contrast
        self._slope = same.record.equation_slope
        self._inflation = cost.inflation

        cell_covariance = of_cells(gaps.covariance, data)
        self.cell_variances = cell_covariance.diagonal().ravel()
        self._cells = _Cells(
            fit=fit,
            covariance=gaps.covariance,
            subspace=subspace,
            of_cells=cell_covariance,
            deviations=np.sqrt(self.cell_variances),
            complete_inverse=np.linalg.inv(design.T @ design),
            own=OwnRegressions.of(data, own_least_squares(data, fit), contrast, self._slope),
        )

        # Each kept cell's projection `G⁺G` on what its observations determine, as (q, q, *free).
        determined = np.moveaxis(fit.own_inverses @ grams, (-2, -1), (0, 1))
        self._determined = take_levels(determined, subspace.kept)
        self._equations = NormalEquations(
            design, partial(gaps.missing, subspace), gaps.covariance, data.mean.pooled
        )
        [seen] = data.source.gather(partial(packed_seen, data.mean))
        self._satterthwaite = Satterthwaite(design, cell_covariance.dims, seen, cost.df_share)

    def _on_kept_levels(self, weights: csr_array) -> Array:
        """The same combinations, as weights on the cells that were fitted: `(r, *free)`."""
        arrays = weights.toarray().reshape(-1, *self._cells.of_cells.dims)
        embeddings = self._cells.subspace.embeddings
        return mode_products(arrays, [None if one is None else one.T for one in embeddings])

    def _is_determined(self, on_kept: Array) -> Array:
        """A redundant level can rest on a kept cell whose own observations leave c open."""
        contrast = self._contrast
        left_open = along(contrast, 0, on_kept.ndim) - np.tensordot(contrast, self._determined, 1)
        open_shares = np.square(left_open).sum(axis=0) / (contrast @ contrast or 1)
        variances = self.cell_variances.reshape(self._cells.of_cells.dims)
        sizes = np.square(on_kept) * self._cells.subspace.select(variances)
        cell_axes = tuple(range(1, sizes.ndim))
        open_sizes = (sizes * open_shares).sum(axis=cell_axes)
        return open_sizes <= MOST_UNDETERMINED_SHARE * sizes.sum(axis=cell_axes)

    def _solved(self, weights: csr_array, on_kept: Array) -> _Solved:
        count = len(on_kept)
        columns = len(self._contrast)
        # Right side j of a combination is `e_j ⊗ L`, less what the observations leave open.
        right = on_kept[:, None, None] * self._determined
        solutions = self._solves.of(self._equations, on_kept, right)

        by_column = (count, columns, -1)
        blocks = right.reshape(by_column) @ solutions.reshape(by_column).swapaxes(1, 2)
        variances = row_squares(white_weights(weights, self._cells.of_cells))
        unknowns = np.tensordot(self._contrast, solutions, (0, 1))
        return _Solved(
            weights=weights,
            shares=row_shares(by_cell(weights, self._cells.deviations)),
            pulls=self._equations.pulls(unknowns) / self._slope,
            inverse_grams=blocks * reciprocals(variances)[:, None, None],
        )

    def method(self, weights: csr_array) -> str:
        has_lone = self._cells.own.has_lone[weights.indices].any()
        return self.phrase + _LONE_NOTE if has_lone else self.phrase

    def covariance(self, weights: csr_array) -> Array:
        cells = self._cells
        on_kept = self._on_kept_levels(weights)
        solved = self._solved(weights, on_kept)
        measured, assumed = self._source.total(partial(_block_sums, cells, solved))

        lacks_residuals = abs(weights) @ ~cells.own.has_residuals > 0
        has_error = self._is_determined(on_kept) & ~lacks_residuals
        return (measured + assumed) * self._inflation * np.outer(has_error, has_error)

    def _variance_shares(self, weights: csr_array) -> csr_array:
        shares = row_shares(by_cell(weights, self._cells.deviations))
        return row_shares(shares.power(2))

    def df(self, weights: csr_array) -> Array:
        of_batch = partial(self._satterthwaite.of_combinations, self._contrast)
        return np.concatenate(list(map(of_batch, batches(self._variance_shares(weights)))))

    def joint_df(self, weights: csr_array, rank: int) -> float:
        return self._satterthwaite.of_all(self._contrast, self._variance_shares(weights), rank)

    def observed_df_share(self, weights: csr_array, whitener: Array) -> float:
        solved = self._solved(weights, self._on_kept_levels(weights))
        [observed] = self._source.gather(partial(_white_squares, self._cells, solved, whitener))
        shares = self._variance_shares(weights)
        expected = self._satterthwaite.expected_parts(self._contrast, shares)
        return welch_share(observed, expected, self._cells.fit.influences(self._contrast))


class ByModel(JointErrors):
    """Each cell keeps its own standard error, and the cells have the model's correlations."""

    def __init__(
        self, data: Dataset, errors: MeanErrors, modelled: Operator, contrast: Array
    ) -> None:
        self.phrase = errors.method
        self._df = float(np.asarray(errors.df))
        self._of_cells = of_cells(modelled, data)
        self.cell_variances = self._of_cells.diagonal().ravel()
        by_level = np.broadcast_to(
            errors.covariance @ contrast @ contrast, data.metadata.labels.dims
        )
        variances = by_level.max(axis=data.mean.pooled).ravel()
        self._scales = np.sqrt(np.maximum(variances, 0) * reciprocals(self.cell_variances))

    def covariance(self, weights: csr_array) -> Array:
        white = white_weights(by_cell(weights, self._scales), self._of_cells)
        return white @ white.T

    def df(self, weights: csr_array) -> Array:
        return np.full(weights.shape[0], self._df)


def _products(parts: Array) -> Array:
    return parts.T @ parts


def _squares(parts: Array) -> Array:
    return np.square(parts).sum(axis=0)


def _complete_white_squares(whitener: Array, parts: Array) -> list[Array]:
    return [row_squares(parts @ whitener.T)]


class Complete(JointErrors):
    """`Σ d_i (L r_i)(L r_i)ᵀ`, with the `d_i` of `variance_form`, which all cells share."""

    def __init__(
        self, same: SameData, fit: MeanFit, errors: MeanErrors, modelled: Operator, contrast: Array
    ) -> None:
        data = same.dataset
        self.phrase = errors.method
        self.cell_variances = of_cells(modelled, data).diagonal().ravel()
        self._source = data.source

        design = fit.design(slice(0, data.mean.count))
        everywhere = np.ones((1, len(design)), bool)
        cost = weighting_cost(data)
        [df] = contrast_df(design, everywhere, contrast)
        self._df = max(df * cost.df_share, 1)
        form = variance_form(design, everywhere, contrast)
        [multipliers] = form.weights
        [self._expected_parts] = form.expected
        self._influences = fit.influences(contrast)
        roots = np.sqrt(multipliers * cost.inflation) / same.record.equation_slope
        centre = modelled.embedded(data.metadata.subspace.embeddings)
        self._block_sum = partial(_block_sum, fit, centre, roots)

    def covariance(self, weights: csr_array) -> Array:
        return self._source.total(partial(self._block_sum, weights, _products))

    def variances(self, weights: csr_array) -> Array:
        return self._source.total(partial(self._block_sum, weights, _squares))

    def df(self, weights: csr_array) -> Array:
        return np.full(weights.shape[0], self._df)

    def observed_df_share(self, weights: csr_array, whitener: Array) -> float:
        on_block = partial(self._block_sum, weights, partial(_complete_white_squares, whitener))
        [observed] = self._source.gather(on_block)
        return welch_share(observed, self._expected_parts, self._influences)


def _block_sum(
    fit: MeanFit,
    centre: Operator,
    roots: Array,
    weights: csr_array,
    summed: Callable[[Array], Any],
    block: Array,
    rows: slice,
) -> Any:
    """What `summed` makes of a block's parts `√d_i L r_i`, which have the shape `(n, r)`."""
    residuals = weighted_residuals(fit, centre, block, rows).reshape(len(block), -1)
    return summed(residuals @ weights.T * roots[rows, None])
