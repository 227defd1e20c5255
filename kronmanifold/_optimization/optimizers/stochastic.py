"""What the stochastic optimizers share: their batches, their run, their log and their limits."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from kronmanifold._checks import positive_number, whole_number
from kronmanifold._inference.solving.loop import Status
from kronmanifold._types import Array, Seed
from kronmanifold._warnings import StepWarning, withheld

from .components import Components
from .step_sizes import Direction, Measured, Scheduled, Slope, StepSizes
from .wolfe import AnyPoint, AnyVector

StepSize = float | Callable[[int], float] | None

BATCH_SIZE = 32
MAX_PASSES = 10
# pymanopt's own defaults would cut a pass short, or depend on the data's units.
_DEFAULT_OPTIONS = {
    "max_iterations": math.inf,
    "max_cost_evaluations": math.inf,
    "min_gradient_norm": 0,
    "min_step_size": 0,
    "verbosity": 0,
}
# What a cost may raise outside its domain. `LinAlgError` is a `ValueError`.
_DOMAIN_ERRORS = ValueError, ArithmeticError


class Steering(ABC):
    """Turns one component's gradients into directions, over one run."""

    @abstractmethod
    def direction(self, point: AnyPoint, gradient: AnyVector, age: int) -> Direction:
        """The direction at a point, from its batch's gradient and from `age` earlier ones."""


def _observation_count(problem: pymanopt.Problem) -> int:
    if not (hasattr(problem, "count") and callable(getattr(problem, "minibatch", None))):
        raise TypeError(
            "A stochastic optimizer needs a problem with `count`, the number of its observations, "
            "and `minibatch(indices)`, the problem of some of them. Add those, or use LBFGS."
        )
    if problem.count == 0:
        raise ValueError(
            "The problem has no observations to draw batches from. Make it from the observations "
            "rather than their scatter matrix, or use LBFGS."
        )
    return whole_number(problem.count, "The problem's count")


def _first_point(problem: pymanopt.Problem) -> AnyPoint:
    if hasattr(problem, "initial_point"):
        return problem.initial_point()
    return problem.manifold.random_point()


def _batches(count: int, size: int, rng: Seed) -> Iterator[Array]:
    """Pass after pass, each in a new order. A pass's batches differ in size by at most one."""
    generator = np.random.default_rng(np.random.randint(2**31) if rng is None else rng)
    while True:
        for indices in np.array_split(generator.permutation(count), math.ceil(count / size)):
            yield np.sort(indices)


class _Descent:
    """One run's point, and the steps from it. Each component has its own steering and step sizes.

    Attributes:
        point: The last point at which a batch's cost and gradient were finite.
        cost: That cost.
        gradient_norm: The norm of that gradient.
        step_length: The length of the last step.
        cost_evaluations: The number of batch costs so far.
    """

    def __init__(
        self, manifold: Manifold, steering: Callable[[Manifold], Steering], step_size: StepSize
    ) -> None:
        self._components = Components(manifold)
        manifolds = self._components.manifolds
        self._steerings = [steering(component) for component in manifolds]
        self._sizes: list[StepSizes] = [
            Measured(component, len(manifolds)) if step_size is None else Scheduled(step_size)
            for component in manifolds
        ]
        self.step_length = math.inf
        self.cost_evaluations = 0

    def _cost(self, batch: pymanopt.Problem, point: AnyPoint) -> float:
        self.cost_evaluations += 1
        return float(batch.cost(point))

    def _cost_after(self, batch: pymanopt.Problem, index: int, step: AnyVector) -> float:
        """The batch's cost after a trial step of one component."""
        entries = self._components.entries(self.point)
        try:
            with withheld(StepWarning):
                entries[index] = self._components.manifolds[index].retraction(entries[index], step)
            cost = self._cost(batch, self._components.point(entries))
        except _DOMAIN_ERRORS:
            return math.inf
        return cost if math.isfinite(cost) else math.inf

    def arrive(self, point: AnyPoint, batch: pymanopt.Problem) -> None:
        """Move to a point, and evaluate a batch there. Outside the domain it raises."""
        cost = self._cost(batch, point)
        gradients = self._components.vectors(point, batch.riemannian_gradient(point))
        entries = self._components.entries(point)
        triples = zip(self._components.manifolds, entries, gradients, strict=True)
        norm = math.hypot(*(manifold.norm(entry, slope) for manifold, entry, slope in triples))
        if not (math.isfinite(cost) and math.isfinite(norm)):
            raise ValueError("A batch's cost or gradient is not finite. Start from another point.")
        self.point = point
        self.cost = cost
        self.gradient_norm = norm
        self._slopes = [
            Slope(entry, cost, gradients[index], partial(self._cost_after, batch, index))
            for index, entry in enumerate(entries)
        ]

    def _step(self, index: int, iteration: int) -> AnyVector:
        """One component's step."""
        slope = self._slopes[index]
        sizes = self._sizes[index]
        sizes.observe(iteration, slope)
        direction = self._steerings[index].direction(slope.point, slope.gradient, sizes.age)
        return direction.of_step * -sizes.size(iteration, slope, direction)

    def advance(self, iteration: int, batch: pymanopt.Problem) -> str | None:
        """Step, and arrive with the next batch. If that leaves the domain, stay and say why."""
        manifolds = self._components.manifolds
        steps = [self._step(index, iteration) for index in range(len(manifolds))]
        moves = list(zip(manifolds, self._components.entries(self.point), steps, strict=True))
        try:
            ends = [manifold.retraction(entry, step) for manifold, entry, step in moves]
            self.arrive(self._components.point(ends), batch)
        except _DOMAIN_ERRORS as error:
            return f"{Status.DIVERGED.criterion} It met {type(error).__name__}: {error}"
        lengths = [manifold.norm(entry, step) for manifold, entry, step in moves]
        self.step_length = math.hypot(*lengths)
        return None


class StochasticOptimizer(Optimizer):
    """A pymanopt optimizer that takes one step for each batch of a problem's observations."""

    def __init__(
        self,
        step_size: StepSize = None,
        *,
        batch_size: int = BATCH_SIZE,
        max_passes: float = MAX_PASSES,
        rng: Seed = None,
        **options: Any,
    ) -> None:
        super().__init__(**(_DEFAULT_OPTIONS | options))
        if not (step_size is None or callable(step_size)):
            step_size = positive_number(step_size, "step_size, if not a callable,")
        if max_passes != math.inf:
            max_passes = positive_number(max_passes, "max_passes")
        self.step_size = step_size
        self.batch_size = whole_number(batch_size, "batch_size")
        self.max_passes = max_passes
        self.rng = rng

    @abstractmethod
    def _steering(self, manifold: Manifold) -> Steering:
        """A new one, for one component of the problem's manifold."""

    def _parameters(self) -> dict[str, object]:
        """What the log records of the settings."""
        return {
            "step_size": self.step_size,
            "batch_size": self.batch_size,
            "max_passes": self.max_passes,
        }

    def _report(self, iteration: int, passes: float, descent: _Descent) -> None:
        self._add_log_entry(
            iteration=iteration,
            point=descent.point,
            cost=descent.cost,
            gradient_norm=descent.gradient_norm,
            passes=passes,
        )
        if self._verbosity >= 2:
            print(
                f"{iteration:5d}  passes {passes:7.3f}  batch cost {descent.cost:+.6e}  "
                f"gradient norm {descent.gradient_norm:.2e}"
            )

    def _reason_to_stop(
        self, started: float, iteration: int, passes: float, descent: _Descent
    ) -> str | None:
        if passes >= self.max_passes:
            return f"Terminated - max passes reached after {iteration} iterations."
        return self._check_stopping_criterion(
            start_time=started,
            iteration=iteration,
            gradient_norm=descent.gradient_norm,
            step_size=descent.step_length,
            cost_evaluations=descent.cost_evaluations,
        )

    def run(
        self,
        problem: pymanopt.Problem,
        *,
        initial_point: AnyPoint = None,
        callback: Callable[[AnyPoint], object] | None = None,
        whole_cost: bool = True,
    ) -> OptimizerResult:
        """Lower a problem's cost, until a limit is reached or a step diverges.

        Args:
            problem: A pymanopt problem with `count`, the number of its observations, and
                `minibatch(indices)`, which gives a problem whose cost is unbiased for its own.
            initial_point: A point on its manifold; by default the problem's `initial_point()` if
                it has one, and otherwise a random one.
            callback: Called with the start and after each step.
            whole_cost: Whether to read all the data once more, for the cost at the last point. If
                not, the result's `cost` is NaN.

        Returns:
            pymanopt's record of the run, with the last `point`. The costs and gradient norms in
            its log are those of single batches, and `cost_evaluations` counts batches.
        """
        started = time.time()
        count = _observation_count(problem)
        batches = map(problem.minibatch, _batches(count, self.batch_size, self.rng))
        steps_in_pass = math.ceil(count / self.batch_size)
        descent = _Descent(problem.manifold, self._steering, self.step_size)
        start = _first_point(problem) if initial_point is None else initial_point
        with np.errstate(all="ignore"):
            descent.arrive(start, next(batches))
        self._initialize_log(optimizer_parameters=self._parameters())
        iteration = 0
        while True:
            passes = iteration / steps_in_pass
            self._report(iteration, passes, descent)
            if callback:
                callback(descent.point)
            reason = self._reason_to_stop(started, iteration, passes, descent)
            if reason:
                break
            with np.errstate(all="ignore"):
                reason = descent.advance(iteration, next(batches))
            if reason:
                break
            iteration += 1
        if self._verbosity >= 1:
            print(reason)
        return self._return_result(
            start_time=started,
            point=descent.point,
            cost=float(problem.cost(descent.point)) if whole_cost else math.nan,
            iterations=iteration,
            stopping_criterion=reason,
            cost_evaluations=descent.cost_evaluations,
        )
