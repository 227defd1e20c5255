"""Gaps that are whole levels, such as bad channels or missed visits.

The observed cells are then a product of levels, and each mode is conditioned alone. With `V_k` the
conditional covariance of a mode's missing levels, `V = ⊗F_k − ⊗(F_k − V_k)`.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.base import Factor, Factors
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import outer
from kronmanifold._matrices.structures.statistic import Statistic
from kronmanifold._types import Array

from .base import CALL_FLOPS, MOST_EXACT, Conditional, Conditioner, Costs, Effort
from .cell_by_cell import ENTRY_FLOPS, padded_inverses
from .patterns import Distinct, Padded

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
