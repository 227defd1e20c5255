"""Refusing a structure that an exact relation among its levels would make singular.

A full mode is fitted in the subspace that the data span. A structure has no form on a subspace,
and if it can shrink a direction in which the data never vary, its likelihood has no maximum.
"""

import math
from functools import partial

import numpy as np

from kronmanifold._data.blocks import BLOCK_CELLS
from kronmanifold._matrices.linalg.modes import outer
from kronmanifold._matrices.structures.collapse import Span
from kronmanifold._types import Array

from .dataset import Dataset
from .rank import magnitude_of
from .rounding import LEAST_TOLERANCE, MOST_TOLERANCE, RELATION_ROUNDINGS, precision_of

# A block is centred by its own mean, so it must hold several observations.
_BLOCK_OBSERVATIONS = 16


def _span_of(
    mode: int, mean: Array | None, scales: Array, tolerance: float, block: Array, _: slice
) -> Span:
    """The complete fibres of a block, over `scales`, around `mean` or else around their own.

    `block` has the shape `(count, *dims)`, and `mean` and `scales` have the shape `dims`.
    """
    values = np.moveaxis(block.astype(float), mode + 1, -1)
    is_complete = ~np.isnan(values).any(axis=-1, keepdims=True)
    counts = is_complete.sum(axis=0)
    if mean is None:
        # Differences from an observed fibre are exactly zero where nothing varies.
        first_complete = is_complete.argmax(axis=0)
        centre = np.take_along_axis(values, first_complete[None], axis=0)
        counts = counts - 1
    else:
        centre = np.moveaxis(mean, mode, -1)
    fibres = np.where(is_complete, values - centre, 0) / np.moveaxis(scales, mode, -1)
    fibres = fibres.reshape(-1, values.shape[-1])
    fibres = fibres[fibres.any(axis=1)]
    freedom = int(np.maximum(counts, 0).sum())
    count = min(len(fibres), freedom)
    return Span(fibres, count, tolerance).compressed()


def _tolerance(dataset: Dataset) -> float:
    """The share of a level's variance that rounding to the data's dtype could explain."""
    precision = precision_of(dataset.source.array.dtype)
    mean = dataset.metadata.subspace.select(dataset.moments.mean)
    scales = [np.sqrt(variances) for variances in dataset.variances]
    # The terms allow for rounding in arithmetic, and of values far from zero.
    share = precision**2 * (RELATION_ROUNDINGS**2 + 4 * magnitude_of(mean, scales))
    return min(max(LEAST_TOLERANCE, share), MOST_TOLERANCE)


def _exact_mean(dataset: Dataset) -> Array | None:
    """The mean at the kept levels, or None if each block must be centred by its own."""
    mean = dataset.mean
    if mean.spent or mean.design is not None:
        return None
    # With gaps, each level's mean comes from other observations, and need not obey the relation.
    if mean.pooled and dataset.has_gaps:
        return None
    return dataset.metadata.subspace.select(dataset.coefficients)[0]


def _cell_scales(dataset: Dataset, mode: int) -> Array:
    """Each cell's spread, but equal along `mode`, so that dividing by it keeps the relations."""
    spreads = [np.sqrt(variances) for variances in dataset.variances]
    size = dataset.metadata.structures[mode].size
    spreads[mode] = np.full(size, spreads[mode].max())
    return outer(spreads)


def check_relations(dataset: Dataset, mode: int) -> None:
    """Raise `ValueError` if a mode's structure would collapse on the data.

    A sample of the observations clears nearly all data. Only the rest cost a pass.
    """
    metadata = dataset.metadata
    structure = metadata.structures[mode]
    if not structure.can_collapse:
        return
    centre = _exact_mean(dataset)
    span_of = partial(_span_of, mode, centre, _cell_scales(dataset, mode), _tolerance(dataset))

    sample = metadata.subspace.select(np.asarray(dataset.moments.sample))
    sample_span = span_of(sample, slice(None))
    if structure.collapse(sample_span) is None:
        return
    block_cells = max(BLOCK_CELLS, _BLOCK_OBSERVATIONS * math.prod(dataset.blocks.dims))
    whole_span = dataset.blocks.total(span_of, Span.joined, block_cells)
    collapse = structure.collapse(whole_span)
    if collapse is None:
        return
    labels = metadata.labels
    levels = labels.describe_levels(mode, metadata.subspace.kept[mode][collapse.levels])
    raise ValueError(
        f"The {structure.name} structure cannot be fitted to {labels.describe(mode)}, whose "
        f"{levels} {collapse.relation}: its matrix would be singular. {collapse.remedy}, or leave "
        "the mode 'full', which is fitted in the subspace that the data span."
    )
