"""Run any pymanopt optimizer and see its iterates.

pymanopt has no callback, `TrustRegions` logs nothing and `SteepestDescent` omits its last point.
So the problem is wrapped instead: an optimizer asks for a gradient only at its current point.
"""

import inspect
import math
from typing import Any

from pymanopt import optimizers
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from .._checks import check_choice
from .._types import Array, Point
from .._variational.problem import VariationalProblem
from .base import Callback, VariationalOptimizer
from .flip_flop import FlipFlop

_STOCK = {
    "steepest-descent": optimizers.SteepestDescent,
    "conjugate-gradient": optimizers.ConjugateGradient,
    "trust-regions": optimizers.TrustRegions,
}
OPTIMIZER_NAMES = ("flip-flop", *_STOCK)


def check_optimizer(optimizer: Any) -> None:
    if isinstance(optimizer, str):
        check_choice(optimizer, "optimizer", OPTIMIZER_NAMES)
    elif not isinstance(optimizer, Optimizer):
        raise TypeError(
            "optimizer must be a name or an instance of a pymanopt optimizer, such as "
            f"TrustRegions(), not {optimizer!r}."
        )


class _WatchedProblem:
    def __init__(
        self, problem: VariationalProblem, optimizer: Optimizer, callback: Callback
    ) -> None:
        self._problem, self._callback = problem, callback
        self._by_cost = isinstance(optimizer, optimizers.NelderMead | optimizers.ParticleSwarm)
        self._may_stay = isinstance(optimizer, optimizers.TrustRegions)
        self._current: Point | None = None
        self._is_proposed, self._least = False, math.inf

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def visit(self, point: Point) -> None:
        """Report a new current point, or the old one again if a proposal was rejected."""
        if point is not self._current or self._is_proposed:
            self._current, self._is_proposed = point, False
            self._callback(list(point))

    def cost(self, point: Point) -> float:
        if self._is_proposed and self._current is not None:
            self.visit(self._current)
        cost = self._problem.cost(point)
        if self._by_cost and cost < self._least:
            self._least = cost
            self.visit(point)
        self._is_proposed = self._may_stay and self._current is not None
        return cost

    def riemannian_gradient(self, point: Point) -> list[Array]:
        gradient = self._problem.riemannian_gradient(point)
        self.visit(point)
        return gradient


def _run_watched(
    optimizer: Optimizer, problem: VariationalProblem, start: Point | None, callback: Callback
) -> OptimizerResult:
    if isinstance(optimizer, VariationalOptimizer):
        return optimizer.run(problem, initial_point=start, callback=callback)
    watched = _WatchedProblem(problem, optimizer, callback)
    options = {}
    if not watched._by_cost and "initial_point" in inspect.signature(optimizer.run).parameters:
        options["initial_point"] = start or problem.initial_point()
    result = optimizer.run(watched, **options)
    watched.visit(result.point)
    return result


def run_optimizer(
    optimizer: Any,
    problem: VariationalProblem,
    callback: Callback,
    tol: float,
    max_iterations: int,
    start: Point | None = None,
) -> OptimizerResult:
    """Run an optimizer, calling `callback` with the start and each iterate, the last included.

    A named optimizer stops by the residual, which means the same under every metric. An instance
    keeps its own rules; if it has a population, it draws its own start, and its iterates are its
    best points so far.
    """
    limits: dict[str, Any] = {"max_iterations": max_iterations, "max_time": math.inf}
    if not isinstance(optimizer, str):
        return _run_watched(optimizer, problem, start, callback)
    if optimizer == "flip-flop":
        return _run_watched(FlipFlop(tol=tol, **limits), problem, start, callback)
    stock = _STOCK[optimizer](min_gradient_norm=0, verbosity=0, **limits)

    def stop_when_converged(point: list[Array]) -> None:
        callback(point)
        # pymanopt takes no stopping rule of ours, so we meet one of its own. Steepest descent
        # takes one more step first, for which the tolerance leaves room.
        if problem._objective.state(point).residual <= tol / 2:
            stock._min_gradient_norm = math.inf

    return _run_watched(stock, problem, start, stop_when_converged)
