"""From a dataset to the optimum of a family's bound.

Complete normal data have one scatter matrix, and take flip-flop or the caller's optimizer. Missing
values, heavy tails and a pooled mean take EM. Noise starts from the fit without it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from kronmanifold._linalg.factors import Factors
from kronmanifold._optimizers.flip_flop import FLIP_FLOP_TOLERANCE, Sweeps
from kronmanifold._optimizers.iteration import Outcome, Status, iterate
from kronmanifold._variational.bound import Bound, Evaluation
from kronmanifold._variational.pilot import Pilot
from kronmanifold._variational.scatter import Scatter
from kronmanifold._warnings import HeldCentreWarning, warn

from .dataset import Dataset
from .em import EM, EMIterate
from .expectation import Expectation
from .model import NO_PRIOR, Model, UnsuitedTypeError
from .noise_fit import add_noise, check_noise, noisy_start
from .pitfalls import warn_if_undersampled
from .report import Report
from .search import improved
from .solution import Settings, Solution, Step
from .tails import check_not_collapsed

# EM often finds its way after a long plateau, so its pace is judged late and over many steps.
_FREE_ITERATIONS = 60
_JUDGED_ITERATIONS = 25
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
    if model.family == "exact" and not data.source.is_local:
        raise UnsuitedTypeError(
            "The exact family's posterior can be as large as the data, so it does not take a "
            "Dask array. Call .compute() first, or use family='joint' or 'mean-field'."
        )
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
    return data.has_missing or data.mean.needs_covariance or model.tails.has_weights


def plain_start(
    data: Dataset, model: Model, settings: Settings, near: Solution | None = None
) -> Solution:
    """The bound on complete data's own scatter, at the pilot estimate or at a solution `near`."""
    assert data.scatter is not None and data.pilot is not None
    bound = model.bound(data.metadata, data.scatter, data.pilot)
    factors = bound.point_of(near.estimate) if near else bound.start
    # A refit has the same kind of prior as its original, although it has fewer fibres.
    metadata = near.data.metadata if near else data.metadata
    if model.is_centred_on_fit(metadata):
        tol = settings.tol if near else min(settings.tol, FLIP_FLOP_TOLERANCE)
        sweeps = _CentringSweeps(partial(model.bound, data.metadata), bound, factors, tol)
        outcome = iterate(
            sweeps, sweeps.evaluate(factors), tol, _MOST_CENTRING_SWEEPS, lambda _: None
        )
        # Where the likelihood has no maximum, only the pilot's centre keeps the fit definite.
        if outcome.state.residual <= max(tol, _SETTLED_RESIDUAL):
            bound = sweeps.centred_on(outcome.state.factors)
            factors = outcome.state.factors if near else factors
    return Solution(model=model, expectation=Expectation(data), bound=bound, factors=factors)


class _CentringSweeps(Sweeps):
    """Flip-flop that centres the prior on each iterate, until the fit is its own prior's centre."""

    def __init__(
        self, bound_of: Callable[[Scatter, Pilot], Bound], bound: Bound, start: Factors, tol: float
    ) -> None:
        super().__init__(bound, start, tol)
        self._bound_of = bound_of

    def centred_on(self, factors: Factors) -> Bound:
        pilot = replace(self.bound.pilot, fitted=self.bound.mean_factors(factors))
        return self._bound_of(self.bound.scatter, pilot)

    def evaluate(self, factors: Factors) -> Evaluation:
        self.bound = self.centred_on(factors).profiled()
        return super().evaluate(factors)

    def excess(self, new: Evaluation, old: Evaluation) -> float:
        """Both points are compared under the later one's prior."""
        return (new.cost - self.bound.cost(old.factors, old.statistics[0])) / self.bound.cells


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
        outcome = improved(sweeps, outcome, tol, settings.max_iterations, record)
    factors = outcome.state.factors
    return replace(
        start, bound=bound, factors=factors, tol=tol, history=history, status=outcome.status
    )


def _by_em(data: Dataset, model: Model, settings: Settings, near: Solution | None) -> Solution:
    """Run EM, and then fit the model's own family to its last scatter, if that is another.

    The joint family's named priors are too weak to stop EM from fitting its own imputations, so
    missing values are filled in under mean-field.
    """
    imputing = model
    if data.has_missing and model.prior_name and model.family not in ("mean-field", NO_PRIOR):
        imputing = replace(model, family="mean-field", prior=None)
    em = EM(data, imputing)
    if settings.may_loosen:
        settings = settings._replace(tol=max(settings.tol, em.conditioning.least_tolerance))
    history: list[Step] = []
    outcome = _run_em(em, near, settings, history)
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
    if imputing is model and not settings.optimizer:
        return solution

    maximise = settings.optimizer or flip_flop
    final = maximise(under_own_bound(solution), settings)
    history[-1] = history[-1]._replace(residual=max(last.residual, final.residual))
    ending = final if outcome.status is Status.CONVERGED else solution
    return replace(final, history=history, status=ending.status, detail=ending.detail)


def under_own_bound(solution: Solution) -> Solution:
    """The same estimate and scatter, under a new bound of the model's own family and prior."""
    last = solution.bound
    bound = solution.model.bound(solution.data.metadata, last.scatter, last.pilot)
    return replace(solution, bound=bound, factors=bound.point_of(solution.estimate))


def _run_em(
    em: EM, near: Solution | None, settings: Settings, history: list[Step]
) -> Outcome[EMIterate]:
    """Run EM, and add each iteration to `history`.

    The default prior's centre follows EM. Along directions on which the observed cells say
    little, the two then draw each other on without end, so a fit that crawls holds the centre.
    """
    tol = settings.tol
    has_moving_centre = em.model.has_weak_mean_field_prior and em.data.has_missing

    def record(state: EMIterate) -> None:
        history.append(Step(len(history), None, state.residual))
        settings.tick(f"EM residual {state.residual:.1e}")

    def record_until_crawling(state: EMIterate) -> Status | None:
        record(state)
        return Status.STALLED if has_moving_centre and _is_crawling(history) else None

    start = em.start_from(near) if near else em.start()
    outcome = iterate(em, start, tol, settings.max_iterations, record_until_crawling)
    if outcome.status is Status.STALLED and has_moving_centre:
        _warn_of_held_centre(history)
        em = em.with_held_centre(outcome.state)
        history.pop()  # The same point is judged again, under the held centre.
        remaining = settings.max_iterations - outcome.iterations
        start = em.iterate_at(outcome.state.start)
        outcome = iterate(em, start, tol, remaining, record)
        outcome = outcome._replace(iterations=len(history) - 1)
    if near:
        return outcome
    return improved(em, outcome, tol, settings.max_iterations, record)


def _is_crawling(history: Sequence[Step]) -> bool:
    """Whether the latest iterations have failed to halve the least residual."""
    if len(history) <= _FREE_ITERATIONS:
        return False
    residuals = [step.residual for step in history]
    return min(residuals[-_JUDGED_ITERATIONS:]) > min(residuals[:-_JUDGED_ITERATIONS]) / 2


def _warn_of_held_centre(history: Sequence[Step]) -> None:
    if min(step.residual for step in history) > _SETTLED_RESIDUAL:
        warn(
            "The observed cells say too little to settle part of the covariance, so EM held the "
            f"prior's centre where it was after {history[-1].iteration} iterations. What concerns "
            "levels that are seldom observed, or seldom together, depends on that. Drop those "
            "levels, or give their mode a structure=.",
            HeldCentreWarning,
        )


def problem_source(data: Dataset, model: Model) -> Solution:
    """The bound that a problem maximises: on the data's scatter, or on EM's last one."""
    warn_if_undersampled(data.metadata, model.advice)
    settings = Settings(may_loosen=True, may_drop_noise=False)
    if not needs_em(data, model) and model.noise:
        return noisy_start(without_noise(data, model, settings), model)
    if not needs_em(data, model):
        return plain_start(data, model, settings)
    solution = solve(data, model, settings)
    Report.of(solution).warn_unless_converged(
        "That is of the EM whose last iteration makes this problem."
    )
    return solution if model.noise else under_own_bound(solution)
