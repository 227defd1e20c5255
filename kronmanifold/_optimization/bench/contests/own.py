"""The race on a caller's own cost."""

import contextlib
import copy
import math
from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._manifold.kronecker_spd import definite_factors, metric_name
from kronmanifold._manifold.partwise import shaped
from kronmanifold._optimization.bench.own.derivatives import Derivatives, arrays_in
from kronmanifold._optimization.bench.own.layout import FixedScales, Layout, distance_between
from kronmanifold._optimization.bench.own.optimum import Optimum
from kronmanifold._optimization.bench.own.problem import OwnProblem
from kronmanifold._optimization.bench.seeding import global_seed
from kronmanifold._optimization.optimizers.wolfe import AnyPoint
from kronmanifold._optimization.problems.coordinates import Coordinates
from kronmanifold._optimization.problems.counted import CountedProblem
from kronmanifold._types import Array
from kronmanifold._warnings import SplitWarning

from .base import Contest, Covariances, Matrices, OtherMetricError, Start, each_matrix

_FIRST_ORDER = ("l-bfgs", "steepest-descent", "conjugate-gradient")


class OwnContest(Contest):
    """Any pymanopt problem on `KroneckerSPD`, or on a `Product` that holds it. It has no ELBO."""

    family = "own cost"

    def __init__(self, given: pymanopt.Problem) -> None:
        self._given = given
        self._layout = Layout(given.manifold)
        self._derivatives = Derivatives(given, self._layout)
        self._own_scales = self._layout.fixed_scales(given.manifold)
        # Optima are sought from the first start, one for each way of fixing scales that matters.
        self._first_start: AnyPoint = None
        self._optima: dict[FixedScales, Optimum] = {}
        self.default_optimizers = _FIRST_ORDER
        if self._derivatives.has_euclidean_hessian or self._has_riemannian_hessian():
            self.default_optimizers = (*_FIRST_ORDER, "trust-regions")
        if not self._derivatives.is_euclidean:
            names = [metric_name(self._layout.blocks[index]) for index in self._layout.dims]
            self.default_metrics = {", ".join(dict.fromkeys(names)): given.manifold}

    def _has_riemannian_hessian(self) -> bool:
        """pymanopt tells only when it is called."""
        manifold = self._layout.manifold
        with contextlib.suppress(Exception):  # Any other trouble is for a run to report.
            point = self._layout.placed(self.default_start().point, manifold, is_given=True)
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
        if len(entries) != len(layout.blocks):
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
        """Identities for the factors, and in any other block a random entry that never changes."""
        dims = self._layout.dims
        with global_seed(0):
            entries = [
                list(map(np.eye, dims[index])) if index in dims else block.random_point()
                for index, block in enumerate(self._layout.blocks)
            ]
        return self._layout.point(entries)

    def given_start(self, start: AnyPoint) -> Start:
        return Start(self._checked_point(start, "start"), is_given=True)

    def default_start(self) -> Start:
        if callable(getattr(self._given, "initial_point", None)):
            point = self._checked_point(self._given.initial_point(), "initial_point()")
            return Start(point, is_given=True)
        return Start(self._plain_point())

    def random_start(self) -> Start:
        """The factors lie around the default's. Other blocks keep what the problem gave them."""
        layout = self._layout
        default = self.default_start()
        point = layout.scattered(default.point)
        if default.is_given:
            return Start(point)
        changes = {index: layout.blocks[index].random_point() for index in layout.others}
        return Start(layout.replaced(point, changes))

    def given_truth(self, truth: Matrices) -> Covariances:
        """With several Kronecker products, it lists a covariance for each."""
        indices = list(self._layout.dims)
        truths: list[AnyPoint] = [truth] if len(indices) == 1 else list(each_matrix(truth))
        if len(truths) != len(indices):
            raise ValueError(f"truth must list {len(indices)} covariances, not {len(truths)}.")
        return list(map(definite_factors, map(self._checked_matrices, truths, indices)))

    def _optimum_among(self, manifold: Manifold) -> Optimum:
        scales = self._layout.fixed_scales(manifold)
        if scales not in self._optima:
            self._optima[scales] = Optimum(self._given, self._layout, manifold, self._first_start)
        return self._optima[scales]

    @cached_property
    def _depends_on_split(self) -> bool:
        return self._optimum_among(self._layout.manifold).depends_on_split()

    def _optimum(self, manifold: Manifold) -> Optimum:
        """The optimum of the runs on a manifold. All share one, unless the split matters."""
        fixes_others = self._layout.fixed_scales(manifold) != self._own_scales
        if fixes_others and self._depends_on_split:
            return self._optimum_among(manifold)
        return self._optimum_among(self._layout.manifold)

    def _problem(self, coordinates: Coordinates, start: Start, is_standard: bool) -> OwnProblem:
        layout = self._layout
        is_own_metric = layout.is_own(coordinates.metric)
        if not (is_own_metric or self._derivatives.is_euclidean):
            raise OtherMetricError(
                "The problem has no Euclidean gradient, so it races only under its own metric. "
                "Leave out metrics=, or give it euclidean_gradient=."
            )
        manifold = layout.under(coordinates.metric)
        point = layout.placed(start.point, manifold, is_given=start.is_given)
        if self._first_start is None:
            self._first_start = point
        optimum = self._optimum(manifold)
        return OwnProblem(
            self._given,
            layout,
            layout.centred(manifold, point),
            point,
            is_own_metric=is_own_metric,
            unit=optimum.unit if is_standard else 1.0,
        )

    def problem(self, coordinates: Coordinates, start: Start) -> CountedProblem:
        return self._problem(coordinates, start, is_standard=False)

    def standard_problem(self, coordinates: Coordinates, start: Start) -> CountedProblem:
        return self._problem(coordinates, start, is_standard=True)

    def measure(
        self, problem: CountedProblem, point: AnyPoint, truth: Covariances | None
    ) -> tuple[float, float]:
        target = truth or self._optimum(problem.manifold).covariances
        if target is None:
            return math.nan, math.nan
        return math.nan, distance_between(self._layout.covariances(point), target)

    def _optimum_in(self, coordinates: Coordinates) -> Optimum:
        return self._optimum(self._layout.under(coordinates.metric))

    def least_cost(self, coordinates: Coordinates) -> float:
        return self._optimum_in(coordinates).cost

    def variant(self, coordinates: Coordinates) -> Hashable:
        return self._optimum_in(coordinates)

    def note_optimum(self, coordinates: Coordinates, point: AnyPoint) -> None:
        self._optimum_in(coordinates).compare_with(point)

    @property
    def has_unique_optimum(self) -> bool:  # type: ignore[override]
        return all(optimum.is_unique for optimum in self._optima.values())

    def cautions(self) -> list[Warning]:
        if len(self._optima) < 2:
            return []
        message = (
            "The cost depends on how the factors split their scale: [c * A, B / c] and [A, B] "
            "differ in cost. So a metric that fixes determinants, as the pullback does, and one "
            "that leaves the scales free solve different problems, and their rows are not "
            "comparable. Make the cost a function of the Kronecker product, or give only metrics "
            "that treat the scales as the problem's own does."
        )
        return [SplitWarning(message)]
