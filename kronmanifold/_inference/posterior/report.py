"""How a fit went, and what to say when it falls short."""

from collections.abc import Sequence
from typing import NamedTuple

from kronmanifold._inference.solving.loop import Status
from kronmanifold._inference.solving.solution import Solution, Step
from kronmanifold._model.noise.kinds import SIMPLEST
from kronmanifold._warnings import ConvergenceWarning, warn

# Rounding in the cost stalls a line search not far below this residual.
DEFAULT_TOLERANCE = 1e-6
# Rounding does not explain a stall at a larger residual than this.
_MOST_ROUNDING = 1e-3
_REMEDIES = {
    Status.SINGULAR: "The data are too few, or hold an exact relation: drop redundant levels.",
    Status.MAX_ITERATIONS: "Raise max_iterations.",
    Status.DIVERGED: "Or leave optimizer= out.",
    Status.OWN_RULE: "Raise tol, or leave optimizer= out.",
}


class Report(NamedTuple):
    """What a posterior keeps of its solution's history."""

    residual: float
    tol: float
    iterations: int = 0
    history: Sequence[Step] = ()
    is_simulated: bool = False
    is_refilled: bool = False

    @classmethod
    def of(cls, solution: Solution) -> "Report":
        return cls(
            residual=solution.residual,
            tol=solution.tol,
            iterations=solution.history[-1].iteration,
            history=solution.history,
            is_simulated=solution.expectation.is_simulated,
            is_refilled=solution.expectation.is_refilled,
        )

    @property
    def converged(self) -> bool:
        return bool(self.residual <= self.tol)

    def warn_unless_converged(self, remedy: str) -> None:
        if not self.converged:
            warn(
                f"Not converged: the residual is {self.residual:.2g}, above the tolerance of "
                f"{self.tol:g}. {remedy}",
                ConvergenceWarning,
            )


def _why_it_stopped(solution: Solution) -> str:
    if solution.status is Status.STALLED and solution.residual > _MOST_ROUNDING:
        return (
            "It stopped: the iterations made no progress. The observations may be too few for "
            "this model: use fewer parameters, or normal tails."
        )
    if solution.model.noise is SIMPLEST and solution.status is Status.MAX_ITERATIONS:
        return (
            "It stopped: max iterations reached. Constant noise needs levels in the same units. If "
            "they are not, use noise='diagonal'. Otherwise raise max_iterations."
        )
    reason = (solution.detail or solution.status.criterion).removeprefix("Terminated - ")
    return f"It stopped: {reason} {_REMEDIES.get(solution.status, 'Raise tol.')}"


def warn_unless_converged(solution: Solution) -> None:
    Report.of(solution).warn_unless_converged(_why_it_stopped(solution))
