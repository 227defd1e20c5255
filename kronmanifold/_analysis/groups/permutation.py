"""Shuffled labels, and the p-values that they give.

A labelling is a group for each observation. In any stack of labellings, or of their statistics,
the first is the true one.
"""

import math

import numpy as np

from kronmanifold._types import Array

from .grouping import Grouping

# Labellings that only swap two groups of one size give the same statistic, but for rounding.
_TIE = 1e-9


def labellings_of(grouping: Grouping, draws: int, rng: np.random.Generator) -> Array:
    """The true labelling and `draws` shuffles of it, of shape `(1 + draws, n)`."""
    codes = grouping.codes.astype(np.min_scalar_type(len(grouping.names)))
    labellings = np.tile(codes, (1 + draws, 1))
    rng.permuted(labellings[1:], axis=1, out=labellings[1:])
    return labellings


def memberships(labellings: Array, groups: int) -> Array:
    """Whether each observation is in each group, of shape `(labellings, groups, n)`."""
    return labellings[:, None, :] == np.arange(groups)[:, None]


def between_groups(values: Array, weights: Array) -> Array:
    """`Σ_g w_g (v_g − v̄)²`, where v̄ is the weighted mean of the groups' values.

    Args:
        values: Of shape `(labellings, groups, m)`.
        weights: Of shape `(labellings, groups)`.

    Returns:
        An array of shape `(labellings, m)`.
    """
    rows = weights[:, None]
    deviations = values - (rows / rows.sum(axis=2, keepdims=True)) @ values
    return (rows @ np.square(deviations, out=deviations))[:, 0]


def shares_reaching(statistics: Array, values: Array | float) -> Array:
    """For each value, the share of the labellings' statistics that are at least as large."""
    below = np.searchsorted(np.sort(statistics), values - _TIE * np.abs(values))
    return (len(statistics) - below) / len(statistics)


def p_value(statistics: Array) -> float:
    """`(1 + exceedances) / (1 + draws)`, from a statistic for each labelling."""
    return float(shares_reaching(statistics, statistics[0]))


def combined_p_value(tests: list[Array]) -> float:
    """The p-value of the least p-value of some tests, each with a statistic for each labelling.

    Each test has a labelling of its own at the least possible p-value. Such ties go to the largest
    standardised statistic, or else a plain difference could not reach that p-value.
    """
    least = np.min([shares_reaching(test, test) for test in tests], axis=0)
    varying = [test for test in tests if test.std() > _TIE * test.mean()]
    if not varying:
        return 1.0
    largest = np.max([(test - test.mean()) / test.std() for test in varying], axis=0)
    is_no_smaller = largest >= largest[0] - _TIE * abs(largest[0])
    return float(np.mean((least < least[0]) | ((least == least[0]) & is_no_smaller)))


def chance_of_the_true_split(counts: Array) -> float:
    """How often a shuffle parts the observations as they are. No p-value is far below it.

    It is `Π n_g! · Π m_s! / n!`, where `m_s` groups have the size s.
    """
    _, alike = np.unique(counts, return_counts=True)
    log_ways = sum(math.lgamma(count + 1) for count in [*counts, *alike])
    return math.exp(log_ways - math.lgamma(counts.sum() + 1))
