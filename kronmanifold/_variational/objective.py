"""A bound as a function of pymanopt's points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._geometry.kronecker_spd import KroneckerSPD
from .._geometry.partwise import PartwiseManifold
from .._linalg.memo import Memo
from .._linalg.roots import Cholesky, Frame, scale_first, symmetrize, unit_determinants
from .._types import Array, Point
from .bound import Bound, Evaluation


class State(NamedTuple):
    """What a point stands for: the `B_k`, evaluated, and the degrees of freedom."""

    evaluation: Evaluation
    dfs: Sequence[float]
    cost: float
    residual: float


class Objective:
    """The point is the list of the `B_k`, and the degrees of freedom are the optimal ones.

    Attributes:
        evaluations: How many points and Hessian products have been evaluated on the data.
    """

    def __init__(self, bound: Bound, metric: str) -> None:
        factors = KroneckerSPD(bound.sketch.dims, metric=metric)
        self.has_free_scales = factors._has_free_scales
        self.bound = bound if self.has_free_scales else bound.profiled()
        self.manifold: PartwiseManifold = factors
        self.evaluations = 0
        self._states: Memo[State | None] = Memo()
        self._gradients: Memo[list[Array]] = Memo(1)

    def _state_at(self, point: Point) -> State:
        frame = [Cholesky.of(symmetrize(factor)) for factor in point]
        return self._state_of(self.bound.evaluate(frame))

    def _state_of(self, evaluation: Evaluation) -> State:
        return State(evaluation, self.bound.dfs, evaluation.cost, evaluation.residual)

    def _point_of(self, frame: Frame, dfs: Sequence[float]) -> list[Array]:
        return [root.matrix.copy() for root in frame]

    def _gradient(self, point: Point, state: State) -> list[Array]:
        return self.bound.gradient(state.evaluation)

    def _hessian(self, point: Point, state: State, vector: Point) -> list[Array]:
        return self.bound.hessian(state.evaluation, vector)

    def _state_in_domain(self, point: Point) -> State | None:
        def compute() -> State | None:
            self.evaluations += 1
            try:
                with np.errstate(all="ignore"):
                    state = self._state_at(point)
            except (np.linalg.LinAlgError, ArithmeticError, ValueError):
                return None
            return state if math.isfinite(state.cost) else None

        return self._states.get(compute, *point)

    def state(self, point: Point) -> State:
        point = self.manifold._shaped(point)
        state = self._state_in_domain(point)
        if state is None:
            self.manifold._checked(point)
            raise ValueError("The bound overflows at this point; start from `initial_point()`.")
        return state

    def cost(self, point: Point) -> float:
        """Infinite outside the domain, because pymanopt's line searches would accept a NaN."""
        state = self._state_in_domain(self.manifold._shaped(point))
        return math.inf if state is None else state.cost

    def gradient(self, point: Point) -> list[Array]:
        point = self.manifold._shaped(point)
        gradient = self._gradients.get(lambda: self._gradient(point, self.state(point)), *point)
        return [part.copy() for part in gradient]

    def hessian(self, point: Point, vector: Point) -> list[Array]:
        self.evaluations += 1
        parts = [symmetrize(np.asarray(part)) for part in vector]
        return self._hessian(point, self.state(point), parts)

    def _gauged(self, frame: Frame) -> Frame:
        return self.bound.balanced(frame) if self.has_free_scales else unit_determinants(frame)

    def starting_point(self, frame: Frame) -> list[Array]:
        return self._point_of(self._gauged(frame), self.bound.dfs)

    def adopt(self, evaluation: Evaluation) -> list[Array]:
        """The point of an evaluation of the profiled bound, which replaces all that was cached."""
        self.evaluations += 1
        frame = self._gauged(evaluation.frame)
        if self.has_free_scales:
            evaluation = self.bound.evaluate(frame, evaluation.grams)
        else:  # Nothing else in an evaluation depends on how the factors share the scale.
            evaluation = evaluation._replace(frame=frame)
        point = self._point_of(evaluation.frame, self.bound.dfs)
        self._states.clear()
        self._gradients.clear()
        self._states.get(lambda: self._state_of(evaluation), *point)
        return point

    def mean_frame(self, state: State) -> Frame:
        """The roots of the posterior mean, with the scale in the first."""
        scale = self.bound.mean_scale(state.dfs)
        return unit_determinants(scale_first(state.evaluation.frame, scale))
