"""A run's iterates, kept until the optimum from which to measure them is known."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kronmanifold._optimization.optimizers.components import arrays_in
from kronmanifold._optimization.optimizers.wolfe import AnyPoint

from .trace import Trace

_MOST_BYTES = 2**24


class Trail:
    """Whenever the iterates outgrow their room, every second one is let go.

    Attributes:
        at_tolerance: The point that first met the tolerance, if any has.
    """

    def __init__(self) -> None:
        self.at_tolerance: AnyPoint = None
        self._iterates: list[tuple[float, AnyPoint]] = []
        self._count = 0
        self._stride = 1

    def add(self, iteration: float, point: AnyPoint) -> None:
        if self._count % self._stride == 0:
            self._iterates.append((iteration, point))
        self._count += 1
        if len(self._iterates) * sum(array.nbytes for array in arrays_in(point)) > _MOST_BYTES:
            self._iterates = self._iterates[::2]
            self._stride *= 2

    def measured(self, run: Trace, distance: Callable[[AnyPoint], float]) -> Trace:
        """The trace with its distances, which are NaN at the iterates that were let go."""
        if not self._iterates:
            return run
        kept = dict(self._iterates)
        earlier = [distance(kept[one]) if one in kept else math.nan for one in run.iteration[:-1]]
        at_tolerance = run.at_tolerance
        if at_tolerance:
            at_tolerance = at_tolerance | {"distance": distance(self.at_tolerance)}
        distances = np.array([*earlier, distance(run.point)])
        return replace(run, distance=distances, at_tolerance=at_tolerance)
