"""Any gaps, by a dense factorisation of each distinct pattern: `m³` flops for m gaps."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._covariances.operator import Operator
from .._factors.base import Factors
from .._linalg.dense import spreads
from .._structures.statistic import Statistic
from .._types import Array
from .base import Conditional, Effort

MAX_MISSING = 10_000
_BATCH_CELLS = 2**18


class Patterns(NamedTuple):
    """A batch of g patterns of m unknown cells, each shared by r arrays."""

    rows: Array  # (g, r)
    cells: Array  # (g, m), as flat indices
    levels: tuple[Array, ...]  # the same cells, as one (g, m) array for each mode
    covariance: Array  # (g, m, m)
    logdet: Array  # (g,), of the covariance

    @property
    def where(self) -> tuple[Array, Array]:
        return self.rows[:, :, None], self.cells[:, None, :]


def check_missing_count(most: int) -> None:
    if most > MAX_MISSING:
        raise ValueError(
            f"An observation has {most:,} missing cells, past the limit of {MAX_MISSING:,}: the "
            "work grows as the cube of that count. Drop that observation, or the levels that "
            "hold most of its gaps."
        )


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
        upper, info = lapack.dpotrf(block.T, overwrite_a=True)
        if info:
            raise np.linalg.LinAlgError("The precision of the missing cells is singular.")
        logdets[index] = -2 * np.log(upper.diagonal()).sum()
        lapack.dpotri(upper, overwrite_c=True)
        block += np.tril(block, -1).T
    return logdets


class CellByCell(Conditional):
    def __init__(self, missing: Array, covariance: Operator, effort: Effort) -> None:
        super().__init__(missing, covariance, effort)
        self._precision, self.batches = covariance.inverse(), []
        for rows, cells in _batches(missing.reshape(len(missing), -1)):
            levels = np.unravel_index(cells, covariance.dims)
            blocks = np.empty((*cells.shape, cells.shape[1]))
            for panel in _panels(*cells.shape):
                blocks[:, panel] = self._precision.entries([k[:, panel] for k in levels], levels)
            self.batches.append(Patterns(rows, cells, levels, blocks, invert(blocks)))

    @classmethod
    def costs(cls, missing: Array, counts: Array, covariance: Operator) -> Array:
        check_missing_count(int(counts.max()))
        return counts**2.0 * (counts + 200 * len(covariance.dims))

    def fill(self, residuals: Array) -> None:
        flat = residuals.reshape(len(residuals), -1)
        pull = self._precision.multiply(residuals).reshape(flat.shape)
        for batch in self.batches:
            flat[batch.where] = -pull[batch.where] @ batch.covariance

    def logdets(self) -> Array:
        logdets = np.zeros(len(self.missing))
        for batch in self.batches:
            logdets[batch.rows] = batch.logdet[:, None]
        return logdets

    def variances(self) -> Array:
        variances = np.zeros((len(self.missing), self.covariance.order))
        for batch in self.batches:
            variances[batch.where] = np.einsum("gii->gi", batch.covariance)[:, None]
        return variances.reshape(self.missing.shape)

    def statistics(
        self, weights: Array, factors: Factors, kinds: Sequence[Statistic]
    ) -> list[Array]:
        totals: list = [0.0] * len(factors)
        for batch in self.batches:
            shares = weights[batch.rows].sum(axis=1)[:, None, None]
            for panel in _panels(*batch.cells.shape):
                pairs = [(level[:, panel, None], level[:, None, :]) for level in batch.levels]
                entries = [f.precision_entries(*at) for f, at in zip(factors, pairs, strict=True)]
                weighted = batch.covariance[:, panel] * shares
                for mode, (kind, factor) in enumerate(zip(kinds, factors, strict=True)):
                    values = math.prod(entries[:mode] + entries[mode + 1 :], start=weighted)
                    totals[mode] += kind.of_entries(*pairs[mode], values, factor)
        return totals
