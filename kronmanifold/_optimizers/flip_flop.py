"""The fast optimizer: block updates, accelerated and safeguarded by the bound."""

import math
from typing import Any

import numpy as np

from .._checks import positive_number
from .._linalg.roots import EPS, MAX_INFLATION, Frame
from .._types import Array, Point
from .._variational.bound import Bound, Evaluation
from .._variational.objective import Objective
from .anderson import Anderson
from .base import Iterates, VariationalOptimizer
from .updates import frame_of, scaled_misfits, simultaneous, sweep

FLIP_FLOP_TOLERANCE = 1e-8
SINGULAR = "a factor became singular"
_DEPTH = 8
_PATIENCE = 25
# A sweep that shrinks the residual by more than this gains too little from extrapolation.
_FAST_RATE = 0.05


class _Stepper:
    """Takes the steps of one run: in float32 while that is accurate enough, then in float64."""

    def __init__(self, bound: Bound, start: Frame, tol: float, accelerate: bool) -> None:
        self.bound, self.tol, self.accelerate = bound, tol, accelerate
        self.modes = range(len(start))
        rough = bound.scatter.rough(start) if accelerate else None
        self.scatter, self.noise = rough or (bound.scatter.for_sweeps(), 0.0)
        # A copy whitened by an ill-conditioned start has lost digits too, and is redone likewise.
        lost = EPS * math.sqrt(math.prod(root.inflation for root in start))
        if self.scatter is not bound.scatter and lost > tol / 1e3:
            self.noise = max(self.noise, lost)
        self.anderson = Anderson(_DEPTH)
        self.extrapolates = accelerate and not self.scatter.is_incremental

    def refresh(self) -> None:
        """Start again from the data, in float64."""
        self.scatter, self.noise = self.scatter.for_sweeps(), 0.0

    def settle(self, frame: Frame, modes: range) -> Evaluation:
        """Evaluate near `frame`, after updating these modes if the source makes that cheap."""
        modes = modes if self.scatter.is_incremental else range(0)
        return sweep(self.bound, self.scatter, frame, modes, enough=self.tol)

    def step(self, at: Evaluation, rate: float) -> Evaluation:
        noise = self.noise
        self.extrapolates |= self.accelerate and rate > _FAST_RATE and at.residual > 10 * noise
        if noise and at.residual * rate < max(noise, self.tol):
            self.refresh()
        if self.extrapolates:
            try:
                roots = self.anderson.extrapolate(simultaneous(at), scaled_misfits(at))
                step = self.settle(frame_of(roots), self.modes[1:])
                rise = (step.cost - at.cost) / self.bound.cells
                if rise <= max(10 * noise, 100 * EPS) or rise <= EPS * _inflation(step):
                    return step
            except (np.linalg.LinAlgError, ArithmeticError):
                pass
            self.anderson.restart()
            self.refresh()
        known = at.grams if noise == self.noise else ()
        return sweep(self.bound, self.scatter, at.frame, self.modes, known, self.tol * 0.99)


def _inflation(at: Evaluation) -> float:
    return max(root.inflation for root in at.frame)


class FlipFlop(VariationalOptimizer):
    """Closed-form updates of each factor given the others, for a `VariationalProblem`.

    Data in memory are swept one mode at a time. For data on disk or in Dask, one pass gives the
    updates of all the modes. Anderson extrapolation speeds up slow runs; a step that would lower
    the bound is replaced by a plain sweep, which cannot. On large arrays the early sweeps are in
    float32, and the last are always in float64. Mean-field scales are balanced exactly at each
    step. The metric plays no part. With no initial point, iterate 0 is one sweep on from the
    problem's own.

    Args:
        tol: Stop when the fixed-point residual is at most this.
        accelerate: If False, make only plain sweeps, in float64.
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
        frame = objective.state(point).evaluation.frame
        return objective.adopt(objective.bound.profiled().evaluate(frame))

    def _iterates(self, objective: Objective, start: Point | None) -> Iterates:
        bound = objective.bound.profiled()
        if start is None:
            stepper = _Stepper(bound, bound.start, self.tol, self.accelerate)
            at = stepper.settle(bound.start, stepper.modes)
        else:
            given = objective.state(start).evaluation
            stepper = _Stepper(bound, given.frame, self.tol, self.accelerate)
            at = bound.evaluate(given.frame, given.grams)
        rate, least, idle = min(at.residual, _FAST_RATE), math.inf, 0
        while True:
            if stepper.noise and (at.residual <= self.tol or idle):
                stepper.refresh()
                at = stepper.settle(at.frame, range(0))
            yield objective.adopt(at)
            if at.residual <= self.tol:
                return f"Terminated - residual below {self.tol:g}."
            if idle >= _PATIENCE:
                return "Terminated - rounding keeps the residual from falling further."
            try:
                with np.errstate(over="raise", divide="raise", invalid="raise"):
                    step = stepper.step(at, rate)
            except (np.linalg.LinAlgError, ArithmeticError):
                return f"Terminated - {SINGULAR}."
            if step.residual > 1e-3 and _inflation(step) > 100 * MAX_INFLATION:
                return f"Terminated - {SINGULAR}."
            gained = at.cost - step.cost > bound.cells * max(1e3 * EPS, stepper.noise)
            idle = 0 if gained or step.residual < 0.9 * least else idle + 1
            rate, least, at = min(step.residual / at.residual, 1), min(least, step.residual), step
