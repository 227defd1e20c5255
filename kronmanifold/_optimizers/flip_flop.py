"""The fast optimizer: block updates, accelerated and safeguarded by the bound."""

import math
from typing import Any

import numpy as np

from .._checks import positive_number
from .._linalg.roots import EPS, MAX_INFLATION, Frame, unit_determinants
from .._types import Array, Point
from .._variational.bound import Bound, Evaluation
from .._variational.objective import Objective
from .anderson import Anderson
from .base import Iterates, VariationalOptimizer
from .updates import frame_of, relax, scaled_misfits, simultaneous, sweep

FLIP_FLOP_TOLERANCE = 1e-8
SINGULAR = "a factor became singular"
_DEPTH = 8
_PATIENCE = 25


def _evaluate(bound: Bound, frame: Frame, expected: float = 0.0) -> tuple[Evaluation, float]:
    """A pass at or near `frame`, and its relative error.

    It is in float32 if the residual is `expected` to be well above the error of that.
    """
    scatter, noise = bound.scatter, 0.0
    if expected and (rough := scatter.rough(frame)) and expected > 3 * rough[1]:
        scatter, noise = rough
    bound.passes += 1
    if not scatter.splits_cheaply or len(frame) > 2:
        return bound.evaluate(frame, scatter.grams(frame)), noise
    # Two half passes cost what one whole pass does, and between them one mode is solved for.
    frame, gram = relax(bound, scatter, frame, 1)
    return bound.evaluate(unit_determinants(frame), [scatter.gram(frame, 0), gram]), noise


class FlipFlop(VariationalOptimizer):
    """Closed-form updates of each factor given the others, for a `VariationalProblem`.

    One pass over the data gives the updates of all the modes, and Anderson extrapolation combines
    those of the last few passes. A step that would lower the bound is replaced by a textbook
    sweep, one mode at a time, which cannot. Mean-field scales are balanced exactly at each step.
    The metric plays no part.

    Args:
        tol: Stop when the fixed-point residual is at most this.
        accelerate: If False, make textbook sweeps only.
        **options: `max_iterations`, `max_time`, `verbosity` (0 by default) and `log_verbosity`,
            as for any pymanopt optimizer.

    Example:
        >>> problem = km.VariationalProblem(np.random.default_rng(0).normal(size=(40, 4, 3)))
        >>> problem.posterior(km.FlipFlop().run(problem).point, tol=1e-8).converged
        True
    """

    def __init__(
        self, *, tol: float = FLIP_FLOP_TOLERANCE, accelerate: bool = True, **options: Any
    ) -> None:
        super().__init__(**options)
        self.tol = positive_number(tol, "tol")
        self.accelerate = accelerate

    def _settled(self, objective: Objective, point: list[Array]) -> list[Array]:
        # The last pass may have been in float32, and a result is judged in float64.
        frame = unit_determinants(objective.state(point).evaluation.frame)
        return objective.adopt(objective.bound.profiled().evaluate(frame))

    def _iterates(self, objective: Objective, start: Point | None) -> Iterates:
        bound, anderson = objective.bound.profiled(), Anderson(_DEPTH)
        if start is None and self.accelerate:
            at, noise = _evaluate(bound, bound.start, 1.0)
        else:
            given = objective.state(
                objective.starting_point(bound.start) if start is None else start
            ).evaluation
            at, noise = bound.evaluate(unit_determinants(given.frame), given.grams), 0.0
        rate, least, idle = 0.1, math.inf, 0
        while True:
            if noise and at.residual <= max(self.tol, noise):
                at, noise = bound.evaluate(at.frame), 0.0
            objective.bound.passes = max(objective.bound.passes, bound.passes)
            yield objective.adopt(at)
            if at.residual <= self.tol:
                return f"Terminated - residual below {self.tol:g}."
            if idle >= _PATIENCE:
                return "Terminated - rounding keeps the residual from falling further."
            try:
                with np.errstate(over="raise", divide="raise", invalid="raise"):
                    step, noise = self._step(bound, at, noise, anderson, at.residual * rate)
            except (np.linalg.LinAlgError, ArithmeticError):
                step = None
            if step is None or (
                at.residual > 1e-3 and max(r.inflation for r in step.frame) > 100 * MAX_INFLATION
            ):
                yield objective.adopt(bound.evaluate(at.frame))
                return f"Terminated - {SINGULAR}."
            gained = at.cost - step.cost > 1e3 * EPS * bound.cells
            idle = 0 if gained or step.residual < 0.9 * least else idle + 1
            rate, least, at = min(step.residual / at.residual, 1), min(least, step.residual), step

    def _step(
        self, bound: Bound, at: Evaluation, noise: float, anderson: Anderson, expected: float
    ) -> tuple[Evaluation, float]:
        if self.accelerate:
            try:
                frame = frame_of(anderson.extrapolate(simultaneous(at), scaled_misfits(at)))
                step, step_noise = _evaluate(bound, frame, expected if noise else 0.0)
                rounding = EPS * max(100, *(root.inflation for root in frame))
                if step.cost <= at.cost + bound.cells * max(noise, step_noise, rounding):
                    return step, step_noise
            except (np.linalg.LinAlgError, ArithmeticError):
                pass
            anderson.restart()
        bound.passes += len(at.frame)
        return bound.evaluate(sweep(bound, at.frame)), 0.0
