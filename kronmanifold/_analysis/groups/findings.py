"""From a shared fit to the p-values, by the route that the gaps allow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._inference.solving.solution import Solution
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._progress import Tick
from kronmanifold._types import Array

from .completion import completions
from .gaps import own_matrices, seen_together
from .group_comparison import ModeResult
from .grouping import Grouping
from .hiding import with_like_gaps
from .matrices import GroupMatrices
from .pairs import Pairs
from .permutation import combined_p_value, labellings_of, p_value
from .pooled import EQUALISING, fitted, whitened
from .scale import Scales
from .shapes import shapes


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
