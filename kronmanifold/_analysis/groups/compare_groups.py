"""Whether groups of observations differ in covariance, and where."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from kronmanifold._checks import listed, whole_number
from kronmanifold._data.inputs import as_blocks
from kronmanifold._data.labels import Labels, Mode
from kronmanifold._inference.solving.solution import Solution
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.pitfalls import warn_if_undersampled
from kronmanifold._model.dataset.preparation import from_observations
from kronmanifold._model.options import Design, Modes, Structures
from kronmanifold._progress import Tick, progress_bar
from kronmanifold._types import Array, Data, Seed
from kronmanifold._warnings import UnevenGapsWarning, once_each, warn

from .completion import completions
from .gaps import PLAINLY_UNEVEN, UNEVEN, even_gaps_p_value, own_matrices, seen_together
from .group_comparison import Details, GroupComparison, ModeResult
from .grouping import Grouping, StatedGroups
from .matrices import GroupMatrices
from .pairs import Pairs
from .permutation import combined_p_value, labellings_of, p_value
from .pooled import EQUALISING, FILLING, fitted, whitened
from .scale import Scales
from .shapes import shapes
from .verdicts import UNEVEN_GAPS

# Each draw costs the cube of this.
_MOST_LEVELS = 1000


class _Tests(NamedTuple):
    """The overall p-value, and what was found in each mode that is compared."""

    p_value: float
    modes: list[ModeResult]


class _Plan(NamedTuple):
    """What the tests of the data, or of each completion of them, have in common."""

    grouping: Grouping
    modes: Sequence[int]
    labellings: Array
    scale_statistics: Array
    rng: np.random.Generator
    tick: Tick


def _stated_modes(modes: Modes, labels: Labels) -> list[int]:
    every_mode = range(len(labels.dims))
    chosen = sorted(map(labels.index, every_mode if modes is None else listed(modes, "modes")))
    for mode in chosen:
        if labels.dims[mode] > _MOST_LEVELS:
            raise ValueError(
                f"{labels.describe(mode)} has {labels.dims[mode]:,} levels, and compare_groups "
                f"takes at most {_MOST_LEVELS:,}. Name only the other modes in modes=, or average "
                "its levels in runs."
            )
    return list(dict.fromkeys(chosen))


def _pairs(data: Dataset, covariance: Kronecker, modes: Sequence[int]) -> list[Pairs]:
    embeddings = data.metadata.subspace.embeddings
    return [Pairs(covariance.factors[mode], embeddings[mode]) for mode in modes]


def _by_shuffling(solution: Solution, plan: _Plan) -> _Tests:
    """The tests of observations that are alike: complete, or with even gaps."""
    matrices = GroupMatrices(whitened(solution, plan.rng), plan.modes, len(plan.grouping.names))
    pairs = _pairs(solution.data, matrices.covariance, plan.modes)
    [observed] = matrices.by_batch(plan.labellings[:1])
    statistics = [plan.scale_statistics]
    results = []
    for position, shape in enumerate(shapes(matrices, pairs, plan.labellings, plan.tick)):
        statistics += [shape.whole, shape.widest_pair]
        correlations = pairs[position].correlations(observed[position][0])
        results.append(ModeResult(p_value(shape.whole), shape.pair_p, correlations))
    return _Tests(combined_p_value(statistics), results)


def _over_completions(shared: Solution, plan: _Plan, scales: Scales) -> _Tests:
    """The median of each result over some completions, which depends less on any one of them."""
    by_completion = [
        _by_shuffling(fitted(complete, EQUALISING, near=shared), plan)
        for complete in completions(shared, scales.ratios[plan.grouping.codes], plan.rng)
    ]
    results = []
    for found in zip(*(tests.modes for tests in by_completion), strict=True):
        result = ModeResult(
            p_value=float(np.median([one.p_value for one in found])),
            pair_p=np.median([one.pair_p for one in found], axis=0),
            correlations=np.median([one.correlations for one in found], axis=0),
        )
        results.append(result)
    return _Tests(float(np.median([tests.p_value for tests in by_completion])), results)


def _tests(shared: Solution, plan: _Plan, scales: Scales, is_uneven: bool) -> _Tests:
    """With gaps the correlations are those of each group's own fit, where it has the pair."""
    data = shared.data
    if not data.has_gaps:
        return _by_shuffling(shared, plan)
    own = own_matrices(shared, plan.grouping, plan.modes)
    pairs = _pairs(data, shared.filling_covariance, plan.modes)
    tests = _over_completions(shared, plan, scales) if is_uneven else _by_shuffling(shared, plan)
    results = []
    for position, found in enumerate(tests.modes):
        is_seen = seen_together(data, plan.grouping, plan.modes[position])
        correlations = pairs[position].correlations(own[position])
        results.append(found._replace(correlations=np.where(is_seen, correlations, np.nan)))
    return tests._replace(modes=results)


def _where_comparable(found: ModeResult) -> ModeResult:
    """A pair has a p-value only if two groups have its correlation."""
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
        structure: As for `fit`. It says how a mode is whitened and how gaps are filled. The groups
            are still compared in every pair of levels.
        noise: It must be None, since the whole covariance is compared.

    Returns:
        A `GroupComparison`, which prints its verdict and has `plot()`.

    Warns:
        UnevenGapsWarning: If the groups differ in their gaps. The p-values then rest on the model.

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
    covariates = cast(Design, stated.with_design(design))
    model = replace(EQUALISING, design=covariates, structure=structure, rank=rank, sample=sample)
    with serial_blas(), once_each(UserWarning):
        dataset = from_observations(data, model)
        grouping = stated.at(dataset.rows)
        warn_if_undersampled(dataset.metadata, "Give it a structure=.")
        gaps_p = even_gaps_p_value(dataset, grouping, generator)
        is_uneven = gaps_p <= UNEVEN
        shared = fitted(dataset, FILLING if is_uneven else EQUALISING)
        scales = Scales(shared, grouping)
        labellings = labellings_of(grouping, draws, generator)
        scale_statistics = scales.statistics(labellings)
        # A mode of rank one has nothing but its scale.
        compared = [mode for mode in chosen if dataset.metadata.subspace.ranks[mode] > 1]
        with progress_bar(progress, "compare_groups") as tick:
            plan = _Plan(grouping, compared, labellings, scale_statistics, generator, tick)
            tests = _tests(shared, plan, scales, is_uneven)
    if gaps_p <= PLAINLY_UNEVEN:
        warn(UNEVEN_GAPS, UnevenGapsWarning)
    details = Details(
        labels=labels,
        by_mode=dict(zip(compared, map(_where_comparable, tests.modes), strict=True)),
        missing_share=1 - dataset.metadata.observed_share,
        has_uneven_gaps=is_uneven,
    )
    return GroupComparison(
        p_value=tests.p_value,
        scale_p=p_value(scale_statistics),
        counts=dict(zip(grouping.names, grouping.counts.tolist(), strict=True)),
        scales=dict(zip(grouping.names, scales.ratios.tolist(), strict=True)),
        draws=draws,
        details=details,
    )
