"""A caller's own problem as optimizers see it: under any metric, with its calls counted."""

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence, Sized
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds import Product, SymmetricPositiveDefinite
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.memo import Memo
from kronmanifold._metrics.part import Part
from kronmanifold._metrics.points import shaped
from kronmanifold._model.bound_problem import Preconditioner
from kronmanifold._model.parametrisation import whole_manifold
from kronmanifold._optimizers.points import (
    AnyPoint,
    AnyVector,
    arrays_in,
    components,
    joined,
    split,
)
from kronmanifold._types import Array, Dims
from kronmanifold._variational.work import Work
from kronmanifold.manifold import KroneckerSPD, PartwiseManifold, definite_factors, metric_parts

from .recording import distance
from .starts import each_matrix, factor_parts, global_seed, is_metric_of, starting_factors


class Layout:
    """The places of the covariances in a point. A dense one is a Kronecker product of one factor.

    Attributes:
        manifold: The caller's manifold, which has the `components`.
        dims: The dims of each component that is a covariance, by its position.
        kronecker: The positions of those that are a `KroneckerSPD`, whose metric can be swapped.
    """

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold
        self.components = components(manifold)
        self.dims: dict[int, Dims] = {}
        self.kronecker = []
        for index, component in enumerate(self.components):
            if isinstance(component, KroneckerSPD):
                self.dims[index] = component.dims
                self.kronecker.append(index)
            elif isinstance(component, SymmetricPositiveDefinite):
                with global_seed(0):
                    shape = component.random_point().shape
                if len(shape) == 2:  # It may also be a stack of matrices.
                    self.dims[index] = shape[:1]

    def matrices(self, point: AnyPoint, index: int) -> list[Array]:
        entry = split(self.manifold, point)[index]
        return list(entry) if index in self.kronecker else [entry]

    def covariances(self, point: AnyPoint) -> list[Factors]:
        return [definite_factors(self.matrices(point, index)) for index in self.dims]

    def distance(
        self, point: AnyPoint, references: Sequence[Factors], scale_free: Collection[int] = ()
    ) -> float:
        """The largest distance of a covariance from its reference, for some up to their scale."""
        triples = zip(self.dims, self.covariances(point), references, strict=True)
        distances = [
            distance(own, other, ignores_scale=index in scale_free) for index, own, other in triples
        ]
        return max(distances, default=math.nan)

    def replaced(self, point: AnyPoint, changes: Mapping[int, Sequence[Array]]) -> AnyPoint:
        """The point with other matrices for some covariances."""
        entries = split(self.manifold, point)
        for index, matrices in changes.items():
            entries[index] = list(matrices) if index in self.kronecker else matrices[0]
        return joined(self.manifold, entries)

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
        entries = split(self.manifold, point if np.iterable(point) else [])
        remedy = f"It must be a point with an entry for each manifold of the {self.manifold}."
        if len(entries) != len(self.components):
            raise ValueError(f"{name} has {len(entries)} entries. {remedy}")
        for index, like in enumerate(split(self.manifold, self.plain_point())):
            if index in self.dims:
                matrices = self.checked_matrices(entries[index], index)
                entries[index] = matrices if index in self.kronecker else matrices[0]
            elif isinstance(like, np.ndarray):
                entries[index] = np.array(entries[index], dtype=like.dtype)
            shapes = [array.shape for array in arrays_in(entries[index])]
            if shapes != [array.shape for array in arrays_in(like)]:
                raise ValueError(f"Entry {index} of {name} has the shapes {shapes}. {remedy}")
        return copy.deepcopy(joined(self.manifold, entries))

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

    def is_own(self, metric: object) -> bool:
        """Whether the metric leaves the caller's manifold as it is."""
        is_same = (is_metric_of(metric, self.components[index]) for index in self.kronecker)
        return metric is self.manifold or all(is_same)

    def _component(self, index: int, metric: Any) -> Manifold:
        """One `KroneckerSPD` under this metric, which may itself be a whole manifold."""
        if self.is_own(metric):
            return self.components[index]
        if not isinstance(metric, Manifold):
            return KroneckerSPD(self.dims[index], metric=metric)
        whole_manifold(metric, metric_parts("product", self.dims[index]))  # It checks the shapes.
        return metric

    def _parts(self, index: int, metric: Any) -> Sequence[Part]:
        return factor_parts(self._component(index, metric), self.dims[index])

    def under(self, metric: Any, centre: AnyPoint) -> Manifold:
        """The manifold with this metric on each `KroneckerSPD`, and random points at `centre`."""
        swapped = list(self.components)
        for index in self.kronecker:
            swapped[index] = self._component(index, metric)
            if isinstance(swapped[index], PartwiseManifold):
                swapped[index] = copy.copy(swapped[index])
                swapped[index].centre = self.matrices(centre, index)
        if not isinstance(self.manifold, Product):
            return swapped[0]
        product = copy.copy(self.manifold) if self.is_own(metric) else Product(swapped)
        product.manifolds = tuple(swapped)
        return product

    def fixed_scales(self, metric: Any) -> tuple[bool, ...]:
        """Whether the metric fixes the scale, for each factor of each `KroneckerSPD`."""
        parts = (part for index in self.kronecker for part in self._parts(index, metric))
        return tuple(part.fixes_scale for part in parts)

    def placed(self, point: AnyPoint, metric: Any, *, keeps_split: bool = True) -> AnyPoint:
        """The point with its scales split as `starting_factors` does for this metric."""
        changes = {}
        for index in self.kronecker:
            factors = definite_factors(self.matrices(point, index))
            factors = starting_factors(factors, self._parts(index, metric), keeps_split=keeps_split)
            changes[index] = [factor.matrix for factor in factors]
        return self.replaced(point, changes)

    def problem(
        self,
        given: pymanopt.Problem,
        metric: Any,
        start: AnyPoint,
        preconditioner: Preconditioner | None = None,
    ) -> "OwnProblem":
        """The given problem under this metric."""
        manifold = self.under(metric, start)
        is_own = self.is_own(metric)
        return OwnProblem(
            given, manifold, start, is_own_metric=is_own, preconditioner=preconditioner
        )


def cost_at(problem: pymanopt.Problem, point: AnyPoint) -> float:
    """The cost, but infinite in place of NaN, which pymanopt's line searches would accept."""
    value = float(problem.cost(point))
    return math.inf if math.isnan(value) else value


class OwnProblem(pymanopt.Problem):
    """A caller's problem on a manifold with any metric. A new point's calls are one evaluation.

    Args:
        given: The caller's problem. Its Riemannian derivatives hold only under its own metric.
        manifold: The manifold, under the metric of the run.
        start: The initial point.
        is_own_metric: Whether that metric is the given problem's.
        preconditioner: As for pymanopt's `Problem`.

    Attributes:
        work: The calls and evaluations so far.
        share: The part of the data that an evaluation reads.
    """

    def __init__(
        self,
        given: pymanopt.Problem,
        manifold: Manifold,
        start: AnyPoint,
        *,
        is_own_metric: bool,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        # pymanopt insists on a decorated cost, although the methods below replace it.
        unused = pymanopt.function.numpy(manifold)(lambda *point: 0.0)
        super().__init__(manifold, unused, preconditioner=preconditioner)
        self._given = given
        self._start = start
        self._is_own_metric = is_own_metric
        self._seen = Memo[None]()
        self.work = Work()
        self.share = 1.0
        if hasattr(given, "count"):
            self.count = given.count
        if hasattr(given, "minibatch"):
            self.minibatch = self._minibatch
        if hasattr(given, "resample"):
            self.resample = lambda rng: self._estimate(given.resample(rng), 1)

    @property
    def objective(self) -> "OwnProblem":
        """The holder of `work`, under the name that this package's own problems give it."""
        return self

    def _estimate(self, given: pymanopt.Problem, share: float) -> "OwnProblem":
        """A problem that estimates this one, and is charged to it at this share."""
        batch = OwnProblem(given, self.manifold, self._start, is_own_metric=self._is_own_metric)
        batch.work = self.work
        batch.share = self.share * share
        return batch

    def _minibatch(self, indices: Sized) -> "OwnProblem":
        if not hasattr(self, "count"):
            raise ValueError(
                "A problem with `minibatch` also needs `count`, the number of its observations, "
                "so that a batch's share of the work is known."
            )
        return self._estimate(self._given.minibatch(indices), len(indices) / self.count)

    def _call(
        self, kind: str, method: Callable[..., Any], point: AnyPoint, *vector: AnyVector
    ) -> Any:
        """Charge for a call of the given problem, make it, and count it."""
        self._seen.get(lambda: self.work.charge(self.share), *arrays_in(point))
        if kind == "hessian":
            self.work.charge(self.share)
        result = method(point, *vector)
        if kind == "gradient":
            self.work.last_gradient_point = point
        self.work.note(kind, point if self.share == 1 else None)
        return result

    def _as_tangent(self, point: AnyPoint, vector: AnyVector) -> AnyVector:
        """A caller's function may return a plain list, which has no arithmetic."""
        is_plain = type(vector) in (list, tuple)
        return self.manifold.zero_vector(point) + vector if is_plain else vector

    def initial_point(self) -> AnyPoint:
        return copy.deepcopy(self._start)

    def cost(self, point: AnyPoint) -> float:
        return self._call("cost", partial(cost_at, self._given), point)

    def euclidean_gradient(self, point: AnyPoint) -> AnyVector:
        return self._call("gradient", self._given.euclidean_gradient, point)

    def euclidean_hessian(self, point: AnyPoint, vector: AnyVector) -> AnyVector:
        return self._call("hessian", self._given.euclidean_hessian, point, vector)

    def riemannian_gradient(self, point: AnyPoint) -> AnyVector:
        if not self._is_own_metric:
            euclidean = self.euclidean_gradient(point)
            return self.manifold.euclidean_to_riemannian_gradient(point, euclidean)
        try:
            gradient = self._call("gradient", self._given.riemannian_gradient, point)
        except NotImplementedError:
            raise ValueError(
                "The problem has no gradient. Give it euclidean_gradient= or "
                "riemannian_gradient=, or decorate its cost with pymanopt.function.autograd."
            ) from None
        return self._as_tangent(point, gradient)

    def riemannian_hessian(self, point: AnyPoint, vector: AnyVector) -> AnyVector:
        try:
            if self._is_own_metric:
                product = self._call("hessian", self._given.riemannian_hessian, point, vector)
                return self._as_tangent(point, product)
            product = self.euclidean_hessian(point, self.manifold.embedding(point, vector))
            gradient = self._given.euclidean_gradient(point)
            return self.manifold.euclidean_to_riemannian_hessian(point, gradient, product, vector)
        except NotImplementedError:
            raise ValueError("The problem has no Hessian in this metric; take 'l-bfgs'.") from None

    def slope(self, point: AnyPoint) -> float:
        """The length of the gradient."""
        return float(self.manifold.norm(point, self.riemannian_gradient(point)))

    @cached_property
    def _first_slope(self) -> float:
        return self.slope(self._start)

    def residual(self, point: AnyPoint) -> float:
        """For an optimizer's own stopping rule: the gradient's length over that at the start."""
        return self.slope(point) / self._first_slope if self._first_slope else 0.0
