"""The bound in the coordinates of Simonis and Wells, with the degrees of freedom free.

The point is the scales `A_k`, then `z`, with `ν_i = order_i + 1 + exp(z_i)`. With
`B_i = A_i / ν_i` the ELBO is the bound at `B`, less a shortfall for each `ν_i` that is zero at its
optimum, so the derivatives follow from the bound's by the chain rule.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kronmanifold._manifold.log_vector import LogVector
from kronmanifold._manifold.part import Part
from kronmanifold._manifold.partwise import PartwiseManifold
from kronmanifold._matrices.distributions.special import log_gamma_rise, polygamma
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import symmetrize
from kronmanifold._model.families.bound import Bound
from kronmanifold._types import Array, Point

from .objective import Objective, State


def _gain(df: float, best: float, order: int) -> float:
    """The ELBO at `df` less that at `best`, with `B` fixed."""
    rise = df - best
    if abs(rise) < 1e-3 * (best - order):  # Here the closed form would cancel to rounding noise.
        return -(rise**2) / 2 * _stiffness(best + 2 * rise / 3, order)
    return (
        log_gamma_rise(best, rise, order)
        + order / 2 * (rise - best * math.log1p(rise / best))
        - rise / 2 * polygamma(0, df, order)
    )


def _stiffness(df: float, order: int) -> float:
    """The derivative of `_gain`, over `best − df`."""
    return polygamma(1, df, order) / 4 - order / (2 * df)


def _curvature(df: float, best: float, order: int) -> float:
    change = polygamma(2, df, order) / 8 + order / (2 * df**2)
    return (best - df) * change - _stiffness(df, order)


class FreeDfObjective(Objective):
    def __init__(self, bound: Bound, manifold: Any, parts: Sequence[Part], is_solved: bool) -> None:
        self._orders = [law.order for law in bound.wisharts]
        self._floors, parts = np.array(self._orders) + 1.0, [*parts, LogVector(len(bound.wisharts))]
        name = f"{manifold}, times R^{len(bound.wisharts)} for the degrees of freedom"
        super().__init__(bound, PartwiseManifold(name, parts), parts, is_solved)

    def _divisors(self, dfs: Sequence[float]) -> list[float]:
        return [*dfs, *[1.0] * (len(self.bound.weights) - len(dfs))]

    def _state_at(self, point: Point) -> State:
        dfs = (self._floors + np.exp(point[-1])).tolist()
        pairs = zip(point[:-1], self._divisors(dfs), strict=True)
        evaluation = self.bound.evaluate([Cholesky.of(symmetrize(A) / df) for A, df in pairs])
        gain = sum(map(_gain, dfs, self.bound.dfs, self._orders))
        gap = np.abs(np.exp(point[-1]) / (self.bound.dfs - self._floors) - 1).max()
        cost = evaluation.cost - 2 * gain / self.bound.scale
        return State(evaluation, dfs, cost, float(gap))

    def point_of(self, factors: Factors, dfs: Sequence[float] = ()) -> list[Array]:
        pairs = zip(factors, self._divisors(dfs := dfs or self.bound.dfs), strict=True)
        return [*(factor.matrix * df for factor, df in pairs), np.log(dfs - self._floors)]

    def first_point(self, factors: Factors) -> list[Array]:
        """As in the paper, the degrees of freedom start at z = 0."""
        return self.point_of(factors, (self._floors + 1).tolist())

    def _slopes(self, state: State) -> tuple[Array, Array]:
        """The cost's derivatives by the log of each scaled `B_i`, and by `ν_i` with `B` fixed."""
        bound, updates = self.bound, state.evaluation.updates[: len(state.dfs)]
        traces = [update.start.size - update.statistic.trace() for update in updates]
        by_scale = np.multiply(bound.weights[: len(traces)], traces)
        laws = zip(state.dfs, bound.dfs, self._orders, strict=True)
        by_df = [2 * (df - best) * _stiffness(df, order) for df, best, order in laws]
        return np.array(by_scale) / bound.scale, np.array(by_df) / bound.scale

    def _gradient(self, point: Point, state: State) -> list[Array]:
        by_factor = zip(
            super()._gradient(point[:-1], state), self._divisors(state.dfs), strict=True
        )
        by_scale, by_df = self._slopes(state)
        by_z = np.exp(point[-1]) * (by_df - by_scale / state.dfs)
        return [*(gradient / df for gradient, df in by_factor), by_z]

    def _hessian(self, point: Point, state: State, vector: Point) -> list[Array]:
        bound, at, divisors = self.bound, state.evaluation, self._divisors(state.dfs)
        excess, dz = np.exp(point[-1]), vector[-1]
        share = excess / state.dfs
        log_changes = np.zeros(len(divisors))
        log_changes[: len(dz)] = share * dz
        factors, modes = [factor.matrix for factor in at.factors], range(len(divisors))
        moves = [vector[k] / divisors[k] - factors[k] * log_changes[k] for k in modes]
        gradient, hessian = super()._gradient(point[:-1], state), bound.hessian(at, moves)
        by_scale, by_df = self._slopes(state)
        scale_changes = [
            np.vdot(hessian[i], factors[i]) + np.vdot(gradient[i], moves[i]) for i in range(len(dz))
        ]
        curvature = np.array(list(map(_curvature, state.dfs, bound.dfs, self._orders)))
        curvature *= -2 / bound.scale
        by_z = dz * (excess * (by_df + excess * curvature) - by_scale * share * (1 - share))
        by_factor = [(hessian[k] - gradient[k] * log_changes[k]) / divisors[k] for k in modes]
        return [*by_factor, by_z - share * scale_changes]

    def z_curvature(self) -> float:
        """The ELBO's largest second derivative in any `z_i` at the optimum, negated."""
        bound = self.bound
        return max(
            (df - order - 1) ** 2 * (_stiffness(df, order) + order / (2 * df))
            for df, order in zip(bound.dfs, self._orders, strict=True)
        )
