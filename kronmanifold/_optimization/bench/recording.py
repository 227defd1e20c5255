"""One run of one optimizer, with its work counted and its progress measured off the clock."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from kronmanifold._inference.solving.solution import Settings
from kronmanifold._manifold.partwise import PartwiseManifold
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._optimization.optimizers.running import run
from kronmanifold._optimization.problems.coordinates import Coordinates
from kronmanifold._types import Point

from .comparison import MEASURES, WORK
from .contests import Contest


class Recorder:
    """Measures are taken on a twin of the problem, so they neither cost nor help the run."""

    def __init__(
        self,
        contest: Contest,
        where: Coordinates,
        start: Factors,
        truth: Factors | None,
        settings: Settings,
    ) -> None:
        self._contest, self._truth, self._settings = contest, truth, settings
        self._problem, self._judge = (contest.problem(where, start) for _ in range(2))
        manifold = self._problem.manifold
        if isinstance(manifold, PartwiseManifold) and manifold is not where.metric:
            manifold.centre = self._problem.initial_point()
        self._rows: dict[int, dict[str, float]] = {}
        self._at_tolerance: dict[str, float] | None = None
        self._point, self._origin = self._problem.initial_point(), time.perf_counter()

    @contextlib.contextmanager
    def _paused(self, iteration: float) -> Iterator[dict[str, float]]:
        """Stop the clock, and give the work so far."""
        now, work = time.perf_counter(), self._problem.objective.work
        counts = {name: getattr(work, name) for name in WORK[2:]}
        try:
            yield {"iteration": iteration, "time": now - self._origin, **counts}
        finally:
            self._origin += time.perf_counter() - now

    def _visit(self, iteration: int, point: Point) -> float:
        with self._paused(iteration) as work:
            judge, point = self._judge, [np.array(entry) for entry in point]
            elbo, distance = self._contest.measure(judge, point, self._truth)
            slope = judge.manifold.norm(point, judge.riemannian_gradient(point))
            measures = elbo, slope, (residual := judge.residual(point)), distance, judge.cost(point)
            self._rows[iteration], self._point = (
                work | dict(zip(MEASURES, measures, strict=True)),
                point,
            )
            if self._at_tolerance is None and residual <= self._settings.tol:
                self._at_tolerance = work
        return residual

    def _hear(self, kind: str, point: Point) -> None:
        """Where the iterates are unknown, any point that is evaluated may meet the tolerance."""
        if self._at_tolerance is None and kind != "hessian":
            with self._paused(math.nan) as work, contextlib.suppress(ValueError):
                if self._judge.residual(point) <= self._settings.tol:
                    self._at_tolerance = work

    def record(self, optimizer: Any) -> dict[str, Any]:
        """The fields of a `Trace`, but for its labels."""
        failure, self._origin = None, time.perf_counter()
        try:
            with serial_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                ending = run(
                    optimizer,
                    self._problem,
                    self._visit,
                    self._settings.tol,
                    self._settings.max_iterations,
                    self._hear,
                )
                self._visit(ending.iterations, ending.point)
        except Exception as error:  # It may be anyone's code, and must not cost the other runs.
            failure = error
        rows = list(self._rows.values())
        is_converged = not failure and rows[-1]["residual"] <= self._settings.tol
        return trace_fields(rows, failure) | {
            "converged": bool(is_converged),
            "point": self._point,
            "at_tolerance": self._at_tolerance if is_converged else None,
            **({} if failure else {"stopping_criterion": ending.criterion}),
        }


def trace_fields(rows: list[dict[str, float]], failure: Exception | None) -> dict[str, Any]:
    rows = rows or [dict.fromkeys(WORK, 0) | dict.fromkeys(MEASURES, math.nan)]
    columns = {name: np.array([row[name] for row in rows]) for name in (*WORK, *MEASURES)}
    criterion = f"Failed - {type(failure).__name__}: {failure}"
    return {
        "converged": False,
        "point": [],
        "stopping_criterion": criterion,
        "error": failure,
        **columns,
    }
