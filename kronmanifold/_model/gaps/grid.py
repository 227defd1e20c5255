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
from .cell_by_cell import invert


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
        levels = np.argsort(~absent, axis=1, kind="stable")[:, : absent.sum(axis=1).max()]
        is_real = np.take_along_axis(absent, levels, 1)
        both = is_real[:, None] & is_real[:, :, None]
        rows = factor.precision_entries(levels[:, :, None], np.arange(factor.size))
        blocks = np.where(
            both, np.take_along_axis(rows, levels[:, None], 2), np.eye(levels.shape[1])
        )
        logdet = invert(blocks)
        return cls(
            levels, is_real, blocks * both, logdet, -(blocks * both) @ (rows * ~absent[:, None])
        )

    @property
    def pairs(self) -> tuple[Array, Array]:
        return self.levels[:, :, None], self.levels[:, None]


class Grid(Conditional):
    covariance: Kronecker

    def __init__(self, missing: Array, covariance: Operator, effort: Effort) -> None:
        super().__init__(missing, covariance, effort)
        self._absent = _absent_levels(missing)
        pairs = enumerate(zip(self._absent, self.covariance.factors, strict=True))
        self._modes = {mode: _Mode.of(*pair) for mode, pair in pairs if pair[0].any()}

    @classmethod
    def costs(cls, missing: Array, counts: Array, covariance: Operator, effort: Effort) -> Array:
        absent = np.array([levels.sum(axis=1) for levels in _absent_levels(missing)])
        is_grid = (np.array(covariance.dims)[:, None] - absent).prod(
            axis=0
        ) == covariance.order - counts
        is_grid &= isinstance(covariance, Kronecker) & (absent.max(axis=0) <= MOST_EXACT // 4)
        flops = (absent**2.0 * (absent + 200) + 2 * absent * covariance.order).sum(axis=0)
        return np.where(is_grid, flops, np.inf)

    def fill(self, residuals: Array) -> None:
        for mode, own in self._modes.items():
            fibres = residuals.reshape(
                len(residuals),
                math.prod(residuals.shape[1 : mode + 1]),
                residuals.shape[mode + 1],
                -1,
            )
            if fibres.shape[-1] == 1:
                values = (fibres[..., 0] @ own.gains.swapaxes(1, 2))[..., None]
            else:
                values = own.gains[:, None] @ fibres
            rows, slots = own.is_real.nonzero()
            fibres[rows, :, own.levels[rows, slots]] = values[rows, :, slots]

    def logdets(self) -> Array:
        seen = [(~absent).sum(axis=1) for absent in self._absent]
        logdets = np.full(len(self.missing), self.covariance.logdet())
        for mode, factor in enumerate(self.covariance.factors):
            own = factor.logdet - (self._modes[mode].logdet if mode in self._modes else 0)
            logdets -= own * math.prod(seen[:mode] + seen[mode + 1 :])
        return logdets

    def variances(self) -> Array:
        explained = np.ones([1] * self.missing.ndim)
        for mode, own in self._modes.items():
            shares = np.zeros(self._absent[mode].shape)
            np.put_along_axis(shares, own.levels, np.einsum("imm->im", own.covariance), 1)
            shape = len(shares), *[1] * mode, -1, *[1] * (len(self._absent) - mode - 1)
            explained = explained * (1 - shares / self.covariance.factors[mode].variances).reshape(
                shape
            )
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
        self, weights: Array, factors: Factors, kinds: Sequence[Statistic]
    ) -> list[Array]:
        parts = list(zip(kinds, self.covariance.factors, factors, strict=True))
        whole = [kind.of_factor(own, factor) for kind, own, factor in parts]
        traces = [
            kind.trace(one, factor) for one, (kind, _, factor) in zip(whole, parts, strict=True)
        ]
        seen = [np.full(len(weights), trace) for trace in traces]
        for mode, own in self._modes.items():
            seen[mode] -= (factors[mode].precision_entries(*own.pairs) * own.covariance).sum(
                axis=(1, 2)
            )
        statistics = []
        for mode, (kind, _, factor) in enumerate(parts):
            others = weights * math.prod(seen[:mode] + seen[mode + 1 :])
            statistics.append(
                whole[mode] * (weights.sum() * math.prod(traces) / traces[mode] - others.sum())
            )
            if own_mode := self._modes.get(mode):
                statistics[-1] += kind.of_entries(
                    *own_mode.pairs, own_mode.covariance * along(others, 0, 3), factor
                )
        return statistics
