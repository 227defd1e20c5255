"""The conditional distribution of missing cells, which each conditioning method computes.

With `P` the precision and `M` the missing cells, their conditional covariance is `V = P_MM⁻¹`,
and their conditional mean is `−V (P r)_M` for residuals `r` that are zero on `M`.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._data.blocks import add
from kronmanifold._linalg import kernel
from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array
from kronmanifold._variational.scatter import block_statistics
from kronmanifold._variational.statistic import Statistic

# The most scattered missing cells of one array whose `V` is ever formed.
MOST_EXACT = 10_000
# Padding a row to this many entries costs less than another call would.
_LEAST_WIDTH = 4


class Effort(NamedTuple):
    """When to iterate and simulate in place of exact conditioning, and how carefully.

    Attributes:
        accuracy: The error to allow in a conditional mean, in conditional standard deviations.
        draws: The simulated draws for each array.
        seeds: A number for each array, which fixes its draws.
        warm: Earlier solutions for the same arrays, which the method reads and updates.
        exact_limit: The most scattered missing cells of one array that are factorised.
        is_fitting: Whether this is an EM iteration, whose fixed point needs accurate draws too.
    """

    accuracy: float = 1e-9
    draws: int = 16
    seeds: Array | None = None
    warm: dict[Hashable, Any] | None = None
    exact_limit: int = MOST_EXACT
    is_fitting: bool = False


class Conditional(ABC):
    """A conditioning method, applied to a stack of arrays that each have a missing cell.

    Args:
        missing: The mask of the missing cells, of shape `(n, *dims)`.
        covariance: The covariance of one array.
        effort: The settings of the iterative method.
        layout: The result of `lay_out`, if it is already known.

    Attributes:
        is_simulated: Whether `V` rests on random draws.
        has_cheap_hidden: Whether `hidden` costs no more for many arrays u than for one.
        entries: The numbers that the method holds, if those can far outnumber the cells.
    """

    is_simulated = False
    has_cheap_hidden = False
    entries = 0

    def __init__(
        self, missing: Array, covariance: Operator, effort: Effort, layout: Any = None
    ) -> None:
        self.missing = missing
        self.covariance = covariance
        self.effort = effort
        self.layout = self.lay_out(missing) if layout is None else layout
        self._factorise()

    @staticmethod
    @abstractmethod
    def lay_out(missing: Array) -> Any:
        """The work that depends only on the mask, and so serves every EM iteration."""

    @staticmethod
    def array_entries(missing: Array) -> Array:
        """The numbers that the method would hold for each array: by default, those of `V`."""
        return missing_counts(missing) ** 2.0

    @abstractmethod
    def _factorise(self) -> None:
        """Do the work that depends on the covariance, but on no observed value."""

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
        """The diagonal of `Σ w V`, flattened."""
        return weights @ self.variances().reshape(len(weights), -1)

    def roots(self, weights: Array) -> Iterator[Array]:
        """Stacks of arrays whose outer products sum to `Σ w V`. The caller may overwrite them."""
        raise NotImplementedError(f"{type(self).__name__} serves only separable covariances.")

    def statistics(
        self, weights: Array, factors: Factors, statistics: Sequence[Statistic]
    ) -> list[Array]:
        """Each mode's statistic of `Σ w V`, as a `Scatter` gives them."""
        modes = range(len(factors))
        totals: list = [0.0] * len(factors)
        for arrays in self.roots(weights):
            block = kernel.arrange(arrays)
            totals = add(totals, block_statistics(factors, statistics, modes, block))
        return totals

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


def missing_counts(missing: Array) -> Array:
    """The number of missing cells in each array of a stack."""
    return np.count_nonzero(missing, axis=tuple(range(1, missing.ndim)))


class Distinct(NamedTuple):
    """The distinct patterns among the n masks of a stack."""

    patterns: Array  # (g, p)
    of_row: Array  # (n,): the pattern of each mask

    @classmethod
    def of(cls, masks: Array) -> "Distinct":
        flat = masks if masks.ndim == 2 else masks.reshape(len(masks), -1)
        packed = np.ascontiguousarray(np.packbits(flat, axis=1))
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, firsts, of_row = np.unique(keys, return_index=True, return_inverse=True)
        return cls(flat[firsts], of_row)

    @property
    def is_shared(self) -> bool:
        """Whether a pattern serves two rows or more, on average."""
        return 2 * len(self.patterns) <= len(self.of_row)

    def members(self) -> list[list[int]]:
        """The rows of each pattern that has a true entry, in the order of their first rows."""
        by_pattern: dict[int, list[int]] = {}
        has_entries = np.take(self.patterns.any(axis=1), self.of_row)
        for row in np.flatnonzero(has_entries).tolist():
            by_pattern.setdefault(self.of_row[row], []).append(row)
        return list(by_pattern.values())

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
