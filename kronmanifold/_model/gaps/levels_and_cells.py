"""Whole levels of one mode with scattered gaps on top, such as absent stations and lost days.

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

from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.structures.statistic import Statistic
from kronmanifold._types import Array

from .base import CALL_FLOPS, Conditional, Conditioner, Costs, Effort
from .cell_by_cell import ENTRY_FLOPS, padded_inverses
from .grid import Grid, absent_levels
from .patterns import Padded, by_width

# The statistic of the mode with the absent levels is summed as a dense matrix.
_MOST_LEVELS = 1000
_CALLS = 600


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


def _layout(missing: Array, mode: int) -> _Layout:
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
        layout = layout or _layout(missing, _emptiest_mode(missing))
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
        return partial(cls, missing, layout=_layout(missing, mode))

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
        return Costs(np.where(can_serve, flops, np.inf), _CALLS * CALL_FLOPS, entries)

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
