"""Satterthwaite's degrees of freedom, for any contrast of each cell's coefficients.

A standard error is itself an estimate, and a poor one if few observations carry the contrast, as
in a small group. Its square is matched to a scaled χ², whose degrees of freedom go to the t test.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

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


class VarianceForm(NamedTuple):
    """A contrast's HC3 variance in each of g cells, and its moments under unit noise.

    Attributes:
        weights: The `d_i` that multiply the squared residuals, of shape `(g, n)`.
        expected: Each observation's part of the mean, `d_i (1 − h_i)`, of the same shape.
        half_variance: Of shape `(g,)`.
    """

    weights: Array
    expected: Array
    half_variance: Array


def variance_form(design: Array, seen: Array, contrast: Array) -> VarianceForm:
    """A contrast's HC3 variance as a quadratic form in the residuals, in each of g cells.

    That variance is `Σ d_i r_i²`, for the residuals `r = (I − H) y` and the hat matrix H, whose
    diagonal holds the leverages `h_i`. The contrast is `bᵀy` with `b = X (XᵀX)⁻¹ c`, and

        d_i = b_i² / (1 − h_i)² + (Σ_lone b_j²) / Σ (1 − h_j).

    The second term is there because lone observations borrow the cell's residual variance. Their
    own `d_i` is zero. If y is independent normal noise of variance 1, the estimate has

        mean = Σ d_i (1 − h_i),
        variance / 2 = Σ d_i² (1 − 2 h_i) + tr K²,    K = Xᵀ diag(d) X (XᵀX)⁻¹.

    Args:
        design: X, of shape `(n, q)`.
        seen: Which of its rows each cell has, of shape `(g, n)`.
        contrast: c, of shape `(q,)`.
    """
    own_designs = design * seen[:, :, None]  # (g, n, q), with a row of zeros at a gap
    solved = own_designs @ pseudo_inverse(design.T @ own_designs)  # X (XᵀX)⁻¹
    leverages = np.einsum("giq,iq->gi", solved, design)
    spare = 1 - leverages
    has_residual = seen & (spare > LONE)
    is_lone = seen & ~has_residual

    squares = np.square(solved @ contrast)  # b², of shape (g, n)
    lone_squares = np.sum(squares, axis=1, where=is_lone, keepdims=True)
    residual_df = np.sum(spare, axis=1, where=has_residual, keepdims=True)
    borrowed = lone_squares / np.maximum(residual_df, 1)
    weights = squares / np.maximum(spare, LONE) ** 2 + borrowed
    weights = np.where(has_residual, weights, 0)  # d, of shape (g, n)

    products = design.T @ (solved * weights[:, :, None])  # K, of shape (g, q, q)
    half_variance = (weights**2 * (1 - 2 * leverages)).sum(axis=1)
    half_variance += np.einsum("gjk,gkj->g", products, products)
    return VarianceForm(weights, weights * spare, half_variance)


def _unit(contrast: Array) -> Array:
    """η does not depend on the contrast's scale, whose fourth power could overflow."""
    return contrast / (np.abs(contrast).max() or 1)


def _matched_df(parts: Array, half_variance: Array) -> Array:
    """The η of the scaled χ² whose mean is the sum of each row of parts, or 1 with no residual."""
    mean = parts.sum(axis=1)
    return np.divide(mean**2, half_variance, out=np.ones(len(mean)), where=half_variance > 0)


def contrast_df(design: Array, seen: Array, contrast: Array) -> Array:
    """The degrees of freedom of the `variance_form` in each of g cells, of shape `(g,)`."""
    form = variance_form(design, seen, _unit(contrast))
    return _matched_df(form.expected, form.half_variance)


def welch_share(observed: Array, expected: Array, influences: Array) -> float:
    """The share of a covariance's degrees of freedom that unequal variances leave, at most 1.

    A sum of independent parts, of sizes s, has about `(Σ s)² / Σ s²` degrees of freedom. One
    observation says little of its own variance, so that is fitted as a linear function of its
    influence on the contrast. Two groups then have a variance each, as in Welch's test and in
    Krishnamoorthy and Yu's for several outcomes.

    Args:
        observed: Each observation's part in the trace of the whitened covariance, of shape `(n,)`.
        expected: What equal variances would make of those parts, up to a multiple.
        influences: Each observation's `cᵀ(XᵀX)⁻¹x`.
    """
    basis = np.column_stack([np.ones(len(influences)), _unit(influences)])
    coefficients = pseudo_inverse(basis.T * expected @ basis) @ (basis.T @ observed)
    fitted = expected * np.maximum(basis @ coefficients, 0)
    if not fitted.any():
        return 1.0
    unequal, equal = (parts.sum() ** 2 / np.square(parts).sum() for parts in (fitted, expected))
    return min(float(unequal / equal), 1.0)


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
            chunks = self._chunks(np.arange(math.prod(self.shape)))
            parts = [contrast_df(self.design, seen, contrast) for _, seen in chunks]
            df = np.concatenate(parts).reshape(self.shape)
        return np.maximum(df * self.share, 1)

    def _moments(self, contrast: Array, shares: csr_array) -> tuple[Array, Array]:
        """The moments of the estimated variance of r combinations of cells.

        They are each observation's part in the mean, of shape `(r, n)`, and half the variance.

        If the cells were independent, the observations' parts in a combination would have the
        covariance `Ω = Σ λ Ω_cell`, where λ is a cell's share. The moments are `tr Ω` and `‖Ω‖²`.
        The diagonal of Ω is summed exactly. The norm of the rest is bounded by the sum of the
        cells' own, which is exact if they have the same gaps, and otherwise errs towards fewer
        degrees of freedom. So no n×n matrix is formed.
        """
        by_cell = shares.tocsc()
        diagonals = np.zeros((shares.shape[0], len(self.design)))
        off_diagonal_norms = np.zeros(shares.shape[0])
        for cells, seen in self._chunks(np.unique(shares.indices)):
            form = variance_form(self.design, seen, _unit(contrast))
            rest = form.half_variance - np.square(form.expected).sum(axis=1)
            own_shares = by_cell[:, cells]
            diagonals += own_shares @ form.expected
            off_diagonal_norms += own_shares @ np.sqrt(np.maximum(rest, 0))
        return diagonals, np.square(diagonals).sum(axis=1) + off_diagonal_norms**2

    def of_combinations(self, contrast: Array, shares: csr_array) -> Array:
        """The degrees of freedom of r combinations of cells with gaps, of shape `(r,)`.

        Args:
            contrast: Of shape `(q,)`.
            shares: Of shape `(r, g)`, each cell's squared weight times its variance, scaled to sum
                to 1 in each combination.
        """
        return np.maximum(_matched_df(*self._moments(contrast, shares)) * self.share, 1)

    def of_all(self, contrast: Array, shares: csr_array, rank: int) -> float:
        """The η of a Wishart matrix that varies as much as the combinations' covariance does.

        The variances of the entries of a standardised Wishart matrix of order k sum to
        `k (k + 1) / η`. Here they sum to `k² / η_trace + k · mean(1 / η_a)`, where `η_a` is one
        combination's, and `η_trace` is that of the sum of their standardised variances.

        Args:
            contrast: Of shape `(q,)`.
            shares: As for `of_combinations`.
            rank: k, the number of independent combinations among them.
        """
        parts, half_variances = self._moments(contrast, shares)
        of_each = _matched_df(parts, half_variances)
        means = parts.sum(axis=1)
        standardised = np.divide(1, means, out=np.zeros(len(means)), where=means > 0)
        trace_shares = csr_array((standardised @ shares)[None])
        [of_trace] = _matched_df(*self._moments(contrast, trace_shares))
        df = (rank + 1) / (rank / of_trace + np.mean(1 / of_each))
        return max(float(df) * self.share, 1)

    def expected_parts(self, contrast: Array, shares: csr_array) -> Array:
        """Each observation's expected part in the sum of the standardised variances, `(n,)`."""
        parts, _ = self._moments(contrast, shares)
        means = parts.sum(axis=1)
        return (parts[means > 0] / means[means > 0, None]).sum(axis=0)

    def _chunks(self, wanted: Array) -> Iterator[tuple[Array, Array]]:
        """A few of the wanted cells at a time, and which observations have each, as `(g, n)`."""
        assert self.seen is not None
        step = max(_CHUNK_ENTRIES // self.design.size, 1)
        for start in range(0, len(wanted), step):
            cells = wanted[start : start + step]
            byte_indices, bit_indices = np.divmod(cells, _CELLS_IN_BYTE)
            bit_masks = (_HIGHEST_BIT >> bit_indices).astype(np.uint8)
            own_bits = self.seen[:, byte_indices] & bit_masks
            yield cells, np.ascontiguousarray(own_bits.T) > 0
