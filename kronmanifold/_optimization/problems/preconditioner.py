"""The preconditioner of a problem with noise: division by the information."""

from typing import NamedTuple

from kronmanifold._manifold.tangent import TangentVector
from kronmanifold._matrices.linalg.memo import Memo
from kronmanifold._model.noise.bound import NoisyBound, NoisyEvaluation
from kronmanifold._model.noise.charts import Chart, chart_of
from kronmanifold._model.noise.information import Information, damped_information
from kronmanifold._types import Point

from .objective import Objective


class _AtPoint(NamedTuple):
    charts: list[Chart]
    information: Information


class ByInformation:
    """It takes a tangent vector under the pullback metric to the inverse Hessian times it, roughly.

    That metric gives a term's scale to its first factor alone, and the information lets every
    factor carry it. So the slope along the scale is first given to them all, and afterwards their
    changes of scale are gathered in the first.
    """

    def __init__(self, objective: Objective, bound: NoisyBound) -> None:
        self._objective = objective
        self._bound = bound
        self._points: Memo[_AtPoint] = Memo(1)

    def _at(self, point: Point) -> _AtPoint:
        evaluation = self._objective.state(point).evaluation
        assert isinstance(evaluation, NoisyEvaluation)
        charts = list(map(chart_of, self._bound.structures, evaluation.factors))
        pairs = zip(charts, evaluation.updates, strict=True)
        held = [chart.held(chart.gradient(update.statistic)) for chart, update in pairs]
        return _AtPoint(charts, damped_information(evaluation, charts, held))

    def __call__(self, point: Point, vector: Point) -> TangentVector:
        charts, information = self._points.get(lambda: self._at(point), *point)
        parts = self._objective.parts
        gradients = [
            part.weight * chart.lowered(chart.step_of(entry))
            for part, chart, entry in zip(parts, charts, vector, strict=True)
        ]
        terms = self._bound.by_term(range(len(charts)))
        for first, *others in terms:
            slope = gradients[first] @ charts[first].scaling
            for other in others:
                gradients[other] = gradients[other] + slope * charts[other].log_scale_gradient

        steps = information.solve(gradients)
        for first, *others in terms:
            for other in others:
                growth = steps[other] @ charts[other].log_scale_gradient
                steps[other] = steps[other] - growth * charts[other].scaling
                steps[first] = steps[first] + growth * charts[first].scaling
        return TangentVector(
            chart.tangent_of(step) for chart, step in zip(charts, steps, strict=True)
        )
