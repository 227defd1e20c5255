"""A line search along a retraction, for a step that meets the strong Wolfe conditions."""

import math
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
