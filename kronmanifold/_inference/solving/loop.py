"""The one loop: it iterates, extrapolates and stops, for sweeps and rounds of EM alike."""

import enum
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from kronmanifold._types import Array

from .anderson import Anderson

FAILURES = (np.linalg.LinAlgError, ArithmeticError)


class Status(enum.Enum):
    """Why an iteration stopped. Whether it converged is for the residual to say."""

    CONVERGED = "the residual is within the tolerance"
    MAX_ITERATIONS = "max iterations reached"
    MAX_TIME = "max time reached"
    STALLED = "rounding keeps the residual from falling further"
    SINGULAR = "a factor became singular"
    SMALL_GRADIENT = "min grad norm reached"
    DIVERGED = "the iteration diverged; take a smaller step"
    OWN_RULE = "the optimizer's own rule was met"

    @property
    def criterion(self) -> str:
        """In the style of pymanopt's stopping criteria."""
        return f"Terminated - {self.value}."


class HasResidual(Protocol):
    @property
    def residual(self) -> float: ...


State = TypeVar("State", bound=HasResidual)


class Iteration(ABC, Generic[State]):
    """A fixed-point iteration.

    Attributes:
        depth: How many past steps an extrapolation combines.
        patience: The steps without progress after which it has stalled.
    """

    depth: int
    patience: int

    @abstractmethod
    def image(self, state: State) -> tuple[list[Array], list[Array]]:
        """The coordinates after one plain step, and the changes that measure it."""

    @abstractmethod
    def at(self, coordinates: list[Array]) -> State: ...

    @abstractmethod
    def step(self, state: State) -> State:
        """A step that is safe to take."""

    @abstractmethod
    def rise(self, new: State, old: State) -> float:
        """The change in cost, in multiples of what rounding could explain."""

    def extrapolates(self, state: State, rate: float) -> bool:
        """Whether to extrapolate, now that a step multiplies the residual by about `rate`."""
        return True

    def accepts(self, new: State, old: State) -> bool:
        return self.rise(new, old) <= 1

    def confirmed(self, state: State) -> State:
        """The state as judged in full precision."""
        return state

    def is_singular(self, state: State) -> bool:
        return False


class Outcome(NamedTuple, Generic[State]):
    state: State
    status: Status
    iterations: int


def _next(iteration: Iteration[State], anderson: Anderson, state: State, rate: float) -> State:
    if iteration.extrapolates(state, rate):
        try:
            new = iteration.at(anderson.extrapolate(*iteration.image(state)))
            if iteration.accepts(new, state):
                return new
        except FAILURES:
            pass
        anderson.restart()
    return iteration.step(state)


def iterate(
    iteration: Iteration[State],
    state: State,
    tol: float,
    max_iterations: float,
    observe: Callable[[State], Status | None],
) -> Outcome[State]:
    """Run to a residual of `tol`. `observe` sees the start and each iterate, and may stop it."""
    anderson, rate, least, idle = Anderson(iteration.depth), min(state.residual, 0.05), math.inf, 0
    for count in itertools.count():
        if state.residual <= tol or idle or count >= max_iterations:
            state = iteration.confirmed(state)
        status = observe(state)
        if state.residual <= tol:
            status = Status.CONVERGED
        elif count >= max_iterations:
            status = Status.MAX_ITERATIONS
        elif idle >= iteration.patience:
            status = Status.STALLED
        if status:
            break
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                new = _next(iteration, anderson, state, rate)
                if iteration.is_singular(new):
                    raise np.linalg.LinAlgError
        except FAILURES:
            status = Status.SINGULAR
            break
        progressed = new.residual < 0.9 * least or iteration.rise(new, state) < -10
        idle, least = 0 if progressed else idle + 1, min(least, new.residual)
        rate, state = min(new.residual / state.residual, 1), new
    assert status is not None
    return Outcome(iteration.confirmed(state), status, count)
