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
from .rounding import precision_of

# A block is centred by its own mean, so it must hold several observations.
_BLOCK_OBSERVATIONS = 16


def _span_of(
    mode: int, mean: Array | None, scales: Array, tolerance: float, block: Array, _: slice
) -> Span:
    """The complete fibres of a block, over `scales`, around `mean` or else around their own."""
    values = np.moveaxis(block.astype(float), mode + 1, -1)
    is_complete = ~np.isnan(values).any(axis=-1, keepdims=True)
    counts = is_complete.sum(axis=0)
    if mean is None:
        # Differences from an observed fibre are exactly zero where nothing varies.
        centre = np.take_along_axis(values, is_complete.argmax(axis=0)[None], axis=0)
        counts = counts - 1
    else:
        centre = np.moveaxis(mean, mode, -1)
    fibres = np.where(is_complete, values - centre, 0) / np.moveaxis(scales, mode, -1)
    fibres = fibres.reshape(-1, values.shape[-1])
    fibres = fibres[fibres.any(axis=1)]
    count = min(len(fibres), int(np.maximum(counts, 0).sum()))
    return Span(fibres, count, tolerance).compressed()


def _tolerance(dataset: Dataset) -> float:
    """The share of a level's variance that rounding to the data's dtype could explain."""
    precision = precision_of(dataset.source.array.dtype)
    mean = dataset.metadata.subspace.select(dataset.moments.mean)
    magnitude = magnitude_of(mean, list(map(np.sqrt, dataset.variances)))
    return min(max(1e-12, precision**2 * (1e4 + 4 * magnitude)), 1e-4)


def check_relations(dataset: Dataset, mode: int) -> None:
    """Raise `ValueError` if a mode's structure would collapse on the data.

    A sample of the observations clears nearly all data. Only the rest cost a pass.
    """
    metadata, mean = dataset.metadata, dataset.mean
    structure, select = metadata.structures[mode], metadata.subspace.select
    if not structure.can_collapse:
        return
    # With gaps, each level's mean comes from other observations, and need not obey the relation.
    is_mean_exact = not (mean.spent or (mean.pooled and dataset.has_gaps)) and mean.design is None
    centre = select(dataset.coefficients)[0] if is_mean_exact else None
    spreads = list(map(np.sqrt, dataset.variances))
    spreads[mode] = np.full(structure.size, spreads[mode].max())
    span_of = partial(_span_of, mode, centre, outer(spreads), _tolerance(dataset))

    sample = select(np.asarray(dataset.moments.sample))
    if structure.collapse(span_of(sample, slice(None))) is None:
        return
    cells = max(BLOCK_CELLS, _BLOCK_OBSERVATIONS * math.prod(dataset.blocks.dims))
    collapse = structure.collapse(dataset.blocks.total(span_of, Span.joined, cells))
    if collapse is None:
        return
    labels = metadata.labels
    levels = labels.describe_levels(mode, metadata.subspace.kept[mode][collapse.levels])
    raise ValueError(
        f"The {structure.name} structure cannot be fitted to {labels.describe(mode)}, whose "
        f"{levels} {collapse.relation}: its matrix would be singular. {collapse.remedy}, or leave "
        "the mode 'full', which is fitted in the subspace that the data span."
    )
