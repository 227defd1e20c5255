"""Any gaps, by a dense factorisation of each distinct pattern: `m³` flops for m gaps."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.factors.diagonal import Diagonal
from kronmanifold._matrices.linalg import blas
from kronmanifold._matrices.linalg.dense import spreads
from kronmanifold._matrices.structures.statistic import Statistic
from kronmanifold._types import Array

from .base import Conditional, Effort

_BATCH_CELLS = 2**18


class Patterns(NamedTuple):
    """A batch of g patterns of m unknown cells, each shared by r arrays."""

    rows: Array  # (g, r)
    cells: Array  # (g, m), as flat indices
    levels: tuple[Array, ...]  # the same cells, as one (g, m) array for each mode
    covariance: Array  # (g, m, m)
    logdet: Array  # (g,), of the covariance
    places: Array  # (g, r, m), in the flattened stack of arrays


def _panels(batch: int, size: int) -> list[slice]:
    """Slices of rows that keep a temporary of shape (batch, rows, size) small."""
    step = max(1, 4 * _BATCH_CELLS // (batch * size))
    return [slice(start, start + step) for start in range(0, size, step)]


def _batches(missing: Array) -> Iterator[tuple[Array, Array]]:
    """Rows and cells of the distinct patterns, in batches of one shape."""
    counts, packed = missing.sum(axis=1), np.packbits(missing, axis=1)
    sharing, alike = defaultdict(list), defaultdict(list)
    for row in np.flatnonzero(counts).tolist():
        sharing[packed[row].tobytes()].append(row)
    for rows in sharing.values():
        alike[int(counts[rows[0]]), len(rows)].append(rows)
    for (count, _), members in alike.items():
        step = max(1, _BATCH_CELLS // count**2)
        for start in range(0, len(members), step):
            batch = np.array(members[start : start + step])
            yield batch, missing[batch[:, 0]].nonzero()[1].reshape(-1, count)


def invert(blocks: Array) -> Array:
    """Invert a stack of definite matrices in place, and give the inverses' log-determinants."""
    if blocks.shape[1] <= 12:  # Here the call costs more than the arithmetic.
        spread = spreads(blocks)
        scale = spread[:, :, None] * spread[:, None, :]
        pivots = np.einsum("gii->gi", np.linalg.cholesky(blocks))
        blocks[...] = np.linalg.inv(blocks / scale) / scale
        return -2 * np.log(pivots).sum(axis=1)
    logdets = np.empty(len(blocks))
    for index, block in enumerate(blocks):
        if not blas.cholesky_in_place(block):
            raise np.linalg.LinAlgError("The precision of the missing cells is singular.")
        logdets[index] = -2 * np.log(block.diagonal()).sum()
        blas.invert_in_place(block)
    np.copyto(blocks, blocks.swapaxes(1, 2), where=~np.tri(blocks.shape[1], dtype=bool))
    return logdets


# A mode, and the rows, columns and values of terms of its `T_k`.
Terms = Iterator[tuple[int, Array, Array, Array]]


def _all_pairs(batch: Patterns, weights: Array, factors: Factors) -> Terms:
    for panel in _panels(*batch.cells.shape):
        pairs = [(level[:, panel, None], level[:, None, :]) for level in batch.levels]
        entries = [f.precision_entries(*at) for f, at in zip(factors, pairs, strict=True)]
        weighted = batch.covariance[:, panel] * weights[:, None, None]
        for mode, (rows, columns) in enumerate(pairs):
            others = entries[:mode] + entries[mode + 1 :]
            if len(others) == 1:  # Those entries serve no other mode, so they may be overwritten.
                yield mode, rows, columns, np.multiply(others[0], weighted, out=others[0])
            else:
                yield mode, rows, columns, math.prod(others, start=weighted)


def _within_fibres(batch: Patterns, weights: Array, factors: Factors) -> Terms:
    """Under diagonal factors, only the pairs of cells in one fibre count."""
    variances = [
        factor.variances[level] for factor, level in zip(factors, batch.levels, strict=True)
    ]
    size = batch.cells.shape[1]
    for mode, level in enumerate(batch.levels):
        fibres = batch.cells - level * math.prod(f.size for f in factors[mode + 1 :])
        fibres = fibres.astype(np.min_scalar_type(batch.cells.max()))
        places = np.flatnonzero(fibres[:, :, None] == fibres[:, None])
        first, second = places // size, places // size**2 * size + places % size
        scales = weights[:, None] * variances[mode] / math.prod(variances)
        yield (
            mode,
            level.take(first),
            level.take(second),
            batch.covariance.take(places) * scales.take(first),
        )


class CellByCell(Conditional):
    def __init__(self, missing: Array, covariance: Operator, effort: Effort) -> None:
        super().__init__(missing, covariance, effort)
        self._precision, self.batches = covariance.inverse(), []
        for rows, cells in _batches(missing.reshape(len(missing), -1)):
            levels = np.unravel_index(cells, covariance.dims)
            blocks = np.empty((*cells.shape, cells.shape[1]))
            for panel in _panels(*cells.shape):
                blocks[:, panel] = self._precision.entries([k[:, panel] for k in levels], levels)
            places = rows[:, :, None] * covariance.order + cells[:, None]
            self.batches.append(Patterns(rows, cells, levels, blocks, invert(blocks), places))

    @classmethod
    def costs(cls, missing: Array, counts: Array, covariance: Operator, effort: Effort) -> Array:
        flops = counts**2.0 * (counts + 200 * len(covariance.dims))
        return np.where(counts <= effort.exact_limit, flops, np.inf)

    def fill(self, residuals: Array) -> None:
        pull = self._precision.multiply(residuals)
        for batch in self.batches:
            residuals.put(batch.places, -pull.take(batch.places) @ batch.covariance)

    def logdets(self) -> Array:
        logdets = np.zeros(len(self.missing))
        for batch in self.batches:
            logdets[batch.rows] = batch.logdet[:, None]
        return logdets

    def variances(self) -> Array:
        variances = np.zeros(self.missing.size)
        for batch in self.batches:
            variances[batch.places] = np.einsum("gii->gi", batch.covariance)[:, None]
        return variances.reshape(self.missing.shape)

    def statistics(
        self, weights: Array, factors: Factors, kinds: Sequence[Statistic]
    ) -> list[Array]:
        totals: list = [0.0] * len(factors)
        terms = _within_fibres if all(isinstance(f, Diagonal) for f in factors) else _all_pairs
        for batch in self.batches:
            for mode, rows, columns, values in terms(
                batch, weights[batch.rows].sum(axis=1), factors
            ):
                totals[mode] += kinds[mode].collect(rows, columns, values, factors[mode])
        return [
            kind.of_collected(total, f)
            for kind, total, f in zip(kinds, totals, factors, strict=True)
        ]
