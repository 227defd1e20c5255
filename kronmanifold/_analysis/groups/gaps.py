"""What gaps change: each group needs a fit of its own, and the gaps may differ between them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._inference.solving.solution import Solution
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.linalg.modes import mode_gram
from kronmanifold._matrices.structures.statistic import Gram
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.preparation import resampled
from kronmanifold._model.means.regression import Regression
from kronmanifold._model.scatter.by_factors import ByFactors
from kronmanifold._types import Array
from kronmanifold._warnings import warn, withheld

from .grouping import Grouping
from .permutation import between_groups, combined_p_value, labellings_of, memberships
from .pooled import fitted

_DRAWS = 399
# Shares that are nearer than this are equal.
_ROUNDING = 1e-12
# Gaps are taken for uneven at this p-value. That is safe but costs power.
UNEVEN = 0.05
# At this p-value they are warned of.
PLAINLY_UNEVEN = 0.01


def _own_fit(shared: Solution, rows: Array, name: str) -> Solution:
    """The fit of one group's residuals from the shared design."""
    data = shared.data
    residuals = partial(data.mean.subset(rows).residuals, shared.e_step.coefficients)
    source = data.source.subset(rows).mapped(residuals)
    context = f"With gaps, the correlations of the group {name!r} come from a fit of it alone."
    try:
        with withheld() as caught:
            own = resampled(data, source, Regression(len(rows), None))
            solution = fitted(own, shared.model, near=shared)
    except ValueError as error:
        raise ValueError(f"{context} {error}") from None
    for warning in caught:
        warn(f"{context} {warning}", type(warning))
    return solution


def own_matrices(
    shared: Solution, whitener: Kronecker, grouping: Grouping, modes: Sequence[int]
) -> list[Array]:
    """For each mode, the groups' whitened matrices of trace 1, of shape `(groups, d, d)`.

    They are those that the data are expected to have under each group's own fit. Gaps that are
    filled under the shared one would draw the groups together.
    """
    statistics = shared.data.metadata.statistic_types
    wanted = [Gram() if mode in modes else statistic for mode, statistic in enumerate(statistics)]
    by_group = []
    for group, name in enumerate(grouping.names):
        own = _own_fit(shared, grouping.rows(group), name)
        grams = own.e_step.scatter.read(ByFactors([whitener.factors], wanted))
        by_group.append([grams[mode] / grams[mode].trace() for mode in modes])
    return [np.array(of_mode) for of_mode in zip(*by_group, strict=True)]


def _sources(data: Dataset, grouping: Grouping) -> list[Blocks]:
    return [data.source.subset(grouping.rows(group)) for group in range(len(grouping.names))]


def _counts(block: Array, _: slice) -> Array:
    return np.count_nonzero(~np.isnan(block), axis=0)


def cell_counts(data: Dataset, grouping: Grouping) -> list[Array]:
    """For each group, how often each cell is observed."""
    return [source.total(_counts) for source in _sources(data, grouping)]


def _counts_together(mode: int, block: Array, _: slice) -> Array:
    return mode_gram((~np.isnan(block)).astype(float), mode + 1)


def seen_together(data: Dataset, grouping: Grouping, mode: int) -> Array:
    """Whether a group has any fibre with both of two levels, of shape `(groups, d, d)`."""
    count = partial(_counts_together, mode)
    return np.array([source.total(count) > 0 for source in _sources(data, grouping)])


def _shares_missing(block: Array, _: slice) -> list[Array]:
    """For each mode, each observation's share of missing cells at each level."""
    missing = np.isnan(block)
    axes = set(range(1, block.ndim))
    return [missing.mean(axis=tuple(axes - {axis})) for axis in sorted(axes)]


def even_gaps_p_value(data: Dataset, grouping: Grouping, rng: np.random.Generator) -> float:
    """The p-value of like gaps in the groups: in all, at any one level, and over the levels."""
    if not data.has_gaps:
        return 1.0
    by_mode = data.blocks.gather(_shares_missing)
    shares = np.column_stack([by_mode[0].mean(axis=1), *by_mode])
    varies = np.ptp(shares, axis=0) > _ROUNDING
    scores = shares / np.where(varies, shares.std(axis=0), np.inf)
    counts = grouping.counts
    statistics = []
    for labelling in labellings_of(grouping, _DRAWS, rng):
        means = memberships(labelling[None], len(counts)) @ scores / counts[:, None]
        [differences] = between_groups(means, counts[None])
        statistics.append([differences[0], differences.max(), differences.sum()])
    return combined_p_value(list(np.transpose(statistics)))
