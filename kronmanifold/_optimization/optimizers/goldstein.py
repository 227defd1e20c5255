"""A line search by costs alone, for a step that meets Goldstein's conditions."""

import math
from collections.abc import Callable

# A step must gain between these shares of what its slope promises. A parabola's minimum gains half.
_LEAST_GAIN = 0.25
_MOST_GAIN = 0.75
# One trial is within this factor of the last.
_LARGEST_CHANGE = 100
_MAX_TRIALS = 30


def _vertex(step: float, gain: float) -> float:
    """The minimum of the parabola on which this step gains this share, if that is near the step."""
    if gain >= 1:
        return step * _LARGEST_CHANGE
    change = 1 / (2 * (1 - gain))
    return step * min(max(change, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)


def best_step(fall: Callable[[float], float], slope: float, step: float) -> float:
    """Roughly the step that lowers a cost most. Half of it is no longer than one that was tried.

    Args:
        fall: How far the cost falls over a step. It is −∞ outside the domain.
        slope: The derivative of `fall` at 0, which is positive.
        step: The first to try.

    Returns:
        The step, or 0 if none lowered the cost enough.
    """
    too_short = 0.0
    too_long = math.inf
    for _ in range(_MAX_TRIALS):
        promised = slope * step
        if not 0 < promised < math.inf:
            break
        gain = fall(step) / promised
        if _LEAST_GAIN <= gain <= _MOST_GAIN:
            return _vertex(step, gain)
        if gain > _MOST_GAIN:
            too_short = step
        else:
            too_long = step
        if too_long < 2 * too_short:
            break
        is_bracketed = too_short > 0 and too_long < math.inf
        step = too_short * math.sqrt(too_long / too_short) if is_bracketed else _vertex(step, gain)
    return too_short
