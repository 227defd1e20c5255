"""The one loop: it iterates, extrapolates and stops, for flip-flop and EM alike."""

import contextlib
import enum
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from kronmanifold._types import Array

# Residuals shrink by orders of magnitude, so the ridge is relative to each one's size.
_RIDGE = 1e-10


def _split_like(vector: Array, parts: Sequence[Array]) -> list[Array]:
    """Undo the flattening and joining of `parts`."""
    pieces = []
    start = 0
    for part in parts:
        pieces.append(vector[start : start + part.size].reshape(part.shape))
        start += part.size
    return pieces


class Anderson:
    """Combines the last few images of a map with the weights that make their residual least.

    With R the rows of those residuals, the weights are `(R Rᵀ)⁻¹ 1`, scaled to sum to 1.
    """

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._images = np.empty((0, 0))
        self._residuals = np.empty((0, 0))
        self._products = np.empty((depth, depth))
        self.count = 0

    def restart(self) -> None:
        self.count = 0

    def _remember(self, image: Sequence[Array], residual: Sequence[Array]) -> int:
        """Overwrite the oldest image and residual, and give the number that are held."""
        if not self._images.size:
            self._images = np.empty((self._depth, sum(part.size for part in image)))
            self._residuals = np.empty((self._depth, sum(part.size for part in residual)))
        slot = self.count % self._depth
        self.count += 1
        held = min(self.count, self._depth)
        np.concatenate(image, axis=None, out=self._images[slot])
        np.concatenate(residual, axis=None, out=self._residuals[slot])
        products = self._residuals[:held].dot(self._residuals[slot])
        self._products[slot, :held] = products
        self._products[:held, slot] = products
        return held

    def extrapolate(self, image: Sequence[Array], residual: Sequence[Array]) -> list[Array]:
        """Take in the newest image and residual, each in parts, and give the next point."""
        held = self._remember(image, residual)
        products = self._products[:held, :held]
        if held == 1 or not products.diagonal().all():
            return list(image)
        ridged = products + np.diag(_RIDGE * products.diagonal())
        _, weights, failed = lapack.dposv(ridged, np.ones(held))
        if failed:
            return list(image)
        return _split_like((weights / weights.sum()).dot(self._images[:held]), image)


FAILURES = (np.linalg.LinAlgError, ArithmeticError)
# Before any step, one is assumed to multiply the residual by no more than this.
_FIRST_RATE = 0.05
# A step makes progress if it takes the least residual down to this share, or lowers the cost by
# this many times its rounding.
_PROGRESS_SHARE = 0.9
_PROGRESS_ROUNDINGS = 10


def strict_arithmetic() -> np.errstate:
    """A context in which an overflow or a NaN raises one of the `FAILURES`."""
    return np.errstate(over="raise", divide="raise", invalid="raise")


class Status(enum.Enum):
    """Why an iteration stopped. Whether it converged is for the residual to say."""

    CONVERGED = "the residual is within the optimizer's tolerance"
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


class FixedPoint(ABC, Generic[State]):
    """A fixed-point iteration, which is extrapolated from its last few steps.

    Attributes:
        depth: How many past steps an extrapolation combines.
        patience: The steps without progress after which it has stalled.
    """

    depth: int
    patience: int
    least_residual = math.inf

    @abstractmethod
    def image(self, state: State) -> tuple[list[Array], list[Array]]:
        """The coordinates after one plain step, and the changes that measure it."""

    @abstractmethod
    def at(self, coordinates: list[Array]) -> State:
        """The state at these coordinates."""

    @abstractmethod
    def step(self, state: State) -> State:
        """A step that is safe to take."""

    def extrapolates(self, state: State, rate: float) -> bool:
        """Whether to extrapolate, now that a step multiplies the residual by about `rate`."""
        return True

    def accepts(self, new: State, old: State) -> bool:
        """Whether to keep an extrapolated step.

        A prior that moves makes the cost only nearly monotone, so the residual counts too. It must
        be the least so far, or steps that lower it and the cost in turn could cycle.
        """
        self.least_residual = min(self.least_residual, old.residual)
        return new.residual < self.least_residual or self.rise(new, old) <= 1

    @abstractmethod
    def rise(self, new: State, old: State) -> float:
        """The change in cost, in multiples of what rounding could explain."""

    def confirmed(self, state: State) -> State:
        """The state as judged from the data themselves, and not from a copy that lost digits."""
        return state

    def is_singular(self, state: State) -> bool:
        return False

    def advance(self, anderson: Anderson, state: State, rate: float) -> State:
        """An extrapolated step if one is wanted and it succeeds, and else a plain one."""
        if self.extrapolates(state, rate):
            with contextlib.suppress(*FAILURES):
                image, changes = self.image(state)
                new = self.at(anderson.extrapolate(image, changes))
                if self.accepts(new, state):
                    return new
            anderson.restart()
        return self.step(state)


class Outcome(NamedTuple, Generic[State]):
    """The last state of a run, why the run stopped, and its number of steps."""

    state: State
    status: Status
    iterations: int


def iterate(
    iteration: FixedPoint[State],
    state: State,
    tol: float,
    max_iterations: float,
    observe: Callable[[State], Status | None],
) -> Outcome[State]:
    """Run to a residual of `tol`. `observe` sees the start and each iterate, and may stop it."""
    anderson = Anderson(iteration.depth)
    rate = min(state.residual, _FIRST_RATE)
    least_residual = math.inf
    idle_steps = 0
    for count in itertools.count():
        may_stop = state.residual <= tol or idle_steps or count >= max_iterations
        if may_stop:
            state = iteration.confirmed(state)
        status = observe(state)
        if state.residual <= tol:
            status = Status.CONVERGED
        elif count >= max_iterations:
            status = Status.MAX_ITERATIONS
        elif idle_steps >= iteration.patience:
            status = Status.STALLED
        if status:
            break

        try:
            with strict_arithmetic():
                new = iteration.advance(anderson, state, rate)
                is_singular = new.residual > state.residual / 2 and iteration.is_singular(new)
        except FAILURES:
            is_singular = True
        if is_singular:
            status = Status.SINGULAR
            break

        has_progressed = (
            new.residual < _PROGRESS_SHARE * least_residual
            or iteration.rise(new, state) < -_PROGRESS_ROUNDINGS
        )
        idle_steps = 0 if has_progressed else idle_steps + 1
        least_residual = min(least_residual, new.residual)
        rate = min(new.residual / state.residual, 1)
        state = new
    assert status is not None
    return Outcome(iteration.confirmed(state), status, count)
