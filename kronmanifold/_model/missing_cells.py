"""Any gaps, by a dense factorisation of each distinct pattern: `m³` flops for m gaps."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.dense import spreads
from kronmanifold._linalg.factors import DiagonalFactor, Factors
from kronmanifold._linalg.kernel import cholesky_in_place, invert_in_place
from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array, Dims
from kronmanifold._variational.statistic import Statistic

from .missing_base import CALL_FLOPS, Conditional, Conditioner, Costs, Distinct, Effort, Padded

_BATCH_CELLS = 2**18
# Up to this size, a call to LAPACK for each matrix costs more than its arithmetic.
_MOST_STACKED = 12
# The covariances of gaps in up to this many cells are summed as one dense matrix.
_MOST_MERGED = 2048
# What gathering one entry of one mode's precision costs, in flops.
ENTRY_FLOPS = 200
_CALLS_FOR_A_BATCH = 100
# The pairs within fibres are kept if they are at most this share of all pairs.
_MOST_KEPT_PAIRS = 0.05
_TILE = 48
_ABOVE_DIAGONAL = ~np.tri(_TILE, dtype=bool)


class _InFibres(NamedTuple):
    """The pairs of a batch's unknown cells that share a fibre of one mode."""

    pairs: Array  # flat indices in (g, m, m)
    first: Array  # flat indices in (g, m)
    second: Array


class Places:
    """Where a batch of g patterns of m unknown cells lies, if each is shared by r arrays.

    Attributes:
        rows: The arrays, of shape `(g, r)`.
        cells: The flat indices of the cells, of shape `(g, m)`.
        levels: The same cells, as one `(g, m)` array for each mode.
        in_stack: Their flat indices in the whole stack, of shape `(g, r, m)`.
    """

    def __init__(self, rows: Array, cells: Array, dims: Dims) -> None:
        self.rows = rows
        self.cells = cells
        self.levels = np.unravel_index(cells, dims)
        self.in_stack = rows[:, :, None] * math.prod(dims) + cells[:, None]
        self._dims = dims
        self._in_fibres: dict[int, _InFibres] = {}

    def in_fibres(self, mode: int) -> _InFibres:
        """They are kept for later rounds, unless that would take much memory."""
        if mode in self._in_fibres:
            return self._in_fibres[mode]
        size = self.cells.shape[1]
        # A fibre is known by the flat index of its first cell.
        fibres = self.cells - self.levels[mode] * math.prod(self._dims[mode + 1 :])
        fibres = fibres.astype(np.min_scalar_type(self.cells.max()))
        pairs = np.flatnonzero(fibres[:, :, None] == fibres[:, None])
        found = _InFibres(pairs, pairs // size, pairs // size**2 * size + pairs % size)
        if len(pairs) <= _MOST_KEPT_PAIRS * size * self.cells.size:
            self._in_fibres[mode] = found
        return found


class Patterns(NamedTuple):
    """A batch of g patterns of m unknown cells, conditioned."""

    places: Places
    covariance: Array  # (g, m, m)
    logdet: Array  # (g,), of the covariance

    @property
    def rows(self) -> Array:
        return self.places.rows

    @property
    def cells(self) -> Array:
        return self.places.cells


def _panels(batch: int, size: int) -> list[slice]:
    """Slices of rows that keep a temporary of shape (batch, rows, size) small."""
    step = max(1, 4 * _BATCH_CELLS // (batch * size))
    return [slice(start, start + step) for start in range(0, size, step)]


def _batches(missing: Array) -> Iterator[Places]:
    """Those of a mask of shape `(n, *dims)`."""
    dims = missing.shape[1:]
    missing = missing.reshape(len(missing), -1)
    gap_counts = missing.sum(axis=1)

    # Patterns can be stacked if they have as many gaps, and as many arrays share them.
    patterns_by_shape = defaultdict(list)
    for rows in Distinct.of(missing).members():
        gap_count = int(gap_counts[rows[0]])
        patterns_by_shape[gap_count, len(rows)].append(rows)

    for (gap_count, _), patterns in patterns_by_shape.items():
        step = max(1, _BATCH_CELLS // gap_count**2)
        for start in range(0, len(patterns), step):
            batch = np.array(patterns[start : start + step])
            _, cells = missing[batch[:, 0]].nonzero()
            yield Places(batch, cells.reshape(-1, gap_count), dims)


def _mirror(blocks: Array) -> None:
    """Copy each lower triangle to the upper one, by tiles, since a masked copy is slow."""
    for start in range(0, blocks.shape[1], _TILE):
        end = start + _TILE
        tile = blocks[:, start:end, start:end]
        size = tile.shape[1]
        np.copyto(tile, tile.swapaxes(1, 2), where=_ABOVE_DIAGONAL[:size, :size])
        blocks[:, start:end, end:] = blocks[:, end:, start:end].swapaxes(1, 2)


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
    _mirror(blocks)
    return logdets


def padded_inverses(blocks: Array, gaps: Padded) -> tuple[Array, Array]:
    """The inverses of the blocks' real parts, padded with zeros, and their log-determinants."""
    is_real_pair = gaps.is_real[:, None] & gaps.is_real[:, :, None]
    # Padding with the identity changes neither the inverse nor the determinant.
    inverses = np.where(is_real_pair, blocks, np.eye(blocks.shape[1]))
    logdets = invert(inverses)
    return inverses * is_real_pair, logdets


class _Terms(NamedTuple):
    """Values to add at some rows and columns of one mode's partial trace `T_k`."""

    mode: int
    rows: Array
    columns: Array
    values: Array


def _all_pairs(batch: Patterns, weights: Array, factors: Factors) -> Iterator[_Terms]:
    """Each pair of unknown cells a and b adds `w V[a, b] Π_{j≠k} P_j[a_j, b_j]` to `T_k[a_k, b_k]`.

    `P_j` is the inverse of factor j, and `weights` has a w for each pattern.
    """
    for panel in _panels(*batch.cells.shape):
        pairs = [(level[:, panel, None], level[:, None, :]) for level in batch.places.levels]
        entries = [
            factor.precision_entries(*pair) for factor, pair in zip(factors, pairs, strict=True)
        ]
        covariance = batch.covariance[:, panel]
        for mode, (rows, columns) in enumerate(pairs):
            others = entries[:mode] + entries[mode + 1 :]
            if len(others) == 1:  # Those entries serve no other mode, so they may be overwritten.
                values = np.multiply(others[0], covariance, out=others[0])
            else:
                values = math.prod(others, start=covariance)
            # With one mode there are no others, and the values are the covariance itself.
            values = np.multiply(values, weights[:, None, None], out=values if others else None)
            yield _Terms(mode, rows, columns, values)


def _within_fibres(batch: Patterns, weights: Array, factors: Factors) -> Iterator[_Terms]:
    """The same terms under diagonal factors, where only the pairs of cells in one fibre count."""
    levels = batch.places.levels
    variances = [factor.variances[level] for factor, level in zip(factors, levels, strict=True)]
    for mode, level in enumerate(levels):
        pairs, first, second = batch.places.in_fibres(mode)
        scales = weights[:, None] * variances[mode] / math.prod(variances)
        values = batch.covariance.take(pairs) * scales.take(first)
        yield _Terms(mode, level.take(first), level.take(second), values)


class CellByCell(Conditional):
    """Forms `V = P_MM⁻¹` once for each distinct pattern of gaps."""

    def __init__(
        self,
        missing: Array,
        covariance: Operator,
        effort: Effort,
        layout: Sequence[Places] = (),
    ) -> None:
        super().__init__(missing, covariance, effort)
        self._precision = covariance.inverse()
        self.batches: list[Patterns] = []
        for places in layout or _batches(missing):
            count, size = places.cells.shape
            blocks = np.empty((count, size, size))
            for panel in _panels(count, size):
                panel_levels = [level[:, panel] for level in places.levels]
                blocks[:, panel] = self._precision.entries(panel_levels, places.levels)
            logdets = invert(blocks)
            self.batches.append(Patterns(places, blocks, logdets))
            self.entries += blocks.size

    @classmethod
    def prepared(cls, stack: Array, rows: Array | slice) -> Conditioner:
        missing = stack[rows]
        return partial(cls, missing, layout=list(_batches(missing)))

    @classmethod
    def costs(cls, missing: Array, counts: Array, covariance: Operator, effort: Effort) -> Costs:
        distinct = Distinct.of(missing.reshape(len(missing), -1))
        sharers = distinct.sharers()
        of_pattern = counts**2.0 * (counts + ENTRY_FLOPS * len(covariance.dims))
        # The arrays with as many gaps and as many sharers are one batch.
        shapes = counts * (len(counts) + 1) + sharers
        _, batch, sizes = np.unique(shapes, return_inverse=True, return_counts=True)
        of_calls = _CALLS_FOR_A_BATCH * CALL_FLOPS / sizes[batch]
        flops = of_pattern / sharers + 2 * counts**2.0 + of_calls
        # Large blocks let many arrays share one factorisation.
        entries = 0.0 if distinct.is_shared else counts**2.0
        return Costs(np.where(counts <= effort.exact_limit, flops, np.inf), array_entries=entries)

    def hidden(self, design: Array, arrays: Array) -> Array:
        """From each pattern's own V."""
        count, columns, order = arrays.shape
        pulls = self._precision.multiply(arrays.reshape(-1, *self.covariance.dims))
        by_cell = np.ascontiguousarray(pulls.reshape(-1, order).T)
        total = np.zeros(by_cell.shape)
        for batch in self.batches:
            patterns, gaps = batch.cells.shape
            own_designs = design[batch.rows]
            grams = own_designs.swapaxes(1, 2) @ own_designs  # (patterns, q, q)
            spread = batch.covariance @ by_cell[batch.cells]  # (patterns, gaps, k q)
            mixed = spread.reshape(patterns, gaps * count, columns) @ grams
            for cells, values in zip(batch.cells, mixed.reshape(spread.shape), strict=True):
                total[cells] += values
        return total.T.reshape(arrays.shape)

    def fill(self, residuals: Array) -> None:
        pull = self._precision.multiply(residuals)
        for batch in self.batches:
            places = batch.places.in_stack
            residuals.put(places, -pull.take(places) @ batch.covariance)

    def logdets(self) -> Array:
        logdets = np.zeros(len(self.missing))
        for batch in self.batches:
            logdets[batch.rows] = batch.logdet[:, None]
        return logdets

    def variances(self) -> Array:
        variances = np.zeros(self.missing.size)
        for batch in self.batches:
            variances[batch.places.in_stack] = np.einsum("gii->gi", batch.covariance)[:, None]
        return variances.reshape(self.missing.shape)

    def _weighted(self, weights: Array) -> Iterator[tuple[Array, Array]]:
        """Each pattern's cells, and its covariance times the weight of its arrays, if any."""
        for batch in self.batches:
            totals = weights[batch.rows].sum(axis=1)
            for cells, covariance, total in zip(batch.cells, batch.covariance, totals, strict=True):
                if total > 0:
                    yield cells, covariance * total

    def _merged(self, weights: Array, union: Array) -> tuple[Array, Array]:
        """The weighted sum of all the covariances, on the cells that any of them has."""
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
        step = max(1, 4 * _BATCH_CELLS // order)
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
        terms_of = _within_fibres if is_diagonal else _all_pairs
        totals: list = [0.0] * len(factors)
        for batch in self.batches:
            pattern_weights = weights[batch.rows].sum(axis=1)
            for mode, rows, columns, values in terms_of(batch, pattern_weights, factors):
                totals[mode] += statistics[mode].collect(rows, columns, values, factors[mode])
        return [
            statistic.of_collected(total, factor)
            for statistic, total, factor in zip(statistics, totals, factors, strict=True)
        ]
