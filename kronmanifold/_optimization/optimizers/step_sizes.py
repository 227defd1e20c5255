"""How far a stochastic optimizer goes on one component of a manifold."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from pymanopt.manifolds.manifold import Manifold

from kronmanifold._checks import positive_number

from .components import transported
from .goldstein import best_step
from .wolfe import AnyPoint, AnyVector

# After r reversals, a step is the share `_DECAY / (r + constant)` of the best one for a batch.
_DECAY = 1.5


class Slope(NamedTuple):
    """One batch's cost, as a function of one component while the others are held.

    Attributes:
        point: The component's current point.
        cost: The cost there.
        gradient: The Riemannian gradient there.
        cost_after: The cost after a step along a tangent vector. It is infinite outside the domain.
    """

    point: AnyPoint
    cost: float
    gradient: AnyVector
    cost_after: Callable[[AnyVector], float]


class Direction(NamedTuple):
    """Two tangent vectors that point uphill.

    Attributes:
        of_step: The one against which to step. It may hold earlier batches' gradients.
        of_batch: What that would be from this batch alone, so that its cost is sure to rise.
    """

    of_step: AnyVector
    of_batch: AnyVector


class StepSizes(ABC):
    """The step sizes of one run. Each step calls `observe`, and then `size`.

    Attributes:
        age: How many of the earlier batches bear on the current point.
    """

    age = 0

    @abstractmethod
    def observe(self, iteration: int, slope: Slope) -> None:
        """Take note of the batch of this step."""

    @abstractmethod
    def size(self, iteration: int, slope: Slope, direction: Direction) -> float:
        """The multiple of the direction to subtract."""


class Scheduled(StepSizes):
    """The caller's own: a number, or a function of the iteration."""

    def __init__(self, schedule: float | Callable[[int], float]) -> None:
        self._schedule = schedule

    def observe(self, iteration: int, slope: Slope) -> None:
        self.age = iteration

    def size(self, iteration: int, slope: Slope, direction: Direction) -> float:
        if not callable(self._schedule):
            return self._schedule
        size = self._schedule(iteration)
        return 0.0 if size == 0 else positive_number(size, f"step_size({iteration})")


class Measured(StepSizes):
    """A shrinking share of the step that a line search finds on a batch.

    The share shrinks only at a reversal, where two successive gradients point apart (Kesten, 1958).
    So a run keeps its pace until it nears the optimum, where about every second step is one. The
    line searches grow rarer at the same rate.

    Args:
        manifold: The component.
        component_count: How many components move at once.
    """

    def __init__(self, manifold: Manifold, component_count: int) -> None:
        self._manifold = manifold
        # The first step is then an average of points at which each component lowers the cost.
        self._first_divisor = 2 * component_count
        self._last: Slope | None = None
        self._best_size = 0.0
        self._best_length = 0.0
        self._next_search = 0

    def observe(self, iteration: int, slope: Slope) -> None:
        if self._last is not None:
            last = transported(self._manifold, self._last.point, slope.point, self._last.gradient)
            if self._manifold.inner_product(slope.point, last, slope.gradient) < 0:
                self.age += 1
        self._last = slope

    def _search(self, slope: Slope, uphill: AnyVector) -> None:
        """Measure the best step on this batch, if its cost can be lowered."""
        rise = float(self._manifold.inner_product(slope.point, slope.gradient, uphill))
        if not 0 < rise < math.inf:
            return

        def fall(size: float) -> float:
            return slope.cost - slope.cost_after(uphill * -size)

        # The first trial promises a fall as large as the cost, which no rounding can hide.
        first = self._best_size or (abs(slope.cost) or 1.0) / rise
        self._best_size = best_step(fall, rise, first)
        self._best_length = self._best_size * float(self._manifold.norm(slope.point, uphill))

    def size(self, iteration: int, slope: Slope, direction: Direction) -> float:
        if iteration >= self._next_search or not self._best_size:
            self._search(slope, direction.of_batch)
            self._next_search = iteration + 1 + self.age // 2
        size = self._best_size / (self._first_divisor + self.age / _DECAY)
        # A wild batch goes no farther than a step that is known to have been safe.
        longest = self._best_length / self._first_divisor
        length = size * float(self._manifold.norm(slope.point, direction.of_step))
        return size * longest / length if length > longest else size
