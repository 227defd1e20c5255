"""Gaps in small arrays, such as a trial's visits, from one root that all their patterns share.

Let W whiten an array, and order its p columns so that many patterns of gaps start alike:
`W = Q R`, where R is upper triangular. In the coordinates `u = R r`, the conditional covariance of
an array's gaps is the projection onto their columns of R. A pattern that starts with the first k
cells, as dropout does, spans the first k coordinates, so only its few other gaps take any work.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from kronmanifold._linalg import kernel
from kronmanifold._linalg.dense import identity, lower_inverse
from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array
from kronmanifold._variational.scatter import block_statistics
from kronmanifold._variational.statistic import Statistic

from .missing_base import (
    CALL_FLOPS,
    Conditional,
    Conditioner,
    Costs,
    Distinct,
    Effort,
    Padded,
    by_width,
)

_MOST_CELLS = 200
_MOST_ENTRIES = 2**23
_CALLS = 100
# What it costs to read one entry of an array's basis, in flops.
_ENTRY_FLOPS = 20
# The flops of the shared factorisation and of the statistics, over p³.
_SHARED_FLOPS = 20


class _Group(NamedTuple):
    """Patterns with about as many gaps beyond their leading run, and the arrays that have them."""

    gaps: Padded
    arrays: Array  # (n,): rows of the stack
    slots: Array  # (n,): the row of `gaps` for each of those


class _Layout(NamedTuple):
    """Where the gaps lie. Cells are numbered in `order`."""

    order: Array  # (p,)
    distinct: Distinct
    leading: Array  # (g, p): each pattern's run of gaps from the first cell
    groups: list[_Group]


def _nesting_order(patterns: Array) -> Array:
    """The cells, each of which is the one that most of the patterns nested so far also miss."""
    is_free = np.ones(patterns.shape[1], bool)
    order = []
    while len(patterns) > 1 and is_free.any():
        cell = np.argmax((patterns.sum(axis=0) + 1) * is_free)
        order.append(cell)
        is_free[cell] = False
        patterns = patterns[patterns[:, cell]]
    rest = np.argsort(~patterns.any(axis=0), kind="stable")
    return np.concatenate([order, rest[is_free[rest]]]).astype(int)


def _nested(missing: Array) -> tuple[Array, Distinct, Array]:
    """The `order`, `distinct` and `leading` of a layout."""
    patterns, of_row = Distinct.of(missing.reshape(len(missing), -1))
    order = _nesting_order(patterns)
    distinct = Distinct(patterns.take(order, axis=1), of_row)
    return order, distinct, np.logical_and.accumulate(distinct.patterns, axis=1)


def _layout(missing: Array) -> _Layout:
    order, distinct, leading = _nested(missing)
    groups = []
    for gaps in by_width(distinct.patterns & ~leading):
        slots = np.full(len(leading), -1)
        slots[gaps.rows] = np.arange(len(gaps.rows))
        arrays = np.flatnonzero(slots[distinct.of_row] >= 0)
        groups.append(_Group(gaps, arrays, slots[distinct.of_row[arrays]]))
    return _Layout(order, distinct, leading, groups)


def _orthonormal(vectors: Array, is_real: Array) -> tuple[Array, Array]:
    """Orthonormal bases for a stack `(g, m, p)`, and the log-determinant of each Gram matrix."""
    grams = vectors @ vectors.swapaxes(1, 2)
    np.einsum("gii->gi", grams)[~is_real] = 1
    roots = np.linalg.cholesky(grams)
    logdets = 2 * np.log(np.einsum("gii->gi", roots)).sum(axis=1)
    return np.linalg.inv(roots) @ vectors, logdets


class Nested(Conditional):
    """Holds each `V` as a projection, and takes all statistics from their one p×p sum."""

    has_totals = True

    def __init__(
        self, missing: Array, covariance: Operator, effort: Effort, layout: _Layout | None = None
    ) -> None:
        super().__init__(missing, covariance, effort)
        self._layout = layout = layout or _layout(missing)
        cells = covariance.order
        units = np.eye(cells)[layout.order].reshape(cells, *covariance.dims)
        columns = covariance.whiten(units).reshape(cells, cells)
        lengths = np.sqrt(np.einsum("ij,ij->i", columns, columns))
        # With columns of length 1, nothing below depends on the cells' units.
        self._rotation, upper = np.linalg.qr(columns.T / lengths)
        places = np.argsort(layout.order)
        # A row of cells times the first is its u, and a row of u times the second is its cells.
        self._to_coordinates = (upper * lengths).T[places]
        self._to_cells = (lower_inverse(upper.T) / lengths)[:, places]

        # `log|V| = −log|R_Mᵀ R_M|`: the run's pivots, the lengths, and then the other gaps' part.
        log_pivots = np.log(np.abs(upper.diagonal()))
        half_logdets = layout.leading @ log_pivots + layout.distinct.patterns @ np.log(lengths)
        self._logdets = -2 * half_logdets
        self._bases = []
        for group in layout.groups:
            gaps = group.gaps
            beyond = gaps.is_real[:, :, None] & ~layout.leading[gaps.rows, None]
            bases, logdets = _orthonormal(upper.T[gaps.columns] * beyond, gaps.is_real)
            self._bases.append(bases)
            self.entries += bases.size
            self._logdets[gaps.rows] -= logdets
        self._latest_root: tuple[Array, Array] | None = None

    @classmethod
    def prepared(cls, stack: Array, rows: Array | slice) -> Conditioner:
        missing = stack[rows]
        return partial(cls, missing, layout=_layout(missing))

    @classmethod
    def costs(cls, missing: Array, counts: Array, covariance: Operator, effort: Effort) -> Costs:
        cells = covariance.order
        is_allowed = covariance.ranks == covariance.dims and counts.max() <= effort.exact_limit
        if cells > _MOST_CELLS or not is_allowed:
            return Costs.infinite(len(counts))
        _, distinct, leading = _nested(missing)
        others = counts - leading.sum(axis=1)[distinct.of_row]
        entries = 2.0 * others * cells
        if entries.sum() > _MOST_ENTRIES:
            return Costs.infinite(len(counts))
        flops = 4 * cells**2 + entries * (_ENTRY_FLOPS + (cells + 8 * others) / distinct.sharers())
        return Costs(flops, _CALLS * CALL_FLOPS + _SHARED_FLOPS * cells**3)

    def fill(self, residuals: Array) -> None:
        layout = self._layout
        flat = residuals.reshape(len(residuals), -1)
        coordinates = flat @ self._to_coordinates
        projections = coordinates * layout.leading[layout.distinct.of_row]
        for group, bases in zip(layout.groups, self._bases, strict=True):
            own = bases[group.slots]
            loadings = own @ coordinates[group.arrays, :, None]
            projections[group.arrays] += (loadings.swapaxes(1, 2) @ own)[:, 0]
        np.copyto(flat, -projections @ self._to_cells, where=self.missing.reshape(flat.shape))

    def logdets(self) -> Array:
        return self._logdets[self._layout.distinct.of_row]

    def variances(self) -> Array:
        layout = self._layout
        variances = layout.leading @ np.square(self._to_cells)
        for group, bases in zip(layout.groups, self._bases, strict=True):
            variances[group.gaps.rows] += np.square(bases @ self._to_cells).sum(axis=1)
        return variances[layout.distinct.of_row].reshape(self.missing.shape) * self.missing

    def _projection_totals(self, weights: Array) -> Array:
        """The sum of the projections under each of k rows of weights, of shape `(k, p, p)`."""
        layout = self._layout
        cells = len(layout.order)
        by_pattern = np.array([layout.distinct.totals(row) for row in weights])
        totals = (by_pattern @ layout.leading)[:, None] * identity(cells)
        for group, bases in zip(layout.groups, self._bases, strict=True):
            weighted = bases * by_pattern[:, group.gaps.rows, None, None]
            totals += bases.reshape(-1, cells).T @ weighted.reshape(len(weights), -1, cells)
        return totals

    def white_totals(self, weights: Array) -> Array:
        return self._rotation @ self._projection_totals(weights) @ self._rotation.T

    def hidden(self, design: Array, arrays: Array) -> Array:
        coordinates = arrays @ self._to_coordinates
        total = np.zeros(arrays.shape)
        for column, values in enumerate(design.T):
            projections = self._projection_totals(design.T * values)
            total += (coordinates[:, column] @ projections).swapaxes(0, 1)
        return total @ self._to_cells

    def _root(self, weights: Array) -> Array:
        """At most p arrays whose outer products sum to the weighted sum of the `V`."""
        if self._latest_root is not None and np.array_equal(self._latest_root[0], weights):
            return self._latest_root[1]
        [total] = self._projection_totals(weights[None])
        upper, pivots, rank, _ = lapack.dpstrf(total)
        rank = max(rank, 1)
        root = np.triu(upper[:rank]) @ self._to_cells[pivots - 1]
        arrays = root.reshape(rank, *self.covariance.dims)
        self._latest_root = weights.copy(), arrays
        return arrays

    def roots(self, weights: Array) -> Iterator[Array]:
        yield self._root(weights).copy()

    def total_variances(self, weights: Array) -> Array:
        return np.square(self._root(weights)).sum(axis=0).ravel()

    def statistics(
        self, weights: Array, factors: Factors, statistics: Sequence[Statistic]
    ) -> list[Array]:
        block = kernel.arrange(self._root(weights), None)
        return block_statistics(factors, statistics, range(len(factors)), block)
