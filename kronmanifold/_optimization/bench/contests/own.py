"""The race on a caller's own cost."""

import contextlib
import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._manifold.kronecker_spd import definite_factors, metric_name
from kronmanifold._manifold.partwise import shaped
from kronmanifold._matrices.factors.base import relative_error
from kronmanifold._optimization.bench.own.derivatives import Derivatives
from kronmanifold._optimization.bench.own.layout import Layout
from kronmanifold._optimization.bench.own.metrics import (
    FixedScales,
    fixed_scales,
    is_own_metric,
    under_metric,
)
from kronmanifold._optimization.bench.own.optimum import Optimum
from kronmanifold._optimization.bench.own.problem import OwnProblem
from kronmanifold._optimization.bench.own.scales import depends_on_split, ignores_scale
from kronmanifold._optimization.bench.own.starts import centred, placed, scattered
from kronmanifold._optimization.bench.own.terrain import terrain_at
from kronmanifold._optimization.bench.own.weights import Standard, standardised
from kronmanifold._optimization.bench.seeding import global_seed
from kronmanifold._optimization.bench.trace import Target
from kronmanifold._optimization.optimizers.components import arrays_in
from kronmanifold._optimization.optimizers.wolfe import AnyPoint
from kronmanifold._optimization.problems.coordinates import Coordinates
from kronmanifold._optimization.problems.counted import CountedProblem
from kronmanifold._types import Array
from kronmanifold._warnings import SplitWarning

from .base import (
    Contest,
    Covariances,
    Finish,
    Matrices,
    OtherMetricError,
    Start,
    each_matrix,
    shape_error,
)

_FIRST_ORDER = ("l-bfgs", "steepest-descent", "conjugate-gradient")


class OwnContest(Contest):
    """Any pymanopt problem on `KroneckerSPD`, or on a `Product` that holds it. It has no ELBO."""

    family = "own cost"
    measures_last = True

    def __init__(self, given: pymanopt.Problem) -> None:
        self._given = given
        self._layout = Layout(given.manifold)
        self._derivatives = Derivatives(given, self._layout)
        self._own_scales = fixed_scales(self._layout, given.manifold)
        # These are known once the race is over.
        self._best_point: AnyPoint = None
        self._is_split_in_cost = False
        self._optima: dict[FixedScales, Optimum] = {}
        self.default_optimizers = _FIRST_ORDER
        if self._derivatives.has_euclidean_hessian or self._has_riemannian_hessian():
            self.default_optimizers = (*_FIRST_ORDER, "trust-regions")
        if not self._derivatives.is_euclidean:
            names = [metric_name(self._layout.manifolds[index]) for index in self._layout.dims]
            self.default_metrics = {", ".join(dict.fromkeys(names)): given.manifold}

    def _has_riemannian_hessian(self) -> bool:
        """pymanopt tells only when it is called."""
        manifold = self._layout.manifold
        with contextlib.suppress(Exception):  # Any other trouble is for a run to report.
            point = placed(self._layout, self.default_start().point, manifold, keeps_split=True)
            try:
                self._given.riemannian_hessian(point, manifold.zero_vector(point))
            except NotImplementedError:
                return False
        return True

    def _checked_matrices(self, matrices: Matrices, index: int) -> list[Array]:
        shapes = [(size, size) for size in self._layout.dims[index]]
        factors = definite_factors(shaped(each_matrix(matrices), shapes))
        return [factor.matrix for factor in factors]

    def _checked_point(self, point: AnyPoint, name: str) -> AnyPoint:
        """A copy of a whole point, whose entries must have the shapes of the manifold's."""
        layout = self._layout
        entries = layout.entries(point) if np.iterable(point) or not layout.is_product else []
        remedy = f"It must be a point with an entry for each manifold of the {layout.manifold}."
        if len(entries) != len(layout.manifolds):
            raise ValueError(f"{name} has {len(entries)} entries. {remedy}")
        for index, like in enumerate(layout.entries(self._plain_point())):
            if index in layout.dims:
                entries[index] = self._checked_matrices(entries[index], index)
            elif isinstance(like, np.ndarray):
                entries[index] = np.array(entries[index], dtype=like.dtype)
            shapes = [array.shape for array in arrays_in(entries[index])]
            if shapes != [array.shape for array in arrays_in(like)]:
                raise ValueError(f"Entry {index} of {name} has the shapes {shapes}. {remedy}")
        return copy.deepcopy(layout.point(entries))

    def _plain_point(self) -> AnyPoint:
        """Identities for the factors, and in any other component always the same random entry."""
        dims = self._layout.dims
        with global_seed(0):
            entries = [
                list(map(np.eye, dims[index])) if index in dims else component.random_point()
                for index, component in enumerate(self._layout.manifolds)
            ]
        return self._layout.point(entries)

    def given_start(self, start: AnyPoint) -> Start:
        return Start(self._checked_point(start, "start"), is_given=True)

    def default_start(self) -> Start:
        if callable(getattr(self._given, "initial_point", None)):
            point = self._checked_point(self._given.initial_point(), "initial_point()")
            return Start(point, is_of_problem=True)
        return Start(self._plain_point())

    def random_start(self) -> Start:
        """The factors lie around the default's. Other components keep any given entry."""
        layout = self._layout
        default = self.default_start()
        point = scattered(layout, default.point)
        if default.is_of_problem:
            return Start(point)
        changes = {index: layout.manifolds[index].random_point() for index in layout.others}
        return Start(layout.replaced(point, changes))

    def given_truth(self, truth: Matrices) -> Covariances:
        """With several Kronecker products, it lists a covariance for each."""
        indices = list(self._layout.dims)
        truths: list[AnyPoint] = [truth] if len(indices) == 1 else list(each_matrix(truth))
        if len(truths) != len(indices):
            raise ValueError(f"truth must list {len(indices)} covariances, not {len(truths)}.")
        return list(map(definite_factors, map(self._checked_matrices, truths, indices)))

    def _keeps_split(self, start: Start, is_own: bool) -> bool:
        """A problem's own split suits its metric, and may handicap another."""
        if start.is_of_problem:
            return is_own or depends_on_split(self._derivatives, start.point)
        return start.is_given

    def _problem(self, coordinates: Coordinates, start: Start, is_standard: bool) -> OwnProblem:
        layout = self._layout
        is_own = is_own_metric(layout, coordinates.metric)
        if not (is_own or self._derivatives.is_euclidean):
            raise OtherMetricError(
                "The problem has no Euclidean gradient, so it races only under its own metric. "
                "Leave out metrics=, or give it euclidean_gradient=."
            )
        manifold = self._manifold(coordinates)
        point = placed(layout, start.point, manifold, keeps_split=self._keeps_split(start, is_own))
        seen = Standard(centred(layout, manifold, point), unit=1.0)
        if is_standard:
            with np.errstate(all="ignore"):
                terrain = terrain_at(self._derivatives, manifold, point)
                seen = standardised(layout, seen.manifold, point, terrain)
        return OwnProblem(
            self._given, layout, seen.manifold, point, is_own_metric=is_own, unit=seen.unit
        )

    def _manifold(self, coordinates: Coordinates) -> Manifold:
        return under_metric(self._layout, coordinates.metric)

    def problem(self, coordinates: Coordinates, start: Start) -> CountedProblem:
        return self._problem(coordinates, start, is_standard=False)

    def standard_problem(self, coordinates: Coordinates, start: Start) -> CountedProblem:
        return self._problem(coordinates, start, is_standard=True)

    def measure(
        self, problem: CountedProblem, point: AnyPoint, truth: Covariances | None
    ) -> tuple[float, float]:
        self._layout.covariances(point)  # A point that has no distance fails its own run, now.
        return math.nan, math.nan

    def _scales(self, coordinates: Coordinates) -> FixedScales:
        return fixed_scales(self._layout, self._manifold(coordinates))

    def conclude(self, finishes: Sequence[Finish]) -> None:
        """Seek the optimum from the best end. If the split matters, each variant has its own."""
        in_order = sorted(finishes, key=lambda finish: (math.isnan(finish.cost), finish.cost))
        self._best_point = in_order[0].point
        if any(self._scales(finish.coordinates) != self._own_scales for finish in finishes):
            self._is_split_in_cost = depends_on_split(self._derivatives, self._best_point)
        rivals: dict[FixedScales, list[Finish]] = {}
        for finish in in_order:
            rivals.setdefault(self.variant(finish.coordinates), []).append(finish)
        for scales, own in rivals.items():
            best = own[0]
            is_own = scales == self._own_scales
            manifold = self._layout.manifold if is_own else self._manifold(best.coordinates)
            evaluations = sum(finish.evaluations for finish in own)
            self._optima[scales] = Optimum(self._derivatives, manifold, best.point, evaluations)

    def variant(self, coordinates: Coordinates) -> FixedScales:
        return self._scales(coordinates) if self._is_split_in_cost else self._own_scales

    def _optimum(self, coordinates: Coordinates) -> Optimum:
        return self._optima[self.variant(coordinates)]

    @cached_property
    def _ignored_scales(self) -> list[bool]:
        """For each Kronecker product, whether the cost ignores its overall scale."""
        point = self._best_point
        return [ignores_scale(self._derivatives, point, index) for index in self._layout.dims]

    def ruler(
        self, coordinates: Coordinates, truth: Covariances | None
    ) -> Callable[[AnyPoint], float]:
        if truth is None:
            optimum = self._optimum(coordinates)
            return optimum.distance if optimum.target == "optimum" else lambda point: math.nan
        errors = [shape_error if ignored else relative_error for ignored in self._ignored_scales]

        def distance(point: AnyPoint) -> float:
            triples = zip(errors, self._layout.covariances(point), truth, strict=True)
            return max(error(own, true) for error, own, true in triples)

        return distance

    def target(self, coordinates: Coordinates, truth: Covariances | None) -> Target:
        if truth is None:
            return self._optimum(coordinates).target
        return "truth up to scale" if any(self._ignored_scales) else "truth"

    def leeway(self, coordinates: Coordinates, point: AnyPoint, tol: float) -> float:
        """In a stiff factor, even a change of `tol` may cost more than `√tol` in the softest."""
        with np.errstate(all="ignore"):
            terrain = terrain_at(self._derivatives, self._manifold(coordinates), point)
        return terrain.softest * tol + terrain.stiffest * tol**2

    def least_cost(self, coordinates: Coordinates) -> float:
        return self._optimum(coordinates).cost

    def note_optimum(self, coordinates: Coordinates, point: AnyPoint) -> None:
        self._optimum(coordinates).compare_with(point)

    def cautions(self) -> list[Warning]:
        if not self._is_split_in_cost:
            return []
        message = (
            "The cost depends on how the factors split their scale: [c * A, B / c] and [A, B] "
            "differ in cost. So a metric that fixes determinants, as the pullback does, and one "
            "that leaves the scales free solve different problems, and their rows are not "
            "comparable. Make the cost a function of the Kronecker product, or give only metrics "
            "that treat the scales as the problem's own does."
        )
        return [SplitWarning(message)]
