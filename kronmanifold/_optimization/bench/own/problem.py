"""A caller's problem under any metric, with its calls counted."""

import copy
import math
from collections.abc import Sized

import pymanopt
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._matrices.linalg.memo import Memo
from kronmanifold._optimization.optimizers.components import arrays_in
from kronmanifold._optimization.optimizers.wolfe import AnyPoint, AnyVector
from kronmanifold._optimization.problems.bound_problem import Preconditioner
from kronmanifold._optimization.problems.counted import Cost, CountedProblem

from .derivatives import Derivatives
from .layout import Layout
from .terrain import terrain_at
from .weights import weighted


def _divided(gradient: AnyVector, divisor: float) -> AnyVector:
    """A Euclidean gradient over a number, in new arrays."""
    if isinstance(gradient, list | tuple):
        return [_divided(entry, divisor) for entry in gradient]
    return gradient / divisor


def _callers_preconditioner(given: pymanopt.Problem) -> Preconditioner | None:
    own = getattr(given, "preconditioner", None)
    is_default = getattr(own, "__module__", None) == pymanopt.Problem.__module__
    return None if is_default else own


def _rescaled(preconditioner: Preconditioner, manifold: Manifold, unit: float) -> Preconditioner:
    """It stands for an inverse Hessian, so it grows with the cost's unit and a metric's weight."""
    return lambda point, vector: preconditioner(point, weighted(manifold, vector, 1) * unit)


class _OwnCost(Cost):
    """The caller's cost over a unit."""

    def __init__(
        self, derivatives: Derivatives, manifold: Manifold, start: AnyPoint, unit: float
    ) -> None:
        super().__init__(manifold, start)
        self._derivatives = derivatives
        self._unit = unit
        self._seen = Memo[None]()

    def count(self) -> None:
        self.work.charge(self.share)

    def count_if_new(self, point: AnyPoint) -> None:
        """The cost and the gradient at one point are one evaluation between them."""
        self._seen.get(self.count, *arrays_in(point))

    def value(self, point: AnyPoint) -> float:
        """Infinite where the caller's is NaN, which pymanopt's line searches would accept."""
        self.count_if_new(point)
        value = float(self._derivatives.given.cost(list(point))) / self._unit
        return math.inf if math.isnan(value) else value

    def gradient(self, point: AnyPoint) -> AnyVector:
        if not self._derivatives.is_euclidean:
            raise NotImplementedError("The problem has only a Riemannian gradient.")
        self.count_if_new(point)
        return _divided(self._derivatives.gradient(point), self._unit)

    def hessian(self, point: AnyPoint, vector: AnyVector) -> AnyVector:
        self.count()
        product = self._derivatives.given.euclidean_hessian(list(point), list(vector))
        return _divided(product, self._unit)

    def residual(self, point: AnyPoint) -> float:
        self.count_if_new(point)
        return terrain_at(self._derivatives, self.manifold, point).residual


class OwnProblem(CountedProblem):
    """What an optimizer sees of a caller's problem. It has `minibatch` and `count` if that has.

    Args:
        given: The caller's problem.
        layout: That of its manifold.
        manifold: The manifold of the run, which may be a `WeightedProduct`.
        start: A point of that.
        is_own_metric: Whether that has the caller's metric, but for any weights. A preconditioner
            and Riemannian derivatives belong to it.
        unit: The cost is divided by it.
        preconditioner: One to use in place of the caller's. It knows of no unit or weight.
    """

    objective: _OwnCost

    def __init__(
        self,
        given: pymanopt.Problem,
        layout: Layout,
        manifold: Manifold,
        start: AnyPoint,
        *,
        is_own_metric: bool,
        unit: float = 1.0,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        self._given = given
        self._derivatives = Derivatives(given, layout)
        self._is_own_metric = is_own_metric
        self._unit = unit
        if preconditioner is None and is_own_metric:
            preconditioner = _callers_preconditioner(given)
        if preconditioner is not None:
            preconditioner = _rescaled(preconditioner, manifold, unit)
        super().__init__(_OwnCost(self._derivatives, manifold, start, unit), preconditioner)
        if hasattr(given, "count"):
            self.count = given.count
        if hasattr(given, "minibatch"):
            self.minibatch = self._minibatch

    def _minibatch(self, indices: Sized) -> "OwnProblem":
        """The caller's own, of which an evaluation counts as its share of the observations."""
        if not hasattr(self, "count"):
            raise ValueError(
                "A problem with `minibatch` also needs `count`, the number of its observations, "
                "so that a batch's share of the work is known."
            )
        batch = OwnProblem(
            self._given.minibatch(indices),
            self._derivatives.layout,
            self.manifold,
            self.objective.start,
            is_own_metric=self._is_own_metric,
            unit=self._unit,
        )
        batch.objective.work = self.objective.work
        batch.objective.share = self.objective.share * len(indices) / self.count
        return batch

    def _require_own_metric(self, derivative: str) -> None:
        if not self._is_own_metric:
            raise ValueError(f"No Euclidean {derivative}, which this metric needs.")

    def initial_point(self) -> AnyPoint:
        return copy.deepcopy(self.objective.start)

    def riemannian_gradient(self, point: AnyPoint) -> AnyVector:
        if self._derivatives.is_euclidean:
            gradient = self.euclidean_gradient(point)
            return self.manifold.euclidean_to_riemannian_gradient(point, gradient)
        self._require_own_metric("gradient")
        self.objective.count_if_new(point)
        gradient = self._derivatives.gradient(point) * (1 / self._unit)
        self._note("gradient", point)
        return weighted(self.manifold, gradient, -1)

    def riemannian_hessian(self, point: AnyPoint, vector: AnyVector) -> AnyVector:
        if self._derivatives.has_euclidean_hessian:
            return super().riemannian_hessian(point, vector)
        self._require_own_metric("Hessian")
        self.objective.count()
        try:
            product = self._given.riemannian_hessian(list(point), vector)
        except NotImplementedError:
            raise ValueError("The problem has no Hessian; take 'l-bfgs'.") from None
        self._note("hessian", point)
        product = self._derivatives.as_tangent(point, product) * (1 / self._unit)
        return weighted(self.manifold, product, -1)
