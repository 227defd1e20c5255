"""How a fit went, and what to say when it falls short."""

from collections.abc import Sequence
from typing import NamedTuple

from kronmanifold._data.labels import some
from kronmanifold._optimizers.iteration import Status
from kronmanifold._warnings import BoundaryWarning, ConvergenceWarning, UnidentifiedWarning, warn

from .noise import SIMPLEST
from .noise_bound import NoisyBound
from .noise_detection import vanished_factor
from .noise_fit import has_detected_noise
from .noise_information import undetermined_modes
from .solution import Solution, Step

# Rounding in the cost stalls a line search not far below this residual.
DEFAULT_TOLERANCE = 1e-6
# Rounding does not explain a stall at a larger residual than this.
_MOST_ROUNDING = 1e-3
_NO_NOISE = "The noise is at its boundary: these data cannot tell it from none"
_REMEDIES = {
    Status.SINGULAR: "The data are too few, or hold an exact relation: drop redundant levels.",
    Status.MAX_ITERATIONS: "Raise max_iterations.",
    Status.DIVERGED: "Or leave optimizer= out.",
    Status.OWN_RULE: "Raise tol, or leave optimizer= out.",
}


class Report(NamedTuple):
    """The end and the history of a fit, which outlast its observations."""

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
    """Warn, with the cause and its remedy, if a fit ended above its tolerance."""
    if not solution.residual <= solution.tol:
        Report.of(solution).warn_unless_converged(_why_it_stopped(solution))


def _warn_of_structures(solution: Solution) -> None:
    metadata = solution.data.metadata
    for mode in metadata.structured_modes:
        structure = metadata.structures[mode]
        names = structure.boundary_names(solution.estimate[mode])
        if names:
            warn(
                f"In the {structure.name} structure of {metadata.labels.describe(mode)}, "
                f"the estimate of {some(names)} is at the boundary of its range, where a standard "
                "error is only a rough guide. Another structure may suit the data better.",
                BoundaryWarning,
            )


def _warn_of_noise(solution: Solution, bound: NoisyBound) -> list[int] | None:
    if not (solution.is_noise_detected or has_detected_noise(solution)):
        if solution.residual <= solution.tol:  # A fit that fell short says nothing of that.
            warn(f"{_NO_NOISE}, so the separable fit is as good.", BoundaryWarning)
        return None
    vanished = None if bound.has_prior else vanished_factor(bound, solution.factors)
    if vanished:
        mode = solution.data.metadata.labels.describe(vanished.mode)
        warn(
            f"The {vanished.term} is at its boundary: its factor for {mode} is all but singular. "
            "km.fit has a weak penalty that prevents this.",
            BoundaryWarning,
        )
        return None
    undetermined = undetermined_modes(bound, solution.factors)
    if undetermined is not None:
        warn(
            "These data determine the sum of the signal and the noise, but not how it divides. "
            "The covariance and predictions hold. The matrices .signal and .noise are one pair "
            "among many with that sum, and the correlations and parameters that depend on the "
            "choice are NaN. For those, use a simpler noise=.",
            UnidentifiedWarning,
        )
    return undetermined


def warn_of_boundaries(solution: Solution) -> list[int] | None:
    """Warn of estimates at a boundary, and return the noise's `undetermined_modes`."""
    _warn_of_structures(solution)
    if solution.undetected_noise:
        warn(f"{_NO_NOISE}, so it is left out of the fit.", BoundaryWarning)
    elif isinstance(solution.bound, NoisyBound):
        return _warn_of_noise(solution, solution.bound)
    return None
