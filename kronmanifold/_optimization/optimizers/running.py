"""Run any pymanopt optimizer, and see its iterates where they can be known.

They can for an optimizer whose `run` takes a `callback`, and for three of pymanopt's own, which ask
for a gradient only at an iterate. Of any other, only the start and the result are known.
"""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from pymanopt import optimizers
from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._checks import check_choice
from kronmanifold._inference.solving.loop import Status
from kronmanifold._optimization.problems.counted import CountedProblem
from kronmanifold._types import Point

from .flip_flop import FlipFlop
from .lbfgs import LBFGS

_STOCK = {
    "steepest-descent": optimizers.SteepestDescent,
    "conjugate-gradient": optimizers.ConjugateGradient,
    "trust-regions": optimizers.TrustRegions,
}
NAMED: dict[str, Any] = {"flip-flop": partial(FlipFlop, tol=1e-300), **_STOCK, "l-bfgs": LBFGS}
_NO_LIMITS = {"max_iterations": 10**9, "max_time": math.inf, "min_gradient_norm": 0, "verbosity": 0}
_NO_LIMITS |= {"max_cost_evaluations": 10**9}
# Takes an iterate's number and the iterate, and gives its residual.
Visit = Callable[[int, Point], float]


class Ending(NamedTuple):
    point: Point
    iterations: int
    status: Status
    criterion: str


class _Stop(BaseException):
    """Ends a run from inside. pymanopt takes no stopping rule of ours."""


def check_optimizer(optimizer: Any) -> None:
    if isinstance(optimizer, str):
        check_choice(optimizer, "optimizer", NAMED)
    elif not isinstance(optimizer, Optimizer):
        raise TypeError(
            "optimizer must be a name or an instance of a pymanopt optimizer, such as "
            f"TrustRegions(), not {optimizer!r}."
        )


def _is_stock(optimizer: Optimizer) -> bool:
    return any(type(optimizer).run is kind.run for kind in _STOCK.values())


class _Watcher:
    def __init__(self, visit: Visit, tol: float, max_iterations: float, may_reject: bool) -> None:
        self._visit, self._tol, self._most, self._may_reject = (
            visit,
            tol,
            max_iterations,
            may_reject,
        )
        self._current: Point | None = None
        self._count, self._is_proposed = -1, False

    def iterate(self, point: Point) -> None:
        self._current, self._count, self._is_proposed = point, self._count + 1, False
        is_converged = self._visit(self._count, point) <= self._tol
        if is_converged or self._count >= self._most:
            status = Status.CONVERGED if is_converged else Status.MAX_ITERATIONS
            raise _Stop(Ending(point, self._count, status, status.criterion))

    def call(self, kind: str, point: Point) -> None:
        """A proposal that no gradient follows was rejected, so the old point counts again."""
        if kind == "gradient":
            self.iterate(point)
        elif self._current is not None:
            if self._is_proposed:
                self.iterate(self._current)
            self._is_proposed = self._may_reject and kind == "cost"


def run(
    optimizer: Any,
    problem: CountedProblem,
    visit: Visit,
    tol: float,
    max_iterations: int,
    listener: Callable[[str, Point], None] | None = None,
) -> Ending:
    """Run from the problem's initial point. `visit` sees the start and each known iterate.

    A named optimizer stops at the first iterate whose residual is within `tol`. An instance keeps
    its own rules, and one with a population draws that around the start. If the iterates
    cannot be known, `listener` hears of every call instead.
    """
    limits = (tol, max_iterations) if isinstance(optimizer, str) else (-1, math.inf)
    optimizer = NAMED[optimizer](**_NO_LIMITS) if isinstance(optimizer, str) else optimizer
    watcher = _Watcher(visit, limits[0], limits[1], isinstance(optimizer, optimizers.TrustRegions))
    parameters, options = inspect.signature(optimizer.run).parameters, dict[str, Any]()
    takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    has_population = isinstance(optimizer, optimizers.NelderMead | optimizers.ParticleSwarm)
    if ("initial_point" in parameters or takes_any) and not has_population:
        options["initial_point"] = problem.initial_point()
    if "callback" in parameters:
        options["callback"] = watcher.iterate
    elif _is_stock(optimizer):
        problem.objective.work.listener = watcher.call
    else:
        visit(0, problem.initial_point())
        problem.objective.work.listener = listener
    try:
        result = optimizer.run(problem, **options)
    except _Stop as stop:
        return stop.args[0]
    finally:
        problem.objective.work.listener = None
    criterion = str(result.stopping_criterion)
    return Ending(result.point, result.iterations, Status.OWN_RULE, criterion)
