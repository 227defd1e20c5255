"""Whether groups of observations differ in covariance, and where."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from kronmanifold._checks import listed, whole_number
from kronmanifold._data.inputs import as_blocks
from kronmanifold._data.labels import Labels, Mode
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.mean import Design, Modes, Structures
from kronmanifold._model.pitfalls import warn_if_undersampled
from kronmanifold._model.preparation import from_observations
from kronmanifold._model.solution import Solution
from kronmanifold._progress import Tick, progress_bar
from kronmanifold._types import Array, Data, Seed
from kronmanifold._warnings import FewObservationsWarning, UnevenGapsWarning, once_each, warn

from .group_comparison import UNEVEN_GAPS, Details, GroupComparison, ModeResult, structure_caveat
from .group_fit import EQUALISING, FILLING, fitted, whitened
from .group_missing import (
    PLAINLY_UNEVEN,
    UNEVEN,
    completions,
    even_gaps_p_value,
    for_filling,
    own_matrices,
    seen_together,
    structured,
    with_like_gaps,
)
from .group_statistics import (
    MOST_LEVELS,
    GroupMatrices,
    Pairs,
    Scales,
    combined_p_value,
    labellings_of,
    p_value,
    shapes,
)
from .grouping import Grouping, StatedGroups, check_shuffling


class Findings(NamedTuple):
    """The overall p-value, the scale's test and ratios, and what was found in each mode."""

    p_value: float
    scale_p: float
    scales: Array
    modes: list[ModeResult]


class Plan(NamedTuple):
    """What the tests of the data, and of any version of them, have in common.

    Attributes:
        whitener: The shared covariance in the caller's structures.
        pairs: Those of each of the `modes`.
    """

    modes: Sequence[int]
    whitener: Kronecker
    pairs: Sequence[Pairs]
    draws: int
    rng: np.random.Generator
    tick: Tick


def _by_shuffling(solution: Solution, grouping: Grouping, scales: Scales, plan: Plan) -> Findings:
    """The tests of observations that are alike: complete, or with even gaps."""
    labellings = labellings_of(grouping, plan.draws, plan.rng)
    white = whitened(solution, plan.whitener, plan.rng)
    matrices = GroupMatrices(white, plan.modes, len(grouping.names))
    observed = matrices.of_groups(grouping.codes)
    scale_statistics = scales.statistics(labellings)
    statistics = [scale_statistics]
    results = []
    for position, shape in enumerate(shapes(matrices, plan.pairs, labellings, plan.tick)):
        statistics += [shape.whole, shape.widest_pair]
        correlations = plan.pairs[position].correlations(observed[position])
        results.append(ModeResult(p_value(shape.whole), shape.pair_p, correlations))
    return Findings(combined_p_value(statistics), p_value(scale_statistics), scales.ratios, results)


def _by_completing(shared: Solution, grouping: Grouping, scales: Scales, plan: Plan) -> Findings:
    """The median of each result over some completions, which depends less on any one of them."""
    versions = [
        _by_shuffling(fitted(complete, EQUALISING, near=shared), grouping, scales, plan)
        for complete in completions(shared, scales.ratios[grouping.codes], plan.rng)
    ]
    results = []
    for found in zip(*(version.modes for version in versions), strict=True):
        result = ModeResult(
            p_value=float(np.median([one.p_value for one in found])),
            pair_p=np.median([one.pair_p for one in found], axis=0),
            correlations=np.median([one.correlations for one in found], axis=0),
        )
        results.append(result)
    return Findings(
        p_value=float(np.median([version.p_value for version in versions])),
        scale_p=float(np.median([version.scale_p for version in versions])),
        scales=scales.ratios,
        modes=results,
    )


def _by_hiding(shared: Solution, grouping: Grouping, plan: Plan) -> Findings:
    data, left = with_like_gaps(shared.data, grouping, plan.rng)
    solution = fitted(data, EQUALISING, near=shared)
    return _by_shuffling(solution, left, Scales(solution, left), plan)


def _agreed(hidden: Findings, completed: Findings) -> Findings:
    """The larger of two p-values holds if either of them does."""
    results = [
        one._replace(
            p_value=max(one.p_value, other.p_value), pair_p=np.maximum(one.pair_p, other.pair_p)
        )
        for one, other in zip(hidden.modes, completed.modes, strict=True)
    ]
    return Findings(
        p_value=max(hidden.p_value, completed.p_value),
        scale_p=max(hidden.scale_p, completed.scale_p),
        scales=completed.scales,
        modes=results,
    )


def _with_uneven_gaps(shared: Solution, grouping: Grouping, scales: Scales, plan: Plan) -> Findings:
    """Completing needs a separable covariance, and hiding needs gaps that ignore the values."""
    completed = _by_completing(shared, grouping, scales, plan)
    try:
        hidden = _by_hiding(shared, grouping, plan)
    except ValueError as error:
        raise ValueError(
            "The groups differ in their missing values, and hiding cells to make those alike "
            "leaves too little to fit. Drop the levels that one group seldom has, or compare "
            "fewer groups at a time."
        ) from error
    return _agreed(hidden, completed)


def findings(shared: Solution, grouping: Grouping, plan: Plan, is_uneven: bool) -> Findings:
    """With gaps the correlations are those of each group's own fit, where it has the pair."""
    data = shared.data
    scales = Scales(shared, grouping)
    if not data.has_gaps:
        return _by_shuffling(shared, grouping, scales, plan)
    own = own_matrices(shared, plan.whitener, grouping, plan.modes)
    route = _with_uneven_gaps if is_uneven else _by_shuffling
    found = route(shared, grouping, scales, plan)
    results = []
    for position, of_mode in enumerate(found.modes):
        is_seen = seen_together(data, grouping, plan.modes[position])
        correlations = plan.pairs[position].correlations(own[position])
        results.append(of_mode._replace(correlations=np.where(is_seen, correlations, np.nan)))
    return found._replace(modes=results)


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


def _pairs(data: Dataset, covariance: Kronecker, modes: Sequence[int]) -> list[Pairs]:
    embeddings = data.metadata.subspace.embeddings
    return [Pairs(covariance.factors[mode], embeddings[mode]) for mode in modes]


def _where_comparable(found: ModeResult, is_filled_by_structure: bool) -> ModeResult:
    """A pair has a p-value only if two groups have its correlation.

    Values that are imputed under a structure obey it, so they leave no correlation to report.
    """
    if is_filled_by_structure:
        found = found._replace(correlations=np.full_like(found.correlations, np.nan))
    known = np.count_nonzero(~np.isnan(found.correlations), axis=0)
    return found._replace(pair_p=np.where(known > 1, found.pair_p, np.nan))


def compare_groups(
    data: Data,
    groups: Design,
    *,
    draws: int = 999,
    rng: Seed = None,
    modes: Modes = None,
    design: Design = None,
    structure: Structures = None,
    noise: None = None,
    rank: Mapping[Mode, int] | None = None,
    sample: str | None = None,
    progress: bool | None = None,
) -> GroupComparison:
    """Test whether groups differ in covariance: in scale, in a mode, or in a pair of levels.

    The data are fitted once, with a mean for each group. Each p-value compares the groups'
    residuals with those of groups whose labels are shuffled, so it needs neither normal tails nor,
    with complete data, a separable covariance. The observations must be independent.

    Args:
        data: As for `fit`, but not a Dask array. So are `rank`, `sample` and `progress`.
        groups: Each observation's group: a list or an array, a Series that is matched by its
            index, or the name of a coordinate. Numbers are codes. It takes two groups or more, of
            three observations or more.
        draws: The number of shuffles. The least possible p-value is `1 / (draws + 1)`.
        rng: A seed or a NumPy generator.
        modes: The modes to compare; by default all. Each may have up to 1,000 levels.
        design: Further covariates of the mean, as for `fit`. The groups share their effects.
            Many small strata, such as matched pairs, are refused.
        structure: As for `fit`. It says how a mode is whitened. The groups are still compared in
            every pair of levels, and gaps are filled without it wherever the data allow that.
        noise: It must be None, since the whole covariance is compared.

    Returns:
        A `GroupComparison`, which prints its verdict and has `plot()`.

    Warns:
        UnevenGapsWarning: If the groups differ in their gaps. It says when the p-values hold.
        FewObservationsWarning: If a structure had to fill the gaps of a mode that is compared.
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
    stated = StatedGroups(groups, labels, blocks.count)
    covariates = stated.with_design(design)
    model = replace(
        EQUALISING, design=cast(Design, covariates), structure=structure, rank=rank, sample=sample
    )
    with serial_blas(), once_each(UserWarning):
        dataset = from_observations(data, model)
        grouping = stated.at(dataset.rows)
        ranks = dataset.metadata.subspace.ranks
        # A mode of rank one has nothing but its scale.
        compared = [mode for mode in chosen if ranks[mode] > 1]
        most_levels = max((ranks[mode] for mode in compared), default=1)
        check_shuffling(covariates, dataset.mean.rows(slice(None)), grouping, most_levels)
        warn_if_undersampled(dataset.metadata, "Give it a structure=.")
        gaps_p = even_gaps_p_value(dataset, grouping, generator)
        is_uneven = gaps_p <= UNEVEN
        filling = for_filling(data, model, dataset, grouping)
        shared = fitted(filling, FILLING if is_uneven else EQUALISING)
        whitening = shared if filling is dataset else fitted(dataset, EQUALISING)
        whitener = whitening.filling_covariance
        pairs = _pairs(dataset, whitener, compared)
        with progress_bar(progress, "compare_groups") as tick:
            plan = Plan(compared, whitener, pairs, draws, generator, tick)
            found = findings(shared, grouping, plan, is_uneven)
    if gaps_p <= PLAINLY_UNEVEN:
        warn(UNEVEN_GAPS, UnevenGapsWarning)
    filled_by_structure = structured(filling, compared) if dataset.has_gaps else []
    if filled_by_structure:
        warn(structure_caveat(labels, filled_by_structure), FewObservationsWarning)
    by_mode = {
        mode: _where_comparable(result, is_filled_by_structure=mode in filled_by_structure)
        for mode, result in zip(compared, found.modes, strict=True)
    }
    details = Details(
        labels=labels,
        by_mode=by_mode,
        missing_share=1 - dataset.metadata.observed_share,
        has_uneven_gaps=is_uneven,
        filled_by_structure=filled_by_structure,
    )
    return GroupComparison(
        p_value=found.p_value,
        scale_p=found.scale_p,
        counts=dict(zip(grouping.names, grouping.counts.tolist(), strict=True)),
        scales=dict(zip(grouping.names, found.scales.tolist(), strict=True)),
        draws=draws,
        details=details,
    )
