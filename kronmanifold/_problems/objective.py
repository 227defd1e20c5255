"""A bound as a function of pymanopt's points."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._factors.base import Factors, unit_determinants
from .._factors.cholesky import Cholesky
from .._families.bound import Bound, Evaluation
from .._geometry.part import Part
from .._geometry.partwise import checked, shaped
from .._linalg.dense import symmetrize
from .._linalg.memo import Memo
from .._types import Array, Point
from .counted import Cost


class State(NamedTuple):
    """What a point stands for: the `B_k`, evaluated, and the degrees of freedom."""

    evaluation: Evaluation
    dfs: Sequence[float]
    cost: float
    largest_gap: float = 0.0  # of those from their optimum, relatively

    @property
    def residual(self) -> float:
        return max(self.evaluation.residual, self.largest_gap)


class Objective(Cost):
    """The point is the list of the `B_k`, and the degrees of freedom are the optimal ones."""

    def __init__(self, bound: Bound, manifold: Any, parts: Sequence[Part], is_solved: bool) -> None:
        self.bound, self.is_solved = bound.profiled() if is_solved else bound, is_solved
        self.parts, self._shapes = parts, [part.shape for part in parts]
        self._states: Memo[State | None] = Memo()
        self._gradients: Memo[list[Array]] = Memo(1)
        super().__init__(manifold, self.starting_point(bound.start))

    def _state_at(self, point: Point) -> State:
        evaluation = self.bound.evaluate([Cholesky.of(symmetrize(entry)) for entry in point])
        return State(evaluation, self.bound.dfs, evaluation.cost)

    def _gradient(self, point: Point, state: State) -> list[Array]:
        return [self.bound.gradient(state.evaluation, mode) for mode in range(len(point))]

    def _hessian(self, point: Point, state: State, vector: Point) -> list[Array]:
        return self.bound.hessian(state.evaluation, vector)

    def _state_in_domain(self, point: Point) -> State | None:
        def compute() -> State | None:
            self.work.evaluations += self.share
            try:
                with np.errstate(all="ignore"):
                    state = self._state_at(point)
            except (np.linalg.LinAlgError, ArithmeticError, ValueError):
                return None
            return state if math.isfinite(state.cost) else None

        return self._states.get(compute, *point)

    def state(self, point: Point) -> State:
        state = self._state_in_domain(shaped(point, self._shapes))
        if state is None:
            checked(point, self.parts)
            raise ValueError("The bound overflows at this point; start from `initial_point()`.")
        return state

    def value(self, point: Point) -> float:
        """Infinite outside the domain, because pymanopt's line searches would accept a NaN."""
        state = self._state_in_domain(shaped(point, self._shapes))
        return math.inf if state is None else state.cost

    def gradient(self, point: Point) -> list[Array]:
        point = shaped(point, self._shapes)
        gradient = self._gradients.get(lambda: self._gradient(point, self.state(point)), *point)
        return [part.copy() for part in gradient]

    def hessian(self, point: Point, vector: Point) -> list[Array]:
        self.work.evaluations += self.share
        parts = [symmetrize(np.asarray(part)) for part in vector]
        return self._hessian(point, self.state(point), parts)

    def residual(self, point: Point) -> float:
        return self.state(point).residual

    def gauged(self, factors: Factors) -> Factors:
        """The same product, with its scale shared as this objective's points share it."""
        return unit_determinants(factors) if self.is_solved else self.bound.balanced(factors)

    def point_of(self, factors: Factors, dfs: Sequence[float] = ()) -> list[Array]:
        return [factor.matrix.copy() for factor in factors]

    def starting_point(self, factors: Factors) -> list[Array]:
        return self.point_of(self.gauged(factors))
