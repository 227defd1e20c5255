"""The run, the log and the limits of the optimizers that need one of our own problems."""

import time
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from kronmanifold._linalg.covariance import KroneckerMatrix
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._metrics.points import checked
from kronmanifold._types import Array, Point
from kronmanifold._variational.objective import Objective

from .iteration import Status


class DivergedResult(OptimizerResult):
    """The result of a run that ended at its last finite point."""


def as_diverged(result: OptimizerResult) -> OptimizerResult:
    return DivergedResult(**vars(result))


Callback = Callable[[list[Array]], object]
# Takes the start and then each iterate, with its cost and residual, and may stop the run.
Visit = Callable[[list[Array], float, float], Status | None]


class VariationalOptimizer(Optimizer):
    """A pymanopt optimizer that reads the structure of a `VariationalProblem`."""

    def __init__(self, *, verbosity: int = 0, **options: Any) -> None:
        super().__init__(verbosity=verbosity, **options)

    @abstractmethod
    def _solve(
        self, objective: Objective, start: Point | None, visit: Visit
    ) -> tuple[list[Array], float, Status]:
        """The last point, its cost, and why the run ended there."""

    def run(
        self,
        problem: Problem,
        *,
        initial_point: Point | KroneckerMatrix | None = None,
        callback: Callback | None = None,
    ) -> OptimizerResult:
        """Minimise a problem's cost.

        Args:
            problem: A `VariationalProblem` or a `LikelihoodProblem`.
            initial_point: A point on its manifold; by default the problem's own.
            callback: Called with the start and with each iterate.

        Returns:
            pymanopt's record of the run, with the last `point`.
        """
        objective = getattr(problem, "objective", None)
        if not isinstance(objective, Objective):
            raise TypeError(
                f"{self} needs a VariationalProblem or a LikelihoodProblem, not "
                f"{type(problem).__name__}. For a cost of your own, use one of pymanopt's "
                "optimizers."
            )
        started = time.time()
        iteration = -1  # The first visit is to the start, which is iterate 0.
        start = None if initial_point is None else checked(initial_point, objective.parts)
        evaluations_before = objective.work.evaluations

        def visit(point: list[Array], cost: float, residual: float) -> Status | None:
            nonlocal iteration
            iteration += 1
            self._add_log_entry(iteration=iteration, point=point, cost=cost, residual=residual)
            if self._verbosity >= 2:
                print(f"{iteration:5d}  cost {cost:+.12e}  residual {residual:.2e}")
            if callback:
                callback(point)
            if iteration >= self._max_iterations:
                return Status.MAX_ITERATIONS
            if time.time() >= started + self._max_time:
                return Status.MAX_TIME
            return None

        self._initialize_log()
        with serial_blas():
            point, cost, status = self._solve(objective, start, visit)
        if self._verbosity >= 1:
            print(status.criterion)
        result = self._return_result(
            start_time=started,
            point=point,
            cost=cost,
            iterations=iteration,
            stopping_criterion=status.criterion,
            cost_evaluations=objective.work.evaluations - evaluations_before,
        )
        return as_diverged(result) if status is Status.DIVERGED else result
