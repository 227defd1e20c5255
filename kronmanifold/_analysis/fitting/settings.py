"""How a fit is to be solved, and what to say when it falls short."""

from typing import Any, NamedTuple

from kronmanifold._checks import positive_number, whole_number
from kronmanifold._inference.posterior.report import DEFAULT_TOLERANCE, Report
from kronmanifold._inference.solving.loop import Status
from kronmanifold._inference.solving.solve import (
    Rules,
    Solution,
    Step,
    attainable,
    flip_flop,
    solve,
)
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.families.bound import Bound
from kronmanifold._model.model import Model
from kronmanifold._optimization.optimizers.flip_flop import FLIP_FLOP_TOLERANCE, FlipFlop
from kronmanifold._optimization.optimizers.running import check_optimizer, run
from kronmanifold._optimization.problems.coordinates import Coordinates
from kronmanifold._optimization.problems.problem import problem_of
from kronmanifold._optimization.problems.source import Source
from kronmanifold._progress import progress_bar
from kronmanifold._types import Point

# Rounding does not explain a stall at a larger residual than this.
_MOST_ROUNDING = 1e-3
_REMEDIES = {
    Status.SINGULAR: "The data are too few, or hold an exact relation: drop redundant levels.",
    Status.MAX_ITERATIONS: "Raise max_iterations.",
    Status.OWN_RULE: "Raise tol, or use optimizer='flip-flop'.",
}


def _why_it_stopped(solution: Solution) -> str:
    if solution.status is Status.STALLED and solution.residual > _MOST_ROUNDING:
        return (
            "It stopped: the iterations made no progress. The observations may be too few for "
            "this model: use fewer parameters, or normal tails."
        )
    reason = (solution.detail or solution.status.criterion).removeprefix("Terminated - ")
    return f"It stopped: {reason} {_REMEDIES.get(solution.status, 'Raise tol.')}"


class Settings(NamedTuple):
    optimizer: Any = "flip-flop"
    tol: float = FLIP_FLOP_TOLERANCE
    max_iterations: int = 1000
    progress: bool | None = False
    is_default_tol: bool = True

    @classmethod
    def checked(
        cls, optimizer: Any, tol: float | None, max_iterations: int, progress: bool | None
    ) -> "Settings":
        check_optimizer(optimizer)
        if isinstance(optimizer, FlipFlop):
            default = optimizer.tol
        else:
            default = FLIP_FLOP_TOLERANCE if optimizer == "flip-flop" else DEFAULT_TOLERANCE
        chosen = default if tol is None else positive_number(tol, "tol")
        return cls(
            optimizer, chosen, whole_number(max_iterations, "max_iterations"), progress, tol is None
        )

    def suited_to(self, data: Dataset) -> "Settings":
        return self._replace(tol=attainable(data, self.tol)) if self.is_default_tol else self

    def solve(self, data: Dataset, model: Model) -> Solution:
        def by_optimizer(bound: Bound, start: Factors | None, rules: Rules) -> Solution:
            problem = problem_of(Source(data, model, bound), Coordinates())
            history: list[Step] = []

            def visit(iteration: int, point: Point) -> float:
                del history[iteration:]
                history.append(Step(iteration, problem.elbo(point), problem.residual(point)))
                rules.tick(f"residual {history[-1].residual:.1e}")
                return history[-1].residual

            point, count, status, words = run(self.optimizer, problem, visit, *rules[:2])
            visit(count, point)
            return Solution(
                bound, problem.objective.state(point).evaluation.factors, history, status, words
            )

        with progress_bar(self.progress, "fit") as tick:
            maximise = flip_flop if self.optimizer == "flip-flop" else by_optimizer
            return solve(data, model, Rules(self.tol, self.max_iterations, tick), maximise)

    def report(self, solution: Solution) -> Report:
        """How the fit went, with a warning if it fell short."""
        report = Report(
            solution.residual, self.tol, solution.history[-1].iteration, solution.history
        )
        report.warn_unless_converged(_why_it_stopped(solution))
        return report
