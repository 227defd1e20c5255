"""What the stochastic optimizers share: their resampling, their run, their log and their limits."""

import itertools
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from kronmanifold._checks import positive_number, whole_number
from kronmanifold._model.iteration import Status
from kronmanifold._types import Seed
from kronmanifold._warnings import StepWarning, withheld

from .base import as_diverged
from .line_search import AnyPoint, AnyVector
from .step_sizes import Components, Direction, Measured, Scheduled, Slope, StepSizes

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


BATCH_SIZE = 32
_DEFAULT_PASSES = 10
_DEFAULT_STEPS = 1000  # For a problem with no dataset, and so no passes.
# pymanopt's own defaults would cut a pass short, or depend on the data's units.
_DEFAULT_OPTIONS = {
    "max_iterations": math.inf,
    "max_cost_evaluations": math.inf,
    "min_gradient_norm": 0,
    "min_step_size": 0,
    "verbosity": 0,
}


def _observation_count(problem: pymanopt.Problem) -> int:
    if not (hasattr(problem, "count") and callable(getattr(problem, "minibatch", None))):
        raise TypeError(
            "A stochastic optimizer needs a problem with `resample(rng)`, which gives a problem "
            "whose random numbers are fixed. For a dataset it may instead have `count`, the number "
            "of its observations, and `minibatch(indices)`. Add either, or use LBFGS."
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


def _resampled(
    problem: pymanopt.Problem, batch_size: int, rng: Seed
) -> tuple[Iterator[pymanopt.Problem], float]:
    """A problem for each step, and the steps in a pass, which is endless without a dataset."""
    generator = np.random.default_rng(np.random.randint(2**31) if rng is None else rng)
    if hasattr(problem, "resample"):
        return map(problem.resample, itertools.repeat(generator)), math.inf
    count = _observation_count(problem)
    steps_in_pass = math.ceil(count / batch_size)
    orders = map(generator.permutation, itertools.repeat(count))
    batches = (indices for order in orders for indices in np.array_split(order, steps_in_pass))
    return (problem.minibatch(np.sort(indices)) for indices in batches), steps_in_pass


class StochasticOptimizer(Optimizer):
    """A pymanopt optimizer that takes each step on a new batch, of observations or of draws."""

    def __init__(
        self,
        step_size: StepSize = None,
        *,
        batch_size: int = BATCH_SIZE,
        max_passes: float | None = None,
        rng: Seed = None,
        **options: Any,
    ) -> None:
        super().__init__(**(_DEFAULT_OPTIONS | options))
        if not (step_size is None or callable(step_size)):
            step_size = positive_number(step_size, "step_size, if not a callable,")
        if max_passes not in (None, math.inf):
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

    def _report(self, iteration: int, passes: float, descent: Descent) -> None:
        self._add_log_entry(
            iteration=iteration,
            point=descent.at.point,
            cost=descent.at.cost,
            gradient_norm=descent.at.gradient_norm,
            passes=passes,
        )
        if self._verbosity >= 2:
            print(
                f"{iteration:5d}  passes {passes:7.3f}  batch cost {descent.at.cost:+.6e}  "
                f"gradient norm {descent.at.gradient_norm:.2e}"
            )

    def _last_step(self, steps_in_pass: float) -> tuple[float, str]:
        """The step at which the run is planned to end, if any, and the name of that limit."""
        if steps_in_pass < math.inf:
            return (self.max_passes or _DEFAULT_PASSES) * steps_in_pass, "max passes"
        if self.max_passes not in (None, math.inf):
            raise ValueError(
                "A problem with `resample` has no passes. Give max_iterations, not max_passes."
            )
        is_given = self._max_iterations < math.inf or self.max_passes == math.inf
        return self._max_iterations if is_given else _DEFAULT_STEPS, "max iterations"

    def _reason_to_stop(self, started: float, iteration: int, descent: Descent) -> str | None:
        return self._check_stopping_criterion(
            start_time=started,
            iteration=iteration,
            gradient_norm=descent.at.gradient_norm,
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
            problem: A pymanopt problem with `resample(rng)`, which takes a NumPy generator and
                gives a problem whose random numbers are fixed, and whose gradient is unbiased.
                A problem on a dataset may instead have `count`, the number of its observations,
                and `minibatch(indices)`, which gives such a problem for some of them.
            initial_point: A point on its manifold; by default the problem's `initial_point()` if
                it has one, and otherwise a random one.
            callback: Called with the start and after each step.
            whole_cost: Whether to evaluate the problem's own cost at the last point, which reads
                all the data once more. If not, the result's `cost` is NaN.

        Returns:
            pymanopt's record of the run, with the last `point`. The costs and gradient norms in
            its log are those of single batches, and `cost_evaluations` counts batches.
        """
        started = time.time()
        batches, steps_in_pass = _resampled(problem, self.batch_size, self.rng)
        last_step, limit = self._last_step(steps_in_pass)
        # Monte Carlo noise would shrink the steps before a flat direction had been crossed.
        burn_in = last_step / 2 if steps_in_pass == math.inf and last_step < math.inf else 0
        start = _first_point(problem) if initial_point is None else initial_point
        with np.errstate(all="ignore"):
            descent = Descent(problem.manifold, self._steering, self.step_size, burn_in)
            descent.start(start, next(batches))
        self._initialize_log(optimizer_parameters=self._parameters())
        iteration = 0
        while True:
            self._report(iteration, iteration / steps_in_pass, descent)
            if callback:
                callback(descent.at.point)
            reason = self._reason_to_stop(started, iteration, descent)
            if iteration >= last_step:
                reason = f"Terminated - {limit} reached after {iteration} iterations."
            if reason:
                break
            with np.errstate(all="ignore"):
                reason = descent.advance(iteration, next(batches))
            if reason:
                break
            iteration += 1
        if self._verbosity >= 1:
            print(reason)
        result = self._return_result(
            start_time=started,
            point=descent.at.point,
            cost=float(problem.cost(descent.at.point)) if whole_cost else math.nan,
            iterations=iteration,
            stopping_criterion=reason,
            cost_evaluations=descent.cost_evaluations,
        )
        return as_diverged(result) if descent.has_diverged else result
