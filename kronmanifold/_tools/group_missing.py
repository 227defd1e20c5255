"""What gaps change: each group needs a fit of its own, and the gaps may differ between them.

Data with uneven gaps, completed by draws as if the groups shared one covariance.

Conditional means would not do. They vary less than data, so a group with more gaps would be unlike
any shuffled one. Draws make all observations alike, if each group's mean is drawn as well.

The dataset under which gaps are filled: without the structures, wherever it can do without.

A gap that is filled under a structure obeys it, which would draw a group's correlations towards it.

Uneven gaps, made alike by hiding cells.

Each observation also loses the cells that a random member of each other group lacks. Its gaps are
then the union of one pattern from every group, whichever group it is in. So the observations can be
shuffled whatever their covariance is, if the gaps do not depend on the values.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kronmanifold._data.blocks import ArrayBlocks, Blocks
from kronmanifold._linalg.modes import level_sums, mode_gram, row_squares
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.e_step import ByFactors
from kronmanifold._model.mean import Regression
from kronmanifold._model.model import Model
from kronmanifold._model.preparation import from_observations, resampled
from kronmanifold._model.solution import Solution
from kronmanifold._structures.base import Full
from kronmanifold._types import Array, Data
from kronmanifold._variational.statistic import Gram
from kronmanifold._warnings import warn, withheld

from .group_fit import conditioned, drawn_errors, fitted, room_for
from .group_statistics import (
    MOST_LEVELS,
    between_groups,
    combined_p_value,
    labellings_of,
    memberships,
)
from .grouping import LEAST_IN_GROUP, Grouping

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


COMPLETIONS = 5
# A step forgets all but about the missing share of the one before.
_FIRST_STEPS = 8
_STEPS_BETWEEN = 3


class _Chain:
    """Gibbs sampling of the gaps, the weights and the mean, under a fixed covariance Σ.

    An observation is normal with the covariance `Σ / w`, and `w` is `χ²_ν / (ν s)`.

    Args:
        solution: The shared fit, with t tails of ν degrees of freedom.
        scales: For each observation, its group's scale s.
        rng: The source of the draws.

    Attributes:
        residuals: The latest complete residuals, of shape `(n, *ranks)`.
    """

    def __init__(self, solution: Solution, scales: Array, rng: np.random.Generator) -> None:
        self._data = solution.data
        self._covariance = solution.filling_covariance
        self._likelihood = conditioned(solution)
        self._df = solution.e_step.tails.df
        self._scales = scales
        self._rng = rng
        self._coefficients = solution.e_step.given.coefficients
        self._weights = solution.e_step.weights.copy()
        shape = (self._data.mean.count, *self._covariance.ranks)
        self.residuals = room_for(shape, self._data.source.in_memory)

    def _draw_block(self, seed: int, block: Array, rows: slice) -> Array:
        """Draw a block's gaps, and then its weights from `χ²_{ν+p} / (ν s + δ)`. Give `XᵀW r`."""
        rng = np.random.default_rng([seed, rows.start])  # Threads keep no order.
        mean = self._data.mean
        noise = drawn_errors(self._covariance, self._weights[rows], rng)
        incomplete = mean.residuals(self._coefficients, block, rows)
        residuals = self._likelihood.gaps(block, rows).draw(incomplete, noise)
        self.residuals[rows] = residuals

        distances = row_squares(self._covariance.whiten(residuals))
        squares = rng.chisquare(self._df + self._covariance.order, len(block))
        self._weights[rows] = squares / (self._df * self._scales[rows] + distances)
        return np.tensordot(mean.rows(rows).T * self._weights[rows], residuals, 1)

    def step(self) -> None:
        """The coefficients move by `G⁻¹ XᵀW r` plus noise of covariance `G⁻¹ ⊗ Σ`; G is `XᵀWX`."""
        draw_block = partial(self._draw_block, int(self._rng.integers(2**63)))
        products = self._data.blocks.total(draw_block, cells=self._likelihood.block_cells)
        inverse = np.linalg.inv(self._data.mean.gram(self._weights))
        errors = drawn_errors(self._covariance, np.ones(len(inverse)), self._rng)
        noise = np.tensordot(np.linalg.cholesky(inverse), errors, 1)
        self._coefficients = self._coefficients + np.tensordot(inverse, products, 1) + noise


def _as_complete(data: Dataset, residuals: Array) -> Dataset:
    """The dataset of these residuals, which are at its kept levels."""
    metadata = replace(data.metadata, cell_counts=None, pair_information=())
    at_all_levels = room_for((len(residuals), *metadata.subspace.dims), data.source.in_memory)
    for row, observation in enumerate(residuals):
        at_all_levels[row] = metadata.subspace.embed(observation)
    complete = replace(data, metadata=metadata)
    return resampled(complete, ArrayBlocks(at_all_levels), data.mean)


def completions(solution: Solution, scales: Array, rng: np.random.Generator) -> Iterator[Dataset]:
    """`COMPLETIONS` complete datasets, one at a time.

    Args:
        solution: The shared fit to the data with gaps.
        scales: For each observation, its group's variance, in any unit.
        rng: The source of the draws.
    """
    chain = _Chain(solution, scales / np.exp(np.log(scales).mean()), rng)
    for completion in range(COMPLETIONS):
        for _ in range(_STEPS_BETWEEN if completion else _FIRST_STEPS):
            chain.step()
        yield _as_complete(solution.data, chain.residuals)


# To be fitted alone with no structure, a group needs this many fibres for each level of the mode.
_FIBRES_PER_LEVEL = 2


def structured(data: Dataset, modes: Sequence[int]) -> list[int]:
    """Those of the modes that have a structure."""
    return [mode for mode in modes if mode in data.metadata.structured_modes]


def _bearable_modes(data: Dataset, grouping: Grouping) -> list[int]:
    """The structured modes in which each group has enough fibres for a full factor."""
    subspace = data.metadata.subspace
    freedom = [np.maximum(subspace.select(counts) - 1, 0) for counts in cell_counts(data, grouping)]
    bearable = []
    for mode in structured(data, range(len(subspace.ranks))):
        size = subspace.ranks[mode]
        fibres = min(level_sums(of_group, mode).min() for of_group in freedom)
        if size <= MOST_LEVELS and fibres >= _FIBRES_PER_LEVEL * size:
            bearable.append(mode)
    return bearable


def for_filling(data: Data, model: Model, stated: Dataset, grouping: Grouping) -> Dataset:
    """The `stated` dataset of these data, less the structures that its gaps can do without."""
    freed = _bearable_modes(stated, grouping) if stated.has_gaps else []
    if not freed:
        return stated
    structures = model.structures(stated.metadata.labels)
    for mode in freed:
        structures[mode] = Full()
    try:
        with withheld():  # The stated dataset has given the warnings.
            freer = from_observations(data, replace(model, structure=structures))
    except ValueError:
        return stated
    kept = zip(freer.metadata.subspace.kept, stated.metadata.subspace.kept, strict=True)
    return freer if all(np.array_equal(*levels) for levels in kept) else stated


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
