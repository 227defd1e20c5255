"""Gaps that are whole levels, such as bad channels or missed visits.

The observed cells are then a product of levels, and each mode is conditioned alone. With `V_k` the
conditional covariance of a mode's missing levels, `V = ⊗F_k − ⊗(F_k − V_k)`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.base import Factor, Factors
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import outer
from kronmanifold._matrices.structures.statistic import Statistic
from kronmanifold._types import Array

from .base import MOST_EXACT, Conditional, Effort
from .cell_by_cell import ENTRY_FLOPS, invert

_MOST_ABSENT_LEVELS = MOST_EXACT // 4


def _absent_levels(missing: Array) -> list[Array]:
    """For each mode, the levels of each array that have no cell."""
    axes = range(1, missing.ndim)
    return [np.asarray(missing.all(axis=tuple(j for j in axes if j != k))) for k in axes]


class _Mode(NamedTuple):
    """One mode of n arrays. Those that miss fewer than m levels are padded with zeros."""

    levels: Array  # (n, m)
    is_real: Array  # (n, m)
    covariance: Array  # (n, m, m)
    logdet: Array  # (n,)
    gains: Array  # (n, m, d): the conditional means, from the observed levels

    @classmethod
    def of(cls, absent: Array, factor: Factor) -> "_Mode":
        """Condition on the observed levels O, given the mask `(n, d)` of the absent ones M.

        With `P` the factor's inverse, the covariance is `P_MM⁻¹` and the gains are `−P_MM⁻¹ P_MO`.
        """
        most_absent = absent.sum(axis=1).max()
        levels = np.argsort(~absent, axis=1, kind="stable")[:, :most_absent]
        is_real = np.take_along_axis(absent, levels, 1)
        is_real_pair = is_real[:, None] & is_real[:, :, None]
        precision_rows = factor.precision_entries(levels[:, :, None], np.arange(factor.size))
        blocks = np.take_along_axis(precision_rows, levels[:, None], 2)
        # Padding with the identity changes neither the inverse nor the determinant.
        blocks = np.where(is_real_pair, blocks, np.eye(most_absent))
        logdet = invert(blocks)
        covariance = blocks * is_real_pair
        gains = -covariance @ (precision_rows * ~absent[:, None])
        return cls(levels, is_real, covariance, logdet, gains)

    @property
    def pairs(self) -> tuple[Array, Array]:
        """The rows and columns of the factor at which `covariance` lies."""
        return self.levels[:, :, None], self.levels[:, None]


class Grid(Conditional):
    """Conditions each mode that has absent levels on its observed ones."""

    covariance: Kronecker

    def __init__(self, missing: Array, covariance: Operator, effort: Effort) -> None:
        super().__init__(missing, covariance, effort)
        self._absent = _absent_levels(missing)
        self._modes = {
            mode: _Mode.of(absent, self.covariance.factors[mode])
            for mode, absent in enumerate(self._absent)
            if absent.any()
        }

    @classmethod
    def costs(cls, missing: Array, counts: Array, covariance: Operator, effort: Effort) -> Array:
        # The counts of levels have a row for each mode and a column for each array.
        absent = np.array([levels.sum(axis=1) for levels in _absent_levels(missing)])
        present = np.array(covariance.dims)[:, None] - absent
        is_grid = present.prod(axis=0) == covariance.order - counts
        is_small = absent.max(axis=0) <= _MOST_ABSENT_LEVELS
        can_serve = is_grid & is_small & isinstance(covariance, Kronecker)
        of_gains = absent * (absent + present) * (ENTRY_FLOPS + 2.0 * absent)
        flops = absent**2.0 * (absent + ENTRY_FLOPS) + of_gains + 2 * absent * covariance.order
        return np.where(can_serve, flops.sum(axis=0), np.inf)

    def fill(self, residuals: Array) -> None:
        count, *dims = residuals.shape
        for mode, own in self._modes.items():
            fibres = residuals.reshape(count, math.prod(dims[:mode]), dims[mode], -1)
            if fibres.shape[-1] == 1:  # One product for each array, and not for each fibre.
                values = (fibres[..., 0] @ own.gains.swapaxes(1, 2))[..., None]
            else:
                values = own.gains[:, None] @ fibres
            rows, slots = own.is_real.nonzero()
            fibres[rows, :, own.levels[rows, slots]] = values[rows, :, slots]

    def logdets(self) -> Array:
        """`log|V| = log|Σ| − log|Σ_OO|`, where the observed cells' `Σ_OO` is Kronecker too."""
        present = [(~absent).sum(axis=1) for absent in self._absent]
        logdets = np.full(len(self.missing), self.covariance.logdet())
        for mode, factor in enumerate(self.covariance.factors):
            absent_logdet = self._modes[mode].logdet if mode in self._modes else 0
            fibres = math.prod(present[:mode] + present[mode + 1 :])
            logdets -= (factor.logdet - absent_logdet) * fibres
        return logdets

    def variances(self) -> Array:
        """The share of a cell's variance that is explained is the product of its levels' shares."""
        explained = np.ones([1] * self.missing.ndim)
        for mode, own in self._modes.items():
            unexplained = np.zeros(self._absent[mode].shape)
            np.put_along_axis(unexplained, own.levels, np.einsum("imm->im", own.covariance), 1)
            shares = 1 - unexplained / self.covariance.factors[mode].variances
            shape = [1] * len(self._absent)
            shape[mode] = -1
            explained = explained * shares.reshape(len(shares), *shape)
        return (1 - explained) * self.covariance.diagonal()

    def total_variances(self, weights: Array) -> Array:
        if len(self._modes) > 1:
            return super().total_variances(weights)
        [(mode, own)] = self._modes.items()
        parts = [factor.variances for factor in self.covariance.factors]
        weighted = np.einsum("imm,i->im", own.covariance, weights)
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
            explained[mode] -= (precisions * gaps.covariance).sum(axis=(1, 2))

        totals = []
        for mode, statistic in enumerate(statistics):
            others_whole = weights.sum() * math.prod(traces) / traces[mode]
            others_explained = weights * math.prod(explained[:mode] + explained[mode + 1 :])
            total = wholes[mode] * (others_whole - others_explained.sum())
            if mode in self._modes:
                gaps = self._modes[mode]
                weighted = gaps.covariance * along(others_explained, 0, 3)
                total += statistic.of_entries(*gaps.pairs, weighted, factors[mode])
            totals.append(total)
        return totals
