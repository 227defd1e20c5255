"""The record that a posterior keeps of its data, by which it recognises them again.

It holds each cell's mean and spread, which cells are missing, and a *mark* for each observation:
one fixed combination of its standardised cells. The moments show a changed value. The marks show
that values have moved between observations, which changes the covariances and the design's effects,
but no cell's moments.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from kronmanifold._data.alignment import order_of
from kronmanifold._data.blocks import Blocks, Moments, cell_moments
from kronmanifold._data.epochs import from_epochs
from kronmanifold._data.inputs import as_blocks
from kronmanifold._data.labels import Labels, is_data_array
from kronmanifold._linalg.operators import Operator
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.expectation import Expectation
from kronmanifold._model.mean import estimated_mean
from kronmanifold._model.metadata import Metadata, Subspace
from kronmanifold._types import Array, Data

# Two datasets are the same if they differ by less than this share of each cell's scale.
_TOLERANCE = 1e-8
# A cell's scale includes this share of its mean, so that the tolerance is well above rounding.
_OFFSET_SHARE = 1e-5
# Where the order of the observations does not matter, so few are marked, each by so few cells.
_SAMPLED_MARKS = 4
_SAMPLED_CELLS = 1000
_REMEDY = "Pass the observations that were fitted, or fit these."


def packed(is_seen: Array) -> Array:
    """A row for each observation with a bit for each cell, from a mask of shape `(n, *dims)`."""
    return np.packbits(is_seen.reshape(len(is_seen), -1), axis=1)


def _marks(stride: int, mean: Array, weights: Array, block: Array) -> Array:
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN.
        deviations = block.reshape(len(block), -1)[:, ::stride] - mean
    deviations[np.isnan(deviations)] = 0
    return deviations @ weights


def _marks_and_bits(marker: Callable, has_missing: bool, block: Array, _: slice) -> list[Array]:
    return [marker(block), packed(~np.isnan(block))] if has_missing else [marker(block)]


@dataclass(frozen=True)
class Record:
    """The figures that recognise the fitted data, and that their standard errors need too.

    Attributes:
        count: n, the number of observations that have any cell. The rows below are theirs.
        mean: Each cell's mean.
        squares: Each cell's sum of squares around its mean.
        marks: Each observation's mark or, if their order does not matter, those of a few.
        design: The basis of the design, of shape `(n, q)`, or None for a column of ones.
        constant: The mask of the cells that do not vary around their mean.
        equation_slope: The slope of the mean's estimating equation, over that with fixed weights.
        seen: With missing values, the `packed` mask of the observed cells.
        covariance: With missing values, the covariance under which the mean was fitted.
        clusters: Each observation's cluster, numbered from 0, or None if they are independent.
    """

    count: int
    mean: Array
    squares: Array
    marks: Array
    design: Array | None
    constant: Array
    equation_slope: float
    seen: Array | None = None
    covariance: Operator | None = None
    clusters: Array | None = None

    @classmethod
    def of(cls, expectation: Expectation) -> "Record":
        """The record of a fit. It takes a pass over the data, if their order matters."""
        data = expectation.data
        record = cls(
            count=data.mean.count,
            mean=data.moments.mean,
            squares=data.moments.squares,
            marks=np.empty(0),
            design=data.mean.design,
            constant=data.constant,
            equation_slope=float(expectation.equation_slope()),
            clusters=data.clusters,
        )
        has_roles = data.mean.design is not None or data.clusters is not None
        if has_roles or data.has_missing or expectation.tails.has_weights:
            marker = record._marker(is_sampled=False)
            marks, *bits = data.source.gather(partial(_marks_and_bits, marker, data.has_missing))
            if not data.has_missing:
                return replace(record, marks=marks)
            return replace(record, marks=marks, seen=bits[0], covariance=expectation.covariance)
        sample = data.moments.sample[:_SAMPLED_MARKS]
        has_cells = ~np.isnan(sample.reshape(len(sample), -1)[:, 0])
        marks = record._marker(is_sampled=True)(sample[has_cells])
        # A sample is known by having fewer marks than there are observations.
        return replace(record, marks=marks[: record.count - 1])

    @property
    def is_sampled(self) -> bool:
        """Whether the marks are only a few, because the order of observations does not matter."""
        return len(self.marks) < self.count

    def missing(self, subspace: Subspace, rows: slice) -> Array:
        """The mask of these observations' missing cells, of shape `(n, *ranks)`."""
        assert self.seen is not None
        is_seen = np.unpackbits(self.seen[rows], axis=1, count=self.mean.size)
        return subspace.select((is_seen == 0).reshape(-1, *subspace.dims))

    def reordered(self, order: Array) -> "Record":
        """The record of the same observations in another order, given as their old positions."""
        return replace(
            self,
            marks=self.marks if self.is_sampled else self.marks[order],
            design=None if self.design is None else self.design[order],
            seen=None if self.seen is None else self.seen[order],
            clusters=None if self.clusters is None else self.clusters[order],
        )

    def _spreads(self, squares: Array) -> Array:
        return np.sqrt(np.maximum(squares, 0) / self.count)

    def _scales(self) -> Array:
        return self._spreads(self.squares) + _OFFSET_SHARE * np.abs(self.mean)

    def _marker(self, is_sampled: bool) -> Callable[[Array], Array]:
        """The function `Σ w (y − mean)` of each observation's observed cells.

        Cell k of m has the weight `cos(k) / (√m · scale)`, so no two cells weigh the same.
        """
        stride = math.ceil(self.mean.size / _SAMPLED_CELLS) if is_sampled else 1
        scales = self._scales().ravel()[::stride]
        pattern = np.cos(np.arange(len(scales))) / math.sqrt(len(scales))
        weights = pattern / np.where(scales > 0, scales, np.inf)
        return partial(_marks, stride, self.mean.ravel()[::stride], weights)

    def differing_cells(self, moments: Moments, tolerance: float = _TOLERANCE) -> Array:
        """The mask of the cells in which other data have another mean or spread."""
        with np.errstate(all="ignore"):  # The other values may be infinite.
            of_spreads = np.abs(self._spreads(moments.squares) - self._spreads(self.squares))
            distances = np.maximum(np.abs(moments.mean - self.mean), of_spreads)
            return ~(distances <= tolerance * self._scales())

    def has_observations(self, blocks: Blocks) -> bool:
        """Whether data with the record's moments have its observations, in its order if needed."""
        on_block = partial(_marks_and_bits, self._marker(self.is_sampled), self.seen is not None)
        marks, *bits = blocks.gather(on_block)
        if self.is_sampled:
            return self._is_among(marks, _TOLERANCE)
        has_same_cells = self.seen is None or np.array_equal(bits[0], self.seen)
        return has_same_cells and bool((np.abs(marks - self.marks) <= _TOLERANCE).all())

    def has_observations_in_any_order(self, values: Array, rows: Array, tolerance: float) -> bool:
        """Whether observations in memory, with their `rows` of the design, are the record's."""
        marks = self._marker(self.is_sampled)(values)
        if self.design is None:
            return self._is_among(marks, tolerance)
        products = rows.T @ np.column_stack([marks, rows])
        expected = self.design.T @ np.column_stack([self.marks, self.design])
        # The basis has columns of unit root mean square, so each term may be off by the tolerance.
        return bool((np.abs(products - expected) <= tolerance * self.count).all())

    def _is_among(self, marks: Array, tolerance: float) -> bool:
        """Whether each of the record's marks is one of these, wherever it stands."""
        ascending = np.sort(marks)
        below = np.searchsorted(ascending, self.marks - tolerance)
        up_to = np.searchsorted(ascending, self.marks + tolerance, side="right")
        return bool((up_to > below).all())


class FittedData(NamedTuple):
    """The fitted observations that have any cell, with their record and weights in one order."""

    dataset: Dataset
    record: Record
    weights: Array


def cell_counts(metadata: Metadata) -> Array:
    """Each cell's number of observed values, in an array that broadcasts to the cells."""
    return np.asarray(metadata.count if metadata.cell_counts is None else metadata.cell_counts)


def _refuse(fault: str, remedy: str = _REMEDY) -> NoReturn:
    raise ValueError(f"data is not what this posterior was fitted to: {fault}. {remedy}")


def _refuse_order() -> NoReturn:
    _refuse(
        "each cell has the same values, but not in the same observations",
        "Pass the observations in the fit's order, or with the labels that they had there.",
    )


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


def _level_orders(labels: Labels, given: Labels) -> dict[int, Array | slice]:
    """For each mode that both have labels for, where the fit's levels are among the caller's."""
    pairs = zip(labels.levels or (), given.levels or (), strict=False)
    return {
        mode: order_of(wanted, offered, f"In {labels.describe(mode)}, data", _REMEDY)
        for mode, (wanted, offered) in enumerate(pairs)
        if wanted is not None and offered is not None
    }


def _in_fitted_order(orders: dict[int, Array | slice], block: Array, _: slice) -> Array:
    for mode, order in orders.items():
        if not isinstance(order, slice):
            block = block.take(order, mode + 1)
    return block


def recognised(
    data: Data, metadata: Metadata, record: Record, weights: Array, pooled: tuple[int, ...]
) -> FittedData:
    """A caller's data, once two to four passes have shown them to be the fitted ones.

    The observations stay in the caller's order, and the levels are put in the fit's.

    Args:
        data: The caller's `data=`.
        metadata: The fit's metadata.
        record: The fit's record.
        weights: Each fitted observation's weight, with NaN for one that had no cell.
        pooled: The modes along which the mean is constant.
    """
    labels = metadata.labels
    given, given_labels = _with_modes_in_order(data, labels)
    shape = (given.count, *given.dims)
    fitted_shape = (len(weights), *labels.dims)
    if shape != fitted_shape:
        _refuse(f"its shape is {shape}, and the fit's was {fitted_shape}")
    to_fitted_order = partial(_in_fitted_order, _level_orders(labels, given_labels))
    positions = np.arange(given.count)  # Where each observation stood in the fit.
    if labels.observations is not None and given_labels.observations is not None:
        order = order_of(labels.observations, given_labels.observations, "data", _REMEDY)
        positions = np.argsort(positions[order])

    moments = cell_moments(given.mapped(to_fitted_order))
    differs = record.differing_cells(moments) | (moments.counts != cell_counts(metadata))
    if differs.any():
        first = labels.describe_cell(np.argwhere(differs)[0])
        _refuse(f"it differs in {differs.sum():,} of {differs.size:,} cells, first in {first}")

    rows = np.delete(np.arange(given.count), moments.empty)
    has_cells = ~np.isnan(weights)
    if not np.array_equal(rows, np.flatnonzero(has_cells[positions])):
        _refuse_order()
    record_rows = np.cumsum(has_cells) - 1
    record = record.reordered(record_rows[positions[rows]])
    source = (given.subset(rows) if moments.empty else given).mapped(to_fitted_order)
    if not record.has_observations(source):
        _refuse_order()

    mean = estimated_mean(len(rows), record.design, pooled, labels.dims)
    coefficients, _ = mean.start(source, moments)
    dataset = Dataset(
        metadata=metadata,
        source=source,
        rows=rows,
        moments=moments,
        mean=mean,
        coefficients=coefficients,
        constant=record.constant,
        clusters=record.clusters,
    )
    return FittedData(dataset, record, weights[positions[rows]])
