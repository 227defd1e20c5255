"""Riemannian stochastic gradient descent, on minibatches or on Monte Carlo draws.

Each step is `x ← retraction(x, −size · direction)`, where the direction is one batch's gradient.
Each component of a `Product` has its own direction and step size. Adam changes only the direction.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from kronmanifold._checks import positive_number, whole_number
from kronmanifold._types import Seed
from kronmanifold._warnings import StepWarning, withheld

from .base import as_diverged
from .iteration import Status
from .points import AnyPoint, AnyVector, components, joined, split
from .step_sizes import MeasuredSteps

StepSize = float | Callable[[int], float] | None
# From a component's point, its batch gradient and the number of earlier batches to remember, it
# gives the direction to step against, and what that would be from this batch alone.
Directions = Callable[[AnyPoint, AnyVector, int], tuple[AnyVector, AnyVector]]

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
# A cost may raise these outside its domain. `LinAlgError` is a `ValueError`.
_DOMAIN_ERRORS = ValueError, ArithmeticError
# A measured step is taken back if it raises the cost, and multiplies a gradient by more than this.
_MOST_STEEPENING = 10


class _Iterate(NamedTuple):
    """A point and a batch, with the batch's cost, and its gradient and norm in each component."""

    point: AnyPoint
    batch: pymanopt.Problem
    cost: float
    gradients: list[AnyVector]
    norms: list[float]

    @property
    def gradient_norm(self) -> float:
        return math.hypot(*self.norms)

    def is_far_worse_than(self, other: "_Iterate") -> bool:
        pairs = zip(self.norms, other.norms, strict=True)
        is_steeper = any(own > _MOST_STEEPENING * others for own, others in pairs)
        return is_steeper and self.cost > other.cost


class _Descent:
    """One run of a stochastic optimizer.

    Attributes:
        at: The current iterate.
        step_length: The length of the last step.
        evaluations: The number of batch costs so far.
    """

    def __init__(
        self,
        manifold: Manifold,
        batch: pymanopt.Problem,
        point: AnyPoint,
        directions: Callable[[Manifold], Directions],
        step_size: StepSize,
        burn_in: float,
    ) -> None:
        self._manifold = manifold
        self._components = components(manifold)
        self._directions = list(map(directions, self._components))
        self._step_size = step_size
        count = len(self._components)
        self._measured = [MeasuredSteps(one, count, burn_in) for one in self._components]
        self.step_length = math.inf
        self.evaluations = 0
        self.at = self._evaluate(point, batch)
        if step_size is None:
            self._check_repeatable()

    def _check_repeatable(self) -> None:
        """A line search needs a batch to give the same values each time."""
        again = self._evaluate(self.at.point, self.at.batch)
        is_same_cost = math.isclose(again.cost, self.at.cost)
        if not (is_same_cost and math.isclose(again.gradient_norm, self.at.gradient_norm)):
            raise ValueError(
                "The cost or its gradient changes from call to call at one point, so no step size "
                "can be measured. Draw the random numbers in the problem's `resample(rng)`, and "
                "return a problem that holds them fixed. Or give a step_size."
            )

    def _evaluate(self, point: AnyPoint, batch: pymanopt.Problem) -> _Iterate:
        """A batch's cost and gradient. Outside the domain it raises one of `_DOMAIN_ERRORS`."""
        self.evaluations += 1
        cost = float(batch.cost(point))
        entries = split(self._manifold, point)
        given = split(self._manifold, batch.riemannian_gradient(point))
        gradients = []
        norms = []
        for manifold, entry, gradient in zip(self._components, entries, given, strict=True):
            # A caller's gradient may be a plain list, which has no arithmetic.
            gradients.append(manifold.zero_vector(entry) + gradient)
            norms.append(float(manifold.norm(entry, gradients[-1])))
        if not np.isfinite([cost, *norms]).all():
            raise ValueError("A batch's cost or gradient is not finite. Start from another point.")
        return _Iterate(point, batch, cost, gradients, norms)

    def _cost_after(self, index: int, step: AnyVector) -> float:
        """The batch's cost after a trial step of one component, or infinity outside the domain."""
        entries = split(self._manifold, self.at.point)
        try:
            with withheld(StepWarning):
                entries[index] = self._components[index].retraction(entries[index], step)
            self.evaluations += 1
            cost = float(self.at.batch.cost(joined(self._manifold, entries)))
        except _DOMAIN_ERRORS:
            return math.inf
        return cost if math.isfinite(cost) else math.inf

    def _step(self, iteration: int, index: int, entry: AnyPoint) -> AnyVector:
        """One component's step from its entry of the point."""
        manifold = self._components[index]
        gradient = self.at.gradients[index]
        if self._step_size is not None:
            direction, _ = self._directions[index](entry, gradient, iteration)
            return direction * -_scheduled(self._step_size, iteration)

        steps = self._measured[index]
        steps.observe(iteration, entry, gradient, self.at.norms[index])
        direction, uphill = self._directions[index](entry, gradient, steps.age)
        if steps.is_search_due:
            steps.search(
                lambda size: self._cost_after(index, uphill * -size),
                self.at.cost,
                slope=float(manifold.inner_product(entry, gradient, uphill)),
                length=float(manifold.norm(entry, uphill)),
            )
        return direction * -steps.size(float(manifold.norm(entry, direction)))

    def advance(self, iteration: int, batch: pymanopt.Problem) -> Exception | None:
        """Take a step and evaluate the next batch. If the run diverges, give the error it met."""
        entries = split(self._manifold, self.at.point)
        steps = [self._step(iteration, index, entry) for index, entry in enumerate(entries)]
        moves = list(zip(self._components, entries, steps, strict=True))
        self.step_length = math.hypot(*(one.norm(entry, step) for one, entry, step in moves))

        def after_step() -> _Iterate:
            ends = [one.retraction(entry, step) for one, entry, step in moves]
            return self._evaluate(joined(self._manifold, ends), batch)

        try:
            self.at = self._guarded(after_step, batch) if self._step_size is None else after_step()
        except _DOMAIN_ERRORS as error:
            return error
        return None

    def _guarded(self, after_step: Callable[[], _Iterate], batch: pymanopt.Problem) -> _Iterate:
        """The iterate after a measured step, or the point before it if the step went wrong."""
        try:
            moved = after_step()
        except _DOMAIN_ERRORS:
            moved = None
        if moved and not moved.is_far_worse_than(self.at):
            return moved
        # The new batch may be an outlying one, so the two points are compared on it alone.
        stayed = self._evaluate(self.at.point, batch)
        if moved and not moved.is_far_worse_than(stayed):
            return moved
        for steps in self._measured:
            steps.is_search_due = True
        return stayed


def _scheduled(step_size: float | Callable[[int], float], iteration: int) -> float:
    size = step_size(iteration) if callable(step_size) else step_size
    return 0.0 if size == 0 else positive_number(size, f"step_size({iteration})")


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


class StochasticGradient(Optimizer):
    """Stochastic gradient descent on any manifold, for a problem with `resample` or minibatches.

    Each step retracts along minus the step size times one batch's Riemannian gradient. A batch is
    the problem that `resample(rng)` returns, or else a minibatch. Each pass of minibatches takes
    every observation once, in a new random order. The run ends at a limit, near the optimum but not
    converged to it. The problem's preconditioner is not used.

    Args:
        step_size: A number, or a function of the step's number from 0, which is used as it is. By
            default it is measured by line searches on a few batches, so it follows the units of
            the data and the cost, and it shrinks once noise outweighs the progress. Each component
            of a `Product` then has its own. A given step that leads to a cost or a gradient that is
            not finite ends the run at the point before, and `stopping_criterion` says so.
        batch_size: The most observations in a minibatch. A pass is cut into nearly equal batches.
        max_passes: Stop after this many passes over the observations, by default 10. It may be a
            fraction, or `math.inf`. A problem with `resample` has no passes, and its run takes
            `max_iterations` steps, by default 1,000. Allow more passes from a start whose variances
            are far too small, above all with few observations.
        rng: A seed or a NumPy generator, for the batches. By default they obey `np.random.seed`.
        **options: Those of any pymanopt optimizer. By default `verbosity` is 0, and the only other
            limit is `max_time`. Gradient norms and cost evaluations are those of batches.

    Example:
        >>> problem = km.VariationalProblem(np.random.default_rng(0).normal(size=(640, 4, 3)))
        >>> optimizer = km.StochasticGradient(max_passes=3, rng=0)
        >>> result = optimizer.run(problem, initial_point=[100 * np.eye(4), np.eye(3)])
        >>> result.iterations, problem.residual(result.point) < 0.05
        (60, True)

    References:
        Bonnabel (2013). Stochastic gradient descent on Riemannian manifolds. IEEE Trans. Autom.
        Control 58, 2217-2229. Kesten (1958). Accelerated stochastic approximation. Ann. Math.
        Statist. 29, 41-59.
    """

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

    def _directions(self, manifold: Manifold) -> Directions:
        """The rule for one component's directions over one run."""
        return lambda point, gradient, age: (gradient, gradient)

    def _parameters(self) -> dict[str, object]:
        """The settings that the log records."""
        return {
            "step_size": self.step_size,
            "batch_size": self.batch_size,
            "max_passes": self.max_passes,
        }

    def _batches(self, problem: pymanopt.Problem) -> tuple[Iterator[pymanopt.Problem], float]:
        """A problem for each step, and the steps in a pass, which is endless without a dataset."""
        rng = np.random.default_rng(np.random.randint(2**31) if self.rng is None else self.rng)
        if hasattr(problem, "resample"):
            return map(problem.resample, itertools.repeat(rng)), math.inf
        count = _observation_count(problem)
        steps_in_pass = math.ceil(count / self.batch_size)
        orders = map(rng.permutation, itertools.repeat(count))
        batches = (indices for order in orders for indices in np.array_split(order, steps_in_pass))
        return (problem.minibatch(np.sort(indices)) for indices in batches), steps_in_pass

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

    def _report(self, iteration: int, passes: float, at: _Iterate) -> None:
        norm = at.gradient_norm
        self._add_log_entry(
            iteration=iteration, point=at.point, cost=at.cost, gradient_norm=norm, passes=passes
        )
        if self._verbosity >= 2:
            print(
                f"{iteration:5d}  passes {passes:7.3f}  batch cost {at.cost:+.6e}  "
                f"gradient norm {norm:.2e}"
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
        batches, steps_in_pass = self._batches(problem)
        last_step, limit = self._last_step(steps_in_pass)
        # Monte Carlo noise would shrink the steps before a flat direction had been crossed.
        burn_in = last_step / 2 if steps_in_pass == math.inf and last_step < math.inf else 0
        if initial_point is None:
            initial_point = getattr(problem, "initial_point", problem.manifold.random_point)()
        with np.errstate(all="ignore"):
            run = _Descent(
                problem.manifold,
                next(batches),
                initial_point,
                self._directions,
                self.step_size,
                burn_in,
            )
        self._initialize_log(optimizer_parameters=self._parameters())
        error = None
        for iteration in itertools.count():
            self._report(iteration, iteration / steps_in_pass, run.at)
            if callback:
                callback(run.at.point)
            reason = self._check_stopping_criterion(
                start_time=started,
                iteration=iteration,
                gradient_norm=run.at.gradient_norm,
                step_size=run.step_length,
                cost_evaluations=run.evaluations,
            )
            if iteration >= last_step:
                reason = f"Terminated - {limit} reached after {iteration} iterations."
            if reason:
                break
            with np.errstate(all="ignore"):
                error = run.advance(iteration, next(batches))
            if error:
                reason = f"{Status.DIVERGED.criterion} It met {type(error).__name__}: {error}"
                break
        if self._verbosity >= 1:
            print(reason)
        result = self._return_result(
            start_time=started,
            point=run.at.point,
            cost=float(problem.cost(run.at.point)) if whole_cost else math.nan,
            iterations=iteration,
            stopping_criterion=reason,
            cost_evaluations=run.evaluations,
        )
        return as_diverged(result) if error else result
