"""Permutation tests of groups: the shuffled labels, and the p-values that they give.

A labelling is a group for each observation. In any stack of labellings, or of their statistics,
the first is the true one. A p-value is the share of the labellings whose statistic is at least as
large as that one's.

Clusters are shuffled whole if each lies in one group. Otherwise each is shuffled within itself.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammaln

from kronmanifold._types import Array

# Labellings that only swap two groups of one size give the same statistic, but for rounding.
_TIE = 1e-9
# The most memberships to hold at once.
_BATCH_VALUES = 2**20


class Grouping(NamedTuple):
    """The groups of the observations, and the ways in which those may be shuffled.

    Attributes:
        names: The groups' names, in order.
        codes: Each observation's group, as a position among the names.
        units: Each observation's unit, numbered from 0. A unit keeps together in a shuffle.
        strata: Each observation's stratum, numbered from 0. A shuffle stays within each.
    """

    names: tuple[str, ...]
    codes: Array
    units: Array
    strata: Array

    @classmethod
    def of(cls, names: tuple[str, ...], codes: Array, clusters: Array | None) -> Self:
        """The clusters are the units if each lies in one group, and otherwise the strata."""
        singles = np.arange(len(codes))
        together = np.zeros_like(singles)
        whole = cls(names, codes, singles if clusters is None else clusters, together)
        if np.array_equal(codes[whole.firsts][whole.units], codes):
            return whole
        return cls(names, codes, singles, whole.units)

    def at(self, rows: Array) -> Self:
        """The grouping of some of the observations."""
        _, units = np.unique(self.units[rows], return_inverse=True)
        _, strata = np.unique(self.strata[rows], return_inverse=True)
        return self._replace(codes=self.codes[rows], units=units, strata=strata)

    @property
    def firsts(self) -> Array:
        """The position of each unit's first observation."""
        return np.unique(self.units, return_index=True)[1]

    @property
    def of_units(self) -> Self:
        """The grouping in which each unit is one observation."""
        return self.at(self.firsts)

    @property
    def moves_clusters(self) -> bool:
        return bool(self.units.max() + 1 < len(self.units))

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
        units = self.of_units
        codes = units.codes.astype(np.min_scalar_type(len(self.names)))
        labellings = np.tile(codes, (1 + draws, 1))
        ends = np.bincount(units.strata).cumsum()
        for members in np.split(np.argsort(units.strata, kind="stable"), ends[:-1]):
            labellings[1:, members] = rng.permuted(labellings[1:].take(members, axis=1), axis=1)
        return labellings.take(self.units, axis=1)

    def chance_of_the_true_split(self) -> float:
        """The chance that a shuffle parts the units as they are. No p-value is far below it.

        A stratum of n units, with `n_g` in group g, stays as it is with the chance `Π n_g! / n!`.
        Any m groups that have the same counts in every stratum can also swap, in `m!` ways.
        """
        units = self.of_units
        counts = np.zeros((len(self.names), units.strata.max() + 1))
        np.add.at(counts, (units.codes, units.strata), 1)
        _, alike = np.unique(counts, axis=0, return_counts=True)
        log_ways = gammaln(counts + 1).sum() + gammaln(alike + 1).sum()
        return math.exp(log_ways - gammaln(counts.sum(axis=0) + 1).sum())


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
