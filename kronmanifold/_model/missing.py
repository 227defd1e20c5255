"""The missing cells of a stack of arrays, conditioned by the method that suits their pattern.

| pattern                                          | method       | work for one pattern      |
|--------------------------------------------------|--------------|---------------------------|
| mostly whole levels, under a Kronecker product   | `Grid`       | a few mode products, `s³` |
| small arrays, with few or mostly nested patterns | `Nested`     | `s² p`                    |
| any other, up to `Effort.exact_limit` cells      | `CellByCell` | `m³`                      |
| more cells than that                             | `Iterative`  | tens of mode products     |

A pattern lacks m of the p cells, and s of those lie outside its whole levels or its nested part.
"""

import copy
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._types import Array
from kronmanifold._variational.statistic import Statistic

from .conditional import Conditional, Distinct, Effort, missing_counts
from .missing_cells import CellByCell
from .missing_grid import Grid
from .missing_iterative import Iterative
from .missing_nested import Nested

# A block has at most this many cells, and its method holds at most this many further numbers.
_BLOCK_CELLS = 2**21
_BLOCK_ENTRIES = 2**22
_SAMPLED_ARRAYS = 50
# `Nested` factorises a p×p matrix, which is trivial up to the first size and dear past the second.
_FEW_CELLS = 64
_MOST_NESTED_CELLS = 200
# This many numbers cost `Nested` less than the calls of `CellByCell` would. An entry of its shared
# root counts for several.
_FEW_ENTRIES = 2**18
_ROOT_WEIGHT = 6
_DEFAULT_EFFORT = Effort()


def _suits_nested(missing: Array, covariance: Operator, shares: Array) -> bool:
    """Whether the arrays are small, and the cells that do not nest are few or a minority."""
    if covariance.order > _MOST_NESTED_CELLS or covariance.ranks != covariance.dims:
        return False
    entries = Nested.array_entries(missing)
    if_none_nested = missing_counts(missing) * covariance.order
    is_mostly_nested = shares @ entries <= shares @ if_none_nested / 2
    is_few = shares @ entries + _ROOT_WEIGHT * covariance.order**2 <= _FEW_ENTRIES
    return bool((is_mostly_nested or is_few) and entries.sum() <= _BLOCK_ENTRIES)


def _suits_grid(missing: Array, covariance: Operator, shares: Array, limit: int) -> Array:
    """Whether each array takes `Grid`: if that halves the numbers held, or alone is exact.

    As many numbers as the arrays have cells count as free.
    """
    if not isinstance(covariance, Kronecker):
        return np.zeros(len(missing), bool)
    can_serve = Grid.serves(missing, limit)
    if not can_serve.any():
        return can_serve
    counts = missing_counts(missing)
    allowed = covariance.order + shares * counts**2.0 / 2
    is_smaller = can_serve @ Grid.array_entries(missing) <= can_serve @ allowed
    return can_serve & (is_smaller | (counts > limit))


def choose(missing: Array, covariance: Operator, limit: int) -> dict[type[Conditional], Array]:
    """Whether each array takes each method. Every array must have a missing cell."""
    is_affordable = missing_counts(missing) <= limit
    # The arrays that have the same pattern share the work on it.
    patterns = Distinct.of(missing).of_row
    shares = 1 / np.bincount(patterns)[patterns]
    on_grid = _suits_grid(missing, covariance, shares, limit)
    prefers_grid = on_grid.all() and covariance.order > _FEW_CELLS
    if not prefers_grid and is_affordable.all() and _suits_nested(missing, covariance, shares):
        return {Nested: is_affordable}
    return {
        Iterative: ~on_grid & ~is_affordable,
        Grid: on_grid,
        CellByCell: ~on_grid & is_affordable,
    }


class Assignment(NamedTuple):
    """A method with its arrays, which holds under any covariance of the same kind."""

    method: type[Conditional]
    rows: Array | slice  # a slice only if they are the whole stack
    layout: Any


def _methods(
    missing: Array, covariance: Operator, effort: Effort
) -> Iterator[tuple[type[Conditional], Array | slice]]:
    """Each method in use, and its rows. A complete array takes none."""
    incomplete = np.flatnonzero(missing_counts(missing))
    if not len(incomplete):
        return
    for method, is_chosen in choose(missing[incomplete], covariance, effort.exact_limit).items():
        rows = incomplete[is_chosen]
        if len(rows):
            yield method, slice(None) if len(rows) == len(missing) else rows


class Plan(NamedTuple):
    """The size of the blocks in which to condition some arrays, and whether any is simulated."""

    block_cells: int
    is_simulated: bool

    @classmethod
    def of(cls, sample: Array, covariance: Operator, effort: Effort) -> "Plan":
        """The plan for arrays whose masks are like this sample."""
        methods = dict(_methods(sample, covariance, effort))
        if Iterative in methods:
            return cls(covariance.order, is_simulated=True)
        # Large blocks let many arrays share one factorisation.
        if not methods or Distinct.of(sample).is_shared:
            return cls(_BLOCK_CELLS, is_simulated=False)
        entries = max(method.array_entries(sample[rows]).max() for method, rows in methods.items())
        arrays = _BLOCK_ENTRIES / max(entries, 1)
        cells = min(_BLOCK_CELLS, int(covariance.order * arrays))
        return cls(max(cells, 1), is_simulated=False)


class MissingCells:
    """The methods of a `Conditional` for any stack of arrays, complete ones included.

    Attributes:
        missing: The mask of the missing cells, of shape `(n, *dims)`.
        counts: The number of those in each array.
        assignments: The methods in use. They also serve the same mask under another covariance.
        parts: The rows and the `Conditional` of each of those.
        is_simulated: Whether any of them simulates.
    """

    def __init__(
        self,
        missing: Array,
        covariance: Operator,
        effort: Effort = _DEFAULT_EFFORT,
        assignments: list[Assignment] | None = None,
    ) -> None:
        if assignments is None:
            assignments = [
                Assignment(method, rows, method.lay_out(missing[rows]))
                for method, rows in _methods(missing, covariance, effort)
            ]
        self.missing = missing
        self.counts = missing_counts(missing)
        self.assignments = assignments
        seeds = np.arange(len(missing)) if effort.seeds is None else effort.seeds
        self.parts = [
            (rows, method(missing[rows], covariance, effort._replace(seeds=seeds[rows]), layout))
            for method, rows, layout in assignments
        ]
        self.is_simulated = any(part.is_simulated for _, part in self.parts)

    @property
    def has_scattered(self) -> bool:
        """Whether any missing cell lies outside the absent levels of a grid."""
        return any(not isinstance(part, Grid) or part.scattered for _, part in self.parts)

    def fill(self, residuals: Array) -> Array:
        """Overwrite the missing cells of C-ordered residuals with their conditional means."""
        if self.parts:
            np.putmask(residuals, self.missing, 0)
        for rows, part in self.parts:
            own = residuals[rows]
            part.fill(own)
            if not isinstance(rows, slice):  # Then `own` is a copy.
                residuals[rows] = own
        return residuals

    def for_other_arrays(self, key: Hashable) -> "MissingCells":
        """A copy to fill another stack with, whose warm starts are kept apart under `key`."""
        if not self.is_simulated:
            return self
        other = copy.copy(self)
        other.parts = [(rows, copy.copy(part)) for rows, part in self.parts]
        for _, part in other.parts:
            if part.effort.warm is not None:
                part.effort = part.effort._replace(warm=part.effort.warm.setdefault(key, {}))
        return other

    def draw(self, residuals: Array, noise: Array) -> Array:
        """The residuals with a conditional draw in each missing cell, from unconditional noise."""
        return np.where(self.missing, self.fill(residuals - noise) + noise, residuals)

    def logdets(self) -> Array:
        logdets = np.zeros(len(self.missing))
        for rows, part in self.parts:
            logdets[rows] = part.logdets()
        return logdets

    def variances(self) -> Array:
        variances = np.zeros(self.missing.shape)
        for rows, part in self.parts:
            variances[rows] = part.variances()
        return variances

    def total_variances(self, weights: Array) -> Array:
        return np.sum([part.total_variances(weights[rows]) for rows, part in self.parts], axis=0)

    def roots(self, weights: Array) -> Iterator[Array]:
        for rows, part in self.parts:
            yield from part.roots(weights[rows])

    def statistics(
        self, weights: Array, factors: Factors, statistics: Sequence[Statistic]
    ) -> list[Array]:
        parts = [part.statistics(weights[rows], factors, statistics) for rows, part in self.parts]
        return [sum(part[mode] for part in parts) for mode in range(len(factors))]  # type: ignore[misc]


def missing_by_block(
    residuals: Array, covariance: Operator, effort: Effort = _DEFAULT_EFFORT
) -> Iterator[tuple[slice, MissingCells]]:
    """The rows and the conditioned missing cells of each block of arrays, unless none has a NaN."""
    missing = np.isnan(residuals)
    if not missing.any():
        return
    sample = missing[:: max(1, len(missing) // _SAMPLED_ARRAYS)]
    step = max(1, Plan.of(sample, covariance, effort).block_cells // covariance.order)
    for start in range(0, len(missing), step):
        rows = slice(start, start + step)
        seeds = start + np.arange(len(missing[rows]))
        yield rows, MissingCells(missing[rows], covariance, effort._replace(seeds=seeds))
