"""Satterthwaite's degrees of freedom, for a contrast in single cells or in combinations of cells.

A standard error is itself an estimate, and a poor one if few observations carry the contrast, as
in a small group. Its square is matched to a scaled χ², whose degrees of freedom are

    η = 2 mean² / variance.

In one cell, with the design X of its own observations, the contrast c is `bᵀy` for
`b = X (XᵀX)⁻¹ c`. Its estimated variance is `Σ_g (Σ a_i r_i)²`, for residuals r, where the inner
sum is over a cluster and `a_i` is the `b_i` of an inflated row. For independent observations with
leverages h,

    a_i² = b_i² / (1 − h_i)² + (Σ_lone b_j²) / Σ (1 − h_j).

The second term is there because lone observations borrow the cell's residual variance. Their own
`a_i` is zero. A lone cluster has nothing to borrow, so a contrast that rests on one has the η NaN.

Let `d_g = Σ a_i²`, `v_g = Σ a_i x_i` and `t_g = v_gᵀ (XᵀX)⁻¹ v_g`. If y is independent normal noise
of variance 1, the estimate has

    mean = Σ (d_g − t_g),
    variance / 2 = Σ d_g (d_g − 2 t_g) + tr K²,    K = Σ v_g v_gᵀ (XᵀX)⁻¹.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from kronmanifold._data.clusters import cluster_sums
from kronmanifold._model.mean import LONE, pseudo_inverse
from kronmanifold._types import Array, Dims

from .leave_out import Inflation

# Each cell gets a copy of the design. This many entries of those are held at once.
_CHUNK_ENTRIES = 2**20
# `np.packbits` puts the first of each eight cells in the highest bit of a byte.
_CELLS_IN_BYTE = 8
_HIGHEST_BIT = 0b1000_0000


def _of_observations(design: Array, seen: Array, solved: Array, contrast: Array) -> Array:
    """The `a_i` of independent observations, given each cell's `X (XᵀX)⁻¹`."""
    spare = 1 - np.einsum("giq,iq->gi", solved, design)
    has_residual = seen & (spare > LONE)
    influences = solved @ contrast  # b
    squares = np.square(influences)
    lone_squares = np.sum(squares, axis=1, where=seen & ~has_residual, keepdims=True)
    residual_df = np.sum(spare, axis=1, where=has_residual, keepdims=True)
    borrowed = lone_squares / np.maximum(residual_df, 1)
    sizes = np.sqrt(squares / np.maximum(spare, LONE) ** 2 + borrowed)
    return np.copysign(sizes, influences) * has_residual


def variance_form(
    design: Array, seen: Array, contrast: Array, clusters: Array | None
) -> tuple[Array, Array, Array]:
    """In each of g cells: the `a_i`, each cluster's part in the mean, and half the variance.

    Args:
        design: X, of shape `(n, q)`.
        seen: Which of its rows each cell has, of shape `(g, n)`.
        contrast: c, of shape `(q,)`.
        clusters: Each observation's cluster, or None if they are independent.
    """
    own_designs = design * seen[:, :, None]
    inverses = pseudo_inverse(design.T @ own_designs)
    solved = own_designs @ inverses
    is_lone = np.zeros(len(seen), bool)
    if clusters is None:
        multipliers = _of_observations(design, seen, solved, contrast)
    else:
        inflation = Inflation.of(design, seen.T, clusters)
        inflated = inflation.inflated(design, slice(None))
        multipliers = np.einsum("igq,gq->gi", inflated, inverses @ contrast) * seen
        is_lone = inflation.lone @ contrast @ contrast > LONE * (inverses @ contrast @ contrast)

    squares = cluster_sums(clusters, multipliers**2, axis=1)  # d
    sums = cluster_sums(clusters, design * multipliers[:, :, None], axis=1)  # v
    solved_sums = sums @ inverses
    absorbed = np.einsum("gmq,gmq->gm", sums, solved_sums)  # t
    products = sums.mT @ solved_sums  # K
    half_variance = (squares * (squares - 2 * absorbed)).sum(axis=1)
    half_variance += np.einsum("gjk,gkj->g", products, products)
    return multipliers, squares - absorbed, np.where(is_lone, np.nan, half_variance)


def _unit(vector: Array) -> Array:
    """A multiple whose fourth power cannot overflow. No η depends on the multiple."""
    return vector / (np.abs(vector).max() or 1)


def _matched_df(parts: Array, half_variance: Array) -> Array:
    """The η of the scaled χ² whose mean is the sum of each row of parts, or 1 with no residual."""
    mean = parts.sum(axis=1)
    has_no_residual = half_variance <= 0
    return np.divide(mean**2, half_variance, out=np.ones(len(mean)), where=~has_no_residual)


@dataclass(frozen=True)
class Satterthwaite:
    """The design, the clusters and the pattern of missing values, which are all that η depends on.

    The `shares` of r combinations of the g cells have the shape `(r, g)`. They are each cell's
    squared weight times its variance, scaled to sum to 1 in each combination.

    Attributes:
        design: The rows of X, each times the root of its observation's weight.
        shape: The shape of the cells, with 1 along a pooled mode.
        seen: With missing values, a bit for each cell of each observation, from `np.packbits`.
        share: The part of the degrees of freedom that the weights of a pooled mean leave.
        clusters: Each observation's cluster, or None if they are independent.
    """

    design: Array
    shape: Dims
    seen: Array | None = None
    share: float = 1.0
    clusters: Array | None = None

    @property
    def counts(self) -> Array:
        """The number of observations in each cluster."""
        return cluster_sums(self.clusters, np.ones(len(self.design)))

    def of_cells(self, contrast: Array) -> Array:
        """Each cell's η, in the shape `shape`. Complete data have one number for all cells."""
        shape = () if self.seen is None else self.shape
        forms = self._forms(contrast, np.arange(math.prod(shape)))
        df = np.concatenate([_matched_df(parts, variance) for _, parts, variance in forms])
        return np.maximum(df.reshape(shape) * self.share, 1)

    def of_combinations(self, contrast: Array, shares: csr_array) -> Array:
        """Each combination's η, of shape `(r,)`."""
        step = max(_CHUNK_ENTRIES // len(self.design), 1)
        if self.seen is None:
            return np.full(shares.shape[0], self.of_cells(contrast))
        batches = (shares[start : start + step] for start in range(0, shares.shape[0], step))
        df = np.concatenate([_matched_df(*self._moments(contrast, batch)) for batch in batches])
        return np.maximum(df * self.share, 1)

    def of_covariance(self, contrast: Array, shares: csr_array, rank: int) -> float:
        """The η of a Wishart matrix that varies as much as the combinations' covariance does.

        Let k of them be independent, which is the `rank`. The variances of the entries of a
        standardised Wishart matrix sum to `k (k + 1) / η`. Here they sum to
        `k² / η_trace + k · mean(1 / η_a)`, where `η_a` is one combination's, and `η_trace` is that
        of the sum of their standardised variances.
        """
        of_each = _matched_df(*self._moments(contrast, shares))
        [of_trace] = _matched_df(*self._trace_moments(contrast, shares))
        df = (rank + 1) / (rank / of_trace + np.mean(1 / of_each))
        return max(float(df) * self.share, 1)

    def welch_share(self, contrast: Array, shares: csr_array, sizes: Array, roots: Array) -> float:
        """The share of `of_covariance` that unequal variances leave, at most 1.

        A sum of independent parts, of sizes s, has about `(Σ s)² / Σ s²` degrees of freedom. One
        observation says little of its own variance, so that is fitted as a linear function of its
        influence `cᵀ(XᵀX)⁻¹x` on the contrast. Two groups then have a variance each, as in Welch's
        test and in Krishnamoorthy and Yu's for several outcomes. A cluster has its members' mean
        influence, and its variance may also grow with their number.

        Args:
            contrast: c, of shape `(q,)`.
            shares: The shares of the cells.
            sizes: Each cluster's part in the trace of the whitened covariance.
            roots: The roots of the observations' weights, which the influences leave out.
        """
        [expected], _ = self._trace_moments(contrast, shares)
        influences = self.design @ (pseudo_inverse(self.design.T @ self.design) @ contrast) / roots
        counts = self.counts
        mean_influences = cluster_sums(self.clusters, _unit(influences)) / counts
        basis = np.column_stack([np.ones(len(counts)), mean_influences, _unit(counts)])
        coefficients = pseudo_inverse(basis.T * expected @ basis) @ (basis.T @ sizes)
        fitted = expected * np.maximum(basis @ coefficients, 0)
        if not fitted.any():
            return 1.0
        unequal, equal = (parts.sum() ** 2 / np.square(parts).sum() for parts in (fitted, expected))
        return min(float(unequal / equal), 1.0)

    def _trace_moments(self, contrast: Array, shares: csr_array) -> tuple[Array, Array]:
        """`_moments` for the sum of the combinations' variances, each over its mean."""
        means = self._moments(contrast, shares)[0].sum(axis=1)
        factors = np.divide(1, means, out=np.zeros(shares.shape[0]), where=means > 0)
        return self._moments(contrast, csr_array((factors @ shares)[None]))

    def _moments(self, contrast: Array, shares: csr_array) -> tuple[Array, Array]:
        """Each cluster's part in the mean of each estimated variance, and half its variance.

        If the cells were independent, the clusters' parts in a combination would have the
        covariance `Ω = Σ λ Ω_cell`, where λ is a cell's share. The moments are `tr Ω` and `‖Ω‖²`.
        The diagonal of Ω is summed exactly. The norm of the rest is bounded by the sum of the
        cells' own, which is exact if they have the same observations, and otherwise errs towards
        fewer degrees of freedom. So no n×n matrix is formed.
        """
        if self.seen is None:  # All cells are alike, so one stands for every combination.
            shares = csr_array([[1.0]])
        by_cell = shares.tocsc()
        diagonals = np.zeros((shares.shape[0], len(self.counts)))
        off_diagonal_norms = np.zeros(shares.shape[0])
        for cells, parts, half_variance in self._forms(contrast, np.unique(shares.indices)):
            rest = half_variance - np.square(parts).sum(axis=1)
            diagonals += by_cell[:, cells] @ parts
            off_diagonal_norms += by_cell[:, cells] @ np.sqrt(np.maximum(rest, 0))
        return diagonals, np.square(diagonals).sum(axis=1) + off_diagonal_norms**2

    def _forms(self, contrast: Array, wanted: Array) -> Iterator[tuple[Array, Array, Array]]:
        """A few of the wanted cells at a time, with the moments from their `variance_form`."""
        step = max(_CHUNK_ENTRIES // self.design.size, 1)
        for start in range(0, len(wanted), step):
            cells = wanted[start : start + step]
            seen = self._has(cells)
            _, parts, half_variance = variance_form(
                self.design, seen, _unit(contrast), self.clusters
            )
            yield cells, parts, half_variance

    def _has(self, cells: Array) -> Array:
        """Which observations have each of these cells, of shape `(g, n)`."""
        if self.seen is None:
            return np.ones((len(cells), len(self.design)), bool)
        byte_indices, bit_indices = np.divmod(cells, _CELLS_IN_BYTE)
        bits = self.seen[:, byte_indices] & (_HIGHEST_BIT >> bit_indices).astype(np.uint8)
        return np.ascontiguousarray(bits.T) > 0
