"""A line search along a retraction, for a step that meets the strong Wolfe conditions."""

import math
from typing import Any, NamedTuple

_DECREASE, _CURVATURE = 1e-4, 0.9
_MAX_TRIALS = 30


class Trial(NamedTuple):
    """A step, where it leads, and the search direction carried there."""

    step: float
    point: Any
    cost: float
    slope: float = math.nan
    gradient: Any = None
    direction: Any = None


def _between(low: Trial, high: Trial) -> float:
    """The minimum of a parabola through the bracket's ends, kept away from them."""
    width = high.step - low.step
    bend = high.cost - low.cost - low.slope * width
    share = -low.slope * width / (2 * bend) if 0 < bend < math.inf else 0.3
    if not math.isnan(high.slope) and low.slope * high.slope < 0:
        share = low.slope / (low.slope - high.slope)  # Slopes keep their digits where costs do not.
    return low.step + width * min(max(share, 0.1), 0.9)


def search(problem: Any, start: Trial, step: float, noise: float) -> tuple[Trial | None, int]:
    """The accepted trial, if any made progress, and the number of costs that were evaluated.

    A change of the cost within `noise` is taken for rounding, and the slope alone then decides.
    """
    manifold, low, high = problem.manifold, start, None
    for count in range(1, _MAX_TRIALS + 1):
        point = manifold.retraction(start.point, start.direction * step)
        trial = Trial(step, point, float(problem.cost(point)))
        if not trial.cost <= min(start.cost + _DECREASE * step * start.slope, low.cost) + noise:
            high = trial
        else:
            gradient = problem.riemannian_gradient(point)
            direction = manifold.transport(start.point, point, start.direction)
            slope = float(manifold.inner_product(point, gradient, direction))
            trial = Trial(step, point, trial.cost, slope, gradient, direction)
            if abs(slope) <= -_CURVATURE * start.slope:
                return trial, count
            high, low = low if slope * (step - low.step) > 0 else high, trial
        step = 4 * step if high is None else _between(low, high)
    return (low if low.cost < start.cost - noise else None), _MAX_TRIALS
