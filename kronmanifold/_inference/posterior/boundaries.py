"""Warnings for an estimate that is at the end of its range."""

from kronmanifold._data.labels import some
from kronmanifold._inference.solving.solution import Solution
from kronmanifold._model.noise.bound import NoisyBound
from kronmanifold._model.noise.evidence import is_detected, vanished_factor
from kronmanifold._warnings import BoundaryWarning, warn

_NO_NOISE = "The noise is at its boundary: these data cannot tell it from none"


def _of_structures(solution: Solution) -> list[str]:
    metadata = solution.data.metadata
    messages = []
    for mode in metadata.structured_modes:
        structure = metadata.structures[mode]
        names = structure.boundary_names(solution.estimate[mode])
        if names:
            messages.append(
                f"In the {structure.name} structure of {metadata.labels.describe(mode)}, "
                f"the estimate of {some(names)} is at the boundary of its range, where a standard "
                "error is only a rough guide. Another structure may suit the data better."
            )
    return messages


def _of_noise(solution: Solution) -> list[str]:
    if solution.undetected_noise:
        return [f"{_NO_NOISE}, so it is left out of the fit."]
    bound = solution.bound
    if not isinstance(bound, NoisyBound):
        return []
    if not is_detected(bound, solution.factors):
        return [f"{_NO_NOISE}, so the separable fit is as good."]
    vanished = None if bound.has_prior else vanished_factor(bound, solution.factors)
    if vanished is None:
        return []
    mode = solution.data.metadata.labels.describe(vanished.mode)
    return [
        f"The {vanished.term} is at its boundary: its factor for {mode} is all but singular. "
        "km.fit has a weak penalty that prevents this."
    ]


def warn_of_boundaries(solution: Solution) -> None:
    for message in _of_structures(solution) + _of_noise(solution):
        warn(message, BoundaryWarning)
