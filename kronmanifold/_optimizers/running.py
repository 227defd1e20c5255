"""Run any pymanopt optimizer, and see its iterates where they can be known.

They can for an optimizer whose `run` takes a `callback`, and for three of pymanopt's own, which ask
for a gradient only at an iterate. Of any other, only the start and the result are known.
"""

import inspect
import itertools
import math
import sys
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import pymanopt
from pymanopt import optimizers
from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._checks import check_choice
from kronmanifold._types import Point

from .adam import Adam
from .base import DivergedResult
from .flip_flop import FlipFlop
from .iteration import Status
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
# Takes the kind and the point of each call of a problem.
Listener = Callable[[str, Point], None]


class Ending(NamedTuple):
    """Where a run ended and why. `criterion` gives the reason in words."""

    point: Point
    iterations: int
    status: Status
    criterion: str


class _Stop(BaseException):
    """Ends a run from inside, with its `Ending`. pymanopt takes no stopping rule of ours."""


def check_optimizer(optimizer: object, names: Collection[str] = NAMED) -> None:
    if isinstance(optimizer, str):
        check_choice(optimizer, "optimizer", names)
    elif not isinstance(optimizer, Optimizer):
        raise TypeError(
            "optimizer must be a name or an instance of a pymanopt optimizer, such as "
            f"TrustRegions(), not {optimizer!r}."
        )


def _is_stock(optimizer: Optimizer) -> bool:
    """Whether an optimizer runs as one of the three that ask for a gradient only at an iterate."""
    return any(type(optimizer).run is kind.run for kind in _STOCK.values())


def _takes_callback(optimizer: Optimizer) -> bool:
    return "callback" in inspect.signature(optimizer.run).parameters


def shows_iterates(optimizer: str | Optimizer) -> bool:
    return isinstance(optimizer, str) or _takes_callback(optimizer) or _is_stock(optimizer)


def _takes_start(optimizer: Optimizer) -> bool:
    if isinstance(optimizer, optimizers.NelderMead | optimizers.ParticleSwarm):
        return False  # Their `initial_point` is a whole population.
    parameters = inspect.signature(optimizer.run).parameters
    takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    return "initial_point" in parameters or takes_any


def _inferring(show: Callable[[Point], None], *, may_reject: bool) -> Listener:
    """A listener that shows the point of each gradient as an iterate.

    In a trust region, a proposal that no gradient follows was rejected. The old point then counts
    as an iterate again.
    """
    current: Point | None = None
    is_proposed = False

    def listener(kind: str, point: Point) -> None:
        nonlocal current, is_proposed
        if kind == "gradient":
            current = point
        if current is not None and (kind == "gradient" or is_proposed):
            show(current)
        is_proposed = may_reject and kind == "cost" and current is not None

    return listener


def _named(name: str, max_iterations: int) -> Optimizer:
    """The optimizer with no limits of its own, but a stochastic one plans its steps by its end."""
    if name in CONVERGING:
        return NAMED[name](**_NO_LIMITS)
    last_step = math.inf if max_iterations == sys.maxsize else max_iterations
    return NAMED[name](**_NO_LIMITS | {"max_iterations": last_step})


def run(
    optimizer: str | Optimizer,
    problem: pymanopt.Problem,
    visit: Visit,
    tol: float,
    max_iterations: int,
    listener: Listener | None = None,
) -> Ending:
    """Run from the problem's initial point. `visit` sees the start and each known iterate.

    A named optimizer stops at the first iterate whose residual is within `tol`. An instance keeps
    its own rules, and one with a population draws that around the start. If the iterates
    cannot be known, `listener` is told of every call instead.
    """
    instance = _named(optimizer, max_iterations) if isinstance(optimizer, str) else optimizer
    iterations = itertools.count()

    def show(point: Point) -> None:
        iteration = next(iterations)
        is_converged = visit(iteration, point) <= tol
        if isinstance(optimizer, str) and (is_converged or iteration >= max_iterations):
            status = Status.CONVERGED if is_converged else Status.MAX_ITERATIONS
            raise _Stop(Ending(point, iteration, status, status.criterion))

    options: dict[str, object] = {}
    if _takes_start(instance):
        options["initial_point"] = problem.initial_point()
    if isinstance(instance, StochasticGradient):
        options["whole_cost"] = False  # That pass would be charged to the run.
    if _takes_callback(instance):
        options["callback"] = show
    elif _is_stock(instance):
        may_reject = isinstance(instance, optimizers.TrustRegions)
        problem.objective.work.listener = _inferring(show, may_reject=may_reject)
    else:
        visit(0, problem.initial_point())
        problem.objective.work.listener = listener
    try:
        result = instance.run(problem, **options)
    except _Stop as stop:
        return stop.args[0]
    finally:
        problem.objective.work.listener = None
    return Ending(
        point=result.point,
        iterations=result.iterations,
        status=Status.DIVERGED if isinstance(result, DivergedResult) else Status.OWN_RULE,
        criterion=str(result.stopping_criterion),
    )
