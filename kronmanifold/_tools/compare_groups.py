"""Permutation tests of whether groups of observations differ in covariance, and where.

The groups share one fit, with a mean for each. Its whitened residuals are shuffled with no refit.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from kronmanifold._checks import listed, whole_number
from kronmanifold._data.blocks import Blocks
from kronmanifold._data.clusters import Cluster, cluster_numbers
from kronmanifold._data.inputs import as_blocks
from kronmanifold._data.labels import Labels, Mode
from kronmanifold._linalg.modes import mode_gram
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.e_step import ByFactors
from kronmanifold._model.mean import Design, Modes, Regression
from kronmanifold._model.model import Model, Structures
from kronmanifold._model.pitfalls import warn_if_undersampled
from kronmanifold._model.preparation import from_observations, resampled
from kronmanifold._model.report import Report
from kronmanifold._model.solution import Settings, Solution
from kronmanifold._model.solve import solve
from kronmanifold._progress import Tick, progress_bar
from kronmanifold._types import Array, Data, Seed
from kronmanifold._variational.statistic import Gram
from kronmanifold._warnings import (
    FewObservationsWarning,
    UnevenGapsWarning,
    once_each,
    warn,
    withheld,
)

from .group_comparison import UNEVEN, Details, GroupComparison, ModeResult, structure_caveat
from .group_missing import evened_out, evenness_p_value, without_needless_structures
from .group_statistics import (
    MOST_LEVELS,
    GroupMatrices,
    Pairs,
    errors_of_means,
    log_scales,
    mode_statistics,
    room_for,
    welch_statistics,
    whitened,
)
from .grouping import check_shuffling, design_with_groups, grouping_at
from .permutation import Grouping, combined_p_value, p_value

# These tails give all observations about one length, so that no outlier decides a statistic.
_EQUALISING = Model.of(family="mean-field", tails=1)
# With uneven missingness, only the tails that the data have give unbiased estimates.
_ESTIMATING = Model.of(family="mean-field", tails="t")
# All labellings share the fit, so its last digits cancel.
_SETTINGS = Settings(1e-3)
_ROUGHEST_RESIDUAL = 1e-2
# Missingness is taken for uneven at the first p-value, and warned of at the second.
_UNEVEN_P = 0.05
_PLAINLY_UNEVEN_P = 0.01


class _Tests(NamedTuple):
    """The overall p-value, the scale's, and the results of each mode that is compared."""

    p_value: float
    scale_p: float
    by_mode: dict[int, ModeResult]


def _fitted(data: Dataset, model: Model, near: Solution | None = None) -> Solution:
    solution = solve(data, model, _SETTINGS, near)
    report = Report(solution.residual, _ROUGHEST_RESIDUAL)
    report.warn_unless_converged("So the comparison of the groups is only a guide.")
    return solution


def _shuffled_tests(
    fit: Solution,
    grouping: Grouping,
    whitener: Kronecker,
    pairs: Mapping[int, Pairs],
    draws: int,
    rng: np.random.Generator,
    tick: Tick,
) -> _Tests:
    """The permutation tests of the scale, and of each mode that has `pairs`."""
    labellings = grouping.labellings(draws, rng)
    white = whitened(fit, whitener, rng)
    if grouping.moves_clusters or grouping.strata.any():
        errors = errors_of_means(white[:, 0], fit.e_step.weights, grouping, rng)
        white[:, 0] += errors[grouping.codes]
    matrices = GroupMatrices(white, fit.e_step.weights, list(pairs))
    of_scale = welch_statistics(log_scales(fit, grouping), labellings[:, grouping.firsts])
    of_modes = mode_statistics(matrices, list(pairs.values()), labellings, tick)
    tests = [of_scale]
    by_mode = {}
    for mode, found, [observed] in zip(
        pairs, of_modes, matrices.under(labellings[:1]), strict=True
    ):
        tests += [found.whole, found.widest_pair]
        correlations = pairs[mode].correlations(observed)
        by_mode[mode] = ModeResult(p_value(found.whole), found.pair_p, correlations)
    return _Tests(combined_p_value(tests), p_value(of_scale), by_mode)


def _larger_p_values(one: _Tests, other: _Tests) -> _Tests:
    """The larger of two p-values is valid if either of them is."""
    by_mode = {
        mode: found._replace(
            p_value=max(found.p_value, other.by_mode[mode].p_value),
            pair_p=np.maximum(found.pair_p, other.by_mode[mode].pair_p),
        )
        for mode, found in one.by_mode.items()
    }
    return _Tests(max(one.p_value, other.p_value), max(one.scale_p, other.scale_p), by_mode)


def _fit_alone(shared: Solution, rows: Array, name: str) -> Solution:
    """The fit of one group's residuals from the shared design."""
    data = shared.data
    residuals = partial(data.mean.subset(rows).residuals, shared.e_step.coefficients)
    source = data.source.subset(rows).mapped(residuals)
    context = (
        f"With missing values, the correlations of the group {name!r} come from a fit of it alone."
    )
    try:
        with withheld() as caught:
            own = resampled(data, source, Regression(len(rows), None))
            solution = _fitted(own, shared.model, near=shared)
    except ValueError as error:
        raise ValueError(f"{context} {error}") from None
    for warning in caught:
        warn(f"{context} {warning}", type(warning))
    return solution


def _own_correlations(
    shared: Solution, grouping: Grouping, whitener: Kronecker, pairs: Mapping[int, Pairs]
) -> dict[int, Array]:
    """For each mode, the correlations that each group is expected to have under its own fit.

    Values that are imputed under the shared fit would draw the groups together. A correlation is
    NaN if the group never has its two levels together, or if a structure imputed its values.
    """
    metadata = shared.data.metadata
    modes = [mode for mode in pairs if mode not in metadata.structured_modes]
    wanted = [Gram() if mode in modes else own for mode, own in enumerate(metadata.statistic_types)]
    shapes = {mode: (len(grouping.names), *[metadata.labels.dims[mode]] * 2) for mode in pairs}
    correlations = {mode: np.full(shape, np.nan) for mode, shape in shapes.items()}

    def counts_together(block: Array, _: slice) -> list[Array]:
        seen = (~np.isnan(block)).astype(float)
        return [mode_gram(seen, mode + 1) for mode in modes]

    for group, rows in enumerate(grouping.rows):
        own = _fit_alone(shared, rows, grouping.names[group])
        grams = own.e_step.scatter.read(ByFactors([whitener.factors], wanted))
        for mode, counts in zip(modes, own.data.source.total(counts_together), strict=True):
            expected = pairs[mode].correlations(grams[mode] / grams[mode].trace())
            correlations[mode][group] = np.where(counts > 0, expected, np.nan)
    return correlations


def _fit_evened_out(
    shared: Solution, grouping: Grouping, rng: np.random.Generator
) -> tuple[Solution, Grouping]:
    """The fit of data whose missing values are made alike, and the groups of what is left."""
    try:
        data, left = evened_out(shared.data, grouping, rng)
        fit = _fitted(data, _EQUALISING, near=shared)
        log_scales(fit, left)  # It refuses a group that has too little left.
    except ValueError as error:
        raise ValueError(
            "The groups differ in their missing values, and hiding cells to make those alike "
            "leaves too little to fit. Drop the levels that one group seldom has, or compare "
            "fewer groups at a time."
        ) from error
    return fit, left


def _fit_completed(shared: Solution, rng: np.random.Generator) -> Solution:
    """The fit of the residuals, with each missing value drawn from its conditional distribution.

    If the shared fit is right and the values are missing at random, the groups are then alike.
    """
    covariance = shared.filling_covariance
    layers = whitened(shared, covariance, rng)
    data = shared.data
    subspace = data.metadata.subspace
    residuals = room_for((len(layers), *subspace.dims), data.source.in_memory)
    for row, (expected, error) in enumerate(layers):
        [drawn] = covariance.colour((expected + error)[None])
        residuals[row] = subspace.embed(drawn)
    metadata = replace(data.metadata, cell_counts=None, pair_information=())
    completed = resampled(replace(data, metadata=metadata), Blocks(residuals), data.mean)
    return _fitted(completed, _EQUALISING, near=shared)


def _stated_modes(modes: Modes, labels: Labels) -> list[int]:
    every_mode = range(len(labels.dims))
    chosen = sorted(map(labels.index, every_mode if modes is None else listed(modes, "modes")))
    for mode in chosen:
        if labels.dims[mode] > MOST_LEVELS:
            raise ValueError(
                f"{labels.describe(mode)} has {labels.dims[mode]:,} levels, and compare_groups "
                f"takes at most {MOST_LEVELS:,}. Name only the other modes in modes=, or average "
                "its levels in runs."
            )
    return list(dict.fromkeys(chosen))


def compare_groups(
    data: Data,
    groups: Design,
    *,
    draws: int = 999,
    rng: Seed = None,
    modes: Modes = None,
    design: Design = None,
    cluster: Cluster = None,
    structure: Structures = None,
    noise: None = None,
    rank: Mapping[Mode, int] | None = None,
    sample: str | None = None,
    progress: bool | None = None,
) -> GroupComparison:
    """Test whether groups differ in covariance: in scale, in a mode, or in a pair of levels.

    The data are fitted once, with a mean for each group. Each p-value compares the groups'
    residuals with those of groups whose labels are shuffled, so it needs neither normal tails nor,
    with complete data, a separable covariance. The observations, or else their clusters, must be
    independent.

    Large observations get less weight in the reported correlations. With missing values, those
    come from a separable fit of each group alone. They and `scales` can then be biased if the
    covariance is not separable, and `scales` also if observations drop out after large residuals.

    Args:
        data: As for `fit`, but not a Dask array. So are `rank`, `sample` and `progress`. Data on
            disk stay there, and their whitened copies go to the folder that `TMPDIR` names.
        groups: Each observation's group: a list or an array, a Series that is matched by its
            index, or the name of a coordinate. Numbers are codes. It takes two groups or more, of
            three observations or more. With missing values, each group must have every level.
        draws: The number of shuffles. The least possible p-value is `1 / (draws + 1)`.
        rng: A seed or a NumPy generator.
        modes: The modes to compare; by default all. Each may have up to 1,000 levels.
        design: Further covariates of the mean, as for `fit`. The groups share their effects.
            Many small strata are refused: give those as `cluster`.
        cluster: As for `fit`. If each cluster lies in one group, whole clusters are shuffled, and
            each group needs three. Otherwise, as for matched pairs, the groups are shuffled within
            each cluster. If that would leave out most observations, or a whole group, runs of k
            are cut where the groups meet and shuffled whole, and other clusters are refused.
            The tests of the modes lose power if one group's clusters are much the larger.
        structure: As for `fit`. It says how a mode is whitened. The groups are still compared in
            every pair of levels, and missing values are imputed without it wherever the data
            allow that.
        noise: Only None is taken, since the whole covariance is compared.

    Returns:
        A `GroupComparison`, which prints its verdict and has `plot()`.

    Warns:
        UnevenGapsWarning: If the groups differ in their missing values. It says when the p-values
            hold.
        FewObservationsWarning: If a structure had to impute values in a mode that is compared.
            That mode's correlations are then NaN.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(60, 4, 10))
        >>> Y[30:, 1] += Y[30:, 0]
        >>> found = km.compare_groups(Y, ["control"] * 30 + ["patient"] * 30, rng=0)
        >>> found.p_value, found.mode_p(1) > 0.05
        (0.001, True)
        >>> np.argwhere(found.difference_p(0) <= 0.05).tolist()
        [[0, 1], [1, 0]]

    References:
        Westfall and Young (1993). Resampling-Based Multiple Testing. Wiley.
    """
    draws = whole_number(draws, "draws")
    generator = np.random.default_rng(rng)
    if noise is not None:
        raise ValueError(
            "compare_groups does not take noise=. It compares the whole covariance, signal and "
            "noise together, so leave noise= out."
        )
    blocks, labels = as_blocks(data, sample)
    if not blocks.is_local:
        raise TypeError(
            "compare_groups reads the data many times, so it does not take a Dask array. Call "
            ".compute() first, or store it in a np.memmap."
        )
    chosen = _stated_modes(modes, labels)
    covariates = design_with_groups(groups, design, labels, blocks.count)
    # The clusters decide only the shuffles, so the fits are without them.
    model = Model.of(
        tails=1, design=covariates, cluster=1, structure=structure, rank=rank, sample=sample
    )
    with serial_blas(), once_each(UserWarning):
        dataset = from_observations(data, model)
        clusters = cluster_numbers(cluster, labels, blocks.count, dataset.rows)
        are_runs = isinstance(cluster, int | np.integer)
        grouping = grouping_at(covariates, dataset.rows, clusters, are_runs=are_runs)
        subspace = dataset.metadata.subspace
        # A mode of rank one has nothing but its scale.
        compared = [mode for mode in chosen if subspace.ranks[mode] > 1]
        most_levels = max((subspace.ranks[mode] for mode in compared), default=1)
        check_shuffling(covariates, dataset.mean.rows(slice(None)), grouping, most_levels)
        warn_if_undersampled(dataset.metadata, "Give it a structure=.")
        evenness_p = evenness_p_value(dataset, grouping, generator)
        is_uneven = evenness_p <= _UNEVEN_P

        imputing = without_needless_structures(data, model, dataset, grouping)
        shared = _fitted(imputing, _ESTIMATING if is_uneven else _EQUALISING)
        structured = shared if imputing is dataset else _fitted(dataset, _EQUALISING)
        whitener = structured.filling_covariance
        pairs = {
            mode: Pairs(whitener.factors[mode], subspace.embeddings[mode]) for mode in compared
        }
        scales = grouping.of_units.means(log_scales(shared, grouping))
        own = _own_correlations(shared, grouping, whitener, pairs) if dataset.has_missing else {}

        versions = [(shared, grouping)]
        if is_uneven:
            # Hiding fails if the missingness depends on the values, and completion fails if the
            # covariance is not separable. So a difference must show under both.
            hidden = _fit_evened_out(shared, grouping, generator)
            versions = [hidden, (_fit_completed(shared, generator), grouping)]
        with progress_bar(progress, "compare_groups") as tick:
            tests = [
                _shuffled_tests(*version, whitener, pairs, draws, generator, tick)
                for version in versions
            ]
        overall_p, scale_p, by_mode = reduce(_larger_p_values, tests)

    if evenness_p <= _PLAINLY_UNEVEN_P:
        warn(UNEVEN, UnevenGapsWarning)
    imputed_by_structure = [mode for mode in own if mode in imputing.metadata.structured_modes]
    if imputed_by_structure:
        warn(structure_caveat(labels, imputed_by_structure), FewObservationsWarning)
    for mode, found in by_mode.items():
        correlations = own.get(mode, found.correlations)
        is_comparable = np.count_nonzero(~np.isnan(correlations), axis=0) > 1
        pair_p = np.where(is_comparable, found.pair_p, np.nan)
        by_mode[mode] = ModeResult(found.p_value, pair_p, correlations)
    missing_share = 1 - dataset.metadata.observed_share
    return GroupComparison(
        p_value=overall_p,
        scale_p=scale_p,
        counts=dict(zip(grouping.names, grouping.counts.tolist(), strict=True)),
        scales=dict(zip(grouping.names, np.exp(scales - scales[0]).tolist(), strict=True)),
        draws=draws,
        details=Details(labels, grouping, by_mode, missing_share, is_uneven, imputed_by_structure),
    )
