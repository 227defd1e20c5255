"""Warnings for an estimate that is at the end of its range, or that the data leave open."""

from kronmanifold._data.labels import some
from kronmanifold._inference.solving.solution import Solution
from kronmanifold._model.noise.bound import NoisyBound
from kronmanifold._model.noise.evidence import is_detected, undetermined_modes, vanished_factor
from kronmanifold._warnings import BoundaryWarning, UnidentifiedWarning, warn

_NO_NOISE = "The noise is at its boundary: these data cannot tell it from none"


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
    if not (solution.is_noise_detected or is_detected(bound, solution.factors)):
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
    """Give the warnings, and return the `undetermined_modes` of the noise."""
    _warn_of_structures(solution)
    if solution.undetected_noise:
        warn(f"{_NO_NOISE}, so it is left out of the fit.", BoundaryWarning)
    elif isinstance(solution.bound, NoisyBound):
        return _warn_of_noise(solution, solution.bound)
    return None
