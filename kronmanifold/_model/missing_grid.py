"""Conditioning on absent levels, such as bad channels or missed visits, and scattered cells.

If only whole levels are absent, the observed cells are a product of levels, and each mode is
conditioned alone. With `V_k` the conditional covariance of a mode's absent levels,

    V_levels = ⊗F_k − ⊗(F_k − V_k).

Without its absent levels an array is still separable. So any scattered cells S are conditioned
there, and the absent levels follow from them:

    V = V_levels + A V_S Aᵀ,    V_S = (Aᵀ P A)⁻¹.

A column of A is a unit in one scattered cell, continued along its fibre to the absent levels by
their conditional means. That fibre is the cell's *extension*. An array with scattered cells has
absent levels in one mode only, its emptiest: those of other modes count as scattered.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.dense import along
from kronmanifold._linalg.factors import Factor, Factors
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._types import Array
from kronmanifold._variational.scatter import KroneckerScatter
from kronmanifold._variational.statistic import Statistic

from .conditional import MOST_EXACT, Conditional, Distinct, Padded, by_width, missing_counts
from .missing_cells import invert

_MOST_ABSENT_LEVELS = MOST_EXACT // 4
# Extensions are summed into a dense matrix, so their mode may have this many levels at most.
_MOST_EXTENDED_LEVELS = 1000


class _Split(NamedTuple):
    """The missing cells of n arrays, as absent levels and scattered cells."""

    absent: list[Array]  # (n, d) for each mode
    emptiest: Array  # (n,): the mode with the largest share of absent levels
    scattered: Array  # (n,): the number of the other missing cells

    @classmethod
    def of(cls, missing: Array) -> "_Split":
        axes = range(1, missing.ndim)
        absent = [np.asarray(missing.all(axis=tuple(j for j in axes if j != k))) for k in axes]
        observed = missing[0].size - missing_counts(missing)
        emptiest = np.argmax([levels.mean(axis=1) for levels in absent], axis=0)
        is_grid = _grid_cells(absent) == observed
        for mode, levels in enumerate(absent):
            absent[mode] = levels & (is_grid | (emptiest == mode))[:, None]
        return cls(absent, emptiest, _grid_cells(absent) - observed)


def _grid_cells(absent: Sequence[Array]) -> Array:
    """The number of cells of each array that lie in no absent level."""
    return np.prod([(~levels).sum(axis=1) for levels in absent], axis=0)


def _padded_inverses(blocks: Array, is_real: Array) -> tuple[Array, Array]:
    """The inverses of the blocks' real parts, padded with zeros, and their log-determinants."""
    is_real_pair = is_real[:, None] & is_real[:, :, None]
    # Padding with the identity changes neither the inverse nor the determinant.
    inverses = np.where(is_real_pair, blocks, np.eye(blocks.shape[1]))
    logdets = invert(inverses)
    return inverses * is_real_pair, logdets


class _Levels:
    """One mode's absent levels M, conditioned on its observed levels O once for each pattern.

    The n arrays have g patterns. Those of fewer than m levels are padded with zeros.

    Attributes:
        distinct: The patterns.
        padded: Their absent levels, of shape `(g, m)`.
        pairs: The rows and columns of the factor at which `covariance` lies.
        covariance: `V_k = P_MM⁻¹`, of shape `(g, m, m)`, where P is the factor's inverse.
        logdet: Its log-determinant, of shape `(g,)`.
        gains: `−P_MM⁻¹ P_MO`, of shape `(n, m, d)`, which gives the conditional means.
    """

    def __init__(self, distinct: Distinct, padded: Padded, factor: Factor) -> None:
        self.distinct = distinct
        self.padded = padded
        self.pairs = padded.columns[:, :, None], padded.columns[:, None]
        precisions = factor.precision_entries(*self.pairs)
        self.covariance, self.logdet = _padded_inverses(precisions, padded.is_real)
        to_observed = factor.precision_entries(padded.columns[:, :, None], np.arange(factor.size))
        to_observed *= ~distinct.patterns[:, None]
        self.gains = (-self.covariance @ to_observed)[distinct.of_row]

    def fill(self, fibres: Array) -> None:
        """Overwrite the absent levels of arrays of shape `(n, before, d, after)`."""
        if fibres.shape[-1] == 1:  # One product for each array, and not for each fibre.
            values = (fibres[..., 0] @ self.gains.swapaxes(1, 2))[..., None]
        else:
            values = self.gains[:, None] @ fibres
        patterns, of_row = self.distinct
        fibres.swapaxes(1, 2)[patterns[of_row]] = values.swapaxes(1, 2)[self.padded.is_real[of_row]]

    def variances(self) -> Array:
        """The diagonal of each array's `V_k`, of shape `(n, d)`."""
        variances = np.zeros(self.distinct.patterns.shape)
        np.put_along_axis(variances, self.padded.columns, np.einsum("imm->im", self.covariance), 1)
        return variances[self.distinct.of_row]

    def extensions(self, rows: Array, levels: Array) -> Array:
        """The extensions `(g, s, d)` of cells at the `levels` `(g, s)`, in g of the arrays."""
        fibres = np.zeros((*levels.shape, self.gains.shape[2]))
        arrays = np.arange(len(rows))[:, None]
        slots = np.arange(levels.shape[1])
        absent = self.padded.columns[self.distinct.of_row[rows]]
        # An absent level takes its gain on the observed one. The padding's gains are zero.
        gains = self.gains[rows[:, None], :, levels]
        fibres[arrays[:, :, None], slots[:, None], absent[:, None]] = gains
        fibres[arrays, slots, levels] = 1
        return fibres


class _Scattered:
    """Up to s scattered cells in each of g arrays, whose absent levels lie in one mode.

    Attributes:
        rows: The arrays, of shape `(g,)`.
        cells: The flat indices of the cells, of shape `(g, s)`.
        covariance: `V_S`, of shape `(g, s, s)` and padded with zeros.
        logdet: Its log-determinant, of shape `(g,)`.
    """

    def __init__(self, padded: Padded, mode: int, absent: _Levels, covariance: Kronecker) -> None:
        self.rows = padded.rows
        self.cells = padded.columns
        self._mode = mode
        self._stride = math.prod(covariance.dims[mode + 1 :])
        self._levels = np.unravel_index(self.cells, covariance.dims)
        self._pairs = [(level[:, :, None], level[:, None]) for level in self._levels]
        self.extensions = absent.extensions(self.rows, self._levels[mode])
        first, *others = self._precisions(covariance.factors)
        precision = math.prod(others, start=first)
        self.covariance, self.logdet = _padded_inverses(precision, padded.is_real)

    def _precisions(self, factors: Factors) -> list[Array]:
        """Each factor's part of `Aᵀ P A`, of shape `(g, s, s)`, for the P of these factors."""
        parts = []
        for mode, factor in enumerate(factors):
            if mode == self._mode:
                white = factor.whiten(self.extensions, 2)
                parts.append(white @ white.swapaxes(1, 2))
            else:
                parts.append(factor.precision_entries(*self._pairs[mode]))
        return parts

    def variances(self) -> tuple[Array, Array]:
        """The terms of the diagonal of `A V_S Aᵀ`, and their cells, each of shape `(g, s, d)`.

        Two extensions overlap only if their cells share a fibre.
        """
        fibres = self.cells - self._levels[self._mode] * self._stride
        within = self.covariance * (fibres[:, :, None] == fibres[:, None])
        terms = self.extensions * (within @ self.extensions)
        return terms, fibres[:, :, None] + self._stride * np.arange(terms.shape[2])

    def add_statistics(
        self, totals: list[Array], weights: Array, factors: Factors, statistics: Sequence[Statistic]
    ) -> None:
        """Each pair of cells adds `w V_S` times the other modes' parts of `Aᵀ P A`."""
        parts = self._precisions(factors)
        weighted = self.covariance * weights[self.rows, None, None]
        for mode, (statistic, factor) in enumerate(zip(statistics, factors, strict=True)):
            values = math.prod(parts[:mode] + parts[mode + 1 :], start=weighted)
            if mode == self._mode:
                fibres = self.extensions.reshape(-1, factor.size)
                mixed = (values @ self.extensions).reshape(fibres.shape)
                totals[mode] += statistic.of_matrix(fibres.T @ mixed, factor)
            else:
                totals[mode] += statistic.of_entries(*self._pairs[mode], values, factor)


class _Layout(NamedTuple):
    """The patterns of each mode that has absent levels, and each batch of scattered cells."""

    levels: dict[int, tuple[Distinct, Padded]]
    scattered: list[tuple[int, Padded]]


class Grid(Conditional):
    """The method for arrays with absent levels, under a Kronecker product.

    Attributes:
        scattered: The batches of the missing cells that lie in no absent level.
    """

    covariance: Kronecker
    layout: _Layout

    @staticmethod
    def serves(missing: Array, limit: int) -> Array:
        """Whether each array has absent levels, and at most `limit` scattered cells."""
        absent, emptiest, scattered = _Split.of(missing)
        most_absent = np.max([levels.sum(axis=1) for levels in absent], axis=0)
        is_short = np.take(missing.shape[1:], emptiest) <= _MOST_EXTENDED_LEVELS
        has_few_scattered = scattered <= np.where(is_short, limit, 0)
        return (most_absent > 0) & (most_absent <= _MOST_ABSENT_LEVELS) & has_few_scattered

    @staticmethod
    def array_entries(missing: Array) -> Array:
        """The numbers in the gains, the extensions and `V_S`."""
        absent, emptiest, scattered = _Split.of(missing)
        of_gains = sum(levels.sum(axis=1) * levels.shape[1] for levels in absent)
        return of_gains + scattered * (np.take(missing.shape[1:], emptiest) + scattered)

    @staticmethod
    def lay_out(missing: Array) -> _Layout:
        split = _Split.of(missing)
        layout = _Layout({}, [])
        for mode, absent in enumerate(split.absent):
            if not absent.any():
                continue
            distinct = Distinct.of(absent)
            every = np.arange(len(distinct.patterns))
            layout.levels[mode] = distinct, Padded.of(distinct.patterns, every)
            is_extended = (split.emptiest == mode) & (split.scattered > 0)
            others = [axis for axis in range(1, missing.ndim) if axis != mode + 1]
            scattered = missing & np.expand_dims(~absent & is_extended[:, None], others)
            for padded in by_width(scattered.reshape(len(missing), -1)):
                layout.scattered.append((mode, padded))
        return layout

    def _factorise(self) -> None:
        self._levels = {
            mode: _Levels(distinct, padded, self.covariance.factors[mode])
            for mode, (distinct, padded) in self.layout.levels.items()
        }
        self.scattered = [
            _Scattered(padded, mode, self._levels[mode], self.covariance)
            for mode, padded in self.layout.scattered
        ]
        self.entries = sum(part.covariance.size + part.extensions.size for part in self.scattered)

    def _fill_levels(self, residuals: Array) -> None:
        count, *dims = residuals.shape
        for mode, levels in self._levels.items():
            levels.fill(residuals.reshape(count, math.prod(dims[:mode]), dims[mode], -1))

    def fill(self, residuals: Array) -> None:
        """The pull on a scattered cell is `Aᵀ P r`, which is `P r` once the levels are filled."""
        self._fill_levels(residuals)
        if not self.scattered:
            return
        flat = residuals.reshape(len(residuals), -1)
        pulls = self.covariance.inverse().multiply(residuals).reshape(flat.shape)
        for batch in self.scattered:
            places = batch.rows[:, None], batch.cells
            flat[places] -= (batch.covariance @ pulls[places][:, :, None])[:, :, 0]
        self._fill_levels(residuals)

    def logdets(self) -> Array:
        """`log|V_levels| = log|Σ| − log|Σ_OO|`, where `Σ_OO` is a Kronecker product too."""
        present: list = list(self.covariance.dims)
        observed_logdets: list = [factor.logdet for factor in self.covariance.factors]
        for mode, levels in self._levels.items():
            present[mode] -= levels.padded.is_real.sum(axis=1)[levels.distinct.of_row]
            observed_logdets[mode] -= levels.logdet[levels.distinct.of_row]
        logdets = np.full(len(self.missing), self.covariance.logdet())
        for mode, observed_logdet in enumerate(observed_logdets):
            logdets -= observed_logdet * math.prod(present[:mode] + present[mode + 1 :])
        for batch in self.scattered:
            logdets[batch.rows] += batch.logdet
        return logdets

    def _unexplained(self) -> Array:
        """The diagonal of `V_levels` over that of Σ, in a shape that broadcasts to the arrays'.

        The share of a cell's variance that is explained is the product of its levels' shares.
        """
        explained = np.ones([1] * self.missing.ndim)
        for mode, levels in self._levels.items():
            shares = 1 - levels.variances() / self.covariance.factors[mode].variances
            others = [axis for axis in range(1, self.missing.ndim) if axis != mode + 1]
            explained = explained * np.expand_dims(shares, others)
        return 1 - explained

    def variances(self) -> Array:
        variances = (self._unexplained() * self.covariance.diagonal()).ravel()
        for batch in self.scattered:
            terms, cells = batch.variances()
            places = batch.rows[:, None, None] * self.covariance.order + cells
            variances += np.bincount(places.ravel(), terms.ravel(), variances.size)
        return variances.reshape(self.missing.shape)

    def total_variances(self, weights: Array) -> Array:
        shares = np.tensordot(weights, self._unexplained(), 1)
        total = (shares * self.covariance.diagonal()).ravel()
        for batch in self.scattered:
            terms, cells = batch.variances()
            terms *= weights[batch.rows, None, None]
            total += np.bincount(cells.ravel(), terms.ravel(), total.size)
        return total

    def statistics(
        self, weights: Array, factors: Factors, statistics: Sequence[Statistic]
    ) -> list[Array]:
        """The statistics of `Σ_i w_i (⊗F_k − ⊗(F_k − V_ik))`, plus those of the scattered cells.

        With `P_j` the inverse of `factors[j]`, let `t_j = tr(P_j F_j)` and
        `s_ij = tr(P_j (F_j − V_ij))`. With products over the modes j other than k,

            T_k = F_k Σ_i w_i (Π t_j − Π s_ij) + Σ_i w_i V_ik Π s_ij.
        """
        of_factors = KroneckerScatter(self.covariance.factors, statistics)
        wholes, traces = of_factors.relative(factors)
        explained = [np.full(len(weights), trace) for trace in traces]
        for mode, levels in self._levels.items():
            precisions = factors[mode].precision_entries(*levels.pairs)
            unexplained = np.einsum("gij,gij->g", precisions, levels.covariance)
            explained[mode] -= unexplained[levels.distinct.of_row]

        totals = []
        for mode, statistic in enumerate(statistics):
            others_whole = weights.sum() * math.prod(traces) / traces[mode]
            others_explained = weights * math.prod(explained[:mode] + explained[mode + 1 :])
            total = wholes[mode] * (others_whole - others_explained.sum())
            if mode in self._levels:
                levels = self._levels[mode]
                weighted = levels.covariance * along(levels.distinct.totals(others_explained), 0, 3)
                total += statistic.of_entries(*levels.pairs, weighted, factors[mode])
            totals.append(total)
        for batch in self.scattered:
            batch.add_statistics(totals, weights, factors, statistics)
        return totals
