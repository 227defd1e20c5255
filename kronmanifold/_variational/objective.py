"""A bound as a function of pymanopt's points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._linalg.dense import symmetrize
from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.memo import Memo
from kronmanifold._metrics.part import Part
from kronmanifold._metrics.points import checked, shaped
from kronmanifold._types import Array, Point
from kronmanifold.manifold import split_scale

from .bound import Bound, Evaluation
from .update import Update
from .work import Work

# A gradient is differenced over a step of this root-mean-square relative change.
_DIFFERENCE_STEP = 1e-5


def are_matrices(parts: Sequence[Part]) -> bool:
    """Whether every entry of a point is a matrix, and none is a vector of parameters."""
    return all(len(part.shape) == 2 for part in parts)


class State(NamedTuple):
    """The bound and the degrees of freedom at a point.

    Attributes:
        evaluation: The bound at its `B_k`.
        dfs: Its degrees of freedom.
        cost: The cost at both.
        df_residual: The largest relative distance of the degrees of freedom from their optimum.
    """

    evaluation: Evaluation
    dfs: Sequence[float]
    cost: float
    df_residual: float = 0.0

    @property
    def residual(self) -> float:
        return max(self.evaluation.residual, self.df_residual)


class OneMode(NamedTuple):
    """A point's `B_k`, with one mode's statistic of the data, and that mode's update."""

    factors: Factors
    statistic: Array
    update: Update


class Objective:
    """The point has an entry for each `B_k`, and the degrees of freedom are the optimal ones.

    Attributes:
        bound: The bound.
        manifold: The manifold of the points.
        start: A good point from which to start.
        work: The calls that have been made.
        share: The part of the data that an evaluation reads.
        parts: The geometry of each entry, which checks a point.
        is_solved: Whether the sharing of scale among the factors is solved for at each point.
        depends_on_split: Whether that sharing changes the cost.
    """

    def __init__(
        self, bound: Bound, manifold: Manifold, parts: Sequence[Part], is_solved: bool
    ) -> None:
        self.bound = bound.profiled() if is_solved else bound
        self.parts = parts
        self.is_solved = is_solved
        self.depends_on_split = len(bound.wisharts) > 1 and not is_solved
        self._shapes = [part.shape for part in parts]
        self._states: Memo[State | None] = Memo()
        self._modes: Memo[OneMode] = Memo(1)
        self._gradients: Memo[list[Array]] = Memo(1)
        self.manifold = manifold
        self.start: Point = self.first_point(self._shared(bound.start, manifold))
        self.work = Work()
        self.share = 1.0

    def _shared(self, factors: Factors, manifold: Manifold) -> Factors:
        """The same product, with its scale shared evenly unless the cost prefers another split."""
        # Only this package's manifolds have parts that say which scales they fix.
        parts = getattr(manifold, "parts", self.parts)
        hides_fixed_scales = manifold.dim < sum(part.dim for part in parts)
        if self.depends_on_split or hides_fixed_scales:
            return self.gauged(factors)
        terms = zip(
            self.bound.by_term(factors), self.bound.by_term(parts[: len(factors)]), strict=True
        )
        return [factor for term, own in terms for factor in split_scale(term, own, "even")]

    def factors_of(self, point: Point) -> Factors:
        pairs = zip(self.bound.structures, point, strict=True)
        return [structure.factor_of(entry) for structure, entry in pairs]

    def _state_at(self, point: Point) -> State:
        evaluation = self.bound.evaluate(self.factors_of(point))
        return State(evaluation, self.bound.dfs, evaluation.cost)

    def _factor_gradients(self, state: State) -> list[Array]:
        updates = state.evaluation.updates
        return [self.bound.gradient(update, mode) for mode, update in enumerate(updates)]

    def _gradient(self, point: Point, state: State) -> list[Array]:
        return self._factor_gradients(state)

    def _gradient_after(self, point: Point, vector: Point, step: float) -> list[Array]:
        moved = [entry + step * change for entry, change in zip(point, vector, strict=True)]
        return self._gradient(moved, self._state_at(moved))

    def _relative_length(self, point: Point, state: State, vector: Point) -> float:
        """The root-mean-square relative change of the covariance along a vector."""
        squared = 0.0
        for mode, factor in enumerate(state.evaluation.factors):
            change = vector[mode]
            if change.ndim == 2:
                white = factor.whitener @ change @ factor.whitener.T
                squared += np.vdot(white, white) / factor.size
            else:
                length = self.parts[mode].norm(point[mode], change)
                squared += length**2 / self.bound.cells
        return math.sqrt(squared)

    def _hessian(self, point: Point, state: State, vector: Point) -> list[Array]:
        if self.bound.has_hessian and are_matrices(self.parts):
            return self.bound.hessian(state.evaluation, vector)
        # There is no closed form, so the gradient is differenced. That takes a second pass.
        self.work.charge(self.share)
        step = _DIFFERENCE_STEP / (self._relative_length(point, state, vector) or 1)
        ahead = self._gradient_after(point, vector, step)
        behind = self._gradient_after(point, vector, -step)
        return [(after - before) / (2 * step) for after, before in zip(ahead, behind, strict=True)]

    def _state_in_domain(self, point: Point) -> State | None:
        """None outside the domain. A point counts as an evaluation unless it is remembered."""

        def compute() -> State | None:
            self.work.charge(self.share)
            try:
                with np.errstate(all="ignore"):
                    state = self._state_at(point)
            except (np.linalg.LinAlgError, ArithmeticError, ValueError):
                return None
            return state if math.isfinite(state.cost) else None

        return self._states.get(compute, *point)

    def checked(self, point: Point) -> list[Array]:
        """A caller's point as arrays, or an error that says why it is not on the manifold."""
        return checked(point, self.parts)

    def state(self, point: Point) -> State:
        """Outside the domain it raises `ValueError`, with the reason."""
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
        self.work.charge(self.share)
        parts = [symmetrize(np.asarray(part)) for part in vector]
        return self._hessian(shaped(point, self._shapes), self.state(point), parts)

    def elbo(self, state: State) -> float | None:
        return self.bound.elbo(state.cost - state.evaluation.penalty)

    def divisors(self, point: Point) -> list[float]:
        """Each matrix of the point over its `B_k`."""
        return [1.0] * len(self.bound.structures)

    def one_mode(self, point: Point, mode: int) -> OneMode:
        """One mode's update, which counts as its share of an evaluation unless it is remembered.

        An E-step reads every mode, so a bound that takes one evaluates the whole point.
        """
        point = self.checked(point)
        state = self.state(point) if self.bound.takes_e_steps else self._states.known(*point)
        if state:
            evaluation = state.evaluation
            return OneMode(
                evaluation.factors, evaluation.statistics[mode], evaluation.updates[mode]
            )

        def compute() -> OneMode:
            factors = self.factors_of(point)
            self.work.charge(self.share / len(factors))
            return OneMode(factors, *self.bound.mode_update(factors, mode))

        return self._modes.get(compute, np.array(mode), *point)

    def gauged(self, factors: Factors) -> Factors:
        """The same product, with its scale shared as this objective's points share it."""
        factors = self.bound.normalised(factors)
        return factors if self.is_solved else self.bound.balanced(factors)

    def point_of(self, factors: Factors, dfs: Sequence[float] = ()) -> list[Array]:
        """The point of these factors. Only a subclass's points hold degrees of freedom."""
        pairs = zip(self.bound.structures, factors, strict=True)
        return [structure.entry_of(factor) for structure, factor in pairs]

    def first_point(self, factors: Factors) -> list[Array]:
        """The point from which an optimizer starts at these factors."""
        return self.point_of(factors)
