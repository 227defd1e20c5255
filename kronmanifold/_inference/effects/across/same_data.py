"""The fitted observations, passed again: matched by their labels, and known by their record."""

from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from kronmanifold._data.alignment import order_of
from kronmanifold._data.blocks import Blocks
from kronmanifold._data.epochs import from_epochs
from kronmanifold._data.inputs import as_blocks
from kronmanifold._data.labels import Labels, is_data_array
from kronmanifold._data.moments import Moments, cell_moments
from kronmanifold._inference.effects.fingerprint import TOLERANCE, are_among
from kronmanifold._inference.effects.fitted_mean import FittedMean
from kronmanifold._inference.effects.record import Record, marks_and_bits
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.means.base import Mean
from kronmanifold._model.means.pooled import Pooled
from kronmanifold._model.means.regression import Regression
from kronmanifold._types import Array, Data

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
