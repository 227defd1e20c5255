"""Leaving a local optimum of a bound for a better one.

Some structures have several local optima, and which is best depends on the other modes, the mean
and the missing values. So a finished fit is run again from each rival optimum of each mode. A rival
that cannot catch up is dropped early, often after one pass, and other structures cost nothing.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

from kronmanifold._linalg.factors import Factor, relative_error
from kronmanifold._optimizers.iteration import (
    FAILURES,
    FixedPoint,
    Outcome,
    Status,
    iterate,
    strict_arithmetic,
)
from kronmanifold._variational.bound import Evaluation

from .em import EMIterate

_MOST_MOVES = 10
# A smaller gain in −2 · ELBO for each value in the data is taken for the same optimum.
_LEAST_GAIN = 1e-8
# A step at residual r gains about r² for each value. No run is expected to gain this many times it.
_REACH = 100
# A run that comes this near to the optimum in hand, in relative terms, is going back to it.
_RETURNED = 0.05


State = TypeVar("State", Evaluation, EMIterate)


class Searchable(Protocol[State]):
    """Flip-flop or EM, as a search sees it."""

    def rivals(self, state: State, /) -> Iterator[tuple[int, Factor]]:
        """Modes, each with another factor from which to try."""

    def restarted(
        self, state: State, mode: int, factor: Factor, /
    ) -> tuple[FixedPoint[State], State]:
        """A new run, and its start: the state with another factor for one mode."""

    def excess(self, new: State, old: State, /) -> float:
        """How much higher the cost of `new` is, for each value in the data."""


def _trial(
    method: Searchable[State], state: State, mode: int, factor: Factor, tol: float, limit: int
) -> Outcome[State]:
    """A run from another factor, which stops by `OWN_RULE` once it cannot beat `state`."""

    def distance(trial: State) -> float:
        return relative_error([state.factors[mode]], [trial.factors[mode]])

    def unless_hopeless(trial: State) -> Status | None:
        excess = method.excess(trial, state)
        is_far_behind = excess > _REACH * trial.residual**2
        has_returned = excess > 0 and distance(trial) < near
        return Status.OWN_RULE if is_far_behind or has_returned else None

    with strict_arithmetic():
        iteration, start = method.restarted(state, mode, factor)
    near: float = min(_RETURNED, distance(start) / 3)
    return iterate(iteration, start, tol, limit, unless_hopeless)


def _better(
    method: Searchable[State], state: State, tol: float, limit: int
) -> Outcome[State] | None:
    """The end of the first run from a rival that ends at a lower cost."""
    # A loose tolerance leaves the costs of one optimum that far apart.
    least_gain = max(_LEAST_GAIN, tol**2)
    with contextlib.suppress(*FAILURES):  # A rival that cannot be formed is no rival.
        for mode, factor in method.rivals(state):
            with contextlib.suppress(*FAILURES):
                trial = _trial(method, state, mode, factor, tol, limit)
                is_sound = trial.status not in (Status.SINGULAR, Status.OWN_RULE)
                if is_sound and method.excess(trial.state, state) < -least_gain:
                    return trial
    return None


def improved(
    method: Searchable[State],
    outcome: Outcome[State],
    tol: float,
    max_iterations: int,
    observe: Callable[[State], Status | None],
) -> Outcome[State]:
    """Move on to better optima while there are any. `observe` sees each as one iterate."""
    for _ in range(_MOST_MOVES):
        is_at_rest = outcome.status in (Status.CONVERGED, Status.STALLED)
        if not is_at_rest or outcome.iterations >= max_iterations:
            break
        better = _better(method, outcome.state, tol, max_iterations)
        if better is None:
            break
        outcome = better._replace(iterations=outcome.iterations + 1)
        observe(outcome.state)
    return outcome
