"""The unknown cells of arrays given the known ones, under a structured covariance.

With `P` the precision and `M` the unknown cells, their conditional covariance is `V = P_MM⁻¹`,
and their conditional mean is `−V (P r)_M` for residuals `r` that are zero on `M`.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._types import Array
from .covariance import Covariance
from .roots import spreads

MAX_MISSING = 10_000
_BATCH_CELLS = 2**18


class Patterns(NamedTuple):
    """A batch of g patterns of m unknown cells, each shared by r arrays."""

    rows: Array  # (g, r)
    cells: Array  # (g, m), as flat indices
    levels: tuple[Array, ...]  # the same cells, as one (g, m) array for each mode
    covariance: Array  # (g, m, m)
    logdet: Array  # (g,), of the covariance


def check_missing_count(most: int) -> None:
    if most > MAX_MISSING:
        raise ValueError(
            f"An observation has {most:,} missing cells, past the limit of {MAX_MISSING:,}: the "
            "work grows as the cube of that count. Drop that observation, or the levels that "
            "hold most of its gaps."
        )


def row_panels(batch: int, size: int) -> list[slice]:
    """Slices of rows that keep a temporary of shape (batch, rows, size) small."""
    step = max(1, 4 * _BATCH_CELLS // (batch * size))
    return [slice(start, start + step) for start in range(0, size, step)]


def _batches(unknown: Array) -> Iterator[tuple[Array, Array]]:
    """Rows and cells of the distinct patterns, in batches of one shape."""
    counts = unknown.sum(axis=1)
    check_missing_count(int(counts.max(initial=0)))
    sharing = defaultdict(list)
    packed = np.packbits(unknown, axis=1)
    for row in np.flatnonzero(counts):
        sharing[packed[row].tobytes()].append(row)
    alike = defaultdict(list)
    for rows in sharing.values():
        alike[int(counts[rows[0]]), len(rows)].append(rows)
    for (count, _), members in alike.items():
        step = max(1, _BATCH_CELLS // count**2)
        for start in range(0, len(members), step):
            batch = np.array(members[start : start + step])
            yield batch, unknown[batch[:, 0]].nonzero()[1].reshape(-1, count)


def _invert(blocks: Array) -> Array:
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


def fill_in(residuals: Array, covariance: Covariance) -> Iterator[Patterns]:
    """Replace each NaN of C-ordered `residuals` by its conditional mean, batch by batch.

    Each pattern is factorised once. The array is complete when the iterator is exhausted.
    """
    flat = residuals.reshape(len(residuals), covariance.shape[0])
    unknown = np.isnan(flat)
    if not unknown.any():
        return
    flat[unknown] = 0
    precision = covariance.inverse()
    pull = precision._multiply(residuals).reshape(flat.shape)
    for rows, cells in _batches(unknown):
        levels = np.unravel_index(cells, covariance.dims)
        blocks = np.empty((*cells.shape, cells.shape[1]))
        for panel in row_panels(*cells.shape):
            blocks[:, panel] = precision._entries([level[:, panel] for level in levels], levels)
        logdet = _invert(blocks)
        where = rows[:, :, None], cells[:, None, :]
        flat[where] = -pull[where] @ blocks
        yield Patterns(rows, cells, levels, blocks, logdet)
