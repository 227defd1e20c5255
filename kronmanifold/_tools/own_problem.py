"""A caller's own problem as optimizers see it: under any metric, with its calls counted."""

import copy
import math
from collections.abc import Mapping, Sequence, Sized
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds import Product, SymmetricPositiveDefinite
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.memo import Memo
from kronmanifold._metrics.partwise import PartwiseManifold, shaped
from kronmanifold._model.bound_problem import Preconditioner, whole_manifold
from kronmanifold._optimizers.counted import Cost, CountedProblem
from kronmanifold._optimizers.line_search import AnyPoint, AnyVector
from kronmanifold._optimizers.step_sizes import Components, arrays_in
from kronmanifold._types import Array, Dims, Seed
from kronmanifold.manifold import KroneckerSPD, definite_factors, metric_parts

from .bound_benchmark import each_matrix, factor_parts, is_metric_of, starting_factors
from .recording import global_seed

# A component's position, with a weight for it or for each of its factors. None is the whole point.
Block = tuple[int, float | list[float]] | None


class Layout(Components):
    """Where the covariances lie in a point. A dense one is a Kronecker product of one factor.

    Attributes:
        manifold: The caller's.
        dims: The dims of each component that is a covariance, by its position.
        kronecker: The positions of those that are a `KroneckerSPD`, whose metric can be swapped.
    """

    def __init__(self, manifold: Manifold) -> None:
        super().__init__(manifold)
        self.manifold = manifold
        self.dims: dict[int, Dims] = {}
        self.kronecker = []
        for index, component in enumerate(self.manifolds):
            if isinstance(component, KroneckerSPD):
                self.dims[index] = component.dims
                self.kronecker.append(index)
            elif isinstance(component, SymmetricPositiveDefinite):
                with global_seed(0):
                    shape = component.random_point().shape
                if len(shape) == 2:  # It may also be a stack of matrices.
                    self.dims[index] = shape[:1]

    def matrices(self, point: AnyPoint, index: int) -> list[Array]:
        entry = self.entries(point)[index]
        return list(entry) if index in self.kronecker else [entry]

    def covariances(self, point: AnyPoint) -> list[Factors]:
        return [definite_factors(self.matrices(point, index)) for index in self.dims]

    def replaced(self, point: AnyPoint, changes: Mapping[int, Sequence[Array]]) -> AnyPoint:
        """The point with other matrices for some covariances."""
        entries = self.entries(point)
        for index, matrices in changes.items():
            entries[index] = list(matrices) if index in self.kronecker else matrices[0]
        return self.point(entries)

    def checked_matrices(self, given: Any, index: int) -> list[Array]:
        """The factors of a caller's covariance. For a dense one, factors are multiplied out."""
        matrices = list(each_matrix(given))
        if index not in self.kronecker:
            is_factors = np.ndim(matrices[0]) == 2
            matrices = [reduce(np.kron, map(np.asarray, matrices)) if is_factors else given]
        shapes = [(size, size) for size in self.dims[index]]
        return [factor.matrix for factor in definite_factors(shaped(matrices, shapes))]

    def plain_point(self) -> AnyPoint:
        """Identities for the covariances, and elsewhere always the same random entries."""
        with global_seed(0):
            point = self.manifold.random_point()
        identities = {index: list(map(np.eye, dims)) for index, dims in self.dims.items()}
        return self.replaced(point, identities)

    def checked_point(self, point: AnyPoint, name: str) -> AnyPoint:
        """A copy of a whole point, whose entries must have the shapes of the manifold's."""
        entries = self.entries(point) if np.iterable(point) or not self.is_product else []
        remedy = f"It must be a point with an entry for each manifold of the {self.manifold}."
        if len(entries) != len(self.manifolds):
            raise ValueError(f"{name} has {len(entries)} entries. {remedy}")
        for index, like in enumerate(self.entries(self.plain_point())):
            if index in self.dims:
                matrices = self.checked_matrices(entries[index], index)
                entries[index] = matrices if index in self.kronecker else matrices[0]
            elif isinstance(like, np.ndarray):
                entries[index] = np.array(entries[index], dtype=like.dtype)
            shapes = [array.shape for array in arrays_in(entries[index])]
            if shapes != [array.shape for array in arrays_in(like)]:
                raise ValueError(f"Entry {index} of {name} has the shapes {shapes}. {remedy}")
        return copy.deepcopy(self.point(entries))

    def scattered(self, point: AnyPoint) -> AnyPoint:
        """The point with random covariances around its own, or a random one if it has none."""
        changes = {}
        for index, dims in self.dims.items():
            pairs = zip(metric_parts("product", dims), self.matrices(point, index), strict=True)
            changes[index] = [part.random_point(matrix) for part, matrix in pairs]
        return self.replaced(point, changes) if changes else self.manifold.random_point()

    def random_around(self, point: AnyPoint) -> AnyPoint:
        """A random point, whose covariances lie around those of this one."""
        around = self.scattered(point)
        covariances = {index: self.matrices(around, index) for index in self.dims}
        return self.replaced(self.manifold.random_point(), covariances)

    def blocks(self) -> list[Block]:
        """Each component that is no `KroneckerSPD`, then each factor, and then the whole point."""
        others = [index for index in range(len(self.manifolds)) if index not in self.kronecker]
        blocks: list[Block] = [(index, 1.0) for index in others]
        for index in self.kronecker:
            blocks += [(index, weights) for weights in np.eye(len(self.dims[index])).tolist()]
        return [*blocks, None] if len(blocks) > 1 else [None]

    def restricted(self, vector: AnyVector, block: Block) -> AnyVector:
        """The tangent vector with zeros outside the block."""
        if block is None:
            return vector
        moving, weights = block
        if not self.is_product:
            return vector * weights
        shares = enumerate(vector)
        return type(vector)(share * (weights if index == moving else 0) for index, share in shares)

    def is_own(self, metric: object) -> bool:
        """Whether the metric leaves the caller's manifold as it is."""
        components = [self.manifolds[index] for index in self.kronecker]
        return metric is self.manifold or all(is_metric_of(metric, one) for one in components)

    def under(self, metric: Any, centre: AnyPoint = None) -> Manifold:
        """The manifold with this metric on each `KroneckerSPD`, and random points at `centre`."""
        components = list(self.manifolds)
        for index in self.kronecker:
            if self.is_own(metric):
                component = components[index]
            elif isinstance(metric, Manifold):
                whole_manifold(metric, metric_parts("product", self.dims[index]))  # It checks.
                component = metric
            else:
                component = KroneckerSPD(self.dims[index], metric=metric)
            if centre is not None and isinstance(component, PartwiseManifold):
                component = copy.copy(component)
                component.centre = self.matrices(centre, index)
            components[index] = component
        if not self.is_product:
            return components[0]
        if not self.is_own(metric):
            return Product(components)
        product = copy.copy(self.manifold)
        product.manifolds = tuple(components)
        return product

    def fixed_scales(self, metric: Any) -> tuple[bool, ...]:
        """Whether the metric fixes the scale, for each factor of each `KroneckerSPD`."""
        components = Components(self.under(metric)).manifolds
        parts = [factor_parts(components[index], self.dims[index]) for index in self.kronecker]
        return tuple(part.fixes_scale for own in parts for part in own)

    def placed(self, point: AnyPoint, metric: Any, *, keeps_split: bool = True) -> AnyPoint:
        """The point with its scales split as `starting_factors` does for this metric."""
        components = Components(self.under(metric)).manifolds
        changes = {}
        for index in self.kronecker:
            factors = definite_factors(self.matrices(point, index))
            parts = factor_parts(components[index], self.dims[index])
            split = starting_factors(factors, parts, is_given=keeps_split)
            changes[index] = [factor.matrix for factor in split]
        return self.replaced(point, changes)


def cost_at(problem: pymanopt.Problem, point: AnyPoint) -> float:
    """The cost, but infinite in place of NaN, which pymanopt's line searches would accept."""
    value = float(problem.cost(point))
    return math.inf if math.isnan(value) else value


class OwnCost(Cost):
    """A caller's cost, of which the value and the gradient at one point are one evaluation."""

    def __init__(self, given: pymanopt.Problem, manifold: Manifold, start: AnyPoint) -> None:
        super().__init__(manifold, start)
        self.given = given
        self._seen = Memo[None]()

    def count_if_new(self, point: AnyPoint) -> None:
        self._seen.get(lambda: self.work.charge(self.share), *arrays_in(point))

    def value(self, point: AnyPoint) -> float:
        self.count_if_new(point)
        return cost_at(self.given, point)

    def gradient(self, point: AnyPoint) -> AnyVector:
        self.count_if_new(point)
        return self.given.euclidean_gradient(point)

    def hessian(self, point: AnyPoint, vector: AnyVector) -> AnyVector:
        self.work.charge(self.share)
        return self.given.euclidean_hessian(point, vector)


class OwnProblem(CountedProblem):
    """What every optimizer sees of a caller's problem: the same cost, with its calls counted.

    A preconditioner and Riemannian derivatives belong to the problem's own metric.
    """

    objective: OwnCost

    def __init__(
        self,
        objective: OwnCost,
        *,
        is_own_metric: bool,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        super().__init__(objective, preconditioner)
        self._given = objective.given
        self._is_own_metric = is_own_metric
        if hasattr(self._given, "count"):
            self.count = self._given.count
        if hasattr(self._given, "minibatch"):
            self.minibatch = self._minibatch
        if hasattr(self._given, "resample"):
            self.resample = self._resample

    def _estimate(self, given: pymanopt.Problem, share: float) -> "OwnProblem":
        """A problem that estimates this one, and is charged to it at this share."""
        objective = OwnCost(given, self.manifold, self.objective.start)
        objective.work = self.objective.work
        objective.share = self.objective.share * share
        return OwnProblem(objective, is_own_metric=self._is_own_metric)

    def _minibatch(self, indices: Sized) -> "OwnProblem":
        if not hasattr(self, "count"):
            raise ValueError(
                "A problem with `minibatch` also needs `count`, the number of its observations, "
                "so that a batch's share of the work is known."
            )
        return self._estimate(self._given.minibatch(indices), len(indices) / self.count)

    def _resample(self, rng: Seed) -> "OwnProblem":
        return self._estimate(self._given.resample(rng), 1)

    def _as_tangent(self, point: AnyPoint, vector: AnyVector) -> AnyVector:
        """A caller's function may return a plain list, which has no arithmetic."""
        is_plain = type(vector) in (list, tuple)
        return self.manifold.zero_vector(point) + vector if is_plain else vector

    def initial_point(self) -> AnyPoint:
        return copy.deepcopy(self.objective.start)

    def riemannian_gradient(self, point: AnyPoint) -> AnyVector:
        if not self._is_own_metric:
            euclidean = self.euclidean_gradient(point)
            return self.manifold.euclidean_to_riemannian_gradient(point, euclidean)
        self.objective.count_if_new(point)
        try:
            gradient = self._given.riemannian_gradient(point)
        except NotImplementedError:
            raise ValueError(
                "The problem has no gradient. Give it euclidean_gradient= or "
                "riemannian_gradient=, or decorate its cost with pymanopt.function.autograd."
            ) from None
        self._note("gradient", point)
        return self._as_tangent(point, gradient)

    def riemannian_hessian(self, point: AnyPoint, vector: AnyVector) -> AnyVector:
        try:
            if not self._is_own_metric:
                return super().riemannian_hessian(point, vector)
            self.objective.count_if_new(point)
            self.objective.work.charge(self.objective.share)
            product = self._given.riemannian_hessian(point, vector)
        except NotImplementedError:
            raise ValueError("The problem has no Hessian in this metric; take 'l-bfgs'.") from None
        self._note("hessian", point)
        return self._as_tangent(point, product)

    def slope(self, point: AnyPoint) -> float:
        """The length of the gradient."""
        return float(self.manifold.norm(point, self.riemannian_gradient(point)))

    @cached_property
    def _first_slope(self) -> float:
        return self.slope(self.objective.start)

    def residual(self, point: AnyPoint) -> float:
        """For an optimizer's own stopping rule: the gradient's length over that at the start."""
        return self.slope(point) / self._first_slope if self._first_slope else 0.0
