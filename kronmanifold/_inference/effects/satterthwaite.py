"""Satterthwaite's degrees of freedom, for any contrast of each cell's coefficients."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kronmanifold._model.means.base import LONE, pseudo_inverse
from kronmanifold._types import Array, Dims

_CHUNK_ENTRIES = 2**20


def pooled_shape(dims: Dims, pooled: Sequence[int]) -> Dims:
    """The shape of the cells, if those that share a mean count as one."""
    return tuple(1 if mode in pooled else size for mode, size in enumerate(dims))


def contrast_df(design: Array, seen: Array, contrast: Array) -> Array:
    """The degrees of freedom of a contrast's HC3 variance, in each of g cells.

    That variance is `Σ d_i e_i²`, for residuals `e = (I − H) y`. With `b = X (XᵀX)⁻¹ c`, the weight
    `d_i` is `b_i² / (1 − h_i)²`, plus an equal share of the `b²` of the lone observations. The
    scaled χ² with the same mean and variance has

        η = (Σ d_i (1 − h_i))² / (Σ d_i² (1 − 2 h_i) + tr K²),   K = (XᵀX)⁻¹ Xᵀ diag(d) X.

    Args:
        design: X, of shape `(n, q)`.
        seen: Which of its rows each cell has, of shape `(g, n)`.
        contrast: c, of shape `(q,)`.

    Returns:
        η, of shape `(g,)`. It is 1 for a cell with no residual.
    """
    own = design * seen[:, :, None]
    solved = own @ pseudo_inverse(design.T @ own)
    leverages = np.einsum("giq,iq->gi", solved, design)
    rest = 1 - leverages
    has_residual = seen & (rest > LONE)
    is_lone = seen & ~has_residual

    squares = np.square(solved @ (contrast / (np.abs(contrast).max() or 1)))
    residual_df = np.sum(rest, axis=1, where=has_residual, keepdims=True)
    borrowed = np.sum(squares, axis=1, where=is_lone, keepdims=True) / np.maximum(residual_df, 1)
    weights = np.where(has_residual, squares / np.maximum(rest, LONE) ** 2 + borrowed, 0)

    products = design.T @ (solved * weights[:, :, None])
    mean = (weights * rest).sum(axis=1)
    half_variance = (weights**2 * (1 - 2 * leverages)).sum(axis=1)
    half_variance += np.einsum("gjk,gkj->g", products, products)
    return np.divide(mean**2, half_variance, out=np.ones(len(seen)), where=half_variance > 0)


@dataclass(frozen=True)
class Satterthwaite:
    """What the degrees of freedom depend on: the design and the gaps, but no observed value.

    Attributes:
        design: Of shape `(n, q)`, with each row times the root of its observation's weight.
        shape: That of the cells, with 1 along a pooled mode.
        seen: With gaps, a bit for each cell of each observation, as `np.packbits` packs rows.
        share: The part of the degrees of freedom that the weights of a pooled mean leave.
    """

    design: Array
    shape: Dims
    seen: Array | None = None
    share: float = 1.0

    def of(self, contrast: Array) -> Array:
        """Each cell's degrees of freedom, in an array that broadcasts to `shape`."""
        if self.seen is None:
            everywhere = np.ones((1, len(self.design)), bool)
            df = contrast_df(self.design, everywhere, contrast).reshape(())
        else:
            parts = [contrast_df(self.design, seen, contrast) for seen in self._chunks(self.seen)]
            df = np.concatenate(parts).reshape(self.shape)
        return np.maximum(df * self.share, 1)

    def _chunks(self, bits: Array) -> Iterator[Array]:
        """For a few cells at a time, the observations that each has."""
        count = math.prod(self.shape)
        step = max(_CHUNK_ENTRIES // self.design.size, 1)
        for start in range(0, count, step):
            cells = np.arange(start, min(start + step, count))
            masks = (128 >> (cells % 8)).astype(np.uint8)
            yield np.ascontiguousarray((bits[:, cells // 8] & masks).T) > 0
