"""Riemannian limited-memory BFGS."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import pymanopt
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from kronmanifold._checks import whole_number
from kronmanifold._matrices.linalg.dense import EPS

from .wolfe import Trial, search


class _Pair(NamedTuple):
    step: Any
    change: Any  # of the gradient
    curvature: float  # their inner product


def _direction(problem: Any, at: Trial, pairs: list[_Pair]) -> Any:
    """The two-loop recursion. Nothing is added in place, which a product's vectors get wrong."""

    def inner(first: Any, second: Any) -> float:
        return float(problem.manifold.inner_product(at.point, first, second))

    vector, shares = at.gradient * -1.0, []
    for step, change, curvature in reversed(pairs):
        shares.append(inner(step, vector) / curvature)
        vector = vector - change * shares[-1]
    vector = problem.preconditioner(at.point, vector)
    if pairs:
        change = pairs[-1].change
        vector = vector * (
            pairs[-1].curvature / inner(change, problem.preconditioner(at.point, change))
        )
    for (step, change, curvature), share in zip(pairs, reversed(shares), strict=True):
        vector = vector + step * (share - inner(change, vector) / curvature)
    return vector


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

    def _carried(self, manifold: Any, old: Trial, new: Trial, pairs: list[_Pair]) -> list[_Pair]:
        def carry(vector: Any) -> Any:
            return manifold.transport(old.point, new.point, vector)

        step, change = new.direction * new.step, new.gradient - carry(old.gradient)
        curvature = float(manifold.inner_product(new.point, step, change))
        newest = [_Pair(step, change, curvature)] if curvature > 0 and self.memory else []
        kept = pairs[max(len(pairs) + len(newest) - self.memory, 0) :]
        return [_Pair(carry(s), carry(y), product) for s, y, product in kept] + newest

    def run(
        self,
        problem: pymanopt.Problem,
        *,
        initial_point: Any = None,
        callback: Callable[[Any], object] | None = None,
    ) -> OptimizerResult:
        """Minimise a problem's cost.

        Args:
            problem: Any pymanopt problem.
            initial_point: A point on its manifold; by default a random one.
            callback: Called with the start and with each iterate.

        Returns:
            pymanopt's record of the run, with the last `point`.
        """
        manifold, started, reach = problem.manifold, time.time(), 1.0
        with contextlib.suppress(NotImplementedError):
            reach = manifold.typical_dist
        point = manifold.random_point() if initial_point is None else initial_point
        at = Trial(
            0, point, float(problem.cost(point)), gradient=problem.riemannian_gradient(point)
        )
        pairs: list[_Pair] = []
        iteration, evaluations, length, largest = 0, 1, math.inf, 0.0
        self._initialize_log(optimizer_parameters={"memory": self.memory})
        while True:
            norm = float(manifold.norm(at.point, at.gradient))
            self._add_log_entry(
                iteration=iteration, point=at.point, cost=at.cost, gradient_norm=norm
            )
            if self._verbosity >= 2:
                print(f"{iteration:5d}  cost {at.cost:+.12e}  gradient norm {norm:.2e}")
            if callback:
                callback(at.point)
            counts = {"iteration": iteration, "cost_evaluations": evaluations}
            if reason := self._check_stopping_criterion(
                start_time=started, gradient_norm=norm, step_size=length, **counts
            ):
                break
            largest, new = max(0.5 * largest, abs(at.cost)), None
            for memory in [pairs, []] if pairs else [pairs]:
                direction = _direction(problem, at, pairs := memory)
                slope = float(manifold.inner_product(at.point, at.gradient, direction))
                if slope < 0:
                    length = float(manifold.norm(at.point, direction))
                    start = at._replace(step=0, slope=slope, direction=direction)
                    first = 1.0 if pairs else min(1.0, reach / length)
                    new, count = search(problem, start, first, 1e4 * EPS * largest)
                    evaluations += count
                if new:
                    break
            if new is None:
                reason = (
                    f"Terminated - the line search found no lower cost after {iteration} "
                    "iterations."
                )
                break
            pairs = self._carried(manifold, at, new, pairs)
            at, iteration, length = new, iteration + 1, length * new.step
        if self._verbosity >= 1:
            print(reason)
        return self._return_result(
            start_time=started,
            point=at.point,
            cost=at.cost,
            iterations=iteration,
            stopping_criterion=reason,
            cost_evaluations=evaluations,
            gradient_norm=norm,
        )
