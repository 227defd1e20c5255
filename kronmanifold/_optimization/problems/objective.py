"""A bound as a function of pymanopt's points."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._manifold.part import Part
from kronmanifold._manifold.partwise import checked, shaped
from kronmanifold._matrices.factors.base import Factor, Factors, unit_determinants
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import symmetrize
from kronmanifold._matrices.linalg.memo import Memo
from kronmanifold._matrices.structures.base import ModeStructure
from kronmanifold._model.families.bound import Bound, Evaluation
from kronmanifold._types import Array, Point

from .counted import Cost


def entry_of(structure: ModeStructure, factor: Factor) -> Array:
    """A factor's entry of a point: its matrix, or its structure's parameters."""
    return factor.matrix.copy() if structure.is_full else structure.parameters(factor)


def within(structure: ModeStructure, factor: Factor, diagonal: Factor) -> Factor:
    """The structure's nearest matrix to a factor, given a diagonal one in the same units."""
    if structure.is_full:
        return factor
    return structure.best(structure.statistic.of_factor(factor, diagonal), diagonal)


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
        super().__init__(manifold, self.first_point(self.gauged(bound.start)))

    def factors_of(self, point: Point) -> Factors:
        pairs = zip(self.bound.structures, point, strict=True)
        return [Cholesky.of(symmetrize(x)) if s.is_full else s.factor(x) for s, x in pairs]

    def _state_at(self, point: Point) -> State:
        evaluation = self.bound.evaluate(self.factors_of(point))
        return State(evaluation, self.bound.dfs, evaluation.cost)

    def _gradient(self, point: Point, state: State) -> list[Array]:
        return [self.bound.gradient(state.evaluation, mode) for mode in range(len(point))]

    def _hessian(self, point: Point, state: State, vector: Point) -> list[Array]:
        if all(structure.is_full for structure in self.bound.structures):
            return self.bound.hessian(state.evaluation, vector)
        # With a structure there is no closed form, so the gradient is differenced.
        step = 1e-5 * math.sqrt(self.bound.cells) / (self.manifold.norm(point, vector) or 1)
        ends = [[x + t * v for x, v in zip(point, vector, strict=True)] for t in (step, -step)]
        ahead, behind = (self._gradient(end, self._state_at(end)) for end in ends)
        return [(a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)]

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
        return self._hessian(shaped(point, self._shapes), self.state(point), parts)

    def residual(self, point: Point) -> float:
        return self.state(point).residual

    def gauged(self, factors: Factors) -> Factors:
        """The same product, with its scale shared as this objective's points share it."""
        factors = unit_determinants(factors)
        return factors if self.is_solved else self.bound.balanced(factors)

    def point_of(self, factors: Factors, dfs: Sequence[float] = ()) -> list[Array]:
        return list(map(entry_of, self.bound.structures, factors))

    def first_point(self, factors: Factors) -> list[Array]:
        return self.point_of(factors)
