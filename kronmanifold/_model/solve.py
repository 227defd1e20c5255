"""Take a dataset to the optimum of a family's bound."""

import math
from collections.abc import Sequence
from dataclasses import replace

from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array
from kronmanifold._variational.bound import Bound, Evaluation
from kronmanifold._warnings import ConvergenceWarning, HeldCentreWarning, warn

from .dataset import Dataset
from .e_step import likelihood_type
from .em import Round, Rounds
from .exact_missing import OwnRounds
from .expectation import Expectation, Observed
from .family import Refill, Refilling
from .flip_flop import Sweeps
from .iteration import FixedPoint, Outcome, Status, iterate
from .model import Model
from .noise_fit import add_noise, check_noise
from .search import RoundSearch, SweepSearch
from .solution import FLIP_FLOP_TOLERANCE, Settings, Solution, Step
from .tails import check_not_collapsed

# EM often finds its way after a long plateau, so its pace is judged late and over many rounds.
_FREE_ROUNDS = 60
_JUDGED_ROUNDS = 25
# Below this, it makes no visible difference where the centre is held.
_SETTLED_RESIDUAL = 1e-6
_MOST_CENTRING_SWEEPS = 300


def solve(
    data: Dataset, model: Model, settings: Settings, near: Solution | None = None
) -> Solution:
    """Fit a model to a dataset.

    Args:
        data: The observations.
        model: What is assumed of them.
        settings: How to solve it.
        near: The solution of similar data, from which to start. The fit then stays by that
            optimum, and does not search for a better one.
    """
    model.family.check(data)
    if model.noise:
        separable = without_noise(data, model, settings, near)
        return add_noise(separable, model, settings, near)
    if needs_em(data, model):
        return _by_em(data, model, settings, near)
    start = plain_start(data, model, settings, near)
    if settings.optimizer:
        return settings.optimizer(start, settings)
    return flip_flop(start, settings, searches=near is None)


def without_noise(
    data: Dataset, model: Model, settings: Settings, near: Solution | None = None
) -> Solution:
    """The separable fit behind a model with noise. It centres the penalty, and is the start."""
    check_noise(data.metadata, model)
    separable = replace(model, noise=None)
    if near:
        return solve(data, separable, settings, near.separable)
    plain = Settings(may_loosen=True, tick=settings.tick)
    if settings.tol < plain.tol:  # It is the answer if no noise is detected.
        plain = plain._replace(tol=settings.tol, may_loosen=settings.may_loosen)
    return solve(data, separable, plain)


def needs_em(data: Dataset, model: Model) -> bool:
    return likelihood_type(data).needs_em or data.mean.needs_covariance or model.tails.has_weights


def plain_start(
    data: Dataset, model: Model, settings: Settings, near: Solution | None = None
) -> Solution:
    """The bound on complete data's own scatter, at the pilot estimate or at a solution `near`."""
    assert data.scatter is not None and data.pilot is not None
    bound = model.family.bound(model.prior, data.scatter, data.pilot)
    factors = bound.point_of(near.estimate) if near else bound.start
    # A refit has the same kind of prior as its original, although it has fewer fibres.
    metadata = near.data.metadata if near else data.metadata
    if model.family.is_centred_on_fit(metadata, model.prior):
        tol = settings.tol if near else min(settings.tol, FLIP_FLOP_TOLERANCE)
        sweeps = _CentringSweeps(model, bound, factors, tol)
        outcome = iterate(
            sweeps, sweeps.evaluate(factors), tol, _MOST_CENTRING_SWEEPS, lambda _: None
        )
        # Where the likelihood has no maximum, only the pilot's centre keeps the fit definite.
        if outcome.state.residual <= max(tol, _SETTLED_RESIDUAL):
            bound = sweeps.centred_on(outcome.state.factors)
            factors = outcome.state.factors if near else factors
    return Solution(model=model, expectation=Observed(data), bound=bound, factors=factors)


class _CentringSweeps(Sweeps):
    """Flip-flop that centres the prior on each iterate, until the fit is its own prior's centre."""

    def __init__(self, model: Model, bound: Bound, start: Factors, tol: float) -> None:
        super().__init__(bound, start, tol)
        self._model = model

    def centred_on(self, factors: Factors) -> Bound:
        pilot = replace(self.bound.pilot, fitted=self.bound.mean_factors(factors))
        return self._model.family.bound(self._model.prior, self.bound.scatter, pilot)

    def evaluate(self, factors: Factors) -> Evaluation:
        self.bound = self.centred_on(factors).profiled()
        return super().evaluate(factors)

    def accepts(self, new: Evaluation, old: Evaluation) -> bool:
        return self.rise(new, old) <= 1

    def rise(self, new: Evaluation, old: Evaluation) -> float:
        """Both points are compared under the later one's prior."""
        cost = self.bound.cost(old.factors, old.statistics[0])
        return super().rise(new, Evaluation(old.factors, old.statistics, old.updates, cost))


def flip_flop(start: Solution, settings: Settings, searches: bool = False) -> Solution:
    """Maximise a bound by sweeps and, if it `searches`, move on to any better optimum."""
    bound = start.bound.profiled()
    history: list[Step] = []
    tol = settings.tol

    def record(state: Evaluation) -> None:
        history.append(Step(len(history), bound.elbo(state.cost), state.residual))
        settings.tick(f"residual {state.residual:.1e}")

    sweeps = Sweeps(bound, start.factors, tol)
    outcome = iterate(sweeps, sweeps.evaluate(start.factors), tol, settings.max_iterations, record)
    if searches:
        outcome = SweepSearch(bound, tol).improved(outcome, tol, settings.max_iterations, record)
    factors = outcome.state.factors
    return replace(
        start, bound=bound, factors=factors, tol=tol, history=history, status=outcome.status
    )


def _by_em(data: Dataset, model: Model, settings: Settings, near: Solution | None) -> Solution:
    """Run EM under the family that fills the gaps, then fit the model's own to its last scatter."""
    family, prior = model.family.imputing(data, model.prior)
    imputing = replace(model, family=family, prior=prior)
    rounds = Rounds(data, imputing)
    if settings.may_loosen:
        settings = settings._replace(tol=max(settings.tol, rounds.likelihood.least_tolerance))
    history: list[Step] = []
    outcome = _run_rounds(rounds, near, settings, history)
    last = outcome.state
    if model.tails.has_weights:
        check_not_collapsed(last.e_step.distances)
    solution = Solution(
        model=model,
        expectation=last.e_step,
        bound=last.bound,
        factors=last.evaluation.factors,
        tol=settings.tol,
        history=history,
        status=outcome.status,
    )
    if family is model.family and not settings.optimizer:
        return solution

    maximise = settings.optimizer or flip_flop
    final = maximise(under_own_bound(solution), settings)
    history[-1] = history[-1]._replace(residual=max(last.residual, final.residual))
    ending = final if outcome.status is Status.CONVERGED else solution
    return replace(final, history=history, status=ending.status, detail=ending.detail)


def under_own_bound(solution: Solution) -> Solution:
    """The same estimate and scatter, under a new bound of the model's own family and prior."""
    model = solution.model
    bound = model.family.bound(model.prior, solution.bound.scatter, solution.bound.pilot)
    return replace(solution, bound=bound, factors=bound.point_of(solution.estimate))


def _run_rounds(
    rounds: Rounds, near: Solution | None, settings: Settings, history: list[Step]
) -> Outcome[Round]:
    """Run EM, and add each round to `history`.

    The default prior's centre follows the rounds. Along directions on which the observed cells say
    little, the two then draw each other on without end, so a fit that crawls holds the centre.
    """
    tol = settings.tol
    has_moving_centre = rounds.model.family.has_moving_centre(rounds.data, rounds.model.prior)

    def record(state: Round) -> None:
        history.append(Step(len(history), None, state.residual))
        settings.tick(f"EM residual {state.residual:.1e}")

    def record_until_crawling(state: Round) -> Status | None:
        record(state)
        return Status.STALLED if has_moving_centre and _is_crawling(history) else None

    start = rounds.start_from(near) if near else rounds.start()
    outcome = iterate(rounds, start, tol, settings.max_iterations, record_until_crawling)
    if outcome.status is Status.STALLED and has_moving_centre:
        _warn_of_held_centre(history)
        rounds = rounds.with_held_centre(outcome.state)
        history.pop()  # The same point is judged again, under the held centre.
        remaining = settings.max_iterations - outcome.iterations
        start = rounds.round_at(outcome.state.start)
        outcome = iterate(rounds, start, tol, remaining, record)
        outcome = outcome._replace(iterations=len(history) - 1)
    if near:
        return outcome
    return RoundSearch(rounds).improved(outcome, tol, settings.max_iterations, record)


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
