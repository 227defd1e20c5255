"""How far a stochastic optimizer goes on one component of a manifold."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._checks import positive_number
from kronmanifold._types import Array

from .line_search import AnyPoint, AnyVector, best_step


class Components:
    """Takes a manifold's points and vectors apart, and puts points together.

    Attributes:
        is_product: Whether the manifold is a `Product`.
        manifolds: The components.
    """

    def __init__(self, manifold: Manifold) -> None:
        self.is_product = isinstance(manifold, Product)
        self.manifolds: Sequence[Manifold] = manifold.manifolds if self.is_product else [manifold]

    def entries(self, point: AnyPoint) -> list[AnyPoint]:
        """A new list of each component's share of a point."""
        return list(point) if self.is_product else [point]

    def point(self, entries: Sequence[AnyPoint]) -> AnyPoint:
        """Undo `entries`."""
        return list(entries) if self.is_product else entries[0]

    def vectors(self, point: AnyPoint, vector: AnyVector) -> list[AnyVector]:
        """Each component's share of a tangent vector, in a type that does arithmetic.

        A caller's own Riemannian gradient may be a plain list, so it is added to a zero vector.
        """
        shares = zip(self.manifolds, self.entries(point), self.entries(vector), strict=True)
        return [manifold.zero_vector(entry) + share for manifold, entry, share in shares]


def arrays_in(point: AnyPoint) -> Iterator[Array]:
    """Those of a point, however deep in lists."""
    if isinstance(point, list | tuple):
        for entry in point:
            yield from arrays_in(entry)
    else:
        yield np.asarray(point)


def transported(manifold: Manifold, start: AnyPoint, end: AnyPoint, vector: AnyVector) -> AnyVector:
    """The manifold's transport or, where pymanopt has none, the nearest vector at the end."""
    try:
        return manifold.transport(start, end, vector)
    except NotImplementedError:
        return manifold.to_tangent_space(end, vector)


# A long window's steps add up to this many of the best step, which is enough to forget its start.
_RELAXATION = 2
# If the gradients' mean square changes by more than this from one window to the next, the run is
# still on its way in, perhaps in another component.
_MOST_CHANGE = 4


class Slope(NamedTuple):
    """One batch's cost, as a function of one component while the others are held.

    Attributes:
        point: The component's current point.
        cost: The cost there.
        gradient: The Riemannian gradient there.
        norm: Its norm.
        cost_after: The cost after a step along a tangent vector. It is infinite outside the domain.
    """

    point: AnyPoint
    cost: float
    gradient: AnyVector
    norm: float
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

    @abstractmethod
    def reconsider(self) -> None:
        """Take note that the last step went wrong, and was taken back."""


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

    def reconsider(self) -> None:
        """A caller's schedule never changes."""


class _Sum(NamedTuple):
    """A sum of successive batches' gradients, as a tangent vector at the last one's point."""

    point: AnyPoint
    vector: AnyVector
    squared_norms: float
    terms: int

    @property
    def mean_square(self) -> float:
        return self.squared_norms / self.terms


class Measured(StepSizes):
    """A shrinking share of the step that a line search finds on a batch.

    The gradients are added up over a window of steps. Where two successive sums point apart, noise
    outweighs the drift towards the optimum, so the window doubles and the share about halves. That
    is Kesten's (1958) rule. On single gradients it would miss a slow drift along a flat direction,
    and shrink the steps too soon. There is one line search for each window.

    Args:
        manifold: The component.
        component_count: How many components move at once.
        burn_in: The number of steps before they may first shrink.
    """

    def __init__(self, manifold: Manifold, component_count: int, burn_in: float) -> None:
        self._manifold = manifold
        self._burn_in = burn_in
        # The first step is then an average of points at which each component lowers the cost.
        self._first_divisor = 2 * component_count
        self._window = 1
        self._open_sum: _Sum | None = None
        self._last_sum: _Sum | None = None
        self._best_size = 0.0
        self._best_length = 0.0
        self._is_search_due = True

    def _plus(self, earlier: _Sum | None, slope: Slope) -> _Sum:
        square = slope.norm * slope.norm
        if earlier is None:
            return _Sum(slope.point, slope.gradient, squared_norms=square, terms=1)
        carried = transported(self._manifold, earlier.point, slope.point, earlier.vector)
        return _Sum(
            point=slope.point,
            vector=carried + slope.gradient,
            squared_norms=earlier.squared_norms + square,
            terms=earlier.terms + 1,
        )

    def _are_noise(self, earlier: _Sum, later: _Sum) -> bool:
        """Whether two successive sums point apart, and are of gradients of a like size."""
        less, more = sorted([earlier.mean_square, later.mean_square])
        if more > _MOST_CHANGE * less:
            return False
        carried = transported(self._manifold, earlier.point, later.point, earlier.vector)
        return self._manifold.inner_product(later.point, carried, later.vector) < 0

    def observe(self, iteration: int, slope: Slope) -> None:
        total = self._plus(self._open_sum, slope)
        if total.terms < self._window:
            self._open_sum = total
            return
        may_shrink = iteration >= self._burn_in
        if may_shrink and self._last_sum is not None and self._are_noise(self._last_sum, total):
            self._window *= 2
            self.age = self._window - 1
        self._last_sum = total
        self._open_sum = None
        self._is_search_due = True

    def reconsider(self) -> None:
        self._is_search_due = True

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
        if self._is_search_due:
            self._search(slope, direction.of_batch)
            self._is_search_due = self._best_size == 0
        size = self._best_size / (self._first_divisor + self.age / _RELAXATION)
        # A wild batch goes no farther than a step that is known to have been safe.
        longest = self._best_length / self._first_divisor
        length = size * float(self._manifold.norm(slope.point, direction.of_step))
        return size * longest / length if length > longest else size
