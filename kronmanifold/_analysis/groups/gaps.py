"""What gaps change: each group needs a fit of its own, and uneven gaps need a warning."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kronmanifold._inference.solving.solution import Solution
from kronmanifold._matrices.linalg.modes import mode_gram
from kronmanifold._matrices.structures.statistic import Gram
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.preparation import resampled
from kronmanifold._model.means.regression import Regression
from kronmanifold._model.scatter.by_factors import ByFactors
from kronmanifold._types import Array
from kronmanifold._warnings import RankWarning, withheld

from .grouping import Grouping
from .permutation import between_groups, labellings_of, memberships, p_value
from .pooled import FILLING, fitted

_DRAWS = 199
_UNEVEN_LEVEL = 0.01


def _own_fit(shared: Solution, rows: Array) -> Solution:
    """The fit of one group's residuals from the shared design."""
    data = shared.data
    residuals = partial(data.mean.subset(rows).residuals, shared.e_step.coefficients)
    source = data.source.subset(rows).mapped(residuals)
    with withheld(RankWarning):
        own = resampled(replace(data, unjudged=()), source, Regression(len(rows), None))
        return fitted(own, FILLING, near=shared)


def own_matrices(shared: Solution, grouping: Grouping, modes: Sequence[int]) -> list[Array]:
    """For each mode, the groups' whitened matrices of trace 1, of shape `(groups, d, d)`.

    They are those that the data are expected to have under each group's own fit. Gaps that are
    filled under the shared one would draw the groups together.
    """
    factors = shared.filling_covariance.factors
    statistics = shared.data.metadata.statistic_types
    wanted = [Gram() if mode in modes else statistic for mode, statistic in enumerate(statistics)]
    by_group = []
    for group, name in enumerate(grouping.names):
        try:
            own = _own_fit(shared, grouping.rows(group))
        except ValueError as error:
            raise ValueError(
                f"With gaps, the group {name!r} must be fitted alone. {error}"
            ) from None
        grams = own.e_step.scatter.read(ByFactors([factors], wanted))
        by_group.append([grams[mode] / grams[mode].trace() for mode in modes])
    return [np.array(of_mode) for of_mode in zip(*by_group, strict=True)]


def _counts_together(mode: int, block: Array, _: slice) -> Array:
    return mode_gram((~np.isnan(block)).astype(float), mode + 1)


def seen_together(data: Dataset, grouping: Grouping, mode: int) -> Array:
    """Whether a group has any fibre with both of two levels, of shape `(groups, d, d)`."""
    sources = [data.source.subset(grouping.rows(group)) for group in range(len(grouping.names))]
    return np.array([source.total(partial(_counts_together, mode)) > 0 for source in sources])


def _shares_missing(block: Array, _: slice) -> list[Array]:
    """For each mode, each observation's share of missing cells at each level."""
    missing = np.isnan(block)
    axes = set(range(1, block.ndim))
    return [missing.mean(axis=tuple(axes - {axis})) for axis in sorted(axes)]


def has_uneven_gaps(data: Dataset, grouping: Grouping, rng: np.random.Generator) -> bool:
    """Whether the groups lack some levels more unequally than shuffled groups do."""
    shares = np.hstack(data.blocks.gather(_shares_missing))
    varying = shares[:, np.ptp(shares, axis=0) > 0]
    scores = varying / varying.std(axis=0)
    counts = grouping.counts
    statistics = []
    for labelling in labellings_of(grouping, _DRAWS, rng):
        means = memberships(labelling[None], len(counts)) @ scores / counts[:, None]
        statistics.append(between_groups(means, counts).sum())
    return p_value(np.array(statistics)) <= _UNEVEN_LEVEL
