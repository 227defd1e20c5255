"""One stochastic run's point, and the step from it on each batch."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pymanopt
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._inference.solving.loop import Status
from kronmanifold._warnings import StepWarning, withheld

from .components import Components
from .step_sizes import Direction, Measured, Scheduled, Slope, StepSizes
from .wolfe import AnyPoint, AnyVector

StepSize = float | Callable[[int], float] | None

# What a cost may raise outside its domain. `LinAlgError` is a `ValueError`.
_DOMAIN_ERRORS = ValueError, ArithmeticError
# A measured step that multiplies a component's gradient by more than this has hit a wall.
_WALL = 10


class Steering(ABC):
    """Turns one component's gradients into directions, over one run."""

    @abstractmethod
    def direction(self, point: AnyPoint, gradient: AnyVector, age: int) -> Direction:
        """The direction at a point, from its batch's gradient and from `age` earlier ones."""


class Iterate(NamedTuple):
    """A point, and one batch's cost there with its slope in each component."""

    point: AnyPoint
    cost: float
    slopes: list[Slope]

    @property
    def gradient_norm(self) -> float:
        return math.hypot(*(slope.norm for slope in self.slopes))

    def is_far_steeper_than(self, other: "Iterate") -> bool:
        """Whether it is so in some component, and its cost is higher too."""
        pairs = zip(self.slopes, other.slopes, strict=True)
        is_steeper = any(own.norm > _WALL * others.norm for own, others in pairs)
        return is_steeper and self.cost > other.cost


class Descent:
    """The state of a run, in which each component has its own steering and step sizes.

    Attributes:
        at: The current iterate.
        step_length: The length of the last step.
        cost_evaluations: The number of batch costs so far.
        has_diverged: Whether a step has left the domain, which ends the run.
    """

    at: Iterate

    def __init__(
        self,
        manifold: Manifold,
        steering: Callable[[Manifold], Steering],
        step_size: StepSize,
        burn_in: float,
    ) -> None:
        self._components = Components(manifold)
        self._manifolds = self._components.manifolds
        self._is_measured = step_size is None
        self._steerings = [steering(component) for component in self._manifolds]
        count = len(self._manifolds)
        self._sizes: list[StepSizes] = [
            Measured(component, count, burn_in) if step_size is None else Scheduled(step_size)
            for component in self._manifolds
        ]
        self.step_length = math.inf
        self.cost_evaluations = 0
        self.has_diverged = False

    def _cost(self, batch: pymanopt.Problem, point: AnyPoint) -> float:
        self.cost_evaluations += 1
        return float(batch.cost(point))

    def _cost_after(
        self, batch: pymanopt.Problem, point: AnyPoint, index: int, step: AnyVector
    ) -> float:
        """The batch's cost after a trial step of one component."""
        entries = self._components.entries(point)
        try:
            with withheld(StepWarning):
                entries[index] = self._manifolds[index].retraction(entries[index], step)
            cost = self._cost(batch, self._components.point(entries))
        except _DOMAIN_ERRORS:
            return math.inf
        return cost if math.isfinite(cost) else math.inf

    def _evaluate(self, point: AnyPoint, batch: pymanopt.Problem) -> Iterate:
        """Outside the domain it raises one of `_DOMAIN_ERRORS`."""
        cost = self._cost(batch, point)
        gradients = self._components.vectors(point, batch.riemannian_gradient(point))
        slopes = [
            Slope(
                point=entry,
                cost=cost,
                gradient=gradients[index],
                norm=float(self._manifolds[index].norm(entry, gradients[index])),
                cost_after=partial(self._cost_after, batch, point, index),
            )
            for index, entry in enumerate(self._components.entries(point))
        ]
        iterate = Iterate(point, cost, slopes)
        if not (math.isfinite(cost) and math.isfinite(iterate.gradient_norm)):
            raise ValueError("A batch's cost or gradient is not finite. Start from another point.")
        return iterate

    def start(self, point: AnyPoint, batch: pymanopt.Problem) -> None:
        """Evaluate the first batch. Line searches need it to give the same values each time."""
        self.at = self._evaluate(point, batch)
        if not self._is_measured:
            return
        again = self._evaluate(point, batch)
        is_same_cost = math.isclose(again.cost, self.at.cost)
        if not (is_same_cost and math.isclose(again.gradient_norm, self.at.gradient_norm)):
            raise ValueError(
                "The cost or its gradient changes from call to call at one point, so no step size "
                "can be measured. Draw the random numbers in the problem's `resample(rng)`, and "
                "return a problem that holds them fixed. Or give a step_size."
            )

    def _step(self, index: int, iteration: int) -> AnyVector:
        """One component's step."""
        slope = self.at.slopes[index]
        sizes = self._sizes[index]
        sizes.observe(iteration, slope)
        direction = self._steerings[index].direction(slope.point, slope.gradient, sizes.age)
        return direction.of_step * -sizes.size(iteration, slope, direction)

    def _after(self, steps: list[AnyVector], batch: pymanopt.Problem) -> Iterate:
        moves = zip(self._manifolds, self.at.slopes, steps, strict=True)
        ends = [manifold.retraction(slope.point, step) for manifold, slope, step in moves]
        return self._evaluate(self._components.point(ends), batch)

    def _after_if_safe(self, steps: list[AnyVector], batch: pymanopt.Problem) -> Iterate:
        """Stay at the current point if the steps leave the domain, or hit a wall."""
        try:
            moved = self._after(steps, batch)
        except _DOMAIN_ERRORS:
            moved = None
        if moved is not None and not moved.is_far_steeper_than(self.at):
            return moved
        # The new batch may be a wild one, so the two points are compared on it alone.
        stayed = self._evaluate(self.at.point, batch)
        if moved is not None and not moved.is_far_steeper_than(stayed):
            return moved
        for sizes in self._sizes:
            sizes.reconsider()
        return stayed

    def advance(self, iteration: int, batch: pymanopt.Problem) -> str | None:
        """Take a step, and evaluate the next batch. If that fails, give the reason to stop."""
        steps = [self._step(index, iteration) for index in range(len(self._manifolds))]
        moves = zip(self._manifolds, self.at.slopes, steps, strict=True)
        lengths = [manifold.norm(slope.point, step) for manifold, slope, step in moves]
        self.step_length = math.hypot(*lengths)
        after = self._after_if_safe if self._is_measured else self._after
        try:
            self.at = after(steps, batch)
        except _DOMAIN_ERRORS as error:
            self.has_diverged = True
            return f"{Status.DIVERGED.criterion} It met {type(error).__name__}: {error}"
        return None
