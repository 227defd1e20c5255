"""Satterthwaite's degrees of freedom, for any contrast of each cell's coefficients.

A standard error is itself an estimate, and a poor one if few observations carry the contrast, as
in a small group. Its square is matched to a scaled χ², whose degrees of freedom go to the t test.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kronmanifold._model.means.base import LONE, pseudo_inverse
from kronmanifold._types import Array, Dims

# Each cell gets a copy of the design. This many entries of those are held at once.
_CHUNK_ENTRIES = 2**20
# `np.packbits` puts the first of each eight cells in the highest bit of a byte.
_CELLS_IN_BYTE = 8
_HIGHEST_BIT = 0b1000_0000


def pooled_shape(dims: Dims, pooled: Sequence[int]) -> Dims:
    """The shape of the cells, if those that share a mean count as one."""
    return tuple(1 if mode in pooled else size for mode, size in enumerate(dims))


def contrast_df(design: Array, seen: Array, contrast: Array) -> Array:
    """The degrees of freedom of a contrast's HC3 variance, in each of g cells.

    That variance is `Σ d_i r_i²`, for the residuals `r = (I − H) y` and the hat matrix H, whose
    diagonal holds the leverages `h_i`. The contrast is `bᵀy` with `b = X (XᵀX)⁻¹ c`, and

        d_i = b_i² / (1 − h_i)² + (Σ_lone b_j²) / Σ (1 − h_j).

    The second term is there because lone observations borrow the cell's residual variance. Their
    own `d_i` is zero. If y is independent normal noise of variance 1, the estimate has

        mean = Σ d_i (1 − h_i),
        variance / 2 = Σ d_i² (1 − 2 h_i) + tr K²,    K = Xᵀ diag(d) X (XᵀX)⁻¹.

    The scaled χ² with those moments has `η = mean² / (variance / 2)` degrees of freedom.

    Args:
        design: X, of shape `(n, q)`.
        seen: Which of its rows each cell has, of shape `(g, n)`.
        contrast: c, of shape `(q,)`.

    Returns:
        η, of shape `(g,)`. It is 1 for a cell with no residual.
    """
    own_designs = design * seen[:, :, None]  # (g, n, q), with a row of zeros at a gap
    solved = own_designs @ pseudo_inverse(design.T @ own_designs)  # X (XᵀX)⁻¹
    leverages = np.einsum("giq,iq->gi", solved, design)
    spare = 1 - leverages
    has_residual = seen & (spare > LONE)
    is_lone = seen & ~has_residual

    # η does not depend on the contrast's scale, whose fourth power could overflow.
    scale = np.abs(contrast).max() or 1
    squares = np.square(solved @ (contrast / scale))  # b², of shape (g, n)
    lone_squares = np.sum(squares, axis=1, where=is_lone, keepdims=True)
    residual_df = np.sum(spare, axis=1, where=has_residual, keepdims=True)
    borrowed = lone_squares / np.maximum(residual_df, 1)
    weights = squares / np.maximum(spare, LONE) ** 2 + borrowed
    weights = np.where(has_residual, weights, 0)  # d, of shape (g, n)

    products = design.T @ (solved * weights[:, :, None])  # K, of shape (g, q, q)
    mean = (weights * spare).sum(axis=1)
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
        """Each cell's degrees of freedom for a contrast of shape `(q,)`, and at least 1.

        The result has the shape `shape`. With complete data it is one number, for all cells.
        """
        if self.seen is None:
            everywhere = np.ones((1, len(self.design)), bool)
            df = contrast_df(self.design, everywhere, contrast).reshape(())
        else:
            parts = [contrast_df(self.design, seen, contrast) for seen in self._chunks(self.seen)]
            df = np.concatenate(parts).reshape(self.shape)
        return np.maximum(df * self.share, 1)

    def _chunks(self, bits: Array) -> Iterator[Array]:
        """For a few cells at a time, which observations have each: masks of shape `(g, n)`."""
        count = math.prod(self.shape)
        step = max(_CHUNK_ENTRIES // self.design.size, 1)
        for start in range(0, count, step):
            cells = np.arange(start, min(start + step, count))
            byte_indices, bit_indices = np.divmod(cells, _CELLS_IN_BYTE)
            bit_masks = (_HIGHEST_BIT >> bit_indices).astype(np.uint8)
            own_bits = bits[:, byte_indices] & bit_masks
            yield np.ascontiguousarray(own_bits.T) > 0
