"""A line search along a retraction, for a step that meets the strong Wolfe conditions."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pymanopt

# Each pymanopt manifold has its own types for these.
AnyPoint = Any
AnyVector = Any

# A step must gain this share of what its first slope promised,
_DECREASE = 1e-4
# and end with at most this share of that slope.
_CURVATURE = 0.9
_MAX_TRIALS = 30
# A search ends once its bracket is this share of the step, as that of L-BFGS-B does.
_NARROW = 0.1
# Until the minimum is bracketed, each step is this many times the last.
_GROWTH = 4
# The next step is at a share of the bracket between these, and at the last if nothing guides it.
_LEAST_SHARE = 0.1
_MOST_SHARE = 0.9
_BLIND_SHARE = 0.3


class Trial(NamedTuple):
    """A step along the search direction, and what is known where it leads.

    Attributes:
        step: The multiple of the direction.
        point: Where it leads.
        cost: The cost there. If that is too high, the fields below are not computed.
        slope: The cost's derivative along the direction.
        gradient: The Riemannian gradient.
        direction: The search direction, carried to the point.
    """

    step: float
    point: AnyPoint
    cost: float
    slope: float = math.nan
    gradient: AnyVector = None
    direction: AnyVector = None


def _between(low: Trial, high: Trial) -> float:
    """The minimum of a parabola through the bracket's ends, kept away from them."""
    width = high.step - low.step
    bend = high.cost - low.cost - low.slope * width
    if low.slope * high.slope < 0:  # It is false where the slope at `high` is unknown.
        share = low.slope / (low.slope - high.slope)  # Slopes keep their digits where costs do not.
    elif 0 < bend < math.inf:
        share = -low.slope * width / (2 * bend)
    else:
        share = _BLIND_SHARE
    return low.step + width * min(max(share, _LEAST_SHARE), _MOST_SHARE)


def search(
    problem: pymanopt.Problem, start: Trial, step: float, noise: float
) -> tuple[Trial | None, int]:
    """The accepted trial, if any made progress, and the number of costs that were evaluated.

    A change of the cost within `noise` is taken for rounding, and the slope alone then decides.
    """
    manifold = problem.manifold
    low = start  # The best trial so far.
    high: Trial | None = None  # Once it is known, a minimum lies between it and `low`.
    for evaluations in range(1, _MAX_TRIALS + 1):
        point = manifold.retraction(start.point, start.direction * step)
        cost = float(problem.cost(point))
        sufficient = start.cost + _DECREASE * step * start.slope
        if cost <= min(sufficient, low.cost) + noise:
            gradient = problem.riemannian_gradient(point)
            direction = manifold.transport(start.point, point, start.direction)
            slope = float(manifold.inner_product(point, gradient, direction))
            trial = Trial(
                step=step,
                point=point,
                cost=cost,
                slope=slope,
                gradient=gradient,
                direction=direction,
            )
            if abs(slope) <= -_CURVATURE * start.slope:
                return trial, evaluations
            has_passed_minimum = slope * (step - low.step) > 0
            if has_passed_minimum:
                high = low
            low = trial
        else:
            high = Trial(step=step, point=point, cost=cost)
        # Under an inexact transport the slopes are wrong, so no step may seem flat enough.
        if high is not None and abs(high.step - low.step) < _NARROW * low.step:
            break
        step = _GROWTH * step if high is None else _between(low, high)
    has_progressed = low.cost < start.cost - noise
    return (low if has_progressed else None), evaluations


# A step must gain between these shares of what its slope promises. A parabola's minimum gains half.
_LEAST_GAIN = 0.25
_MOST_GAIN = 0.75
# One trial is within this factor of the last.
_LARGEST_CHANGE = 100
_MAX_GOLDSTEIN_TRIALS = 30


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
    for _ in range(_MAX_GOLDSTEIN_TRIALS):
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
