"""Riemannian limited-memory BFGS, with a line search for the strong Wolfe conditions.

The direction is `−H g`, for the gradient g. H starts as a multiple of the problem's preconditioner.
Each remembered step s, over which the gradient changed by y, then updates H to

    (I − s yᵀ/c) H (I − y sᵀ/c) + s sᵀ/c,      c = ⟨s, y⟩.

No vector is added to in place, since `+=` concatenates those of pymanopt's `Product`.
"""

import itertools
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pymanopt
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from kronmanifold._checks import whole_number
from kronmanifold._linalg.dense import EPS

from .points import AnyPoint, AnyVector

# A change of the cost below this share of its recent size is taken for rounding.
_ROUNDING = 1e4 * EPS
# The Wolfe conditions: a step must gain this share of what its first slope promised,
_DECREASE = 1e-4
# and end with at most this share of that slope.
_CURVATURE = 0.9
_MAX_TRIALS = 30
# Until the minimum is bracketed, each trial step is this many times the last.
_GROWTH = 4
# A search ends once its bracket is this share of the step, as that of L-BFGS-B does.
_NARROW = 0.1


class _Trial(NamedTuple):
    """A multiple `step` of the search direction, and the point that it leads to.

    The cost's `slope` along the direction, the `gradient` and the transported `direction` are
    computed only where the cost is low enough.
    """

    step: float
    point: AnyPoint
    cost: float
    slope: float = math.nan
    gradient: AnyVector = None
    direction: AnyVector = None


class _SecantPair(NamedTuple):
    """A step s, the gradient's change y over it, and the curvature `⟨s, y⟩`."""

    step: AnyVector
    change: AnyVector
    curvature: float


def _interpolated(low: _Trial, high: _Trial) -> float:
    """The step to the minimum of a parabola through a bracket's ends, kept away from them."""
    width = high.step - low.step
    curvature = high.cost - low.cost - low.slope * width
    if low.slope * high.slope < 0:  # False where the slope at `high` is unknown.
        share = low.slope / (low.slope - high.slope)  # Slopes keep their digits where costs do not.
    elif 0 < curvature < math.inf:
        share = -low.slope * width / (2 * curvature)
    else:
        share = 0.3
    return low.step + width * min(max(share, 0.1), 0.9)


class QuasiNewton:
    """One run of L-BFGS, which its caller advances and stops.

    Args:
        problem: A pymanopt problem, or an object with the same methods.
        point: The start.
        memory: The number of secant pairs to keep.
        longest: The greatest length of a step.
        cost_error: An error that the cost may have, beside its rounding.
        rescales: Whether the preconditioner needs a scale, which takes a second product with it.

    Attributes:
        point: The current iterate, which has the `cost` and the `gradient`.
        step_length: The length of the last step.
        evaluations: The number of costs so far.
    """

    def __init__(
        self,
        problem: pymanopt.Problem,
        point: AnyPoint,
        memory: int = 5,
        *,
        longest: float = math.inf,
        cost_error: float = 0.0,
        rescales: bool = True,
    ) -> None:
        self._problem = problem
        self._manifold = problem.manifold
        self._memory = memory
        self._longest = longest
        self._cost_error = cost_error
        self._rescales = rescales
        self._pairs: list[_SecantPair] = []
        self._cost_size = 0.0
        self.point = point
        self.cost = float(problem.cost(point))
        self.gradient = problem.riemannian_gradient(point)
        self.step_length = math.inf
        self.evaluations = 1

    def advance(self) -> bool:
        """Take one step, and say whether the cost could be lowered."""
        self._cost_size = max(self._cost_size / 2, abs(self.cost))
        direction = self._direction()
        length = float(self._manifold.norm(self.point, direction))
        accepted = self._line_search(direction, length)
        if accepted is None:
            if not self._pairs:
                return False
            self._pairs = []  # They may have misled the search, so the gradient alone has a turn.
            return self.advance()
        self._remember(accepted)
        self.point = accepted.point
        self.cost = accepted.cost
        self.gradient = accepted.gradient
        self.step_length = length * accepted.step
        return True

    def _direction(self) -> AnyVector:
        """`−H g`, by the two-loop recursion."""
        inner = partial(self._manifold.inner_product, self.point)
        vector = self.gradient * -1.0
        shares = []
        for step, change, curvature in reversed(self._pairs):
            shares.append(float(inner(step, vector)) / curvature)
            vector = vector - change * shares[-1]
        vector = self._first_inverse_hessian(vector)
        for (step, change, curvature), share in zip(self._pairs, reversed(shares), strict=True):
            vector = vector + step * (share - float(inner(change, vector)) / curvature)
        return vector

    def _first_inverse_hessian(self, vector: AnyVector) -> AnyVector:
        """The preconditioner P times the vector, scaled by the newest `⟨s, y⟩ / ⟨y, P y⟩`."""
        preconditioned = partial(self._problem.preconditioner, self.point)
        if not (self._pairs and self._rescales):
            return preconditioned(vector)
        _, change, curvature = self._pairs[-1]
        square = float(self._manifold.inner_product(self.point, change, preconditioned(change)))
        return preconditioned(vector) * (curvature / square)

    def _first_step(self, length: float) -> float:
        """The multiple of a direction of this length to try first.

        With no pairs the length depends on the cost's unit. So a step that is too long, or too
        short to move the point, is replaced by one of the manifold's typical distance.
        """
        try:
            typical = self._manifold.typical_dist
        except NotImplementedError:
            typical = 1.0
        return 1.0 if self._pairs or EPS * typical < length < typical else typical / length

    def _trial(self, direction: AnyVector, step: float, highest_cost: float) -> _Trial:
        point = self._manifold.retraction(self.point, direction * step)
        cost = float(self._problem.cost(point))
        self.evaluations += 1
        if not cost <= highest_cost:
            return _Trial(step, point, cost)
        gradient = self._problem.riemannian_gradient(point)
        direction = self._manifold.transport(self.point, point, direction)
        slope = float(self._manifold.inner_product(point, gradient, direction))
        return _Trial(step, point, cost, slope, gradient, direction)

    def _line_search(self, direction: AnyVector, length: float) -> _Trial | None:
        """The accepted trial, or None if the cost did not fall.

        Where a change of the cost is within its error, the slope alone decides.
        """
        slope = float(self._manifold.inner_product(self.point, self.gradient, direction))
        if not slope < 0:
            return None
        error = self._cost_error + _ROUNDING * self._cost_size
        last_step = self._longest / length
        step = min(self._first_step(length), last_step)
        low = _Trial(0, self.point, self.cost, slope)  # The best trial so far.
        high = None  # Once it is known, a minimum lies between it and `low`.
        for _ in range(_MAX_TRIALS):
            sufficient = self.cost + _DECREASE * step * slope
            trial = self._trial(direction, step, min(sufficient, low.cost) + error)
            is_cut_short = step == last_step and trial.slope < 0
            if abs(trial.slope) <= -_CURVATURE * slope or is_cut_short:
                return trial
            if trial.gradient is None:
                high = trial
            else:
                has_passed_minimum = trial.slope * (step - low.step) > 0
                high = low if has_passed_minimum else high
                low = trial
            if high is None:
                step = min(_GROWTH * step, last_step)
            elif abs(high.step - low.step) < _NARROW * low.step:
                break  # Under an inexact transport the slopes are wrong, so none may seem flat.
            else:
                step = _interpolated(low, high)
        return low if low.cost < self.cost - error else None

    def _remember(self, new: _Trial) -> None:
        """Carry the latest pairs to the new point, and add that of this step."""
        carried = partial(self._manifold.transport, self.point, new.point)
        step = new.direction * new.step
        change = new.gradient - carried(self.gradient)
        curvature = float(self._manifold.inner_product(new.point, step, change))
        newest = [_SecantPair(step, change, curvature)] if curvature > 0 and self._memory else []
        forgotten = max(len(self._pairs) + len(newest) - self._memory, 0)
        self._pairs = [
            _SecantPair(carried(pair.step), carried(pair.change), pair.curvature)
            for pair in self._pairs[forgotten:]
        ]
        self._pairs += newest


class LBFGS(Optimizer):
    """Limited-memory BFGS with a strong Wolfe line search, on any manifold with a transport.

    It needs a cost and its gradient, and uses the problem's preconditioner, if any, as its first
    inverse Hessian. Where rounding hides the cost's changes, the line search follows the slopes.

    Args:
        memory: How many pairs of steps and changes of the gradient to keep.
        **options: Those of any pymanopt optimizer. `verbosity` is 0 by default.

    Example:
        >>> problem = km.VariationalProblem(np.random.default_rng(0).normal(size=(40, 4, 3)))
        >>> problem.posterior(km.LBFGS().run(problem).point).converged
        True

    References:
        Huang, Gallivan and Absil (2015). A Broyden class of quasi-Newton methods for Riemannian
        optimization. SIAM J. Optim. 25, 1660-1685.
    """

    def __init__(self, memory: int = 5, *, verbosity: int = 0, **options: Any) -> None:
        super().__init__(verbosity=verbosity, **options)
        self.memory = whole_number(memory, "memory", 0)

    def run(
        self,
        problem: pymanopt.Problem,
        *,
        initial_point: AnyPoint = None,
        callback: Callable[[AnyPoint], object] | None = None,
    ) -> OptimizerResult:
        """Minimise a problem's cost.

        Args:
            problem: Any pymanopt problem.
            initial_point: A point on its manifold; by default a random one.
            callback: Called with the start and with each iterate.

        Returns:
            pymanopt's record of the run, with the last `point`.
        """
        started = time.time()
        start = problem.manifold.random_point() if initial_point is None else initial_point
        run = QuasiNewton(problem, start, self.memory)
        self._initialize_log(optimizer_parameters={"memory": self.memory})
        for iteration in itertools.count():
            norm = float(problem.manifold.norm(run.point, run.gradient))
            self._add_log_entry(
                iteration=iteration, point=run.point, cost=run.cost, gradient_norm=norm
            )
            if self._verbosity >= 2:
                print(f"{iteration:5d}  cost {run.cost:+.12e}  gradient norm {norm:.2e}")
            if callback:
                callback(run.point)
            reason = self._check_stopping_criterion(
                start_time=started,
                iteration=iteration,
                gradient_norm=norm,
                step_size=run.step_length,
                cost_evaluations=run.evaluations,
            )
            if not reason and not run.advance():
                reason = (
                    f"Terminated - the line search found no lower cost after {iteration} "
                    "iterations."
                )
            if reason:
                break
        if self._verbosity >= 1:
            print(reason)
        return self._return_result(
            start_time=started,
            point=run.point,
            cost=run.cost,
            iterations=iteration,
            stopping_criterion=reason,
            cost_evaluations=run.evaluations,
            gradient_norm=norm,
        )
