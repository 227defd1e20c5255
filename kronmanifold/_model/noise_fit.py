"""From the separable solution of a dataset to the one with noise.

A signal and its noise, fitted by L-BFGS with their information as its first Hessian.

With gaps, heavy tails or a pooled mean, each point takes an E-step of its own. By Fisher's identity
the gradient on its scatter is that of the true likelihood, so there is no inner loop: the mean and
the tails are updated as the factors take each step.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.memo import cached_property
from kronmanifold._optimizers.two_loop import SecantPair, inverse_hessian_product
from kronmanifold._types import Array
from kronmanifold._variational.joint import JointBound

from .e_step import Conditions, EStep, likelihood_of
from .em import EMState, Refit, fill_accuracy, refitted
from .expectation import Expectation
from .iteration import FAILURES, Iteration, Status, iterate
from .metadata import Metadata
from .model import Model
from .noise import PROPORTIONAL, SIMPLEST
from .noise_bound import ByTerms, NoisyBound, NoisyEvaluation, Seen
from .noise_charts import Chart, chart_of
from .noise_information import Information, damped_information, is_detected
from .solution import Maximiser, Settings, Solution, Step
from .tails import Tails

_MEMORY = 20
# No step changes the log of a variance by more than this.
_MOST_REACH = 1.5
# A step that fails is shortened by this factor, so many times at most.
_SHORTENING = 1 / 3
_MOST_TRIALS = 5
# A step must gain this share of what its slope promised.
_DECREASE = 1e-4
# The information is renewed after moving this far, or when the residual has fallen this much.
_RENEWAL_REACH = 0.5
_RENEWAL_FALL = 100
# A change of the cost below this, for each cell, may be rounding.
_ROUNDING = 1e-11
# Leverages make EM's cost only nearly monotone, so a step may raise the deviance by this much.
_MOST_SETBACK = 1.0


class Iterate:
    """A point, with the cost's gradient in the coordinates of its charts.

    Attributes:
        evaluation: The bound there.
        expectation: What was made of the observations there.
        charts: One for each factor.
        held: For each chart, the parameters that press on a bound.
        gradient: That of all the charts in a row, with zeros where they are held.
        rise: The change of the cost over the step that led here.
    """

    rise = 0.0

    def __init__(
        self,
        bound: NoisyBound,
        charts: Sequence[Chart],
        evaluation: NoisyEvaluation,
        expectation: Expectation,
    ) -> None:
        self.evaluation = evaluation
        self.expectation = expectation
        self.charts = charts
        self.held = []
        gradients = []
        for index, (chart, update) in enumerate(zip(self.charts, evaluation.updates, strict=True)):
            gradient = bound.gradient_weight(index) * chart.gradient(update.statistic)
            self.held.append(chart.held(gradient))
            gradients.append(gradient * ~self.held[-1])
        self.gradient = np.concatenate(gradients)

    @property
    def residual(self) -> float:
        return self.evaluation.residual

    def by_chart(self, vector: Array) -> list[Array]:
        return np.split(vector, np.cumsum([chart.length for chart in self.charts])[:-1])


class QuasiNewton(Iteration[Iterate]):
    """The iteration on a scatter that does not change."""

    patience = 60

    def __init__(self, bound: NoisyBound, expectation: Expectation) -> None:
        self.bound = bound
        self._expectation = expectation
        self._pairs: list[SecantPair[Array]] = []
        self._information: Information | None = None
        self._reach_since_renewal = 0.0
        self._residual_at_renewal = math.inf

    def start(self, factors: Factors) -> Iterate:
        return self._at(list(map(chart_of, self.bound.structures, factors)), last=None)

    def _at(self, charts: Sequence[Chart], last: Iterate | None) -> Iterate:
        """Evaluate a point, which follows `last` unless it is the first."""
        evaluation = self.bound.evaluate([chart.factor for chart in charts])
        return Iterate(self.bound, charts, evaluation, self._expectation)

    def _change(self, new: Iterate, old: Iterate, step: Array) -> float:
        """That of the cost. Where the costs cannot tell it, the slopes at both ends give it."""
        change = new.evaluation.cost - old.evaluation.cost
        if self._is_telling(change):
            return change
        return float((new.gradient + old.gradient) @ step / 2)

    def _is_telling(self, change: float) -> bool:
        """Whether a difference of two costs can judge a step."""
        return abs(change) > _ROUNDING * self.bound.cells

    def _current_information(self, state: Iterate) -> Information:
        """It costs more than a gradient, so it is kept while the point stays near."""
        evaluation = state.evaluation
        has_moved = self._reach_since_renewal > _RENEWAL_REACH
        has_improved = evaluation.residual * _RENEWAL_FALL < self._residual_at_renewal
        if self._information is None or has_moved or has_improved:
            self._information = damped_information(evaluation, state.charts, state.held)
            self._reach_since_renewal = 0.0
            self._residual_at_renewal = evaluation.residual
        return self._information

    def _direction(self, state: Iterate) -> Array:
        information = self._current_information(state)

        def divided(gradient: Array) -> Array:
            return np.concatenate(information.solve(state.by_chart(gradient)))

        return -inverse_hessian_product(state.gradient, self._pairs, divided, np.matmul)

    def _trial(self, state: Iterate, direction: Array) -> tuple[Iterate, Array]:
        """The point along a direction, and the step as far as the bounds let it go."""
        parts = state.by_chart(direction)
        moves = [chart.moved(part) for chart, part in zip(state.charts, parts, strict=True)]
        step = np.concatenate([taken for _, taken in moves])
        new = self._at([chart for chart, _ in moves], state)
        new.rise = self._change(new, state, step)
        return new, step

    def _step(self, state: Iterate, rate: float) -> Iterate:
        direction = self._direction(state)
        parts = state.by_chart(direction)
        reach = max(chart.reach(part) for chart, part in zip(state.charts, parts, strict=True))
        length = _MOST_REACH / max(reach, _MOST_REACH)
        for _ in range(_MOST_TRIALS):
            with contextlib.suppress(*FAILURES):
                new, step = self._trial(state, length * direction)
                if new.rise <= _DECREASE * (state.gradient @ step):
                    self._reach_since_renewal += length * reach
                    self._remember(new, state, step)
                    return new
            length *= _SHORTENING
        # The memory has misled the step, which is by now too short to do harm.
        self._forget()
        new, _ = self._trial(state, length * direction)
        return new

    def _remember(self, new: Iterate, old: Iterate, step: Array) -> None:
        if not all(map(np.array_equal, new.held, old.held)):
            self._forget()
            return
        change = new.gradient - old.gradient
        curvature = float(step @ change)
        if curvature > 0:
            self._pairs = [*self._pairs, SecantPair(step, change, curvature)][-_MEMORY:]

    def _forget(self) -> None:
        self._pairs = []
        self._information = None

    def stepper(self) -> Callable[[Iterate, float], Iterate]:
        return self._step

    def rise(self, new: Iterate, old: Iterate) -> float:
        return new.rise / (_ROUNDING * self.bound.cells)


class ExpectedIterate(Iterate):
    """A point with its own E-step, from which the mean and the tails are refitted."""

    expectation: EStep

    @cached_property
    def refit(self) -> Refit:
        return refitted(self.expectation)

    @cached_property
    def residual(self) -> float:
        return max(self.evaluation.residual, self.refit.changes.largest())


class QuasiNewtonRounds(QuasiNewton):
    """The iteration with an E-step at each point. It starts from another fit's mean and tails.

    Attributes:
        likelihood: That of the data.
    """

    def __init__(self, bound: NoisyBound, near: Expectation, tails: Tails) -> None:
        super().__init__(bound, near)
        data = near.data
        self.likelihood = likelihood_of(data, like=bound.mean_terms(bound.start).total())
        self._tails = tails
        self._first = EMState(
            coefficients=data.metadata.subspace.select(near.coefficients),
            gram=data.mean.gram(near.weights),
            tails=near.tails.parameters,
        )
        self._least_residual = 1.0

    def _is_telling(self, change: float) -> bool:
        """Only a clear rise is. The change is NaN where the gaps are simulated."""
        return change * self.bound.count > _MOST_SETBACK

    def _at(self, charts: Sequence[Chart], last: Iterate | None) -> Iterate:
        factors = [chart.factor for chart in charts]
        state = self._first
        if isinstance(last, ExpectedIterate):
            state = last.refit.state
            last.expectation.likelihood.release()
            self._least_residual = min(self._least_residual, last.residual)
        bound = self.bound
        basis = CommonBasis(*bound.by_term(factors))
        scale = bound.filling_scale()
        given = Conditions(
            covariance=basis.covariance.scaled(scale),
            coefficients=state.coefficients,
            gram=state.gram,
            tails=self._tails.with_parameters(state.tails),
            is_restricted=bound.is_restricted,
        )
        likelihood = self.likelihood.under(given.covariance, fill_accuracy(self._least_residual))
        e_step = EStep(self._expectation.data, likelihood, given, ByTerms(basis, scale))
        # The deviance is under `scale` times the point, and the bound measures it under the point.
        evaluation = bound.evaluation(factors, basis, Seen(e_step.sums, scale * e_step.deviance))
        return ExpectedIterate(bound, charts, evaluation, e_step)


# The common basis takes a singular value decomposition of each mode's dense matrix.
_MOST_LEVELS = 4096
# A fit that serves only to detect noise need not be precise.
_TEST_SETTINGS = Settings(tol=1e-4, max_iterations=100)
# Each stage on the way to the maximum likelihood has this share of the last one's penalty.
_EASING = 0.03
# A stage ends at a residual of this share of its penalty's weight beside the data's.
_STAGE_ACCURACY = 0.3


def check_noise(metadata: Metadata, model: Model) -> None:
    """Refuse what cannot have the model's noise."""
    assert model.noise is not None
    name = f"noise={model.noise.name!r}"
    if not model.family.takes_noise:
        raise ValueError(
            f"The {model.family.name} family assumes that the covariance is separable, so it does "
            f"not take {name}. Use family='joint'."
        )
    subspace = metadata.subspace
    for mode, rank in enumerate(subspace.ranks):
        described = metadata.labels.describe(mode)
        if rank > _MOST_LEVELS:
            raise ValueError(
                f"{name} needs the dense matrix of each mode, which may have {_MOST_LEVELS:,} "
                f"levels at most, and {described} has {rank:,}."
            )
        if subspace.has_relation(mode) and not model.noise.is_correlated:
            raise ValueError(
                f"The levels of {described} obey a linear relation, as after an average reference, "
                f"so they cannot have independent noise as {name} says. Use noise='separable', or "
                f"drop {metadata.labels.describe_levels(mode, subspace.dropped(mode))}."
            )


def noisy_start(separable: Solution, model: Model) -> Solution:
    """The bound with the model's noise, on the same scatter, at its own start."""
    assert isinstance(separable.bound, JointBound) and model.noise is not None
    bound = NoisyBound(separable.bound, separable.estimate, model.noise)
    return Solution(
        model=model,
        expectation=separable.expectation,
        bound=bound,
        factors=bound.start,
        separable=separable,
    )


def on_fixed_bound(start: Solution, settings: Settings) -> Solution:
    """Maximise a solution's own bound, with the mean and the tails as they are."""
    return _by_stages(_without_e_steps, start, settings)


def _without_e_steps(start: Solution, settings: Settings) -> Solution:
    assert isinstance(start.bound, NoisyBound)
    return _run(QuasiNewton(start.bound, start.expectation), start, settings)


def _by_stages(maximise: Maximiser, start: Solution, settings: Settings) -> Solution:
    """Reach the optimum of a bound that has no penalty through ever weaker penalties.

    That optimum often has a singular factor. One that comes near to that too soon can then hardly
    turn, so the penalty serves as the barrier of an interior-point method.
    """
    bound = start.bound
    assert isinstance(bound, NoisyBound)
    if bound.strength:
        return maximise(start, settings)
    solution = start
    earlier: list[Step] = []

    def advanced(stage: NoisyBound, tol: float) -> Solution:
        remaining = settings.max_iterations - len(earlier)
        own = settings._replace(tol=tol, max_iterations=remaining)
        return maximise(replace(solution, bound=stage), own)

    stage = bound.penalised(1.0)
    while stage.penalty_share > settings.tol * _EASING:
        solution = advanced(stage, max(_STAGE_ACCURACY * stage.penalty_share, settings.tol))
        earlier += solution.history[:-1]  # The next stage judges its last point again.
        stage = stage.penalised(stage.strength * _EASING)
    solution = advanced(bound, settings.tol)
    steps = enumerate([*earlier, *solution.history])
    return replace(solution, history=[step._replace(iteration=count) for count, step in steps])


def _with_e_steps(start: Solution, settings: Settings) -> Solution:
    """Fit the mean and the tails too. The bound that it ends with is on the last scatter."""
    assert isinstance(start.bound, NoisyBound)
    rounds = QuasiNewtonRounds(start.bound, start.expectation, start.model.tails)
    if settings.may_loosen:
        settings = settings._replace(tol=max(settings.tol, rounds.likelihood.least_tolerance))
    solution = _run(rounds, start, settings)
    bound = copy.copy(start.bound)
    bound.scatter = solution.e_step.scatter
    return replace(solution, bound=bound)


def _run(iteration: QuasiNewton, start: Solution, settings: Settings) -> Solution:
    bound = start.bound
    tol = settings.tol
    history: list[Step] = []

    def record(state: Iterate) -> None:
        evaluation = state.evaluation
        is_plain = state.expectation.is_plain
        elbo = bound.elbo(evaluation.cost - evaluation.penalty) if is_plain else None
        history.append(Step(len(history), elbo, state.residual))
        settings.tick(f"residual {state.residual:.1e}")

    first = iteration.start(start.factors)
    last, status, _ = iterate(iteration, first, tol, settings.max_iterations, record)
    return replace(
        start,
        expectation=last.expectation,
        factors=last.evaluation.factors,
        tol=tol,
        history=history,
        status=status,
    )


def _maximised(start: Solution, settings: Settings) -> Solution:
    """An outside optimizer maximises the bound on the data's scatter, or on the last E-step's."""
    if start.expectation.is_plain:
        return (settings.optimizer or on_fixed_bound)(start, settings)
    solution = _by_stages(_with_e_steps, start, settings)
    if settings.optimizer is None or solution.status is not Status.CONVERGED:
        return solution
    final = settings.optimizer(solution, settings._replace(tol=solution.tol))
    last = solution.history[-1]._replace(residual=max(solution.residual, final.residual))
    return replace(final, history=[*solution.history[:-1], last])


def add_noise(
    separable: Solution, model: Model, settings: Settings, near: Solution | None
) -> Solution:
    """The solution with noise or, if the data cannot tell the noise from none, the separable one.

    A refit `near` another solution keeps the noise that that one has.
    """
    start = noisy_start(separable, model)
    bound = start.bound
    assert isinstance(bound, NoisyBound)
    if near:
        start = replace(start, factors=bound.point_of(near.estimate))
    solution = _maximised(start, settings)
    may_drop = bound.has_prior and settings.may_drop_noise and near is None
    if not may_drop or solution.residual > solution.tol:
        return solution
    if has_detected_noise(solution) or _has_proportional_noise(separable, model):
        return replace(solution, is_noise_detected=True)
    return replace(separable, undetected_noise=model.noise)


def _has_proportional_noise(separable: Solution, model: Model) -> bool:
    """A test on the scale of the noise alone is far more powerful than one on all its factors."""
    if model.noise is SIMPLEST:  # Its own test is on one parameter.
        return False
    start = noisy_start(separable, replace(model, noise=PROPORTIONAL))
    solution = _maximised(start, _TEST_SETTINGS)
    return solution.residual <= solution.tol and has_detected_noise(solution)


def has_detected_noise(solution: Solution) -> bool:
    """Whether the noise of a converged fit gains more than it would by chance."""
    assert isinstance(solution.bound, NoisyBound)
    return is_detected(solution.bound, solution.factors)
