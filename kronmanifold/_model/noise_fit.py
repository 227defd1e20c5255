"""The fit of a signal and its noise, by L-BFGS with their information as its preconditioner.

It starts from the separable fit. With missing values, heavy tails or a pooled mean, each point
takes an E-step of its own. By Fisher's identity the gradient on its expected scatter is that of the
true likelihood, so there is no inner loop: the mean and the tails are updated at each step.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.memo import cached_property
from kronmanifold._optimizers.iteration import FAILURES, Status, strict_arithmetic
from kronmanifold._optimizers.lbfgs import QuasiNewton
from kronmanifold._types import Array
from kronmanifold._variational.joint import JointBound

from .conditioning import Conditioning
from .e_step import Conditions, EStep
from .em import EMState, Refit, fill_accuracy, refitted
from .expectation import Expectation
from .metadata import Metadata
from .model import Model
from .noise import PROPORTIONAL, SIMPLEST
from .noise_bound import DataTerms, NoisyBound, NoisyEvaluation, TermGrams
from .noise_charts import Chart, chart_of
from .noise_detection import is_detected
from .noise_information import Information, damped_information
from .solution import Maximiser, Settings, Solution, Step

_MEMORY = 20
# No step changes the log of a variance by more than this.
_LONGEST_STEP = 1.5
# The information is renewed after moving this far, or when the residual has fallen this much.
_RENEWAL_DISTANCE = 0.5
_RENEWAL_FALL = 100
# A change of the cost below this, for each cell, may be rounding.
_ROUNDING = 1e-11
# A fit has stalled after so many iterations that lower neither the cost nor the residual.
_PATIENCE = 60
# It has also stalled after so many line searches in a row have failed.
_MOST_FAILURES = 3
# Each stage on the way to the maximum likelihood has this share of the last one's penalty.
_EASING = 0.03
# A stage ends at a residual of this share of its penalty's weight beside the data's.
_STAGE_ACCURACY = 0.3
# A fit that serves only to detect noise need not be precise.
_TEST_SETTINGS = Settings(tol=1e-4, max_iterations=100)
# The common basis takes a singular value decomposition of each mode's dense matrix.
_MOST_LEVELS = 4096


class _Iterate:
    """A point as a chart for each factor, with the bound's evaluation there.

    Attributes:
        held: For each chart, the parameters that press on a bound.
        gradient: The cost's gradient in all the charts, with zeros for those parameters.
    """

    def __init__(
        self,
        bound: NoisyBound,
        charts: Sequence[Chart],
        evaluation: NoisyEvaluation,
        expectation: Expectation,
    ) -> None:
        self.charts = charts
        self.evaluation = evaluation
        self.expectation = expectation
        gradients = [
            bound.gradient_weight(index) * chart.gradient(evaluation.updates[index].statistic)
            for index, chart in enumerate(charts)
        ]
        self.held = [chart.held(own) for chart, own in zip(charts, gradients, strict=True)]
        self.gradient = np.concatenate(gradients) * ~np.concatenate(self.held)

    @property
    def residual(self) -> float:
        return self.evaluation.residual


class _EMIterate(_Iterate):
    """A point with its own E-step, from which the mean and the tails are refitted."""

    expectation: EStep

    @cached_property
    def refit(self) -> Refit:
        return refitted(self.expectation)

    @cached_property
    def residual(self) -> float:
        return max(self.evaluation.residual, self.refit.changes.largest())


class _ChartedProblem:
    """A solution's bound as the problem that L-BFGS takes, and as that problem's manifold.

    A point is an `_Iterate`, or None outside the domain. A tangent vector joins the charts' steps.

    Attributes:
        first: The point of the solution's factors.
        information: The preconditioner, which the caller renews.
        cost_error: The error that a cost may have.
    """

    typical_dist = _LONGEST_STEP
    information: Information

    def __init__(self, start: Solution) -> None:
        assert isinstance(start.bound, NoisyBound)
        self.manifold = self
        self._start = start
        self._bound = start.bound
        charts = list(map(chart_of, self._bound.structures, start.factors))
        self._splits = np.cumsum([chart.length for chart in charts])[:-1]
        self.first = self.evaluate(charts, None)
        self.cost_error = _ROUNDING * self._bound.cells

    def evaluate(self, charts: Sequence[Chart], last: _Iterate | None) -> _Iterate:
        """The point of these charts, which follows `last` unless it is the first."""
        evaluation = self._bound.evaluate([chart.factor for chart in charts])
        return _Iterate(self._bound, charts, evaluation, self._start.expectation)

    def cost(self, point: _Iterate | None) -> float:
        return math.inf if point is None else point.evaluation.cost

    def riemannian_gradient(self, point: _Iterate) -> Array:
        return point.gradient

    def preconditioner(self, point: _Iterate, vector: Array) -> Array:
        return np.concatenate(self.information.solve(np.split(vector, self._splits)))

    def inner_product(self, point: _Iterate, first: Array, second: Array) -> float:
        return first.dot(second)

    def norm(self, point: _Iterate, vector: Array) -> float:
        """About the largest change that a step makes in the log of any variance."""
        pairs = zip(point.charts, np.split(vector, self._splits), strict=True)
        return max(chart.reach(step) for chart, step in pairs)

    def retraction(self, point: _Iterate, vector: Array) -> _Iterate | None:
        pairs = zip(point.charts, np.split(vector, self._splits), strict=True)
        try:
            return self.evaluate([chart.moved(step) for chart, step in pairs], point)
        except FAILURES:
            return None

    def transport(self, start: _Iterate, end: _Iterate, vector: Array) -> Array:
        """A vector keeps its coordinates from one chart to the next."""
        return vector


class _EMProblem(_ChartedProblem):
    """The problem with an E-step at each point. It starts from the solution's mean and tails."""

    def __init__(self, start: Solution) -> None:
        bound = start.bound
        self.conditioning = Conditioning(start.data, like=bound.mean_terms(bound.start).total())
        self._least_residual = 1.0
        super().__init__(start)
        # Leverages make EM only nearly monotone, so a step may raise the deviance by 1. Weights
        # move the leverages and so the cost itself, and simulated missing values leave no cost.
        # The slopes alone then judge a step.
        is_simulated = math.isnan(self.first.evaluation.cost)
        by_slopes = is_simulated or start.model.tails.has_weights
        self.cost_error = math.inf if by_slopes else 1 / self._bound.count

    def cost(self, point: _Iterate | None) -> float:
        cost = super().cost(point)
        return 0.0 if math.isnan(cost) else cost

    def evaluate(self, charts: Sequence[Chart], last: _Iterate | None) -> _Iterate:
        bound = self._bound
        data = self._start.data
        if isinstance(last, _EMIterate):
            state = last.refit.state
            last.expectation.conditioning.release()
            self._least_residual = min(self._least_residual, last.residual)
        else:
            near = self._start.expectation
            state = EMState(
                coefficients=data.metadata.subspace.select(near.coefficients),
                gram=data.mean.gram(near.weights),
                tails=near.tails.parameters,
            )
        factors = [chart.factor for chart in charts]
        basis = CommonBasis(*bound.by_term(factors))
        scale = bound.mean_scale()
        given = Conditions(
            covariance=basis.covariance.scaled(scale),
            coefficients=state.coefficients,
            gram=state.gram,
            tails=self._start.model.tails.with_parameters(state.tails),
            is_restricted=bound.is_restricted,
        )
        conditioning = self.conditioning.under(
            given.covariance, fill_accuracy(self._least_residual)
        )
        e_step = EStep(data, conditioning, given, TermGrams(basis, scale))
        # The deviance is under `scale` times the point, and the bound measures it under the point.
        evaluation = bound.evaluation(
            factors, basis, DataTerms(e_step.sums, scale * e_step.deviance)
        )
        return _EMIterate(bound, charts, evaluation, e_step)


def _iterates(problem: _ChartedProblem) -> Iterator[_Iterate]:
    """The iterates of L-BFGS after the first, until it can go no further.

    It starts afresh when other parameters are held, or a line search fails. The information costs
    more than a gradient, so it is kept while the point stays near.
    """
    point = problem.first
    failures = 0
    while failures < _MOST_FAILURES:
        run = QuasiNewton(
            problem,
            point,
            _MEMORY,
            longest=_LONGEST_STEP,
            cost_error=problem.cost_error,
            rescales=False,
        )
        held = point.held
        distance = renewed_at = math.inf
        while all(map(np.array_equal, point.held, held)):
            residual = point.evaluation.residual
            if distance > _RENEWAL_DISTANCE or residual * _RENEWAL_FALL < renewed_at:
                problem.information = damped_information(point.evaluation, point.charts, held)
                distance = 0.0
                renewed_at = residual
            if not run.advance():
                failures += 1
                point = problem.evaluate(point.charts, point)  # The mean and tails may still move.
                yield point
                break
            failures = 0
            point = run.point
            distance += run.step_length
            yield point


def _run(problem: _ChartedProblem, start: Solution, settings: Settings) -> Solution:
    """Iterate until the residual is within the tolerance, or no longer falls."""
    iterates = _iterates(problem)
    point = problem.first
    history: list[Step] = []
    least_cost = least_residual = math.inf
    last_progress = 0
    status = None
    while status is None:
        iteration = len(history)
        cost = point.evaluation.cost
        is_plain = point.expectation.is_plain
        elbo = start.bound.elbo(cost - point.evaluation.penalty) if is_plain else None
        history.append(Step(iteration, elbo, point.residual))
        settings.tick(f"residual {point.residual:.1e}")
        if point.residual < least_residual or cost < least_cost - problem.cost_error:
            least_cost = min(least_cost, cost)
            least_residual = min(least_residual, point.residual)
            last_progress = iteration

        if point.residual <= settings.tol:
            status = Status.CONVERGED
        elif iteration >= settings.max_iterations:
            status = Status.MAX_ITERATIONS
        elif iteration >= last_progress + _PATIENCE:
            status = Status.STALLED
        else:
            try:
                with strict_arithmetic():
                    point = next(iterates)
            except StopIteration:
                status = Status.STALLED
            except FAILURES:
                status = Status.SINGULAR
    return replace(
        start,
        expectation=point.expectation,
        factors=point.evaluation.factors,
        tol=settings.tol,
        history=history,
        status=status,
    )


def _without_e_steps(start: Solution, settings: Settings) -> Solution:
    return _run(_ChartedProblem(start), start, settings)


def _with_e_steps(start: Solution, settings: Settings) -> Solution:
    """Fit the mean and the tails too. The bound that it ends with is on the last scatter."""
    problem = _EMProblem(start)
    if settings.may_loosen:
        settings = settings._replace(tol=max(settings.tol, problem.conditioning.least_tolerance))
    solution = _run(problem, start, settings)
    bound = copy.copy(start.bound)
    bound.scatter = solution.e_step.scatter
    return replace(solution, bound=bound)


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


def on_fixed_bound(start: Solution, settings: Settings) -> Solution:
    """Maximise a solution's own bound, with the mean and the tails as they are."""
    return _by_stages(_without_e_steps, start, settings)


def check_noise(metadata: Metadata, model: Model) -> None:
    """Refuse what cannot have the model's noise."""
    assert model.noise is not None
    name = f"noise={model.noise.name!r}"
    if model.family == "mean-field":
        raise ValueError(
            "The mean-field family assumes that the covariance is separable, so it does "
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
    return is_detected(solution.bound, solution.factors, solution.data.metadata)
