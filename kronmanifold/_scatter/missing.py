"""The expected scatter of observations with missing cells: the E-step of EM.

It is the scatter of the completed observations plus the conditional covariance `V` of each one's
missing cells. A pass recomputes both, so nothing the size of the data is kept.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._linalg import kernel
from .._linalg.conditional import Patterns, fill_in, row_panels
from .._linalg.kronecker import KroneckerMatrix
from .._linalg.roots import Frame, symmetrize
from .._types import Array
from .base import Scatter
from .blocks import Blocks, add

# Large blocks let many observations share the factorisation of one pattern.
_BLOCK_CELLS = 2**21


class Expectations(NamedTuple):
    shift: Array  # from the assumed mean to that of the completed observations
    squares: Array  # the diagonal of the scatter, for each cell
    grams: list[list[Array]]  # for each frame that was asked for
    unseen: list[Array]  # the conditional covariances' part of the first frame's
    logdet: float  # the weighted sum of their log-determinants


def _contract(patterns: Patterns, frame: Frame) -> list[Array]:
    """`T_k` of the sum of a batch's conditional covariances."""
    sizes = [len(root.root) for root in frame]
    totals = [np.zeros(size * size) for size in sizes]
    for panel in row_panels(*patterns.cells.shape):
        pairs = [
            level[:, panel, None] * size + level[:, None, :]
            for level, size in zip(patterns.levels, sizes, strict=True)
        ]
        entries = [root.precision.take(pair) for root, pair in zip(frame, pairs, strict=True)]
        for mode, total in enumerate(totals):
            others = entries[:mode] + entries[mode + 1 :]
            weights = math.prod(others, start=patterns.covariance[:, panel])
            total += np.bincount(pairs[mode].ravel(), weights.ravel(), len(total))
    return [total.reshape(size, size) for total, size in zip(totals, sizes, strict=True)]


def _residual_grams(residuals: Array, frame: Frame) -> list[Array]:
    arranged = kernel.arrange(residuals, np.zeros(residuals.shape[1:]))
    return kernel.whitened_grams([root.whitener for root in frame], range(len(frame)), arranged)


def _expect(
    mean: Array, covariance: KroneckerMatrix, weight: float, frames: Sequence[Frame], block: Array
) -> list[Any]:
    seen = ~np.isnan(block).reshape(len(block), -1).all(axis=1)
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN.
        residuals = np.subtract(block[seen], mean, order="C")
    variances, logdet = np.zeros(mean.size), 0.0
    unseen = [[np.zeros((size, size)) for size in mean.shape] for _ in frames]
    for patterns in fill_in(residuals, covariance):
        share = weight * patterns.rows.shape[1]
        logdet += share * patterns.logdet.sum()
        diagonal = np.einsum("gii->gi", patterns.covariance)
        variances += share * np.bincount(patterns.cells.ravel(), diagonal.ravel(), mean.size)
        for totals, frame in zip(unseen, frames, strict=True):
            for total, part in zip(totals, _contract(patterns, frame), strict=True):
                total += share * part
    grams = unseen = [
        [symmetrize(root.whiten(total)) for root, total in zip(frame, totals, strict=True)]
        for frame, totals in zip(frames, unseen, strict=True)
    ]
    if len(residuals):
        grams = add(grams, [_residual_grams(residuals, frame) for frame in frames])
    squares = np.square(residuals).sum(axis=0) + variances.reshape(mean.shape)
    return [residuals.sum(axis=0), squares, grams, unseen[0], logdet]


class ExpectedScatter(Scatter):
    """The scatter expected if the observations are normal with this mean and covariance.

    Args:
        blocks: The observations. Those with no cell observed are passed over.
        mean: The assumed mean.
        covariance: The assumed covariance.
        weight: The weight of each conditional covariance.
        recentre_count: The number of observations, if the scatter is to be taken around the mean
            of the completed ones; else None.
    """

    def __init__(
        self,
        blocks: Blocks,
        mean: Array,
        covariance: KroneckerMatrix,
        weight: float,
        recentre_count: int | None,
    ) -> None:
        self.dims = blocks.dims
        self._blocks, self._count = blocks, recentre_count
        self._expect = partial(_expect, mean, covariance, weight)

    def expectations(self, frames: Sequence[Frame]) -> Expectations:
        """All that a round of EM needs, in one pass."""
        sums, squares, grams, *rest = self._blocks.total(
            partial(self._expect, frames), cells=_BLOCK_CELLS
        )
        if self._count is None:
            return Expectations(np.zeros(self.dims), squares, grams, *rest)
        shift = sums / self._count
        for totals, frame in zip(grams, frames, strict=True):
            for total, part in zip(totals, _residual_grams(shift[None], frame), strict=True):
                total -= self._count * part
        return Expectations(shift, np.maximum(squares - sums * shift, 0), grams, *rest)

    def grams(self, frame: Frame, modes: Sequence[int] | None = None) -> list[Array]:
        [grams] = self.expectations([frame]).grams
        return grams if modes is None else [grams[mode] for mode in modes]
