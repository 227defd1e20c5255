"""Permutation tests of groups: the shuffled labels, and the p-values that they give.

A labelling is a group for each observation. In any stack of labellings, or of their statistics,
the first is the true one. A p-value is the share of the labellings whose statistic is at least as
large as that one's.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._types import Array

# Labellings that only swap two groups of one size give the same statistic, but for rounding.
_TIE = 1e-9
# The most memberships to hold at once.
_BATCH_VALUES = 2**20


class Grouping(NamedTuple):
    """The groups' names in order, and for each observation the position of its group among them."""

    names: tuple[str, ...]
    codes: Array

    @property
    def counts(self) -> Array:
        return np.bincount(self.codes, minlength=len(self.names))

    @property
    def rows(self) -> list[Array]:
        """The positions of each group's observations."""
        return [np.flatnonzero(self.codes == code) for code in range(len(self.names))]

    def means(self, values: Array) -> Array:
        """Each group's mean of a number for each observation."""
        return np.bincount(self.codes, values) / self.counts

    def labellings(self, draws: int, rng: np.random.Generator) -> Array:
        """The true labelling and `draws` shuffles of it, of shape `(1 + draws, n)`."""
        codes = self.codes.astype(np.min_scalar_type(len(self.names)))
        labellings = np.tile(codes, (1 + draws, 1))
        rng.permuted(labellings[1:], axis=1, out=labellings[1:])
        return labellings


def memberships(labellings: Array) -> Array:
    """Whether each observation is in each group, of shape `(labellings, groups, n)`."""
    return labellings[:, None, :] == np.arange(labellings[0].max() + 1)[:, None]


def group_sums(labellings: Array, values: Array) -> Array:
    """The groups' sums of values of shape `(n, m)`, of shape `(labellings, groups, m)`."""
    step = max(_BATCH_VALUES // memberships(labellings[:1]).size, 1)
    starts = range(0, len(labellings), step)
    return np.concatenate([memberships(labellings[at : at + step]) @ values for at in starts])


def between_groups(values: Array, weights: Array) -> Array:
    """`Σ_g w_g (v_g − v̄)²`, where v̄ is the weighted mean of the groups' values.

    The shapes are `(labellings, groups, m)` and `(labellings, groups)`, and the result's is
    `(labellings, m)`.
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


def combined_p_value(tests: Sequence[Array]) -> float:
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


def chance_of_the_true_split(counts: Sequence[int]) -> float:
    """The chance that a shuffle parts the observations as they are. No p-value is far below it.

    With `m_s` groups of size s, the chance is `Π n_g! · Π m_s! / n!`.
    """
    _, alike = np.unique(counts, return_counts=True)
    log_ways = sum(math.lgamma(count + 1) for count in [*counts, *alike])
    return math.exp(log_ways - math.lgamma(sum(counts) + 1))
