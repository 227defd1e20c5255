"""Conditioning cell by cell: `V = P_MM⁻¹` is formed once for each pattern, in `m³` flops.

With `P_j` the inverse of factor j, each pair of missing cells a and b adds

    w V[a, b] Π_{j≠k} P_j[a_j, b_j]

to the entry `[a_k, b_k]` of mode k's partial trace `T_k`.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.dense import spreads
from kronmanifold._linalg.factors import DiagonalFactor, Factors
from kronmanifold._linalg.kernel import cholesky_in_place, invert_in_place
from kronmanifold._types import Array
from kronmanifold._variational.statistic import Statistic

from .conditional import Conditional, Distinct, missing_counts

# The entries of a batch of covariances, and the most of any temporary array.
_BATCH_ENTRIES = 2**18
_PANEL_ENTRIES = 2**20
# Up to this size, a call to LAPACK for each matrix costs more than its arithmetic.
_MOST_STACKED = 12
# Covariances that lie within this many cells are summed as one dense matrix.
_MOST_MERGED = 2048
_TILE = 48
_ABOVE_DIAGONAL = ~np.tri(_TILE, dtype=bool)

# A mode, and some rows and columns of its partial trace with the values to add there.
_Terms = Iterator[tuple[int, Array, Array, Array]]


class Patterns(NamedTuple):
    """A batch of g patterns of m missing cells, each of which r arrays share."""

    rows: Array  # (g, r): the arrays
    cells: Array  # (g, m): the flat indices of the cells
    levels: tuple[Array, ...]  # (g, m) for each mode: the same cells
    in_stack: Array  # (g, r, m): their flat indices in the whole stack
    covariance: Array = np.empty(0)  # (g, m, m), once conditioned
    logdet: Array = np.empty(0)  # (g,), of the covariance

    def panels(self) -> list[slice]:
        """Slices of the covariances' rows, which keep temporary arrays small."""
        step = max(1, _PANEL_ENTRIES // self.cells.size)
        return [slice(start, start + step) for start in range(0, self.cells.shape[1], step)]


def invert(blocks: Array) -> Array:
    """Invert a stack of definite matrices in place, and give the inverses' log-determinants."""
    if blocks.shape[1] <= _MOST_STACKED:
        spread = spreads(blocks)
        scale = spread[:, :, None] * spread[:, None, :]
        pivots = np.einsum("gii->gi", np.linalg.cholesky(blocks))
        blocks[...] = np.linalg.inv(blocks / scale) / scale
        return -2 * np.log(pivots).sum(axis=1)
    logdets = np.empty(len(blocks))
    for index, block in enumerate(blocks):
        if not cholesky_in_place(block):
            raise np.linalg.LinAlgError("The precision of the missing cells is singular.")
        logdets[index] = -2 * np.log(block.diagonal()).sum()
        invert_in_place(block)
    # Each lower triangle is mirrored by tiles, since one masked copy is slow.
    for start in range(0, blocks.shape[1], _TILE):
        end = start + _TILE
        tile = blocks[:, start:end, start:end]
        size = tile.shape[1]
        np.copyto(tile, tile.swapaxes(1, 2), where=_ABOVE_DIAGONAL[:size, :size])
        blocks[:, start:end, end:] = blocks[:, end:, start:end].swapaxes(1, 2)
    return logdets


def _all_pairs(batch: Patterns, weights: Array, factors: Factors) -> _Terms:
    """The terms of every pair of missing cells, with a weight for each pattern.

    Each term overwrites the values of the one before.
    """
    for panel in batch.panels():
        pairs = [(level[:, panel, None], level[:, None, :]) for level in batch.levels]
        precisions = [
            factor.precision_entries(*pair) for factor, pair in zip(factors, pairs, strict=True)
        ]
        weighted = batch.covariance[:, panel] * weights[:, None, None]
        scratch = np.empty_like(weighted)
        for mode, (rows, columns) in enumerate(pairs):
            values = weighted
            for precision in precisions[:mode] + precisions[mode + 1 :]:
                values = np.multiply(values, precision, out=scratch)
            yield mode, rows, columns, values


def _pairs_in_fibres(batch: Patterns, weights: Array, factors: Factors) -> _Terms:
    """The terms under diagonal factors, where only the pairs of cells in one fibre count."""
    count = batch.cells.shape[1]
    variances = [
        factor.variances[level] for factor, level in zip(factors, batch.levels, strict=True)
    ]
    for mode, level in enumerate(batch.levels):
        # A fibre is known by the flat index of its first cell. Short integers compare quickly.
        stride = math.prod(factor.size for factor in factors[mode + 1 :])
        fibres = (batch.cells - level * stride).astype(np.min_scalar_type(batch.cells.max()))
        pairs = np.flatnonzero(fibres[:, :, None] == fibres[:, None])
        first, column = np.divmod(pairs, count)
        second = first - first % count + column
        scales = weights[:, None] * variances[mode] / math.prod(variances)
        values = batch.covariance.take(pairs) * scales.take(first)
        yield mode, level.take(first), level.take(second), values


class CellByCell(Conditional):
    """The method for any pattern, under any covariance.

    Attributes:
        batches: The distinct patterns, with their conditional covariances.
    """

    layout: list[Patterns]

    @staticmethod
    def lay_out(missing: Array) -> list[Patterns]:
        """Patterns are stacked if they have as many cells, and as many arrays share them."""
        flat = missing.reshape(len(missing), -1)
        counts = missing_counts(missing).tolist()
        by_shape = defaultdict(list)
        for sharers in Distinct.of(flat).members():
            by_shape[counts[sharers[0]], len(sharers)].append(sharers)

        batches = []
        for (count, _), patterns in by_shape.items():
            step = max(1, _BATCH_ENTRIES // count**2)
            for start in range(0, len(patterns), step):
                rows = np.array(patterns[start : start + step])
                cells = flat[rows[:, 0]].nonzero()[1].reshape(-1, count)
                levels = np.unravel_index(cells, missing.shape[1:])
                in_stack = rows[:, :, None] * flat.shape[1] + cells[:, None]
                batches.append(Patterns(rows, cells, levels, in_stack))
        return batches

    def _factorise(self) -> None:
        self._precision = self.covariance.inverse()
        self.batches: list[Patterns] = []
        for batch in self.layout:
            patterns, count = batch.cells.shape
            blocks = np.empty((patterns, count, count))
            for panel in batch.panels():
                panel_levels = [level[:, panel] for level in batch.levels]
                blocks[:, panel] = self._precision.entries(panel_levels, batch.levels)
            logdets = invert(blocks)
            self.batches.append(batch._replace(covariance=blocks, logdet=logdets))
            self.entries += blocks.size

    def fill(self, residuals: Array) -> None:
        pull = self._precision.multiply(residuals)
        for batch in self.batches:
            residuals.put(batch.in_stack, -pull.take(batch.in_stack) @ batch.covariance)

    def logdets(self) -> Array:
        logdets = np.zeros(len(self.missing))
        for batch in self.batches:
            logdets[batch.rows] = batch.logdet[:, None]
        return logdets

    def variances(self) -> Array:
        variances = np.zeros(self.missing.size)
        for batch in self.batches:
            variances[batch.in_stack] = np.einsum("gii->gi", batch.covariance)[:, None]
        return variances.reshape(self.missing.shape)

    def _weighted(self, weights: Array) -> Iterator[tuple[Array, Array]]:
        """Each pattern's cells, and its covariance times the weight of its arrays, if any."""
        for batch in self.batches:
            totals = weights[batch.rows].sum(axis=1)
            for cells, covariance, total in zip(batch.cells, batch.covariance, totals, strict=True):
                if total > 0:
                    yield cells, covariance * total

    def _merged(self, weights: Array, union: Array) -> tuple[Array, Array]:
        """The cells that any pattern has, and the weighted sum of all the covariances on those."""
        total = np.zeros((len(union), len(union)))
        for cells, covariance in self._weighted(weights):
            places = np.searchsorted(union, cells)
            total[np.ix_(places, places)] += covariance
        return union, total

    def roots(self, weights: Array) -> Iterator[Array]:
        """A root has a row for each cell, so patterns that overlap are summed first."""
        order = self.covariance.order
        union = np.flatnonzero(self.missing[weights > 0].any(axis=0))
        can_merge = 0 < len(union) <= _MOST_MERGED
        parts = [self._merged(weights, union)] if can_merge else self._weighted(weights)
        step = max(1, _PANEL_ENTRIES // order)
        for cells, covariance in parts:
            root = np.linalg.cholesky(covariance).T
            for start in range(0, len(root), step):
                rows = root[start : start + step]
                arrays = np.zeros((len(rows), order))
                arrays[:, cells] = rows
                yield arrays.reshape(-1, *self.covariance.dims)

    def statistics(
        self, weights: Array, factors: Factors, statistics: Sequence[Statistic]
    ) -> list[Array]:
        is_diagonal = all(isinstance(factor, DiagonalFactor) for factor in factors)
        terms_of = _pairs_in_fibres if is_diagonal else _all_pairs
        totals: list = [0.0] * len(factors)
        for batch in self.batches:
            pattern_weights = weights[batch.rows].sum(axis=1)
            for mode, rows, columns, values in terms_of(batch, pattern_weights, factors):
                totals[mode] += statistics[mode].collect(rows, columns, values, factors[mode])
        return [
            statistic.of_collected(total, factor)
            for statistic, total, factor in zip(statistics, totals, factors, strict=True)
        ]

    def hidden(self, design: Array, arrays: Array) -> Array:
        count, columns, order = arrays.shape
        pulls = self._precision.multiply(arrays.reshape(-1, *self.covariance.dims))
        by_cell = np.ascontiguousarray(pulls.reshape(-1, order).T)
        total = np.zeros(by_cell.shape)
        for batch in self.batches:
            patterns, size = batch.cells.shape
            own_designs = design[batch.rows]
            grams = own_designs.swapaxes(1, 2) @ own_designs  # (g, q, q)
            spread = batch.covariance @ by_cell[batch.cells]  # (g, m, k q)
            mixed = spread.reshape(patterns, size * count, columns) @ grams
            for cells, values in zip(batch.cells, mixed.reshape(spread.shape), strict=True):
                total[cells] += values
        return total.T.reshape(arrays.shape)
