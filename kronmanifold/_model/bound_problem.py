"""What the problems on a dataset share: minibatches, one mode at a time, and pickling."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._checks import check_choice, numeric_array
from kronmanifold._data.labels import Mode
from kronmanifold._linalg.factors import Factor
from kronmanifold._linalg.memo import Memo
from kronmanifold._metrics.part import Part
from kronmanifold._metrics.partwise import PartwiseManifold, TangentVector
from kronmanifold._optimizers.counted import CountedProblem
from kronmanifold._structures.geometry import Parameters
from kronmanifold._types import Array, Point
from kronmanifold._variational.bound import Bound
from kronmanifold._variational.free_df import FreeDfObjective
from kronmanifold._variational.objective import Objective, are_matrices
from kronmanifold._variational.statistic import Gram
from kronmanifold.manifold import (
    KroneckerSPD,
    Metric,
    check_metric,
    metric_name,
    metric_parts,
    split_scale,
)

from .dataset import Dataset
from .family import Family
from .model import FAMILIES, Model
from .noise_bound import NoisyBound, NoisyEvaluation
from .noise_charts import Chart, chart_of
from .noise_fit import noisy_start
from .noise_information import Information, damped_information
from .pitfalls import warn_if_undersampled
from .report import Report
from .solution import Settings, Solution
from .solve import needs_em, plain_start, solve, under_own_bound, without_noise

_OBJECTIVES = {"optimal": Objective, "free": FreeDfObjective}


class FixedScalesError(ValueError):
    """The cost depends on how the factors share their scale, and the metric fixes that."""


class _ModelManifold(KroneckerSPD):
    """`KroneckerSPD` with any number of modes, each in its structure, for each term of a bound."""

    def __init__(self, bound: Bound, metric: Metric) -> None:
        # It keeps no bound, which would carry the data into every pickle of the manifold.
        self._structures = bound.structures
        self._nearest = bound.nearest
        self._terms = bound.by_term(range(len(bound.structures)))
        self.dims = tuple(structure.size for structure in bound.structures)
        self.metric = metric
        of_terms = [metric_parts(metric, tuple(dims)) for dims in bound.by_term(self.dims)]
        parts = []
        for index, of_matrices in enumerate(itertools.chain(*of_terms)):
            structure = bound.structures[index]
            length = len(structure.entry_of(bound.start[index]))
            of_parameters = partial(Parameters, length=length, like=of_matrices)
            parts.append(structure.manifold(of_matrices, of_parameters))
        name = f"Kronecker SPD manifold of dims {self.dims} with the {metric_name(metric)} metric"
        PartwiseManifold.__init__(self, name, parts)

    def normalize(self, factors: Iterable[Any], split: str = "first") -> list[Array]:
        """A structured mode takes the nearest matrix that its structure has."""
        nearest = self._nearest(self._factors(factors))
        shared: list[Factor] = []
        for term in self._terms:
            parts = [self.parts[index] for index in term]
            shared += split_scale([nearest[index] for index in term], parts, split)
        pairs = zip(self._structures, shared, strict=True)
        return [structure.entry_of(factor) for structure, factor in pairs]


def whole_manifold(manifold: Manifold, parts: Sequence[Part]) -> bool:
    """Check a caller's manifold of lists of factors, and say whether it fixes any scale."""
    shapes = [part.shape for part in parts]
    dimension = sum(part.dim for part in parts)
    # Only this package's manifolds state their shapes.
    its_shapes = [part.shape for part in getattr(manifold, "parts", parts)]
    layout = manifold.point_layout
    entries = layout if isinstance(layout, int) else sum(layout)
    if its_shapes != shapes or entries != len(parts) or manifold.dim > dimension:
        raise ValueError(
            f"A manifold given as the metric must have lists of factors of shapes {shapes} as its "
            f"points, which {manifold} does not."
        )
    return manifold.dim < dimension


class _Geometry(NamedTuple):
    """A manifold, the parts that check its points, and whether it fixes any factor's scale."""

    manifold: Manifold
    parts: Sequence[Part]
    fixes_scale: bool


class Coordinates(NamedTuple):
    """The arguments of `VariationalProblem` that do not change the model."""

    metric: Metric | Manifold = "pullback"
    df: str = "optimal"
    scales: str | None = None

    def check(self) -> None:
        if not isinstance(self.metric, Manifold):
            check_metric(self.metric)
        check_choice(self.df, "df", _OBJECTIVES)
        if self.scales is not None:
            check_choice(self.scales, "scales", ("solved", "free"))

    def _geometry(self, bound: Bound) -> _Geometry:
        is_whole = isinstance(self.metric, Manifold)
        if is_whole and self.df == "free":
            raise ValueError("df='free' takes a metric for each factor, not a whole manifold.")
        if (is_whole or self.df == "free") and bound.term_count > 1:
            raise ValueError("noise= goes with neither df='free' nor a whole manifold as metric.")
        own = _ModelManifold(bound, "product" if is_whole else self.metric)
        if (is_whole or self.df == "free") and not are_matrices(own.parts):
            raise ValueError(
                "structure= goes with neither df='free' nor a whole manifold as metric."
            )
        if is_whole:
            return _Geometry(self.metric, own.parts, whole_manifold(self.metric, own.parts))
        return _Geometry(own, own.parts, any(part.fixes_scale for part in own.parts))

    def _fixed_scales_error(self, geometry: _Geometry) -> FixedScalesError:
        option = "df='free'" if self.df == "free" else "scales='free'"
        remedy = "no scales=."
        if geometry.fixes_scale:
            remedy = "a metric that leaves them so, such as 'product'."
        return FixedScalesError(
            f"The mean-field family with {option} needs the factors' scales free. Pass {remedy}"
        )

    def objective(self, bound: Bound) -> Objective:
        """The bound as a cost in these coordinates."""
        geometry = self._geometry(bound)
        is_solved = geometry.fixes_scale or self.scales == "solved"
        depends_on_sharing = len(bound.wisharts) > 1
        if depends_on_sharing and is_solved and "free" in (self.df, self.scales):
            raise self._fixed_scales_error(geometry)
        objective = _OBJECTIVES[self.df](bound, geometry.manifold, geometry.parts, is_solved)
        if objective.manifold is not self.metric:  # A caller's own manifold is never changed.
            objective.manifold.centre = objective.start
        return objective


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


def variational_family(name: str) -> type[Family]:
    if isinstance(name, str) and name in FAMILIES and not FAMILIES[name].is_variational:
        raise ValueError(
            f"The {name} family has nothing to optimise; use km.fit(data, family={name!r})."
        )
    check_choice(name, "family", [key for key in FAMILIES if FAMILIES[key].is_variational])
    return FAMILIES[name]


def source_of(data: Dataset, model: Model) -> Solution:
    """The bound that a problem maximises: on the data's scatter, or on that of EM's last round."""
    warn_if_undersampled(data.metadata, model.advice)
    settings = Settings(may_loosen=True, may_drop_noise=False)
    if not needs_em(data, model) and model.noise:
        return noisy_start(without_noise(data, model, settings), model)
    if not needs_em(data, model):
        return plain_start(data, model, settings)
    solution = solve(data, model, settings)
    Report.of(solution).warn_unless_converged(
        "That is of the EM whose last round makes this problem."
    )
    return solution if model.noise else under_own_bound(solution)


def batch_rows(data: Dataset, indices: ArrayLike) -> tuple[Array, float]:
    """A minibatch's rows among the observations that have any cell, and its share of them all."""
    positions = numeric_array(indices, "indices")
    if positions.ndim != 1 or not positions.size or positions.dtype.kind not in "iu":
        raise ValueError("indices must list the positions of one or more observations.")
    if positions.min() < 0 or positions.max() >= data.given_count:
        raise ValueError(
            f"indices must be from 0 to {data.given_count - 1}, not {positions.min()} to "
            f"{positions.max()}."
        )
    with_cells = np.sort(positions[np.isin(positions, data.rows)])
    return np.searchsorted(data.rows, with_cells), len(positions) / data.given_count


Preconditioner = Callable[[Point, Point], Point]


class BoundProblem(CountedProblem):
    """A bound on some observations, in some coordinates."""

    objective: Objective
    _own_count: int | None = None

    def _set_up(
        self,
        source: Solution,
        coordinates: Coordinates,
        preconditioner: Preconditioner | None,
        share: float,
    ) -> None:
        self.source = source
        self.coordinates = coordinates
        self.own_preconditioner = preconditioner
        bound = source.bound
        objective = coordinates.objective(bound)
        is_pullback = coordinates.metric == "pullback"
        if preconditioner is None and isinstance(bound, NoisyBound) and is_pullback:
            preconditioner = ByInformation(objective, bound)
        super().__init__(objective, preconditioner)
        self.objective.share = share

    def __reduce__(self) -> tuple[Callable[..., Self], tuple[object, ...]]:
        """pymanopt's own attributes do not pickle, so a copy is set up anew."""
        parts = self.source, self.coordinates, self.own_preconditioner, self.objective.share
        return problem_of, (type(self), *parts)

    @property
    def count(self) -> int:
        """The number of its observations, which is 0 for the problem of a scatter matrix."""
        if self._own_count is not None:
            return self._own_count
        return round(self.objective.share * self.source.data.given_count)

    @count.setter
    def count(self, value: int) -> None:
        """A subclass may have a use of its own for the name."""
        self._own_count = value

    def minibatch(self, indices: ArrayLike) -> Self:
        """The problem of some observations, whose gradient is unbiased for this one's.

        They keep the whole data's mean, and are scaled up to stand for all of them.

        Args:
            indices: Their positions.

        Returns:
            A problem with the same manifold, prior and coordinates.
        """
        whole = self.source
        if not len(whole.data.rows) or self.objective.share != 1:
            raise ValueError("Only a problem on all of its observations has minibatches.")
        rows, share = batch_rows(whole.data, indices)
        weight = 1 / share
        if not len(rows):  # None has any cell. A pass needs an observation, so one counts for nil.
            rows = np.zeros(1, int)
            weight = 0.0
        source = replace(whole, bound=whole.bound.of_rows(whole.expectation, rows, weight))
        batch = problem_like(self, source, self.coordinates, self.own_preconditioner, share)
        batch.objective.work = self.objective.work
        return batch

    def contraction(self, point: Point, mode: Mode, *, prior: bool = False) -> Array:
        """The scatter matrix S, contracted with the inverses of all the other factors.

        This is `T^(k)` of Simonis and Wells: the symmetric matrix T with
        `tr((⊗A_j)⁻¹ S) = tr(A_k⁻¹ T)`, for the point's matrices `A_j`. Of D modes, one counts as
        1/D of an evaluation, or as none at a point whose cost is remembered. On a
        `LikelihoodProblem` with gaps or heavy tails, a new point counts as a whole one.

        Args:
            point: A point of the manifold.
            mode: The mode k, by index or by name. It must have no structure.
            prior: Whether to add the prior's part. Under the joint family that gives the
                contraction of `S + Λ`.

        Returns:
            A matrix with a row for each level that the point has.

        Example:
            >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
            >>> problem = km.VariationalProblem(Y, center=False)
            >>> T = problem.contraction([np.eye(4), np.eye(3)], 0)
            >>> np.allclose(T, np.einsum("nac,nbc->ab", Y, Y))
            True
        """
        index = self._mode_index(mode)
        bound = self.objective.bound
        structure = bound.structures[index]
        if not isinstance(structure.statistic, Gram):
            raise ValueError(
                f"A mode that is {structure.name} reads only part of its contraction, so the whole "
                "is never formed. Use mode_gradient, or a problem without that structure."
            )
        one = self.objective.one_mode(point, index)
        self._note("mode", point)
        white = one.update.statistic * bound.weights[index] if prior else one.statistic
        root = one.factors[index].root
        divisors = self.objective.divisors(point)
        return root @ white @ root.T * (divisors[index] / math.prod(divisors))

    def divisor(self, point: Point, mode: Mode) -> float:
        """What divides `contraction(point, mode, prior=True)` to give the mode's best matrix.

        For a likelihood it is the number of fibres along the mode, without empty observations or
        the levels that a lack of rank drops. A prior adds its own weight. It takes no evaluation.

        Args:
            point: A point of the manifold. It matters only with `df="free"`.
            mode: The mode, by index or by name.

        Returns:
            The divisor.

        Example:
            >>> problem = km.LikelihoodProblem(np.random.default_rng(0).normal(size=(40, 4, 3)))
            >>> problem.divisor(problem.initial_point(), 0)
            120.0
        """
        weight = self.objective.bound.weights[self._mode_index(mode)]
        return float(weight / math.prod(self.objective.divisors(self.objective.checked(point))))

    def mode_gradient(self, point: Point, mode: Mode) -> Array:
        """One mode's entry of the Riemannian gradient, which counts as a `contraction` does.

        Args:
            point: A point of the manifold.
            mode: The mode, by index or by name.

        Returns:
            An array shaped as that entry of the point.
        """
        index = self._mode_index(mode)
        one = self.objective.one_mode(point, index)
        self._note("mode", point)
        by_factor = self.objective.bound.gradient(one.update, index)
        euclidean = [np.zeros(np.shape(entry)) for entry in point]
        euclidean[index] = by_factor / self.objective.divisors(point)[index]
        return self.manifold.euclidean_to_riemannian_gradient(point, euclidean)[index]

    def _mode_index(self, mode: Mode) -> int:
        if not self.objective.bound.has_sweeps:
            raise ValueError(
                "With noise=, there is no contraction, and no mode's gradient is cheaper alone. "
                "Use riemannian_gradient."
            )
        return self.source.data.metadata.labels.index(mode)


Problem = TypeVar("Problem", bound=BoundProblem)


def problem_of(
    problem_type: type[Problem],
    source: Solution,
    coordinates: Coordinates,
    preconditioner: Preconditioner | None = None,
    share: float = 1.0,
) -> Problem:
    """The problem of a bound that is made already. It reads this `share` of the data."""
    problem = object.__new__(problem_type)
    problem._set_up(source, coordinates, preconditioner, share)
    return problem


def problem_like(
    given: Problem,
    source: Solution,
    coordinates: Coordinates,
    preconditioner: Preconditioner | None,
    share: float = 1.0,
) -> Problem:
    """As `problem_of`, with a given problem's type and what a subclass's `__init__` set on it."""
    problem = problem_of(type(given), source, coordinates, preconditioner, share)
    for name, value in vars(given).items():
        # What stands in for a method, or caches a property, belongs to the given problem.
        is_method = hasattr(inspect.getattr_static(type(given), name, None), "__get__")
        if name not in vars(problem) and not is_method:
            setattr(problem, name, value)
    return problem
