"""Take a dataset to the optimum of a family's bound."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from kronmanifold._matrices.factors.base import Factors
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.rank import warn_of_hidden_relations
from kronmanifold._model.families.bound import Bound, Evaluation
from kronmanifold._model.likelihoods.expectation import Expectation
from kronmanifold._model.model import Model
from kronmanifold._warnings import HeldCentreWarning, warn

from .em import Round, Rounds, plan_for
from .loop import Status, iterate
from .search import RoundSearch, SweepSearch
from .sweeps import Sweeps

# EM often finds its way after a long plateau, so its pace is judged late and over many rounds.
_FREE_ROUNDS = 60
_JUDGED_ROUNDS = 25
# Below this, it makes no visible difference where the centre is held.
_SETTLED_RESIDUAL = 1e-6


class Step(NamedTuple):
    """One iterate of a fit: its number, its ELBO if there is one, and its residual."""

    iteration: int
    elbo: float | None
    residual: float


class Solution(NamedTuple):
    """Where an iteration ended.

    Attributes:
        bound: The bound; after EM, that on the last round's scatter.
        factors: The point.
        history: The start and each iterate.
        status: Why it stopped.
        detail: An outside optimizer's own words for that.
        last_round: EM's, if there was any.
    """

    bound: Bound
    factors: Factors
    history: Sequence[Step]
    status: Status
    detail: str = ""
    last_round: Round | None = None

    @property
    def residual(self) -> float:
        return self.history[-1].residual

    @property
    def estimate(self) -> Factors:
        """The factors of the posterior mean."""
        return self.bound.mean_factors(self.factors)

    @property
    def expectation(self) -> Expectation | None:
        return self.last_round.expectation if self.last_round else None


class Rules(NamedTuple):
    """When to stop, and whom to tell of each iterate. A rough fit may end in float32."""

    tol: float
    max_iterations: int = 1000
    tick: Callable[[str], None] = lambda status: None
    is_rough: bool = False


# Maximises one bound, from a start if there is one.
Maximiser = Callable[[Bound, Factors | None, Rules], Solution]


def flip_flop(bound: Bound, start: Factors | None, rules: Rules) -> Solution:
    history: list[Step] = []
    bound = bound.profiled()
    first = start or bound.start

    def observe(state: Evaluation) -> None:
        history.append(Step(len(history), bound.elbo(state.cost), state.residual))
        rules.tick(f"residual {state.residual:.1e}")

    sweeps = Sweeps(bound, first, rules.tol, is_rough=rules.is_rough)
    outcome = iterate(sweeps, sweeps.near(first), rules.tol, rules.max_iterations, observe)
    if start is None:  # A refit stays by the optimum that it starts from.
        search = SweepSearch(bound, rules.tol)
        outcome = search.improved(outcome, rules.tol, rules.max_iterations, observe)
    return Solution(bound, outcome.state.factors, history, outcome.status)


def attainable(data: Dataset, tol: float) -> float:
    """Simulated draws move a fit by far more than this, so it is pointless to go further."""
    plan = plan_for(data)
    return max(tol, 1e-4) if plan and plan.is_simulated else tol


def needs_em(data: Dataset, model: Model) -> bool:
    return data.has_gaps or data.mean.needs_covariance or model.tails.has_weights


def first_bound(data: Dataset, model: Model) -> Bound:
    """The bound on complete data's own scatter."""
    assert data.scatter is not None and data.pilot is not None
    return model.family.bound(model.prior, data.scatter, data.pilot)


def _is_crawling(history: Sequence[Step]) -> bool:
    """Whether the latest rounds have failed to halve the least residual."""
    if len(history) <= _FREE_ROUNDS:
        return False
    residuals = [step.residual for step in history]
    return min(residuals[-_JUDGED_ROUNDS:]) > min(residuals[:-_JUDGED_ROUNDS]) / 2


def _warn_of_held_centre(history: Sequence[Step]) -> None:
    if min(step.residual for step in history) > _SETTLED_RESIDUAL:
        warn(
            "The observed cells say too little to settle part of the covariance, so EM held the "
            f"prior's centre where it was after {history[-1].iteration} rounds. What concerns "
            "levels that are seldom observed, or seldom together, depends on that. Drop those "
            "levels, or give their mode a structure=.",
            HeldCentreWarning,
        )


def _run_rounds(
    rounds: Rounds, near: Round | None, rules: Rules, has_moving_centre: bool
) -> tuple[Round, Status, list[Step]]:
    """Run EM, and give its last round, why it stopped and its history.

    The default prior's centre follows the rounds. Along directions on which the observed cells say
    little, the two then draw each other on without end, so a fit that crawls holds the centre.
    """
    history: list[Step] = []

    def record(state: Round) -> None:
        history.append(Step(len(history), None, state.residual))
        rules.tick(f"EM residual {state.residual:.1e}")

    def record_until_crawling(state: Round) -> Status | None:
        record(state)
        return Status.STALLED if has_moving_centre and _is_crawling(history) else None

    start = rounds.start(near)
    outcome = iterate(rounds, start, rules.tol, rules.max_iterations, record_until_crawling)
    if outcome.status is Status.STALLED and has_moving_centre:
        _warn_of_held_centre(history)
        rounds = rounds.with_held_centre(outcome.state)
        history.pop()  # The same point is judged again, under the held centre.
        remaining = rules.max_iterations - outcome.iterations
        outcome = iterate(rounds, rounds.again(outcome.state), rules.tol, remaining, record)
        outcome = outcome._replace(iterations=len(history) - 1)
    if near is None:  # A refit stays by the optimum that it starts from.
        outcome = RoundSearch(rounds).improved(outcome, rules.tol, rules.max_iterations, record)
    return outcome.state, outcome.status, history


def solve(
    data: Dataset,
    model: Model,
    rules: Rules,
    maximise: Maximiser = flip_flop,
    near: Solution | None = None,
) -> Solution:
    """`near` is the solution of similar data, from which to start."""
    family, prior = model.family.imputing(data, model.prior)
    if not needs_em(data, model):
        bound = first_bound(data, model)
        return maximise(bound, bound.point_of(near.estimate) if near else None, rules)
    rounds = Rounds(data, partial(family.bound, prior), model.tails)
    earlier = near.last_round if near else None
    has_moving_centre = family.has_moving_centre(data, prior)
    last, status, history = _run_rounds(rounds, earlier, rules, has_moving_centre)
    solution = Solution(last.bound, last.evaluation.factors, history, status, "", last)
    if status is Status.CONVERGED:
        warn_of_hidden_relations(data.metadata, solution.factors, data.unjudged)
    if family is model.family and maximise is flip_flop:
        return solution
    bound = model.family.bound(model.prior, last.expectation, last.bound.pilot)
    final = maximise(bound, bound.point_of(solution.estimate), rules)
    history[-1] = history[-1]._replace(residual=max(last.residual, final.residual))
    ending = final if status is Status.CONVERGED else solution
    return Solution(bound, final.factors, history, ending.status, ending.detail, last)
