"""Gaps that are whole levels, such as bad channels or missed visits.

The observed cells are then a product of levels, and each mode is conditioned alone. With `V_k` the
conditional covariance of a mode's missing levels, `V = ⊗F_k − ⊗(F_k − V_k)`.

Whole levels of one mode with scattered gaps on top, such as absent stations and lost days.

Without its absent levels an array is still separable, so the scattered cells S are conditioned
there, and the absent levels follow from them:

    V = V_levels + A V_S Aᵀ,    V_S = (Aᵀ P A)⁻¹.

A column of A is a unit in one scattered cell, continued along its fibre to the absent levels by
their conditional means. That fibre is the cell's *extension*.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.dense import along
from kronmanifold._linalg.factors import Factor, Factors
from kronmanifold._linalg.modes import outer
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._types import Array
from kronmanifold._variational.statistic import Statistic

from .missing_base import (
    CALL_FLOPS,
    MOST_EXACT,
    Conditional,
    Conditioner,
    Costs,
    Distinct,
    Effort,
    Padded,
    by_width,
)
from .missing_cells import ENTRY_FLOPS, padded_inverses

_MOST_ABSENT_LEVELS = MOST_EXACT // 4
_CALLS = 150


def absent_levels(missing: Array) -> list[Array]:
    """For each mode, the levels of each array that have no cell."""
    axes = range(1, missing.ndim)
    return [np.asarray(missing.all(axis=tuple(j for j in axes if j != k))) for k in axes]


class _Absent(NamedTuple):
    """One mode's absent levels in n arrays."""

    mask: Array  # (n, d)
    distinct: Distinct
    padded: Padded  # of the distinct patterns

    @classmethod
    def of(cls, mask: Array) -> "_Absent":
        distinct = Distinct.of(mask)
        every = np.arange(len(distinct.patterns))
        return cls(mask, distinct, Padded.of(distinct.patterns, every))


def _layout(missing: Array) -> list[_Absent]:
    return [_Absent.of(mask) for mask in absent_levels(missing)]


class _Mode(NamedTuple):
    """One mode of n arrays, with g patterns. Those of fewer than m levels are padded with zeros."""

    distinct: Distinct
    levels: Array  # (g, m)
    is_real: Array  # (g, m)
    covariance: Array  # (g, m, m)
    logdet: Array  # (g,)
    gains: Array  # (n, m, d): the conditional means, from the observed levels

    @classmethod
    def of(cls, absent: _Absent, factor: Factor) -> "_Mode":
        """Condition the absent levels M on the observed ones O, once for each pattern.

        With `P` the factor's inverse, the covariance is `P_MM⁻¹` and the gains are `−P_MM⁻¹ P_MO`.
        """
        distinct = absent.distinct
        levels = absent.padded.columns
        blocks = factor.precision_entries(levels[:, :, None], levels[:, None])
        covariance, logdet = padded_inverses(blocks, absent.padded)
        to_observed = factor.precision_entries(levels[:, :, None], np.arange(factor.size))
        to_observed *= ~distinct.patterns[:, None]
        gains = (-covariance @ to_observed)[distinct.of_row]
        return cls(distinct, levels, absent.padded.is_real, covariance, logdet, gains)

    @property
    def pairs(self) -> tuple[Array, Array]:
        """The rows and columns of the factor at which `covariance` lies."""
        return self.levels[:, :, None], self.levels[:, None]


class Grid(Conditional):
    """Conditions each mode that has absent levels on its observed ones."""

    covariance: Kronecker

    def __init__(
        self, missing: Array, covariance: Operator, effort: Effort, layout: Sequence[_Absent] = ()
    ) -> None:
        super().__init__(missing, covariance, effort)
        layout = layout or _layout(missing)
        self._absent = [absent.mask for absent in layout]
        self._modes = {
            mode: _Mode.of(absent, self.covariance.factors[mode])
            for mode, absent in enumerate(layout)
            if absent.mask.any()
        }

    @classmethod
    def prepared(cls, stack: Array, rows: Array | slice) -> Conditioner:
        missing = stack[rows]
        return partial(cls, missing, layout=_layout(missing))

    @staticmethod
    def level_flops(absent: Array, size: Array | int, cells: int) -> Array:
        """Those of conditioning so many absent levels of a mode of this size, in one array."""
        of_gains = absent * size * (ENTRY_FLOPS + 2.0 * absent)
        return absent**2.0 * (absent + ENTRY_FLOPS) + of_gains + 2 * absent * cells

    @classmethod
    def costs(cls, missing: Array, counts: Array, covariance: Operator, effort: Effort) -> Costs:
        # The counts of levels have a row for each mode and a column for each array.
        absent = np.array([levels.sum(axis=1) for levels in absent_levels(missing)])
        sizes = np.array(covariance.dims)[:, None]
        is_grid = (sizes - absent).prod(axis=0) == covariance.order - counts
        is_small = absent.max(axis=0) <= _MOST_ABSENT_LEVELS
        can_serve = is_grid & is_small & isinstance(covariance, Kronecker)
        flops = cls.level_flops(absent, sizes, covariance.order).sum(axis=0)
        return Costs(np.where(can_serve, flops, np.inf), _CALLS * CALL_FLOPS)

    def extensions(self, mode: int, rows: Array, levels: Array) -> Array:
        """The fibres that are 1 at one observed level, 0 at the others, and filled in.

        The g `rows` are arrays of the stack, `levels` has the shape `(g, s)`, and the result has
        `(g, s, d)`.
        """
        own = self._modes[mode]
        fibres = np.zeros((*levels.shape, self.covariance.dims[mode]))
        arrays = np.arange(len(rows))[:, None]
        slots = np.arange(levels.shape[1])
        absent = own.levels[own.distinct.of_row[rows]]
        gains = own.gains[rows[:, None], :, levels]
        # An absent level takes its gain on the observed one. The padding's gains are zero.
        fibres[arrays[:, :, None], slots[:, None], absent[:, None]] = gains
        fibres[arrays, slots, levels] = 1
        return fibres

    def fill(self, residuals: Array) -> None:
        count, *dims = residuals.shape
        for mode, own in self._modes.items():
            fibres = residuals.reshape(count, math.prod(dims[:mode]), dims[mode], -1)
            if fibres.shape[-1] == 1:  # One product for each array, and not for each fibre.
                values = (fibres[..., 0] @ own.gains.swapaxes(1, 2))[..., None]
            else:
                values = own.gains[:, None] @ fibres
            is_real = own.is_real[own.distinct.of_row]
            fibres.swapaxes(1, 2)[self._absent[mode]] = values.swapaxes(1, 2)[is_real]

    def logdets(self) -> Array:
        """`log|V| = log|Σ| − log|Σ_OO|`, where the observed cells' `Σ_OO` is Kronecker too."""
        present = [(~absent).sum(axis=1) for absent in self._absent]
        logdets = np.full(len(self.missing), self.covariance.logdet())
        for mode, factor in enumerate(self.covariance.factors):
            own = self._modes.get(mode)
            absent_logdet = own.logdet[own.distinct.of_row] if own else 0
            fibres = math.prod(present[:mode] + present[mode + 1 :])
            logdets -= (factor.logdet - absent_logdet) * fibres
        return logdets

    def variances(self) -> Array:
        """The share of a cell's variance that is explained is the product of its levels' shares."""
        explained = np.ones([1] * self.missing.ndim)
        for mode, own in self._modes.items():
            unexplained = np.zeros(own.distinct.patterns.shape)
            np.put_along_axis(unexplained, own.levels, np.einsum("imm->im", own.covariance), 1)
            shares = 1 - unexplained[own.distinct.of_row] / self.covariance.factors[mode].variances
            shape = [1] * len(self._absent)
            shape[mode] = -1
            explained = explained * shares.reshape(len(shares), *shape)
        return (1 - explained) * self.covariance.diagonal()

    def total_variances(self, weights: Array) -> Array:
        if len(self._modes) > 1:
            return super().total_variances(weights)
        [(mode, own)] = self._modes.items()
        parts = [factor.variances for factor in self.covariance.factors]
        weighted = np.einsum("imm,i->im", own.covariance, own.distinct.totals(weights))
        parts[mode] = np.bincount(own.levels.ravel(), weighted.ravel(), len(parts[mode]))
        return outer(parts).ravel()

    def statistics(
        self, weights: Array, factors: Factors, statistics: Sequence[Statistic]
    ) -> list[Array]:
        """The statistics of `Σ_i w_i (⊗F_k − ⊗(F_k − V_ik))`.

        With `P_j` the inverse of `factors[j]`, let `t_j = tr(P_j F_j)` and
        `s_ij = tr(P_j (F_j − V_ij))`. With products over the modes j other than k,

            T_k = F_k Σ_i w_i (Π t_j − Π s_ij) + Σ_i w_i V_ik Π s_ij.
        """
        wholes = []
        traces = []
        for statistic, own, factor in zip(
            statistics, self.covariance.factors, factors, strict=True
        ):
            whole = statistic.of_factor(own, factor)
            wholes.append(whole)
            traces.append(statistic.trace(whole, factor))

        explained = [np.full(len(weights), trace) for trace in traces]
        for mode, gaps in self._modes.items():
            precisions = factors[mode].precision_entries(*gaps.pairs)
            unexplained = np.einsum("gij,gij->g", precisions, gaps.covariance)
            explained[mode] -= unexplained[gaps.distinct.of_row]

        totals = []
        for mode, statistic in enumerate(statistics):
            others_whole = weights.sum() * math.prod(traces) / traces[mode]
            others_explained = weights * math.prod(explained[:mode] + explained[mode + 1 :])
            total = wholes[mode] * (others_whole - others_explained.sum())
            if mode in self._modes:
                gaps = self._modes[mode]
                weighted = gaps.covariance * along(gaps.distinct.totals(others_explained), 0, 3)
                total += statistic.of_entries(*gaps.pairs, weighted, factors[mode])
            totals.append(total)
        return totals


# The statistic of the mode with the absent levels is summed as a dense matrix.
_MOST_LEVELS = 1000
_MIXED_CALLS = 600


class _Layout(NamedTuple):
    """The mode whose absent levels hold the most cells, and the gaps in and beside those."""

    mode: int
    grid: Conditioner
    scattered: list[Padded]


class _Batch(NamedTuple):
    """g arrays with up to s scattered gaps. The mode with the absent levels has d levels."""

    gaps: Padded
    levels: tuple[Array, ...]  # (g, s) for each mode
    extensions: Array  # (g, s, d)
    covariance: Array  # (g, s, s): V_S, padded with zeros
    logdet: Array  # (g,)


def _emptiest_mode(missing: Array) -> int:
    """The mode with the largest share of absent levels."""
    return int(np.argmax([levels.mean() for levels in absent_levels(missing)]))


def _mixed_layout(missing: Array, mode: int) -> _Layout:
    absent = absent_levels(missing)[mode]
    others = [axis for axis in range(1, missing.ndim) if axis != mode + 1]
    in_levels = np.broadcast_to(np.expand_dims(absent, others), missing.shape)
    scattered = (missing & ~in_levels).reshape(len(missing), -1)
    return _Layout(mode, Grid.prepared(in_levels, slice(None)), list(by_width(scattered)))


class LevelsAndCells(Conditional):
    """Takes the absent levels by the grid's route, and factorises only the other gaps."""

    covariance: Kronecker

    def __init__(
        self, missing: Array, covariance: Operator, effort: Effort, layout: _Layout | None = None
    ) -> None:
        super().__init__(missing, covariance, effort)
        layout = layout or _mixed_layout(missing, _emptiest_mode(missing))
        self._mode = layout.mode
        grid = layout.grid(covariance, effort)
        assert isinstance(grid, Grid)
        self._grid = grid
        self._batches = [self._conditioned(gaps) for gaps in layout.scattered]
        self.entries = sum(part.covariance.size + part.extensions.size for part in self._batches)

    @classmethod
    def prepared(cls, stack: Array, rows: Array | slice) -> Conditioner:
        mode = _emptiest_mode(stack)
        missing = stack[rows]
        return partial(cls, missing, layout=_mixed_layout(missing, mode))

    @classmethod
    def costs(cls, missing: Array, counts: Array, covariance: Operator, effort: Effort) -> Costs:
        mode = _emptiest_mode(missing)
        size = covariance.dims[mode]
        if not isinstance(covariance, Kronecker) or size > _MOST_LEVELS:
            return Costs.infinite(len(counts))
        absent = absent_levels(missing)[mode].sum(axis=1)
        scattered = counts - absent * (covariance.order // size)
        width = 1.5 * scattered  # as padded, on average
        of_cells = width**2 * (width + ENTRY_FLOPS * len(covariance.dims))
        of_extensions = width * size * (ENTRY_FLOPS + 8 * (size + width))
        flops = Grid.level_flops(absent, size, covariance.order) + of_cells + of_extensions
        can_serve = (absent > 0) & (absent < size) & (scattered <= effort.exact_limit)
        entries = 2 * scattered * (size + 2 * scattered) + absent * size
        return Costs(np.where(can_serve, flops, np.inf), _MIXED_CALLS * CALL_FLOPS, entries)

    def _precisions(
        self, levels: Sequence[Array], extensions: Array, factors: Factors
    ) -> list[Array]:
        """Each factor's part of `Aᵀ P A`, of shape `(g, s, s)`, for the P of these factors."""
        parts = []
        for mode, (factor, level) in enumerate(zip(factors, levels, strict=True)):
            if mode == self._mode:
                white = factor.whiten(extensions, 2)
                parts.append(white @ white.swapaxes(1, 2))
            else:
                parts.append(factor.precision_entries(level[:, :, None], level[:, None]))
        return parts

    def _conditioned(self, gaps: Padded) -> _Batch:
        levels = np.unravel_index(gaps.columns, self.covariance.dims)
        extensions = self._grid.extensions(self._mode, gaps.rows, levels[self._mode])
        first, *others = self._precisions(levels, extensions, self.covariance.factors)
        precision = math.prod(others, start=first)
        covariance, logdet = padded_inverses(precision, gaps)
        return _Batch(gaps, levels, extensions, covariance, logdet)

    def fill(self, residuals: Array) -> None:
        """The pull on a scattered cell is `Aᵀ P r`, which is `P r` once the levels are filled."""
        self._grid.fill(residuals)
        flat = residuals.reshape(len(residuals), -1)
        pulls = self.covariance.inverse().multiply(residuals).reshape(flat.shape)
        for batch in self._batches:
            places = batch.gaps.rows[:, None], batch.gaps.columns
            flat[places] -= (batch.covariance @ pulls[places][:, :, None])[:, :, 0]
        self._grid.fill(residuals)

    def logdets(self) -> Array:
        logdets = self._grid.logdets()
        for batch in self._batches:
            logdets[batch.gaps.rows] += batch.logdet
        return logdets

    def _spread(self, batch: _Batch) -> tuple[Array, Array]:
        """The terms of the diagonal of `A V_S Aᵀ`, and their cells, each of shape `(g, s, d)`.

        Two extensions overlap only if their cells share a fibre.
        """
        dims = self.covariance.dims
        stride = math.prod(dims[self._mode + 1 :])
        fibres = batch.gaps.columns - batch.levels[self._mode] * stride
        within = batch.covariance * (fibres[:, :, None] == fibres[:, None])
        terms = batch.extensions * (within @ batch.extensions)
        return terms, fibres[:, :, None] + stride * np.arange(dims[self._mode])

    def variances(self) -> Array:
        variances = self._grid.variances().ravel()
        for batch in self._batches:
            terms, cells = self._spread(batch)
            places = batch.gaps.rows[:, None, None] * self.covariance.order + cells
            variances += np.bincount(places.ravel(), terms.ravel(), variances.size)
        return variances.reshape(self.missing.shape)

    def total_variances(self, weights: Array) -> Array:
        total = self._grid.total_variances(weights)
        for batch in self._batches:
            terms, cells = self._spread(batch)
            terms *= weights[batch.gaps.rows, None, None]
            total += np.bincount(cells.ravel(), terms.ravel(), total.size)
        return total

    def statistics(
        self, weights: Array, factors: Factors, statistics: Sequence[Statistic]
    ) -> list[Array]:
        """Each pair of scattered cells adds `w V_S` times the other modes' parts of `Aᵀ P A`."""
        totals = self._grid.statistics(weights, factors, statistics)
        for batch in self._batches:
            parts = self._precisions(batch.levels, batch.extensions, factors)
            weighted = batch.covariance * weights[batch.gaps.rows, None, None]
            for mode, (statistic, factor) in enumerate(zip(statistics, factors, strict=True)):
                values = math.prod(parts[:mode] + parts[mode + 1 :], start=weighted)
                if mode == self._mode:
                    fibres = batch.extensions.reshape(-1, factor.size)
                    mixed = (values @ batch.extensions).reshape(fibres.shape)
                    totals[mode] += statistic.of_matrix(fibres.T @ mixed, factor)
                else:
                    level = batch.levels[mode]
                    pairs = level[:, :, None], level[:, None]
                    totals[mode] += statistic.of_entries(*pairs, values, factor)
        return totals
