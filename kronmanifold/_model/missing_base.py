"""What every route to the unknown cells can do.

With `P` the precision and `M` the unknown cells, their conditional covariance is `V = P_MM⁻¹`,
and their conditional mean is `−V (P r)_M` for residuals `r` that are zero on `M`.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array
from kronmanifold._variational.statistic import Statistic

# The most scattered gaps of one array whose `V` is ever formed.
MOST_EXACT = 10_000
# These flops take as long as one call to NumPy on a small array, with the Python around it.
CALL_FLOPS = 1e5


class Effort(NamedTuple):
    """Settings for a route that iterates or simulates. The exact routes need none.

    Attributes:
        accuracy: The error to allow in a conditional mean, in conditional standard deviations.
        draws: The simulated draws for each array.
        seeds: A number for each array, which fixes its draws.
        warm: Earlier solutions for the same arrays, which the route reads and updates.
        exact_limit: The most scattered gaps of one array that are factorised.
        is_fitting: Whether this is a round of EM, whose fixed point needs its draws accurate too.
    """

    accuracy: float = 1e-9
    draws: int = 16
    seeds: Array | None = None
    warm: dict[Hashable, Array] | None = None
    exact_limit: int = MOST_EXACT
    is_fitting: bool = False


class Costs(NamedTuple):
    """What a route would take for a stack of arrays.

    Attributes:
        flops: Rough flops for each array. They are infinite where the route cannot serve.
        shared: What it costs to use the route at all.
        array_entries: The numbers that it holds for each array, if a block must allow for them.
    """

    flops: Array
    shared: float = 0.0
    array_entries: Array | float = 0.0

    @classmethod
    def infinite(cls, count: int) -> "Costs":
        return cls(np.full(count, np.inf))


# It conditions some fixed gaps under any covariance.
Conditioner = Callable[[Operator, Effort], "Conditional"]


class Conditional(ABC):
    """The conditional distribution of the cells that `missing`, of shape `(n, *dims)`, marks.

    Attributes:
        is_simulated: Whether `V` rests on random draws.
        has_totals: Whether it has `white_totals`. Such a route serves a whole stack or none of it,
            and declines a stack that would take too much memory.
        entries: The numbers that it holds, if those can far outnumber the cells.
    """

    is_simulated = False
    has_totals = False
    entries = 0

    def __init__(self, missing: Array, covariance: Operator, effort: Effort) -> None:
        self.missing = missing
        self.covariance = covariance
        self.effort = effort

    @classmethod
    def prepared(cls, stack: Array, rows: Array | slice) -> Conditioner:
        """Do the work that depends only on where the gaps lie, once for all the rounds of EM.

        Args:
            stack: The mask that `costs` was asked about.
            rows: The arrays that take this route.
        """
        return partial(cls, stack[rows])

    @classmethod
    def costs(cls, missing: Array, counts: Array, covariance: Operator, effort: Effort) -> Costs:
        """Those of a stack, given each array's count of gaps. The last resort names none."""
        return Costs.infinite(len(counts))

    @abstractmethod
    def fill(self, residuals: Array) -> None:
        """Put the conditional means into C-ordered residuals, which are zero where missing."""

    @abstractmethod
    def logdets(self) -> Array:
        """The log-determinant of each array's `V`."""

    @abstractmethod
    def variances(self) -> Array:
        """The diagonal of each `V`, in the arrays' shape."""

    def total_variances(self, weights: Array) -> Array:
        """The diagonal of the weighted sum of the `V`, flattened."""
        return weights @ self.variances().reshape(len(weights), -1)

    def white_totals(self, weights: Array) -> Array:
        """`W (Σ w V) Wᵀ`, where W whitens, for each row of weights, which may have any sign."""
        raise NotImplementedError(f"{type(self).__name__} forms no p×p matrix.")

    def hidden(self, design: Array, arrays: Array) -> Array:
        """`Σ (x xᵀ ⊗ V P) u` for each u of a stack `(k, q, p)`, where x is a row of the design.

        Filling applies `I − V P` to an array.
        """
        total = np.empty(arrays.shape)
        for index, coefficients in enumerate(arrays):
            means = design @ coefficients
            filled = np.where(self.missing, 0, means.reshape(self.missing.shape))
            self.fill(filled)
            total[index] = design.T @ (means - filled.reshape(means.shape))
        return total

    def roots(self, weights: Array) -> Iterator[Array]:
        """Stacks of arrays whose outer products sum to the weighted sum of the `V`.

        Only a route that serves any covariance needs them.
        """
        raise NotImplementedError(f"{type(self).__name__} serves only separable covariances.")

    @abstractmethod
    def statistics(
        self, weights: Array, factors: Factors, statistics: Sequence[Statistic]
    ) -> list[Array]:
        """Each mode's statistic of the weighted sum of the `V`, as a `Scatter` gives them."""


# Padding a row to this many entries costs less than another call would.
_LEAST_WIDTH = 4


class Distinct(NamedTuple):
    """The distinct rows of a mask of shape `(n, p)`."""

    patterns: Array  # (g, p)
    of_row: Array  # (n,): the pattern of each row

    @classmethod
    def of(cls, mask: Array) -> "Distinct":
        packed = np.ascontiguousarray(np.packbits(mask, axis=1))
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, firsts, of_row = np.unique(keys, return_index=True, return_inverse=True)
        return cls(mask[firsts], of_row)

    @property
    def is_shared(self) -> bool:
        """Whether a pattern serves two rows or more, on average."""
        return 2 * len(self.patterns) <= len(self.of_row)

    def members(self) -> list[list[int]]:
        """The rows of each pattern that has a true entry, in the order of their first rows."""
        by_pattern = defaultdict(list)
        has_entries = np.take(self.patterns.any(axis=1), self.of_row)
        for row in np.flatnonzero(has_entries).tolist():
            by_pattern[self.of_row[row]].append(row)
        return list(by_pattern.values())

    def sharers(self) -> Array:
        """For each row, the number of rows that have its pattern."""
        return np.bincount(self.of_row)[self.of_row]

    def totals(self, weights: Array) -> Array:
        """The sum of the rows' weights, for each pattern."""
        return np.bincount(self.of_row, weights, len(self.patterns))


class Padded(NamedTuple):
    """The true entries of g rows of a mask, padded to the same number m with other columns."""

    rows: Array  # (g,)
    columns: Array  # (g, m)
    is_real: Array  # (g, m)

    @classmethod
    def of(cls, mask: Array, rows: Array) -> "Padded":
        own = mask[rows]
        width = own.sum(axis=1).max()
        columns = np.argsort(~own, axis=1, kind="stable")[:, :width]
        return cls(rows, columns, np.take_along_axis(own, columns, 1))


def by_width(mask: Array) -> Iterator[Padded]:
    """The rows that have a true entry, in groups that padding makes at most twice as wide."""
    counts = mask.sum(axis=1)
    doublings = np.ceil(np.log2(np.maximum(counts, _LEAST_WIDTH)))
    for doubling in np.unique(doublings[counts > 0]):
        yield Padded.of(mask, np.flatnonzero((doublings == doubling) & (counts > 0)))
