"""One run of one optimizer, with its work counted and its progress measured off the clock."""

import contextlib
import copy
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._linalg.threads import serial_blas
from kronmanifold._model.bound_problem import Coordinates
from kronmanifold._model.iteration import Status
from kronmanifold._optimizers import running
from kronmanifold._optimizers.counted import BudgetSpent, CountedProblem, Work
from kronmanifold._optimizers.line_search import AnyPoint
from kronmanifold._optimizers.step_sizes import arrays_in
from kronmanifold._types import Seed

from .comparison import MEASURES, WORK, Target, Trace

# The work and the measures at one point, by the names that they have in a `Trace`.
Row = dict[str, float]

# A run keeps at most so many bytes of points, whose distances are measured afterwards.
_MOST_BYTES = 2**25
# A descent has stalled after so many steps with no lower cost,
_IDLE_STEPS = 5
# or after so many iterations, since a trust region may reject many steps before it takes one.
_IDLE_ITERATIONS = 50
_ELSEWHERE = "That is at another stationary point: the cost is clearly above the least known."
_UNSETTLED = "The least cost is unknown, because the search for it did not settle."


@contextlib.contextmanager
def global_seed(rng: Seed) -> Iterator[None]:
    """Seed NumPy's global generator, from which pymanopt draws, and put back its state after."""
    saved = np.random.get_state()
    np.random.seed(np.random.default_rng(rng).integers(2**32))
    try:
        yield
    finally:
        np.random.set_state(saved)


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


class Measurable(Protocol):
    """What a run needs of a benchmark. One with no residual is judged after all its runs."""

    has_residual: bool

    def problem(self, coordinates: Coordinates, start: Any) -> CountedProblem: ...

    def measures(self, problem: CountedProblem, point: AnyPoint) -> Row: ...


@dataclass
class Record:
    """An iterate, or a point that an optimizer evaluated. `point` is None once it is let go."""

    row: Row
    point: AnyPoint
    is_iterate: bool


class BestPoint:
    """The best point of a sequence, and whether its cost has stopped falling."""

    def __init__(self) -> None:
        self.cost = math.inf
        self.point: AnyPoint = None
        self.has_stalled = False
        self._idle = 0

    def add(self, point: AnyPoint, cost: float) -> None:
        self._idle += 1
        if cost < self.cost:
            self.cost = cost
            self.point = point
            self._idle = 0
        is_rejected = all(map(np.array_equal, arrays_in(point), arrays_in(self.point)))
        self.has_stalled = self._idle >= (_IDLE_ITERATIONS if is_rejected else _IDLE_STEPS)


class Run:
    """One optimizer on one problem. Measures are taken on a copy, so they neither cost nor help.

    Attributes:
        coordinates: The metric, and the treatment of the scales.
        records: Those of the iterates or, if they are unknown, of the points that made progress.
        best: The point of least cost among them.
        error: The exception that ended the run, if any.
        target: As in a `Trace`, and so is `variant`. A benchmark's `judge` sets them.
        leeway: The greatest excess at which the run can have converged, or None if none is known.
    """

    def __init__(
        self,
        optimizer: str | Optimizer,
        coordinates: Coordinates,
        limits: Limits,
        labels: dict[str, Any],
    ) -> None:
        self._optimizer = optimizer
        self._limits = limits
        self._labels = labels
        self._work = Work(budget=limits.budget or math.inf)
        self._last_point: AnyPoint = []
        self._least_residual = math.inf
        self._criterion = ""
        self._has_diverged = False
        self._kept: list[Record] = []
        self.coordinates = coordinates
        self.records: list[Record] = []
        self.best = BestPoint()
        self.error: Exception | None = None
        self.target: Target = "optimum"
        self.variant = 0
        self.leeway: float | None = math.inf

    @contextlib.contextmanager
    def _paused(self) -> Iterator[None]:
        paused_at = time.perf_counter()
        self._seconds = paused_at - self._clock_zero
        try:
            yield
        finally:
            self._clock_zero += time.perf_counter() - paused_at

    def _add(self, iteration: float, point: AnyPoint, *, is_iterate: bool) -> Row:
        """Record the work so far, and the measures at a point."""
        point = copy.deepcopy(point)  # An optimizer may overwrite its own.
        gradient = self._gauge.riemannian_gradient(point)
        row = {
            "iteration": iteration,
            "time": self._seconds,
            "evaluations": self._work.evaluations,
            "cost_calls": self._work.cost_calls,
            "gradient_calls": self._work.gradient_calls,
            "hessian_calls": self._work.hessian_calls,
            "gradient_norm": self._gauge.manifold.norm(point, gradient),
            "cost": self._gauge.cost(point),
            **self._benchmark.measures(self._gauge, point),
        }
        self.records.append(Record(row, None, is_iterate))
        self.best.add(point, row["cost"])
        self._least_residual = min(self._least_residual, row["residual"])
        if is_iterate:
            self._last_point = point
        if not self._benchmark.has_residual:
            self._keep(point)
        return row

    def _keep(self, point: AnyPoint) -> None:
        """Keep the newest record's point. If the room is full, let every second one go."""
        size = sum(array.nbytes for array in arrays_in(point))
        if len(self._kept) * size > _MOST_BYTES:
            for record in self._kept[1::2]:
                record.point = None
            del self._kept[1::2]
        self.records[-1].point = point
        self._kept.append(self.records[-1])

    def _visit(self, iteration: float, point: AnyPoint) -> float:
        """Record an iterate, and give its residual, which stops a named optimizer.

        A cost with no residual gives 0 once it has stopped falling, which a stochastic optimizer's
        does many times on its way.
        """
        with self._paused():
            row = self._add(iteration, point, is_iterate=True)
        if self._benchmark.has_residual:
            return row["residual"]
        descends = isinstance(self._optimizer, str) and self._optimizer in running.CONVERGING
        has_stalled = self.best.has_stalled or row["gradient_norm"] == 0
        return 0.0 if descends and has_stalled else math.inf

    def _hear(self, kind: str, point: AnyPoint) -> None:
        """Where the iterates are unknown, any point that is evaluated may meet the tolerance."""
        if kind == "hessian":
            return
        with self._paused(), contextlib.suppress(ValueError):  # It may be outside the domain.
            is_progress = self._gauge.cost(point) < self.best.cost
            if self._benchmark.has_residual:
                is_progress |= self._gauge.residual(point) < self._least_residual
            if is_progress:
                self._add(math.nan, point, is_iterate=False)

    def _end_at_budget(self, start: AnyPoint) -> None:
        """A run ends at its last iterate or, if those are unknown, at its best point."""
        self._criterion = "Terminated - the budget is spent."
        if not self.records:
            self._visit(0, start)
        if not running.shows_iterates(self._optimizer):
            if self._work.last_gradient_point is not None:  # Minibatches go unheard.
                self._hear("gradient", self._work.last_gradient_point)
            self._visit(math.nan, start if self.best.point is None else self.best.point)

    def _optimize(self, problem: CountedProblem) -> None:
        tol, max_iterations, _ = self._limits
        problem.objective.work = self._work
        self._last_point = problem.initial_point()
        self._clock_zero = time.perf_counter()
        try:
            ending = running.run(
                self._optimizer, problem, self._visit, tol, max_iterations, self._hear
            )
        except BudgetSpent:
            self._end_at_budget(problem.initial_point())
            return
        self._visit(ending.iterations, ending.point)
        self._has_diverged = ending.status is Status.DIVERGED
        self._criterion = ending.criterion
        if ending.status is Status.CONVERGED and not self._benchmark.has_residual:
            self._criterion = "Terminated - the cost has stopped falling."

    def record(self, benchmark: Measurable, start: Any) -> None:
        """Run the optimizer. If it raises, the records up to then are kept, with the error."""
        self._benchmark = benchmark
        try:
            self._gauge = benchmark.problem(self.coordinates, start)
            problem = benchmark.problem(self.coordinates, start)
            with serial_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                self._optimize(problem)
        except Exception as error:  # It may be anyone's code, and must not cost the other runs.
            self.error = error
            self._criterion = f"Failed - {type(error).__name__}: {error}"
        vars(self).pop("_gauge", None)  # Its cache may be as large as the data.

    def _is_solved(self, row: Row) -> bool:
        if self.error or self.leeway is None:
            return False
        return bool(row["residual"] <= self._limits.tol and row["excess"] <= self.leeway)

    def trace(self, problem: str) -> Trace:
        """The trace of a run that has been judged. One that recorded nothing has a blank row."""
        rows = [record.row for record in self.records]
        if self.target in ("no unique optimum", "no optimum found"):
            for row in rows:
                row["distance"] = math.nan
        # By iteration, so that the end of a run replaces the iterate that it repeats.
        by_iteration = {one.row["iteration"]: one.row for one in self.records if one.is_iterate}
        blank = dict.fromkeys(WORK, 0.0) | dict.fromkeys((*MEASURES, "excess"), math.nan)
        iterates = list(by_iteration.values()) or [blank]
        columns: dict[str, Any] = {}
        for name in blank:
            columns[name] = np.array([row[name] for row in iterates])

        converged = self._is_solved(iterates[-1])
        is_stationary = not self.error and iterates[-1]["residual"] <= self._limits.tol
        stopped_elsewhere = bool(is_stationary and not converged and self.leeway is not None)
        criterion = self._criterion
        if stopped_elsewhere:
            criterion += f" {_ELSEWHERE}"
        elif self.leeway is None and not self.error:
            criterion += f" {_UNSETTLED}"
        return Trace(
            problem=problem,
            converged=converged,
            at_tolerance=next(filter(self._is_solved, rows)) if converged else None,
            stopped_elsewhere=stopped_elsewhere,
            diverged=self._has_diverged,
            stopping_criterion=criterion,
            point=self._last_point,
            error=self.error,
            budget=self._limits.budget,
            target=self.target,
            variant=self.variant,
            **self._labels,
            **columns,
        )


def set_excess(runs: Sequence[Run], optimum: float) -> None:
    """Give each record its cost above the least known, which is the optimum's or a run's."""
    least = float(np.fmin(optimum, min(run.best.cost for run in runs)))
    for run in runs:
        for record in run.records:
            record.row["excess"] = record.row["cost"] - least
