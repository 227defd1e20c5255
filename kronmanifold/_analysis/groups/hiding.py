"""Uneven gaps, made alike by hiding cells.

Each observation also loses the cells that a random member of each other group lacks. Its gaps are
then the union of one pattern from every group, whichever group it is in. So the observations can be
shuffled whatever their covariance is, if the gaps do not depend on the values.
"""

import numpy as np

from kronmanifold._data.blocks import ArrayBlocks
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.preparation import resampled
from kronmanifold._types import Array

from .grouping import LEAST_IN_GROUP, Grouping
from .pooled import room_for


def _donors(grouping: Grouping, rng: np.random.Generator) -> Array:
    """For each observation, one of each group: itself in its own. The shape is `(n, groups)`."""
    count = len(grouping.codes)
    by_group = [rng.choice(grouping.rows(group), count) for group in range(len(grouping.names))]
    donors = np.column_stack(by_group)
    donors[np.arange(count), grouping.codes] = np.arange(count)
    return donors


def with_like_gaps(
    data: Dataset, grouping: Grouping, rng: np.random.Generator
) -> tuple[Dataset, Grouping]:
    """The observations that keep any cell, and their groups.

    Raises:
        ValueError: If too little is left to fit.
    """
    source = data.source
    values = room_for((source.count, *source.dims), source.in_memory)

    def copy(block: Array, rows: slice) -> int:
        values[rows] = block
        return len(block)

    source.total(copy)
    is_missing = np.isnan(values, out=room_for(values.shape, source.in_memory, bool))
    kept = []
    for row, donors in enumerate(_donors(grouping, rng)):
        values[row, is_missing[donors].any(axis=0)] = np.nan
        if not np.isnan(data.metadata.subspace.select(values[row])).all():
            kept.append(row)
    rows = np.array(kept, int)
    codes = grouping.codes[rows]
    if np.bincount(codes, minlength=len(grouping.names)).min() < LEAST_IN_GROUP:
        raise ValueError("Hiding cells leaves a group too few observations.")
    hidden = resampled(data, ArrayBlocks(values).subset(rows), data.mean.subset(rows))
    return hidden, grouping._replace(codes=codes)
