"""The linear relations that the complete fibres of a mode show.

Only a fibre with no missing value can show a relation among levels, and only if the complete
fibres are centred by their own mean, since each cell's mean comes from other observations.

A full mode is then fitted in the subspace that the data span. A structure has no form on a
subspace, and if it can shrink a direction in which the data never vary, its likelihood has no
maximum. It is refused.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from kronmanifold._data.blocks import BLOCK_CELLS
from kronmanifold._linalg.modes import mode_gram, outer
from kronmanifold._structures.relations import Span
from kronmanifold._types import Array

from .dataset import Dataset
from .degeneracy import FIBRES_PER_LEVEL, arithmetic_tolerance, precision_of, storage_tolerance
from .mean import Known, Mean, Shared, cell_grams, solve_cells

# A block that is centred by one of its own observations must hold several.
_BLOCK_OBSERVATIONS = 16


def _fibre_sums(
    mean: Mean, modes: list[int], inverse_spreads: list[Array], residuals: Array, rows: slice
) -> list[list[Array]]:
    """A block's sums for each of the `modes`.

    They are the counts of pairs of observed levels, and of complete fibres; and `Σ w² r rᵀ`,
    `Σ w² x xᵀ` and `Σ w² x rᵀ` over those fibres r. Here x is the design's row, and w is the
    product of the other modes' `inverse_spreads`, which are 0 at flat levels.
    """
    design = mean.rows(rows)
    seen = ~np.isnan(residuals)
    filled = np.where(seen, residuals, 0)
    by_mode = []
    for mode in modes:
        axis = mode + 1
        is_complete = seen.compress(inverse_spreads[mode] > 0, axis).all(axis, keepdims=True)
        others = [*inverse_spreads[:mode], np.ones(1), *inverse_spreads[axis:]]
        weights = is_complete * outer(others)
        fibres = filled * weights
        pair_counts = mode_gram(seen.astype(float), axis)
        counts = (weights > 0).sum(axis=0)
        design_grams = cell_grams(design, weights**2)
        products = np.tensordot(design, fibres * weights, (0, 0))
        by_mode.append([pair_counts, counts, mode_gram(fibres, axis), design_grams, products])
    return by_mode


def surveyed(dataset: Dataset) -> tuple[Dataset, dict[int, Array]]:
    """Data with missing values, after one pass over the fibres of the modes that can lose rank.

    Returns:
        The dataset with its `offsets` and its metadata's `pair_information`; and the Gram matrices
        over the diagonal fit, for the modes that have enough complete fibres.
    """
    metadata = dataset.metadata
    mean = dataset.mean
    live = metadata.subspace
    modes = metadata.reducible_modes
    inverse_spreads = [np.zeros(size) for size in live.dims]
    for inverse, kept, variances in zip(inverse_spreads, live.kept, dataset.variances, strict=True):
        inverse[kept] = variances**-0.5
    residuals = dataset.source.mapped(partial(mean.residuals, dataset.coefficients))
    if isinstance(mean, Shared):  # It has no coefficients for each cell to shift.
        mean = Known(mean.count, np.zeros(live.dims))
    by_mode = residuals.total(partial(_fibre_sums, mean, modes, inverse_spreads)) if modes else []

    shares: list[Array | None] = [None] * len(live.dims)
    offsets = {}
    grams = {}
    for mode, sums in zip(modes, by_mode, strict=True):
        pair_counts, counts, gram, design_grams, products = sums
        shares[mode] = pair_counts * live.dims[mode] / (metadata.count * math.prod(live.dims))
        if mean.is_estimated:
            # The complete fibres' own regression spends one of them on each column of the design.
            shared = tuple(other for other in mean.pooled if other != mode)
            products = products.sum(tuple(other + 1 for other in shared), keepdims=True)
            offsets[mode] = solve_cells(design_grams.sum(shared, keepdims=True), products)
            gram = gram - mode_gram(offsets[mode], mode + 1, products)
            counts = np.maximum(counts.sum(shared) - len(products), 0)
        kept = live.kept[mode]
        if counts.sum() >= FIBRES_PER_LEVEL * len(kept):
            scale = inverse_spreads[mode][kept]
            grams[mode] = scale[:, None] * gram[np.ix_(kept, kept)] * scale
    metadata = replace(metadata, pair_information=shares)
    return replace(dataset, metadata=metadata, offsets=offsets), grams


def _span(
    mode: int, mean: Array | None, scales: Array, tolerance: float, block: Array, _: slice
) -> Span:
    """The complete fibres of a block, over `scales`, around `mean` or else around their own."""
    values = np.moveaxis(block.astype(float), mode + 1, -1)
    is_complete = ~np.isnan(values).any(axis=-1, keepdims=True)
    counts = is_complete.sum(axis=0)
    if mean is None:
        # Differences from an observed fibre are exactly zero where nothing varies.
        centre = np.take_along_axis(values, is_complete.argmax(axis=0)[None], axis=0)
        counts = np.maximum(counts - 1, 0)
    else:
        centre = np.moveaxis(mean, mode, -1)
    fibres = np.where(is_complete, values - centre, 0) / np.moveaxis(scales, mode, -1)
    fibres = fibres.reshape(-1, values.shape[-1])
    fibres = fibres[fibres.any(axis=1)]
    return Span(fibres, min(len(fibres), int(counts.sum())), tolerance).compressed()


def check_collapse(dataset: Dataset, mode: int) -> None:
    """Refuse a structure that a relation among its levels would make singular.

    A sample of the observations clears nearly all data. Only the rest cost a pass.
    """
    metadata = dataset.metadata
    structure = metadata.structures[mode]
    mean = dataset.mean
    # With missing values, a pooled mean need not obey the relation.
    is_inexact = mean.spent or mean.design is not None or (mean.pooled and dataset.has_missing)
    centre = None if is_inexact else metadata.subspace.select(dataset.coefficients)[0]
    # Scales that are equal along the mode keep its relations.
    scales = dataset.cell_spreads().max(axis=mode, keepdims=True)
    precision = precision_of(dataset.source.array.dtype)
    tolerance = arithmetic_tolerance(precision) + storage_tolerance(dataset, precision)
    span_of = partial(_span, mode, centre, scales, tolerance)

    sample = metadata.subspace.select(np.asarray(dataset.moments.sample))
    if structure.collapse(span_of(sample, slice(None))) is None:
        return
    block_cells = max(BLOCK_CELLS, _BLOCK_OBSERVATIONS * sample[0].size)
    collapse = structure.collapse(dataset.blocks.total(span_of, Span.joined, block_cells))
    if collapse is None:
        return
    labels = metadata.labels
    levels = labels.describe_levels(mode, metadata.subspace.kept[mode][collapse.levels])
    raise ValueError(
        f"The {structure.name} structure cannot be fitted to {labels.describe(mode)}, whose "
        f"{levels} {collapse.relation}: its matrix would be singular. {collapse.remedy}, or leave "
        "the mode 'full', which is fitted in the subspace that the data span."
    )
