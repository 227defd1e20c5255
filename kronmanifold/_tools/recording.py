"""One run of one optimizer, with its work counted and its progress measured off the clock."""

import contextlib
import copy
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._linalg.factors import Factors, relative_error, scale_first
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._optimizers import running
from kronmanifold._optimizers.flip_flop import FlipFlop
from kronmanifold._optimizers.iteration import Status
from kronmanifold._optimizers.points import AnyPoint, arrays_in
from kronmanifold._variational.work import BudgetSpent, Work

from .comparison import MEASURES, WORK, Target, Trace

# The work and the measures at one point, by the names that they have in a `Trace`.
Row = dict[str, float]
# Gives the measures that a benchmark knows during a run, from a problem and a point.
Measures = Callable[[pymanopt.Problem, AnyPoint], Row]

# Two optima whose distance exceeds this are not the same one.
APART = 1e-3
# A descent has stalled after so many steps with no lower cost,
IDLE_STEPS = 5
# or after so many iterations, since a trust region may reject many steps before it takes one.
_IDLE_ITERATIONS = 50
# A run keeps at most so many bytes of points, whose distances are measured afterwards.
_MOST_BYTES = 2**25
_ELSEWHERE = " That is at another stationary point: the cost is clearly above the least known."
_UNSETTLED = " The least cost is unknown, because the search for it did not settle."
_BLANK = dict.fromkeys(WORK, 0.0) | dict.fromkeys((*MEASURES, "excess"), math.nan)


def distance(first: Factors, second: Factors, *, ignores_scale: bool = False) -> float:
    """The relative error between two Kronecker products, or the least between their multiples."""
    if ignores_scale:
        pairs = zip(first, second, strict=True)
        log_ratio = sum((other.logdet - own.logdet) / own.rank for own, other in pairs)
        first = scale_first(first, math.exp(log_ratio))
    return relative_error(first, second)


class Run:
    """One optimizer on one problem. Measures are taken on a copy, so they neither cost nor help.

    Args:
        optimizer: A name or an instance.
        metric: The metric that it runs under.
        labels: The run's labels, by their names in a `Trace`.

    Attributes:
        rows: One for each iterate or, if those are unknown, for each point that made progress.
        unmeasured: Rows with their points, where the residual and the distance are not yet known.
        best_point: The point of the least cost among the rows, which is `best_cost`.
        error: The exception that ended the run, if any.
        target: As in a `Trace`, and so is `variant`. A benchmark's `judge` sets them.
        allowed_excess: The most excess of a converged run, or NaN if the least cost is unknown.
    """

    def __init__(self, optimizer: str | Optimizer, metric: Any, labels: dict[str, Any]) -> None:
        self._optimizer = optimizer
        self.labels = labels
        self._iterates: dict[float, Row] = {}
        self._last_point: AnyPoint = []
        self._least_residual = math.inf
        self._idle_rows = 0
        self._criterion = ""
        self._has_diverged = False
        self.metric = metric
        self.rows: list[Row] = []
        self.unmeasured: list[tuple[Row, AnyPoint]] = []
        self.best_point: AnyPoint = None
        self.best_cost = math.inf
        self.error: Exception | None = None
        self.target: Target = "optimum"
        self.variant = 0
        self.allowed_excess = math.inf

    def record(
        self,
        new_problem: Callable[[], pymanopt.Problem],
        measures: Measures,
        *,
        tol: float,
        max_iterations: int,
        budget: float | None,
    ) -> None:
        """Run the optimizer. If it raises, the rows up to then are kept, with the error."""
        self._measures = measures
        self._work = Work(budget=budget or math.inf)
        try:
            self._uncounted = new_problem()
            problem = new_problem()
            with serial_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                self._optimize(problem, tol, max_iterations)
        except Exception as error:  # It may be anyone's code, and must not cost the other runs.
            self.error = error
            self._criterion = f"Failed - {type(error).__name__}: {error}"
        self._uncounted = None  # Its cache may be as large as the data.

    def _optimize(self, problem: pymanopt.Problem, tol: float, max_iterations: int) -> None:
        problem.objective.work = self._work
        self._last_point = problem.initial_point()
        self._clock_zero = time.perf_counter()
        try:
            ending = running.run(
                self._optimizer, problem, self._on_iterate, tol, max_iterations, self._on_call
            )
        except BudgetSpent:
            self._end_at_budget(problem.initial_point())
            return
        self._on_iterate(ending.iterations, ending.point)
        self._has_diverged = ending.status is Status.DIVERGED
        self._criterion = ending.criterion
        if ending.status is Status.CONVERGED and self.unmeasured:
            self._criterion = "Terminated - the cost has stopped falling."

    def _end_at_budget(self, start: AnyPoint) -> None:
        """A run ends at its last iterate or, if those are unknown, at its best point."""
        self._criterion = "Terminated - the budget is spent."
        if not self.rows:
            self._on_iterate(0, start)
        if not running.shows_iterates(self._optimizer):
            if self._work.last_gradient_point is not None:  # Calls on minibatches are not reported.
                self._on_call("gradient", self._work.last_gradient_point)
            self._on_iterate(math.nan, start if self.best_point is None else self.best_point)

    @contextlib.contextmanager
    def _off_the_clock(self) -> Iterator[None]:
        paused_at = time.perf_counter()
        self._seconds = paused_at - self._clock_zero
        try:
            yield
        finally:
            self._clock_zero += time.perf_counter() - paused_at

    def _on_iterate(self, iteration: float, point: AnyPoint) -> float:
        """Record an iterate, and give its residual, which stops a named optimizer.

        A cost with no residual gives 0 once it has stopped falling, unless the optimizer is a
        stochastic one, whose cost does that many times on its way.
        """
        with self._off_the_clock():
            self._last_point = copy.deepcopy(point)  # An optimizer may overwrite its own.
            row = self._add_row(iteration, self._last_point)
        self._iterates[iteration] = row  # The end of a run replaces the iterate that it repeats.
        if not self.unmeasured:
            return row["residual"]
        is_rejected = all(map(np.array_equal, arrays_in(point), arrays_in(self.best_point)))
        patience = _IDLE_ITERATIONS if is_rejected else IDLE_STEPS
        has_stalled = self._idle_rows >= patience or row["gradient_norm"] == 0
        descends = isinstance(self._optimizer, str) and self._optimizer in running.CONVERGING
        return 0.0 if descends and has_stalled else math.inf

    def _on_call(self, kind: str, point: AnyPoint) -> None:
        """Where the iterates are unknown, any point that is evaluated may meet the tolerance."""
        if kind == "hessian":
            return
        with self._off_the_clock(), contextlib.suppress(ValueError):  # It may leave the domain.
            is_progress = self._uncounted.cost(point) < self.best_cost
            if not self.unmeasured:
                is_progress |= self._uncounted.residual(point) < self._least_residual
            if is_progress:
                self._add_row(math.nan, copy.deepcopy(point))

    def _add_row(self, iteration: float, point: AnyPoint) -> Row:
        """Record the work so far, and the measures at a point."""
        problem = self._uncounted
        row = _BLANK | {
            "iteration": iteration,
            "time": self._seconds,
            "evaluations": self._work.evaluations,
            "cost_calls": self._work.cost_calls,
            "gradient_calls": self._work.gradient_calls,
            "hessian_calls": self._work.hessian_calls,
            "gradient_norm": problem.manifold.norm(point, problem.riemannian_gradient(point)),
            "cost": problem.cost(point),
        }
        measures = self._measures(problem, point)
        row |= measures
        self.rows.append(row)
        self._least_residual = min(self._least_residual, row["residual"])
        self._idle_rows += 1
        if row["cost"] < self.best_cost:
            self.best_cost = row["cost"]
            self.best_point = point
            self._idle_rows = 0
        if not measures:
            size = sum(array.nbytes for array in arrays_in(point))
            if len(self.unmeasured) * size > _MOST_BYTES:
                del self.unmeasured[1::2]
            self.unmeasured.append((row, point))
        return row

    def trace(self, tol: float, **labels: Any) -> Trace:
        """The trace of a run that has been judged. One that recorded nothing has a blank row."""

        def is_solved(row: Row) -> bool:
            return bool(row["residual"] <= tol and row["excess"] <= self.allowed_excess)

        if self.target in ("no unique optimum", "no optimum found"):
            for row in self.rows:
                row["distance"] = math.nan
        iterates = list(self._iterates.values()) or [_BLANK]
        columns: dict[str, Any] = {name: np.array([r[name] for r in iterates]) for name in _BLANK}
        last = iterates[-1]
        converged = not self.error and is_solved(last)
        is_elsewhere = last["residual"] <= tol and last["excess"] > self.allowed_excess
        stopped_elsewhere = bool(not self.error and is_elsewhere)
        remark = ""
        if stopped_elsewhere:
            remark = _ELSEWHERE
        elif math.isnan(self.allowed_excess) and not self.error:
            remark = _UNSETTLED
        return Trace(
            converged=converged,
            at_tolerance=next(filter(is_solved, self.rows)) if converged else None,
            stopped_elsewhere=stopped_elsewhere,
            uses_metric=not (
                self._optimizer == "flip-flop" or isinstance(self._optimizer, FlipFlop)
            ),
            diverged=self._has_diverged,
            stopping_criterion=self._criterion + remark,
            point=self._last_point,
            error=self.error,
            target=self.target,
            variant=self.variant,
            **self.labels,
            **labels,
            **columns,
        )


def set_excess(runs: Sequence[Run], optimum: float) -> None:
    """Give each row its cost above the least known, which is the optimum's or a run's."""
    least = float(np.fmin(optimum, min(run.best_cost for run in runs)))
    for run in runs:
        for row in run.rows:
            row["excess"] = row["cost"] - least
