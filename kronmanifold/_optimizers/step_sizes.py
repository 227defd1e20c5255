"""The default step size of a stochastic optimizer, on one component of a manifold.

It is a shrinking share of the step that a line search finds on a batch. The gradients are added up
over a window of steps, and there is one line search for each window. Where two successive sums
point apart, noise outweighs the drift towards the optimum, so the window doubles and the share
about halves. That is Kesten's (1958) rule. On single gradients it would miss a slow drift along a
flat direction, and shrink the steps too soon.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from pymanopt.manifolds.manifold import Manifold

from .points import AnyPoint, AnyVector, transported

# A long window's steps add up to this many of the best step, which is enough to forget its start.
_RELAXATION = 2
# If the gradients' mean square changes by more than this from one window to the next, the run is
# still on its way in, perhaps in another component.
_MOST_CHANGE = 4
# The Goldstein conditions: a step gains between these shares of what its slope promises.
_LEAST_GAIN = 0.25
_MOST_GAIN = 0.75
# One trial step is within this factor of the last.
_TRIAL_RATIO = 100
_MAX_TRIALS = 30


def _vertex(step: float, gain: float) -> float:
    """The minimum of the parabola on which this step gains this share, if that is near the step."""
    ratio = 1 / (2 * (1 - gain)) if gain < 1 else math.inf
    return step * min(max(ratio, 1 / _TRIAL_RATIO), _TRIAL_RATIO)


def goldstein_step(fall: Callable[[float], float], slope: float, step: float) -> float:
    """Roughly the step that lowers a cost most, or 0 if there is none. No gradient is needed.

    Args:
        fall: How far the cost falls over a step, which is −∞ outside the domain.
        slope: The derivative of `fall` at 0, which is positive.
        step: The first step to try.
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


class _Window(NamedTuple):
    """Successive batches' gradients: their sum at the last one's point, and their squared norms."""

    point: AnyPoint
    total: AnyVector
    squares: float
    length: int


class MeasuredSteps:
    """The step sizes of one component over one run.

    Args:
        manifold: The component.
        component_count: How many components move at once.
        burn_in: The number of steps before they may first shrink.

    Attributes:
        age: How many of the earlier batches bear on the current point.
        is_search_due: Whether `search` should be called before the next `size`.
    """

    def __init__(self, manifold: Manifold, component_count: int, burn_in: float) -> None:
        self._manifold = manifold
        self._burn_in = burn_in
        # The first step is then an average of points at which each component lowers the cost.
        self._first_divisor = 2 * component_count
        self._open: _Window | None = None
        self._closed: _Window | None = None
        self._best_size = 0.0
        self._best_length = 0.0
        self.age = 0
        self.is_search_due = True

    def observe(self, iteration: int, point: AnyPoint, gradient: AnyVector, norm: float) -> None:
        """Add a batch's gradient to the window, and close the window if it is full."""
        window = _Window(point, gradient, norm * norm, 1)
        if earlier := self._open:
            total = transported(self._manifold, earlier.point, point, earlier.total) + gradient
            window = _Window(point, total, earlier.squares + window.squares, earlier.length + 1)
        self._open = window
        if window.length <= self.age:
            return
        if iteration >= self._burn_in and self._closed and self._is_noise(self._closed, window):
            self.age = 2 * window.length - 1
        self._closed = window
        self._open = None
        self.is_search_due = True

    def _is_noise(self, earlier: _Window, later: _Window) -> bool:
        """Whether two successive sums point apart, and are of gradients of a like size."""
        less, more = sorted(window.squares / window.length for window in (earlier, later))
        if more > _MOST_CHANGE * less:
            return False
        carried = transported(self._manifold, earlier.point, later.point, earlier.total)
        return self._manifold.inner_product(later.point, carried, later.total) < 0

    def search(
        self, cost_after: Callable[[float], float], cost: float, slope: float, length: float
    ) -> None:
        """Measure the best step on a batch, along a direction of this length.

        Args:
            cost_after: The batch's cost after a multiple of the direction.
            cost: The batch's cost before any step.
            slope: The rate at which the cost first falls.
            length: The direction's norm.
        """
        if 0 < slope < math.inf:
            # The first trial promises a fall as large as the cost, which no rounding can hide.
            first = self._best_size or (abs(cost) or 1.0) / slope
            self._best_size = goldstein_step(lambda size: cost - cost_after(size), slope, first)
            self._best_length = self._best_size * length
        self.is_search_due = self._best_size == 0

    def size(self, length: float) -> float:
        """The multiple to take of a direction of this length."""
        size = self._best_size / (self._first_divisor + self.age / _RELAXATION)
        # An outlying batch goes no farther than a step that is known to have been safe.
        longest = self._best_length / self._first_divisor
        return longest / length if size * length > longest else size
