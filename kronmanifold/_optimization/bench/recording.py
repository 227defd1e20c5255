"""One run of one optimizer, with its work counted and its progress measured off the clock."""

import contextlib
import copy
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple, TypedDict

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._inference.solving.loop import Status
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._optimization.optimizers.running import CONVERGING, run, shows_iterates
from kronmanifold._optimization.optimizers.wolfe import AnyPoint
from kronmanifold._optimization.problems.coordinates import Coordinates

from .budget import BudgetSpent, LimitedWork
from .contests.base import Contest, Covariances, Start
from .trace import MEASURES, WORK, Trace
from .trail import Trail

# The work and the measures at one iterate, by the names that they have in a `Trace`.
Row = dict[str, float]


class Labels(TypedDict):
    """The fields of a `Trace` that are known before its run."""

    problem: str
    repeat: int
    family: str
    metric: str
    scales: str
    optimizer: str
    budget: float | None
    uses_metric: bool
    is_last_round: bool


class Limits(NamedTuple):
    """Where a run ends.

    Attributes:
        tol: The residual at which the work is counted, and at which a named optimizer stops.
        max_iterations: A named optimizer's limit.
        budget: Any optimizer's limit on evaluations, if there is one.
    """

    tol: float
    max_iterations: int
    budget: float | None


class Recorder:
    """Measures are taken on a twin of the problem, so they neither cost nor help the run.

    Attributes:
        trail: The iterates, if the contest measures their distances only after the race.
    """

    def __init__(
        self,
        optimizer: str | Optimizer,
        contest: Contest,
        coordinates: Coordinates,
        start: Start,
        truth: Covariances | None,
        limits: Limits,
    ) -> None:
        """Make the problem and its twin, both at the start and with nothing recorded."""
        self._optimizer = optimizer
        self._contest = contest
        self._truth = truth
        self._limits = limits
        self._twin = contest.problem(coordinates, start)
        # The stochastic optimizers measure each component's steps, so they need no standard units.
        is_standard = isinstance(optimizer, str) and optimizer in CONVERGING
        make_problem = contest.standard_problem if is_standard else contest.problem
        self._problem = make_problem(coordinates, start)
        if limits.budget is not None:
            self._problem.objective.work = LimitedWork(limits.budget)
        # By iteration, so that the end of a run replaces the iterate that it repeats.
        self._rows: dict[float, Row] = {}
        self._at_tolerance: Row | None = None
        self.trail = Trail()
        self._has_diverged = False
        self._last_point: AnyPoint = self._problem.initial_point()
        # Of the points that were heard of, the one with the least cost.
        self._best_point: AnyPoint = self._last_point
        self._best_cost = math.inf
        self._clock_zero = time.perf_counter()

    @contextlib.contextmanager
    def _paused(self, iteration: float) -> Iterator[Row]:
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

    def _measures(self, point: AnyPoint) -> Row:
        twin = self._twin
        elbo, distance = self._contest.measure(twin, point, self._truth)
        return {
            "elbo": elbo,
            "gradient_norm": twin.manifold.norm(point, twin.riemannian_gradient(point)),
            "residual": twin.residual(point),
            "distance": distance,
            "cost": twin.cost(point),
        }

    def _visit(self, iteration: float, point: AnyPoint) -> float:
        """Record an iterate, and give its residual."""
        with self._paused(iteration) as work:
            kept = _copied(point)
            row = work | self._measures(kept)
            self._rows[iteration] = row
            self._last_point = kept
            if self._contest.measures_last:
                self.trail.add(iteration, kept)
            if self._at_tolerance is None and row["residual"] <= self._limits.tol:
                self._at_tolerance = row
                self.trail.at_tolerance = kept
        return row["residual"]

    def _keep_if_best(self, point: AnyPoint) -> None:
        cost = self._twin.cost(point)
        if cost < self._best_cost:
            self._best_cost = cost
            self._best_point = _copied(point)

    def _hear(self, kind: str, point: AnyPoint) -> None:
        """Where the iterates are unknown, any point that is evaluated may meet the tolerance."""
        if kind == "hessian":
            return
        with self._paused(math.nan) as work, contextlib.suppress(ValueError):
            if self._limits.budget is not None and kind in ("cost", "mode"):
                self._keep_if_best(point)
            if self._at_tolerance is None and self._twin.residual(point) <= self._limits.tol:
                self._at_tolerance = work | self._measures(point)
                self.trail.at_tolerance = _copied(point)

    def _end_at_budget(self) -> None:
        """A run ends at its last iterate.

        If those are unknown, it ends at the best point of which it asked the cost or a mode, or at
        the last of which it asked a gradient, whichever is lower.
        """
        if not self._rows:
            self._visit(0, self._last_point)
        if shows_iterates(self._optimizer):
            return
        latest = self._problem.objective.work.last_gradient_point
        if latest is not None:
            with self._paused(math.nan):
                self._keep_if_best(latest)
        self._visit(math.nan, self._best_point)

    def _run(self) -> str:
        """Run the optimizer, and say why it stopped."""
        try:
            ending = run(
                self._optimizer,
                self._problem,
                visit=self._visit,
                tol=self._limits.tol,
                max_iterations=self._limits.max_iterations,
                listener=self._hear,
            )
        except BudgetSpent:
            self._end_at_budget()
            return "Terminated - the budget is spent."
        self._visit(ending.iterations, ending.point)
        self._has_diverged = ending.status is Status.DIVERGED
        return ending.criterion

    def record(self, labels: Labels) -> Trace:
        """Run the optimizer. If it raises, the trace has the iterates up to then, and the error."""
        self._clock_zero = time.perf_counter()
        try:
            with serial_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                criterion = self._run()
        except Exception as error:  # It may be anyone's code, and must not cost the other runs.
            return failed_trace(labels, error, list(self._rows.values()), self._last_point)
        rows = list(self._rows.values())
        is_converged = bool(rows[-1]["residual"] <= self._limits.tol)
        return Trace(
            converged=is_converged,
            diverged=self._has_diverged,
            stopping_criterion=criterion,
            point=self._last_point,
            at_tolerance=self._at_tolerance if is_converged else None,
            **labels,
            **_columns(rows),
        )


def _copied(point: AnyPoint) -> AnyPoint:
    """An optimizer may overwrite its own."""
    return [copy.deepcopy(entry) for entry in point]


def _columns(rows: list[Row]) -> dict[str, Any]:
    """The arrays of a `Trace`, as its keyword arguments."""
    columns = {}
    for name in (*WORK, *MEASURES):
        columns[name] = np.array([row[name] for row in rows])
    return columns


def failed_trace(labels: Labels, error: Exception, rows: list[Row], point: AnyPoint) -> Trace:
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
