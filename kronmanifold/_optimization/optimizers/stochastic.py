"""What the stochastic optimizers share: their resampling, their run, their log and their limits."""

import itertools
import math
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from kronmanifold._checks import positive_number, whole_number
from kronmanifold._types import Seed

from .descent import Descent, Steering, StepSize
from .divergence import as_diverged
from .wolfe import AnyPoint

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
