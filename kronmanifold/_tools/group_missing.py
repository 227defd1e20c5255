"""Missing values in a comparison of groups.

Observations can be shuffled only if the groups are alike in their missing values. Where a test
finds that they are not, each observation also loses the cells that a random member of each other
group lacks. Its missing cells are then the union of one pattern from every group, whichever group
it is in. So the shuffles are valid under any covariance, if the missingness ignores the values.
For missingness that depends on them, `compare_groups` also tests data that it completes by draws.
"""

from dataclasses import replace

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._linalg.modes import level_sums
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.model import Model
from kronmanifold._model.preparation import from_observations, resampled
from kronmanifold._structures.base import Full
from kronmanifold._types import Array, Data
from kronmanifold._warnings import withheld

from .group_statistics import MOST_LEVELS, room_for
from .grouping import LEAST_IN_GROUP
from .permutation import Grouping, between_groups, combined_p_value, memberships

_DRAWS = 399
# Shares that are nearer than this are equal.
_ROUNDING = 1e-12
# To be fitted alone with no structure, a group needs this many fibres for each level of the mode.
_FIBRES_PER_LEVEL = 2


def _shares_missing(block: Array, _: slice) -> list[Array]:
    """For each mode, each observation's share of missing cells at each level."""
    missing = np.isnan(block)
    axes = set(range(1, block.ndim))
    return [missing.mean(axis=tuple(axes - {axis})) for axis in sorted(axes)]


def evenness_p_value(data: Dataset, grouping: Grouping, rng: np.random.Generator) -> float:
    """The p-value of like shares missing in the groups: in all, at one level, and over levels."""
    if not data.has_missing:
        return 1.0
    by_mode = data.blocks.gather(_shares_missing)
    shares = np.column_stack([by_mode[0].mean(axis=1), *by_mode])
    varies = np.ptp(shares, axis=0) > _ROUNDING
    scores = shares / np.where(varies, shares.std(axis=0), np.inf)
    statistics = []
    for labelling in grouping.labellings(_DRAWS, rng):
        counts = np.bincount(labelling)
        means = memberships(labelling[None]) @ scores / counts[:, None]
        [differences] = between_groups(means, counts[None])
        statistics.append([differences[0], differences.max(), differences.sum()])
    return combined_p_value(list(np.transpose(statistics)))


def evened_out(
    data: Dataset, grouping: Grouping, rng: np.random.Generator
) -> tuple[Dataset, Grouping]:
    """Hide cells until the groups are alike. Give the observations that keep any, and their groups.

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
    donors = np.column_stack([rng.choice(rows, source.count) for rows in grouping.rows])
    has_cells = np.empty(source.count, bool)
    for row, group in enumerate(grouping.codes):
        donors[row, group] = row
        values[row, is_missing[donors[row]].any(axis=0)] = np.nan
        has_cells[row] = not np.isnan(data.metadata.subspace.select(values[row])).all()

    kept = np.flatnonzero(has_cells)
    left = grouping.at(kept)
    if left.of_units.counts.min() < LEAST_IN_GROUP:
        raise ValueError("Hiding cells leaves a group too few observations.")
    return resampled(data, Blocks(values).subset(kept), data.mean.subset(kept)), left


def without_needless_structures(
    data: Data, model: Model, stated: Dataset, grouping: Grouping
) -> Dataset:
    """The `stated` dataset of these data, with a full factor wherever each group can bear one.

    A value that is imputed under a structure obeys it, and draws the correlations towards it.
    """
    metadata = stated.metadata
    if not (stated.has_missing and metadata.structured_modes):
        return stated

    def residual_dfs(rows: Array) -> Array:
        counts = stated.source.subset(rows).total(lambda block, _: (~np.isnan(block)).sum(axis=0))
        return np.maximum(metadata.subspace.select(counts) - 1, 0)

    by_group = [residual_dfs(rows) for rows in grouping.rows]
    freed = []
    for mode in metadata.structured_modes:
        size = metadata.subspace.ranks[mode]
        fibres = min(level_sums(dfs, mode).min() for dfs in by_group)
        if size <= MOST_LEVELS and fibres >= _FIBRES_PER_LEVEL * size:
            freed.append(mode)
    if not freed:
        return stated

    given = enumerate(model.structures(metadata.labels))
    structures = [Full() if mode in freed else structure for mode, structure in given]
    try:
        with withheld():  # The stated dataset has given the warnings.
            freer = from_observations(data, replace(model, structure=structures))
    except ValueError:
        return stated
    keeps_levels = map(np.array_equal, freer.metadata.subspace.kept, metadata.subspace.kept)
    return freer if all(keeps_levels) else stated
