"""Run any pymanopt optimizer, and see its iterates where they can be known.

They can for an optimizer whose `run` takes a `callback`, and for three of pymanopt's own, which ask
for a gradient only at an iterate. Of any other, only the start and the result are known.
"""

import inspect
import math
import sys
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

from pymanopt import optimizers
from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._checks import check_choice
from kronmanifold._model.iteration import Status
from kronmanifold._types import Point

from .adam import Adam
from .base import DivergedResult
from .counted import CountedProblem
from .flip_flop import FlipFlop
from .lbfgs import LBFGS
from .stochastic_gradient import StochasticGradient

_STOCK = {
    "steepest-descent": optimizers.SteepestDescent,
    "conjugate-gradient": optimizers.ConjugateGradient,
    "trust-regions": optimizers.TrustRegions,
}
# A named optimizer is stopped from outside, so its own limits are put out of reach.
_UNREACHABLE_TOLERANCE = 1e-300
_UNREACHABLE_COUNT = 10**9
_NO_LIMITS = {
    "max_iterations": _UNREACHABLE_COUNT,
    "max_cost_evaluations": _UNREACHABLE_COUNT,
    "max_time": math.inf,
    "min_gradient_norm": 0,
    "min_step_size": _UNREACHABLE_TOLERANCE,  # A step's length may be in the data's units.
    "verbosity": 0,
}
# These can reach a small residual. The stochastic ones only come near the optimum.
CONVERGING: dict[str, Callable[..., Optimizer]] = {
    "flip-flop": partial(FlipFlop, tol=_UNREACHABLE_TOLERANCE),
    **_STOCK,
    "l-bfgs": LBFGS,
}
NAMED: dict[str, Callable[..., Optimizer]] = {
    **CONVERGING,
    "sgd": partial(StochasticGradient, max_passes=math.inf),
    "adam": partial(Adam, max_passes=math.inf),
}
# Takes an iterate's number and the iterate, and gives its residual.
Visit = Callable[[int, Point], float]


class Ending(NamedTuple):
    """Where a run ended and why. `criterion` gives the reason in words."""

    point: Point
    iterations: int
    status: Status
    criterion: str


class _Stop(BaseException):
    """Ends a run from inside. pymanopt takes no stopping rule of ours."""

    def __init__(self, ending: Ending) -> None:
        super().__init__(ending)
        self.ending = ending


def check_optimizer(optimizer: object, names: Collection[str] = NAMED) -> None:
    if isinstance(optimizer, str):
        check_choice(optimizer, "optimizer", names)
    elif not isinstance(optimizer, Optimizer):
        raise TypeError(
            "optimizer must be a name or an instance of a pymanopt optimizer, such as "
            f"TrustRegions(), not {optimizer!r}."
        )


def _is_stock(optimizer: Optimizer) -> bool:
    """Whether it runs as one of the three that ask for a gradient only at an iterate."""
    return any(type(optimizer).run is kind.run for kind in _STOCK.values())


def shows_iterates(optimizer: str | Optimizer) -> bool:
    """Whether `run` can know its iterates."""
    if isinstance(optimizer, str):
        return True
    return "callback" in inspect.signature(optimizer.run).parameters or _is_stock(optimizer)


def _takes_start(optimizer: Optimizer) -> bool:
    """Whether its `run` can start from a single point."""
    if isinstance(optimizer, optimizers.NelderMead | optimizers.ParticleSwarm):
        return False  # Their `initial_point` is a whole population.
    parameters = inspect.signature(optimizer.run).parameters
    takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    return "initial_point" in parameters or takes_any


class _Watcher:
    """Numbers a run's iterates, shows each to `visit`, and stops the run at its limits.

    Args:
        visit: Takes each iterate, and gives its residual.
        tol: The residual at which to stop.
        max_iterations: The iterate at which to stop.
        may_reject: Whether an iteration may end where it began, as in a trust region.
    """

    def __init__(
        self, visit: Visit, *, tol: float, max_iterations: float, may_reject: bool
    ) -> None:
        self._visit = visit
        self._tol = tol
        self._max_iterations = max_iterations
        self._may_reject = may_reject
        self._current: Point | None = None
        self._iteration = -1  # The start is iterate 0.
        self._is_proposed = False

    def iterate(self, point: Point) -> None:
        self._current = point
        self._iteration += 1
        self._is_proposed = False
        is_converged = self._visit(self._iteration, point) <= self._tol
        if is_converged or self._iteration >= self._max_iterations:
            status = Status.CONVERGED if is_converged else Status.MAX_ITERATIONS
            ending = Ending(
                point=point, iterations=self._iteration, status=status, criterion=status.criterion
            )
            raise _Stop(ending)

    def call(self, kind: str, point: Point) -> None:
        """Infer the iterates from the problem's calls: each point of a gradient is one.

        A proposal that no gradient follows was rejected, so the old point counts again.
        """
        if kind == "gradient":
            self.iterate(point)
        elif self._current is not None:
            if self._is_proposed:
                self.iterate(self._current)
            self._is_proposed = self._may_reject and kind == "cost"


def _named(name: str, max_iterations: int) -> Optimizer:
    """The optimizer with no limits of its own, but a stochastic one plans its steps by its end."""
    if name in CONVERGING:
        return NAMED[name](**_NO_LIMITS)
    last_step = math.inf if max_iterations == sys.maxsize else max_iterations
    return NAMED[name](**_NO_LIMITS | {"max_iterations": last_step})


def run(
    optimizer: str | Optimizer,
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
    is_named = isinstance(optimizer, str)
    instance = _named(optimizer, max_iterations) if isinstance(optimizer, str) else optimizer
    watcher = _Watcher(
        visit,
        tol=tol if is_named else -math.inf,
        max_iterations=max_iterations if is_named else math.inf,
        may_reject=isinstance(instance, optimizers.TrustRegions),
    )
    options: dict[str, object] = {}
    if _takes_start(instance):
        options["initial_point"] = problem.initial_point()
    if isinstance(instance, StochasticGradient):
        options["whole_cost"] = False  # That pass would be charged to the run.
    if "callback" in inspect.signature(instance.run).parameters:
        options["callback"] = watcher.iterate
    elif _is_stock(instance):
        problem.objective.work.listener = watcher.call
    else:
        visit(0, problem.initial_point())
        problem.objective.work.listener = listener
    try:
        result = instance.run(problem, **options)
    except _Stop as stop:
        return stop.ending
    finally:
        problem.objective.work.listener = None
    return Ending(
        point=result.point,
        iterations=result.iterations,
        status=Status.DIVERGED if isinstance(result, DivergedResult) else Status.OWN_RULE,
        criterion=str(result.stopping_criterion),
    )
