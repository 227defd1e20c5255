"""Leaving a local optimum of a bound for a better one.

Some structures have several local optima, and which is best depends on the other modes, the mean
and the gaps. So a finished fit is run again from each rival optimum of each mode. A rival that
cannot catch up is dropped early, often after one pass, and other structures cost nothing.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Generic

import numpy as np

from kronmanifold._linalg.factors import Factor, relative_error
from kronmanifold._variational.bound import Bound, Evaluation

from .em import Round, Rounds
from .flip_flop import Sweeps
from .iteration import FAILURES, Iteration, Outcome, State, Status, iterate

_MOST_MOVES = 10
# A smaller gain in −2 · ELBO for each value in the data is taken for the same optimum.
_LEAST_GAIN = 1e-8
# A step at residual r gains about r² for each value. No run is expected to gain this many times it.
_REACH = 100
# A run that comes this near to the optimum in hand, in relative terms, is going back to it.
_RETURNED = 0.05


class Search(ABC, Generic[State]):
    """What a search must know of an iteration."""

    @abstractmethod
    def evaluation(self, state: State) -> Evaluation:
        """The state's factors, with their updates."""

    @abstractmethod
    def restart(self, state: State, mode: int, factor: Factor) -> tuple[Iteration[State], State]:
        """An iteration, and its start: the state with another factor for one mode."""

    @abstractmethod
    def excess(self, new: State, old: State) -> float:
        """How much higher the cost of `new` is, for each value in the data."""

    def _rivals(self, state: State) -> Iterator[tuple[int, Factor]]:
        for mode, update in enumerate(self.evaluation(state).updates):
            for factor in update.structure.rivals(update.statistic, update.start):
                yield mode, factor

    def _trial(
        self, state: State, mode: int, factor: Factor, tol: float, max_iterations: int
    ) -> Outcome[State]:
        """A run from another factor, which stops by `OWN_RULE` once it cannot beat `state`."""

        def distance(trial: State) -> float:
            own, other = (self.evaluation(one).factors[mode] for one in (state, trial))
            return relative_error([own], [other])

        def unless_hopeless(trial: State) -> Status | None:
            excess = self.excess(trial, state)
            is_far_behind = excess > _REACH * trial.residual**2
            has_returned = excess > 0 and distance(trial) < near
            return Status.OWN_RULE if is_far_behind or has_returned else None

        with np.errstate(over="raise", divide="raise", invalid="raise"):
            iteration, start = self.restart(state, mode, factor)
        near = min(_RETURNED, distance(start) / 3)
        return iterate(iteration, start, tol, max_iterations, unless_hopeless)

    def _better(self, state: State, tol: float, max_iterations: int) -> Outcome[State] | None:
        """The end of the first run from a rival that ends at a lower cost."""
        # A loose tolerance leaves the costs of one optimum that far apart.
        least_gain = max(_LEAST_GAIN, tol**2)
        with contextlib.suppress(*FAILURES):  # A rival that cannot be formed is no rival.
            for mode, factor in self._rivals(state):
                with contextlib.suppress(*FAILURES):
                    trial = self._trial(state, mode, factor, tol, max_iterations)
                    is_sound = trial.status not in (Status.SINGULAR, Status.OWN_RULE)
                    if is_sound and self.excess(trial.state, state) < -least_gain:
                        return trial
        return None

    def improved(
        self,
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
            better = self._better(outcome.state, tol, max_iterations)
            if better is None:
                break
            outcome = better._replace(iterations=outcome.iterations + 1)
            observe(outcome.state)
        return outcome


class SweepSearch(Search[Evaluation]):
    def __init__(self, bound: Bound, tol: float) -> None:
        self._bound = bound
        self._tol = tol

    def evaluation(self, state: Evaluation) -> Evaluation:
        return state

    def restart(self, state: Evaluation, mode: int, factor: Factor) -> tuple[Sweeps, Evaluation]:
        factors = list(state.factors)
        factors[mode] = factor
        sweeps = Sweeps(self._bound, factors, self._tol)
        return sweeps, sweeps.evaluate(factors)

    def excess(self, new: Evaluation, old: Evaluation) -> float:
        return (new.cost - old.cost) / self._bound.cells


class RoundSearch(Search[Round]):
    def __init__(self, rounds: Rounds) -> None:
        self._rounds = rounds

    def evaluation(self, state: Round) -> Evaluation:
        return state.evaluation

    def _rivals(self, state: Round) -> Iterator[tuple[int, Factor]]:
        """Gaps are filled in to suit the current optimum, which can hide all the others.

        So the optima of the first round, whose gaps are filled in with the mean, are tried too, and
        then starts that are no optima at all.
        """
        yield from super()._rivals(state)
        updates = state.evaluation.updates
        modes = [mode for mode, update in enumerate(updates) if update.structure.has_local_optima]
        if not modes or not self._rounds.data.has_gaps:
            return
        first_updates = self._rounds.start().evaluation.updates
        for mode in modes:
            first, last = first_updates[mode], updates[mode]
            for factor in first.structure.rivals(first.statistic, first.start):
                yield mode, factor.scaled(last.start.variances.mean() / factor.variances.mean())
            for factor in last.structure.scattered_starts(last.statistic, last.start):
                yield mode, factor

    def restart(self, state: Round, mode: int, factor: Factor) -> tuple[Rounds, Round]:
        rounds = self._rounds.renewed()
        return rounds, rounds.with_factor(state, mode, factor)

    def excess(self, new: Round, old: Round) -> float:
        """Each round's prior is centred on itself and favours it, so both priors judge."""
        rises = [new.cost_under(bound) - old.cost_under(bound) for bound in (new.bound, old.bound)]
        return sum(rises) / 2 / new.bound.cells
