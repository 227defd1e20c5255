"""The count of a problem's evaluations and calls, with a budget and a listener."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from kronmanifold._types import Point

# Shares of the data that should add up to a budget may pass it by rounding.
_ROUNDING = 1e-9


class BudgetSpent(BaseException):
    """Ends a run from inside. It is no `Exception`, so that an optimizer does not catch it."""


@dataclass
class Work:
    """The calls that have been made of a problem.

    Attributes:
        evaluations: Passes over the data: one for each new point, Hessian product or sweep.
        cost_calls: Calls of the cost, whether or not the point was new.
        gradient_calls: Calls of the gradient.
        hessian_calls: Calls of the Hessian.
        listener: Called after each call, with its kind and its point.
        last_gradient_point: Where a gradient was last asked for, of all the data or of a minibatch.
        budget: The evaluations beyond which a call raises `BudgetSpent`.
    """

    evaluations: float = 0
    cost_calls: int = 0
    gradient_calls: int = 0
    hessian_calls: int = 0
    listener: Callable[[str, Point], None] | None = None
    last_gradient_point: Point | None = None
    budget: float = math.inf

    def charge(self, share: float) -> None:
        """Count this many passes over the data, or this part of one."""
        if self.evaluations + share > self.budget * (1 + _ROUNDING):
            raise BudgetSpent
        self.evaluations += share

    def note(self, kind: str, point: Point | None) -> None:
        """Count a `"cost"`, `"gradient"` or `"hessian"` call. Tell of it, or of a `"mode"` one."""
        if kind != "mode":
            counter = f"{kind}_calls"
            setattr(self, counter, getattr(self, counter) + 1)
        if self.listener and point is not None:
            self.listener(kind, point)
