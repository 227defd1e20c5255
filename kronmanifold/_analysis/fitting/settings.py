"""From a caller's arguments to the settings of a fit."""

from dataclasses import replace
from functools import partial

from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._checks import positive_number, whole_number
from kronmanifold._inference.posterior.report import DEFAULT_TOLERANCE
from kronmanifold._inference.solving.solution import FLIP_FLOP_TOLERANCE, Settings, Solution, Step
from kronmanifold._model.noise.kinds import Noise
from kronmanifold._optimization.optimizers.flip_flop import FlipFlop
from kronmanifold._optimization.optimizers.running import CONVERGING, NAMED, check_optimizer, run
from kronmanifold._optimization.problems.bound_problem import problem_of
from kronmanifold._optimization.problems.coordinates import Coordinates
from kronmanifold._optimization.problems.problem import VariationalProblem
from kronmanifold._types import Point


def _by_optimizer(optimizer: str | Optimizer, start: Solution, settings: Settings) -> Solution:
    """Maximise a bound with a pymanopt optimizer, from the problem's own initial point."""
    problem = problem_of(VariationalProblem, start, Coordinates())
    history: list[Step] = []

    def record(iteration: int, point: Point) -> float:
        residual = problem.residual(point)
        del history[iteration:]  # The last iterate may have been seen already.
        history.append(Step(iteration, problem.elbo(point), residual))
        settings.tick(f"residual {residual:.1e}")
        return residual

    ending = run(optimizer, problem, record, settings.tol, settings.max_iterations)
    record(ending.iterations, ending.point)
    return replace(
        start,
        factors=problem.objective.state(ending.point).evaluation.factors,
        tol=settings.tol,
        history=history,
        status=ending.status,
        detail=ending.criterion,
    )


def _default_tolerance(optimizer: str | Optimizer | None) -> float:
    if isinstance(optimizer, FlipFlop):
        return optimizer.tol
    return FLIP_FLOP_TOLERANCE if optimizer is None else DEFAULT_TOLERANCE


def stated_settings(
    optimizer: str | Optimizer | None = None,
    tol: float | None = None,
    max_iterations: int = 1000,
    noise: Noise | None = None,
) -> Settings:
    """The settings for these arguments of `fit`."""
    if noise and (optimizer == "flip-flop" or isinstance(optimizer, FlipFlop)):
        raise ValueError(
            "With noise=, no factor has a closed-form update, so there is no flip-flop. Leave "
            "optimizer= out, or name another."
        )
    if optimizer == "flip-flop":  # It is the solver's own method, which None asks for.
        optimizer = None
    if isinstance(optimizer, str) and optimizer in NAMED and optimizer not in CONVERGING:
        raise ValueError(
            f"optimizer={optimizer!r} takes noisy steps, which never reach a fit's tolerance. Use "
            "'l-bfgs' or the default, or race it in km.compare."
        )
    if optimizer is not None:
        check_optimizer(optimizer, CONVERGING)
    return Settings(
        tol=_default_tolerance(optimizer) if tol is None else positive_number(tol, "tol"),
        max_iterations=whole_number(max_iterations, "max_iterations"),
        optimizer=None if optimizer is None else partial(_by_optimizer, optimizer),
        may_loosen=tol is None,
    )
