"""From the optimum of a family's bound, to the fixed point of EM under its own covariance."""

import math
from collections.abc import Sequence
from dataclasses import replace

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.families.exact_gaps import OwnRounds
from kronmanifold._model.families.refilling import Refill, Refilling
from kronmanifold._model.likelihoods.expectation import Expectation
from kronmanifold._types import Array
from kronmanifold._warnings import ConvergenceWarning, warn

from .loop import FixedPoint, Status, iterate
from .solution import Settings, Solution, Step

# Extrapolation remembers as many past rounds as fit this many numbers, within these limits.
_HISTORY_CELLS = 2**22
_LEAST_DEPTH = 5
_MOST_DEPTH = 30
# A change of the objective below this, for each cell, may be rounding.
_ROUNDING = 1e-11


class _Rounds(FixedPoint[Refill]):
    patience = 60

    def __init__(self, refilling: Refilling) -> None:
        self._refilling = refilling
        self._least_residual = math.inf
        affordable = _HISTORY_CELLS // sum(part.size for part in refilling.first)
        self.depth = min(max(affordable, _LEAST_DEPTH), _MOST_DEPTH)

    def image(self, state: Refill) -> tuple[list[Array], list[Array]]:
        return state.image, state.changes

    def at(self, coordinates: Sequence[Array]) -> Refill:
        return self._refilling.at(coordinates)

    def step(self, state: Refill) -> Refill:
        return self.at(state.image)

    def rise(self, new: Refill, old: Refill) -> float:
        return self._refilling.rise(new, old) / _ROUNDING

    def accepts(self, new: Refill, old: Refill) -> bool:
        """The prior moves from round to round, so the least residual so far counts too."""
        self._least_residual = min(self._least_residual, old.residual)
        return new.residual < self._least_residual or self.rise(new, old) <= 1


def refilled(solution: Solution, settings: Settings) -> Solution:
    """The solution, with its gaps and its mean under the family's own covariance.

    The bound and its factors stay as they are, so `solve` leaves this out, and a refit that wants
    only the factors does not pay for it. The rounds count on from the solution's own.
    """
    refilling = solution.model.family.refilling(solution)
    if refilling is None:
        return solution
    history = list(solution.history[:-1])

    def record(state: Refill) -> None:
        history.append(Step(len(history), None, state.residual))
        settings.tick(f"EM residual {state.residual:.1e}")

    rounds = _Rounds(refilling)
    remaining = settings.max_iterations - len(history)
    last, status, _ = iterate(rounds, rounds.at(refilling.first), solution.tol, remaining, record)
    history[-1] = history[-1]._replace(residual=max(last.residual, solution.residual))
    solution = replace(solution, expectation=last.expectation, history=history)
    return solution if status is Status.CONVERGED else replace(solution, status=status, detail="")


def under_exact_covariance(solution: Solution, centre: Operator) -> Expectation:
    """The mean and the missing values of any family's fit, by the exact family's EM.

    Its covariance is shrunk towards `centre`, by the weight that empirical Bayes chooses.
    """
    refilling = OwnRounds(solution.e_step, centre, own_prior=None)
    rounds = _Rounds(refilling)
    limit = Settings().max_iterations
    start = rounds.at(refilling.first)
    last, status, _ = iterate(rounds, start, solution.tol, limit, lambda state: None)
    if status is not Status.CONVERGED:
        warn(
            "The covariance under which the effects are estimated has not converged: its residual "
            f"is {last.residual:.2g}. The estimates and their errors are those of its last value.",
            ConvergenceWarning,
        )
    return last.expectation
