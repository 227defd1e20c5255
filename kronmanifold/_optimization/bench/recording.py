"""One run of one optimizer, with its work counted and its progress measured off the clock."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any, TypedDict

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._inference.solving.solution import Settings
from kronmanifold._manifold.partwise import PartwiseManifold
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._optimization.optimizers.running import run
from kronmanifold._optimization.problems.coordinates import Coordinates
from kronmanifold._types import Array, Point

from .comparison import MEASURES, WORK, Trace
from .contests import Contest

# The work and the measures at one iterate, by the names that they have in a `Trace`.
Row = dict[str, float]


class Labels(TypedDict):
    """The fields of a `Trace` that tell it from the others."""

    problem: str
    repeat: int
    family: str
    metric: str
    scales: str
    optimizer: str


class Recorder:
    """Measures are taken on a twin of the problem, so they neither cost nor help the run."""

    def __init__(
        self,
        contest: Contest,
        coordinates: Coordinates,
        start: Factors,
        truth: Factors | None,
        settings: Settings,
    ) -> None:
        """Make the problem and its twin, both at the start and with nothing recorded."""
        self._contest = contest
        self._truth = truth
        self._settings = settings
        self._problem = contest.problem(coordinates, start)
        self._twin = contest.problem(coordinates, start)
        manifold = self._problem.manifold
        # A caller's own manifold is never changed.
        if isinstance(manifold, PartwiseManifold) and manifold is not coordinates.metric:
            manifold.centre = self._problem.initial_point()
        # By iteration, so that the end of a run replaces the iterate that it repeats.
        self._rows: dict[int, Row] = {}
        self._at_tolerance: dict[str, float] | None = None
        self._last_point = self._problem.initial_point()
        self._clock_zero = time.perf_counter()

    @contextlib.contextmanager
    def _paused(self, iteration: float) -> Iterator[dict[str, float]]:
        """Stop the clock, and give the work so far."""
        paused_at = time.perf_counter()
        counts = self._problem.objective.work
        try:
            yield {
                "iteration": iteration,
                "time": paused_at - self._clock_zero,
                "evaluations": counts.evaluations,
                "cost_calls": counts.cost_calls,
                "gradient_calls": counts.gradient_calls,
                "hessian_calls": counts.hessian_calls,
            }
        finally:
            self._clock_zero += time.perf_counter() - paused_at

    def _measures(self, point: Point) -> dict[str, float]:
        twin = self._twin
        elbo, distance = self._contest.measure(twin, point, self._truth)
        return {
            "elbo": elbo,
            "gradient_norm": twin.manifold.norm(point, twin.riemannian_gradient(point)),
            "residual": twin.residual(point),
            "distance": distance,
            "cost": twin.cost(point),
        }

    def _visit(self, iteration: int, point: Point) -> float:
        """Record an iterate, and give its residual."""
        with self._paused(iteration) as work:
            copy = [np.array(entry) for entry in point]  # The optimizer may overwrite its own.
            measures = self._measures(copy)
            self._rows[iteration] = work | measures
            self._last_point = copy
            if self._at_tolerance is None and measures["residual"] <= self._settings.tol:
                self._at_tolerance = work
        return measures["residual"]

    def _hear(self, kind: str, point: Point) -> None:
        """Where the iterates are unknown, any point that is evaluated may meet the tolerance."""
        if self._at_tolerance is None and kind != "hessian":
            with self._paused(math.nan) as work, contextlib.suppress(ValueError):
                if self._twin.residual(point) <= self._settings.tol:
                    self._at_tolerance = work

    def record(self, optimizer: str | Optimizer, labels: Labels) -> Trace:
        """Run the optimizer. If it raises, the trace has the iterates up to then, and the error."""
        self._clock_zero = time.perf_counter()
        try:
            with serial_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                ending = run(
                    optimizer,
                    self._problem,
                    visit=self._visit,
                    tol=self._settings.tol,
                    max_iterations=self._settings.max_iterations,
                    listener=self._hear,
                )
                self._visit(ending.iterations, ending.point)
        except Exception as error:  # It may be anyone's code, and must not cost the other runs.
            return failed_trace(labels, error, list(self._rows.values()), self._last_point)
        rows = list(self._rows.values())
        is_converged = bool(rows[-1]["residual"] <= self._settings.tol)
        return Trace(
            converged=is_converged,
            stopping_criterion=ending.criterion,
            point=self._last_point,
            at_tolerance=self._at_tolerance if is_converged else None,
            **labels,
            **_columns(rows),
        )


def _columns(rows: list[Row]) -> dict[str, Any]:
    """The arrays of a `Trace`, as its keyword arguments."""
    columns = {}
    for name in (*WORK, *MEASURES):
        columns[name] = np.array([row[name] for row in rows])
    return columns


def failed_trace(labels: Labels, error: Exception, rows: list[Row], point: list[Array]) -> Trace:
    """The trace of a run that raised. One that recorded nothing gets a row of no work."""
    if not rows:
        rows = [dict.fromkeys(WORK, 0) | dict.fromkeys(MEASURES, math.nan)]
    return Trace(
        converged=False,
        stopping_criterion=f"Failed - {type(error).__name__}: {error}",
        point=point,
        error=error,
        **labels,
        **_columns(rows),
    )
