"""The bound in the coordinates of Simonis and Wells, with the degrees of freedom free.

The point is the scales `A_k`, then `z`, with `ν_i = order_i + 1 + exp(z_i)`. With
`B_i = A_i / ν_i` the ELBO is the bound at `B`, less a shortfall for each `ν_i` that is zero at its
optimum, so the derivatives follow from the bound's by the chain rule.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._linalg.dense import symmetrize
from kronmanifold._linalg.factors import Cholesky, Factors
from kronmanifold._linalg.wishart import log_gamma_rise, polygamma
from kronmanifold._metrics.part import LogVector, Part
from kronmanifold._types import Array, Point
from kronmanifold.manifold import PartwiseManifold

from .bound import Bound
from .objective import Objective, State

# For a rise that is relatively smaller than this, the closed form of the gain is rounding noise.
_SMALL_RISE = 1e-3


def _gain(df: float, best: float, order: int) -> float:
    """The ELBO at `df` less that at `best`, with `B` fixed.

    For ν = `df`, ν* = `best` and d = `order`, with `ψ_d` the sum of d digammas, it is

        log Γ_d(ν/2) − log Γ_d(ν*/2) + (d/2) (ν − ν* − ν* log(ν/ν*)) − (ν − ν*) ψ_d(ν/2) / 2.
    """
    rise = df - best
    if abs(rise) < _SMALL_RISE * (best - order):
        # The integral of the derivative, by a rule that is exact for a linear stiffness.
        return -(rise**2) / 2 * _stiffness(best + 2 * rise / 3, order)
    return (
        log_gamma_rise(best, rise, order)
        + order / 2 * (rise - best * math.log1p(rise / best))
        - rise / 2 * polygamma(0, df, order)
    )


def _stiffness(df: float, order: int) -> float:
    """The derivative of `_gain`, over `best − df`: `ψ_d′(ν/2) / 4 − d / 2ν`."""
    return polygamma(1, df, order) / 4 - order / (2 * df)


def _curvature(df: float, best: float, order: int) -> float:
    """The second derivative of `_gain`."""
    stiffness_slope = polygamma(2, df, order) / 8 + order / (2 * df**2)
    return (best - df) * stiffness_slope - _stiffness(df, order)


class _Entries(NamedTuple):
    """A point or a tangent vector, by its parts: a matrix for each mode, and the vector z."""

    matrices: Sequence[Array]
    z: Array

    @classmethod
    def of(cls, point: Point) -> "_Entries":
        *matrices, z = point
        return cls(matrices, z)


class _Slopes(NamedTuple):
    """For each inverse-Wishart, the cost's derivative by the log of `B_i`'s scale, and by `ν_i`."""

    by_scale: Array
    by_df: Array


class FreeDfObjective(Objective):
    """The point is the scales `A_k`, and then z."""

    def __init__(
        self, bound: Bound, manifold: Manifold, parts: Sequence[Part], is_solved: bool
    ) -> None:
        self._orders = [wishart.order for wishart in bound.wisharts]
        self._floors = np.array(self._orders) + 1.0
        all_parts = [*parts, LogVector(len(bound.wisharts))]
        name = f"{manifold}, times R^{len(bound.wisharts)} for the degrees of freedom"
        super().__init__(bound, PartwiseManifold(name, all_parts), all_parts, is_solved)

    def _divisors(self, dfs: Sequence[float]) -> list[float]:
        """Each `A_k` over its `B_k`. The joint family's one ν divides only the first."""
        undivided = len(self.bound.structures) - len(dfs)
        return list(dfs) + [1.0] * undivided

    def _dfs(self, point: Point) -> list[float]:
        return (self._floors + np.exp(_Entries.of(point).z)).tolist()

    def divisors(self, point: Point) -> list[float]:
        return self._divisors(self._dfs(point))

    def factors_of(self, point: Point) -> Factors:
        pairs = zip(_Entries.of(point).matrices, self.divisors(point), strict=True)
        return [Cholesky.of(symmetrize(scale) / divisor) for scale, divisor in pairs]

    def _state_at(self, point: Point) -> State:
        excess = np.exp(_Entries.of(point).z)
        dfs = self._dfs(point)
        evaluation = self.bound.evaluate(self.factors_of(point))
        gain = sum(map(_gain, dfs, self.bound.dfs, self._orders))
        best_excess = self.bound.dfs - self._floors
        return State(
            evaluation=evaluation,
            dfs=dfs,
            cost=evaluation.cost - 2 * gain / self.bound.divisor,
            df_residual=float(np.abs(excess / best_excess - 1).max()),
        )

    def point_of(self, factors: Factors, dfs: Sequence[float] = ()) -> list[Array]:
        dfs = dfs or self.bound.dfs
        scales = [
            factor.matrix * divisor
            for factor, divisor in zip(factors, self._divisors(dfs), strict=True)
        ]
        return [*scales, np.log(dfs - self._floors)]

    def first_point(self, factors: Factors) -> list[Array]:
        """As in the paper, the degrees of freedom start at z = 0."""
        return self.point_of(factors, (self._floors + 1).tolist())

    def _slopes(self, state: State) -> _Slopes:
        """By the scale it is `weight_i (d_i − tr W_i)`, for the update's statistic `W_i`."""
        bound = self.bound
        by_scale = []
        by_df = []
        for index, df in enumerate(state.dfs):
            update = state.evaluation.updates[index]
            by_scale.append(bound.weights[index] * (update.start.size - update.statistic.trace()))
            by_df.append(2 * (df - bound.dfs[index]) * _stiffness(df, self._orders[index]))
        return _Slopes(np.array(by_scale) / bound.divisor, np.array(by_df) / bound.divisor)

    def _gradient(self, point: Point, state: State) -> list[Array]:
        """A rise in `ν_i` with `A_i` fixed also shrinks `B_i`, at the rate `1 / ν_i`."""
        pairs = zip(self._factor_gradients(state), self._divisors(state.dfs), strict=True)
        by_matrix = [gradient / divisor for gradient, divisor in pairs]
        slopes = self._slopes(state)
        excess = np.exp(_Entries.of(point).z)
        by_z = excess * (slopes.by_df - slopes.by_scale / state.dfs)
        return [*by_matrix, by_z]

    def _hessian(self, point: Point, state: State, vector: Point) -> list[Array]:
        """The derivative of `_gradient` along a vector `(dA, dz)`.

        With `e = exp(z)` and `s = e / ν`, the vector changes `log ν` by `s dz`, and so each d×d
        matrix B by `dB = dA / ν − B s dz`. Let G be the bound's gradient and H its Hessian times
        dB. The gradient by A changes by `(H − G s dz) / ν`. The slope by B's scale is `⟨G, B⟩`,
        which changes by `⟨H, B⟩ + ⟨G, dB⟩`.
        """
        bound = self.bound
        divisors = self._divisors(state.dfs)
        modes = range(len(divisors))
        change = _Entries.of(vector)
        excess = np.exp(_Entries.of(point).z)
        share = excess / state.dfs
        log_changes = np.pad(share * change.z, (0, len(divisors) - len(state.dfs)))

        matrices = [factor.matrix for factor in state.evaluation.factors]
        moves = [change.matrices[k] / divisors[k] - matrices[k] * log_changes[k] for k in modes]
        gradient = self._factor_gradients(state)
        hessian = bound.hessian(state.evaluation, moves)
        by_matrix = [(hessian[k] - gradient[k] * log_changes[k]) / divisors[k] for k in modes]

        slopes = self._slopes(state)
        curvature = np.array(list(map(_curvature, state.dfs, bound.dfs, self._orders)))
        curvature *= -2 / bound.divisor
        through_df = excess * (slopes.by_df + excess * curvature)
        through_share = slopes.by_scale * share * (1 - share)
        scale_slope_changes = [
            np.vdot(hessian[k], matrices[k]) + np.vdot(gradient[k], moves[k])
            for k in range(len(state.dfs))
        ]
        by_z = change.z * (through_df - through_share) - share * scale_slope_changes
        return [*by_matrix, by_z]

    def z_curvature(self) -> float:
        """The ELBO's largest second derivative in any `z_i` at the optimum, negated."""
        return max(
            (df - order - 1) ** 2 * (_stiffness(df, order) + order / (2 * df))
            for df, order in zip(self.bound.dfs, self._orders, strict=True)
        )
