"""How a fit went."""

from collections.abc import Sequence
from typing import NamedTuple

from kronmanifold._inference.solving.solution import Solution, Step
from kronmanifold._warnings import ConvergenceWarning, warn

# Rounding in the cost stalls a line search not far below this residual.
DEFAULT_TOLERANCE = 1e-6


class Report(NamedTuple):
    """What a posterior keeps of its solution's history."""

    residual: float
    tol: float
    iterations: int = 0
    history: Sequence[Step] = ()
    is_simulated: bool = False

    @classmethod
    def of(cls, solution: Solution) -> "Report":
        return cls(
            residual=solution.residual,
            tol=solution.tol,
            iterations=solution.history[-1].iteration,
            history=solution.history,
            is_simulated=solution.expectation.is_simulated,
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
