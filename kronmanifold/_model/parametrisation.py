"""The manifold and the coordinates in which a problem offers its bound to an optimizer."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from pymanopt.manifolds.manifold import Manifold

from kronmanifold._checks import check_choice
from kronmanifold._linalg.factors import Factor
from kronmanifold._metrics.part import Part
from kronmanifold._structures.geometry import Parameters
from kronmanifold._structures.parametrised import Parametrised
from kronmanifold._types import Array
from kronmanifold._variational.bound import Bound
from kronmanifold._variational.free_df import FreeDfObjective
from kronmanifold._variational.objective import Objective, are_matrices
from kronmanifold.manifold import (
    KroneckerSPD,
    Metric,
    PartwiseManifold,
    check_metric,
    metric_name,
    metric_parts,
    split_scale,
)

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
        of_terms = [metric_parts(metric, tuple(own)) for own in bound.by_term(self.dims)]
        parts: list[Part] = []
        for index, of_matrices in enumerate(itertools.chain(*of_terms)):
            structure = bound.structures[index]
            if isinstance(structure, Parametrised):
                length = len(structure.entry_of(bound.start[index]))
                parts.append(Parameters(structure, length=length, like=of_matrices))
            else:
                parts.append(of_matrices)
        dims = " and ".join(map(str, bound.by_term(self.dims)))
        name = f"Kronecker SPD manifold of dims {dims} with the {metric_name(metric)} metric"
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


class Parametrisation(NamedTuple):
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
        depends_on_split = len(bound.wisharts) > 1
        if depends_on_split and is_solved and "free" in (self.df, self.scales):
            raise self._fixed_scales_error(geometry)
        objective = _OBJECTIVES[self.df](bound, geometry.manifold, geometry.parts, is_solved)
        if objective.manifold is not self.metric:  # A caller's own manifold is never changed.
            objective.manifold.centre = objective.start
        return objective
