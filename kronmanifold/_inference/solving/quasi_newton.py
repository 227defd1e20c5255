"""A signal and its noise, fitted by L-BFGS with their information as its first Hessian.

With gaps, heavy tails or a pooled mean, each point takes an E-step of its own. By Fisher's identity
the gradient on its scatter is that of the true likelihood, so there is no inner loop: the mean and
the tails are updated as the factors take each step.
"""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from kronmanifold._matrices.covariances.common_basis import CommonBasis
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.linalg.memo import cached_property
from kronmanifold._matrices.linalg.two_loop import SecantPair, inverse_hessian_product
from kronmanifold._model.likelihoods.e_step import EStep
from kronmanifold._model.likelihoods.expectation import Expectation
from kronmanifold._model.likelihoods.registry import likelihood_of
from kronmanifold._model.likelihoods.totals import Conditions
from kronmanifold._model.noise.bound import NoisyBound, NoisyEvaluation, Seen
from kronmanifold._model.noise.charts import Chart, chart_of
from kronmanifold._model.noise.information import Information, damped_information
from kronmanifold._model.noise.reading import ByTerms
from kronmanifold._model.tails.base import Tails
from kronmanifold._types import Array

from .em import fill_accuracy
from .em_state import EMState, Refit, refitted
from .loop import FAILURES, Iteration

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
