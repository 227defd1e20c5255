"""What the package's own optimizers share: their run, their log and their stopping rules."""

import time
from abc import abstractmethod
from collections.abc import Callable, Generator
from typing import Any

from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from .._linalg.threads import serial_blas
from .._types import Array, Point
from .._variational.objective import Objective
from .._variational.problem import VariationalProblem

Callback = Callable[[list[Array]], object]
# Yields the start and then each iterate; returns why it stopped.
Iterates = Generator[list[Array], None, str]


class VariationalOptimizer(Optimizer):
    """A pymanopt optimizer that reads the structure of a `VariationalProblem`."""

    def __init__(self, *, verbosity: int = 0, **options: Any) -> None:
        super().__init__(verbosity=verbosity, **options)

    @abstractmethod
    def _iterates(self, objective: Objective, start: Point | None) -> Iterates: ...

    def _settled(self, objective: Objective, point: list[Array]) -> list[Array]:
        """The point to return when a run is cut short at this one."""
        return point

    def run(
        self,
        problem: VariationalProblem,
        *,
        initial_point: Point | None = None,
        callback: Callback | None = None,
    ) -> OptimizerResult:
        """Run from `initial_point`, by default the problem's own.

        Args:
            problem: The problem.
            initial_point: A point on the problem's manifold.
            callback: Called with the start and with each iterate.
        """
        if not isinstance(problem, VariationalProblem):
            raise TypeError(
                f"{self} needs a VariationalProblem, not {type(problem).__name__}. For a cost of "
                "your own, use one of pymanopt's optimizers."
            )
        objective, started = problem._objective, time.time()
        start = None if initial_point is None else problem.manifold._checked(initial_point)
        iterates, evaluations = self._iterates(objective, start), objective.evaluations
        self._initialize_log()
        with serial_blas():
            iteration, point = 0, next(iterates)
            while True:
                self._report(iteration, objective, point, callback)
                if reason := self._check_stopping_criterion(
                    start_time=started, iteration=iteration
                ):
                    point = self._settled(objective, point)
                    break
                try:
                    point = next(iterates)
                except StopIteration as stop:
                    reason = stop.value
                    break
                iteration += 1
        if self._verbosity >= 1:
            print(reason)
        return self._return_result(
            start_time=started,
            point=point,
            cost=objective.cost(point),
            iterations=iteration,
            stopping_criterion=reason,
            cost_evaluations=objective.evaluations - evaluations,
        )

    def _report(
        self, iteration: int, objective: Objective, point: list[Array], callback: Callback | None
    ) -> None:
        if self._verbosity >= 2 or self._log_verbosity >= 1:
            state = objective.state(point)
            self._add_log_entry(
                iteration=iteration, point=point, cost=state.cost, residual=state.residual
            )
            if self._verbosity >= 2:
                print(f"{iteration:5d}  cost {state.cost:+.12e}  residual {state.residual:.2e}")
        if callback:
            callback(point)
