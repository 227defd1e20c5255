"""How a bound is put on a manifold."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from pymanopt.manifolds.manifold import Manifold

from kronmanifold._checks import check_choice
from kronmanifold._manifold.kronecker_spd import (
    METRICS,
    KroneckerSPD,
    definite_factors,
    metric_name,
    metric_parts,
)
from kronmanifold._manifold.parameters import Parameters
from kronmanifold._manifold.part import Part
from kronmanifold._manifold.partwise import PartwiseManifold, shaped
from kronmanifold._matrices.factors.base import unit_determinants
from kronmanifold._matrices.structures.parametrised import Parametrised
from kronmanifold._model.families.bound import Bound
from kronmanifold._types import Array

from .free_df import FreeDfObjective
from .objective import Objective, entry_of, within

_OBJECTIVES = {"optimal": Objective, "free": FreeDfObjective}


class FixedScalesError(ValueError):
    """The cost depends on how the factors share their scale, and the metric fixes that."""


class _ModelManifold(KroneckerSPD):
    """`KroneckerSPD` with any number of modes, each in its structure."""

    def __init__(self, bound: Bound, metric: Any) -> None:
        self._structures, self._diagonal = bound.structures, bound.pilot.diagonal
        self.dims, self.metric = tuple(structure.size for structure in bound.structures), metric
        parts = metric_parts(metric, self.dims)
        for mode, (structure, start) in enumerate(zip(bound.structures, bound.start, strict=True)):
            if isinstance(structure, Parametrised):
                parts[mode] = Parameters(structure, len(structure.parameters(start)), parts[mode])
        name = f"Kronecker SPD manifold of dims {self.dims} with the {metric_name(metric)} metric"
        PartwiseManifold.__init__(self, name, parts)

    def normalize(self, factors: Iterable[Any]) -> list[Array]:
        """A structured mode takes the nearest matrix that its structure has."""
        given = definite_factors(shaped(factors, [(size, size) for size in self.dims]))
        nearest = list(map(within, self._structures, given, self._diagonal))
        return list(map(entry_of, self._structures, unit_determinants(nearest)))


def whole_manifold(manifold: Manifold, parts: Sequence[Part]) -> bool:
    """Check a caller's manifold of lists of factors, and say whether it fixes any scale."""
    shapes, dimension = [part.shape for part in parts], sum(part.dim for part in parts)
    own = [part.shape for part in getattr(manifold, "parts", parts)]
    layout = manifold.point_layout
    count = layout if isinstance(layout, int) else sum(layout)
    if own != shapes or count != len(parts) or manifold.dim > dimension:
        raise ValueError(
            f"A manifold given as the metric must have lists of factors of shapes {shapes} as its "
            f"points, which {manifold} does not."
        )
    return manifold.dim < dimension


class Coordinates(NamedTuple):
    """The arguments of `VariationalProblem` that do not change the model."""

    metric: Any = "pullback"
    df: str = "optimal"
    scales: str | None = None

    def check(self) -> None:
        if not (callable(self.metric) or isinstance(self.metric, Manifold)):
            check_choice(self.metric, "metric", METRICS)
        check_choice(self.df, "df", _OBJECTIVES)
        if self.scales is not None:
            check_choice(self.scales, "scales", ("solved", "free"))

    def _manifold(self, bound: Bound) -> tuple[Manifold, Sequence[Part], bool]:
        """The manifold, the parts that check its points, and whether it fixes any scale."""
        is_whole = isinstance(self.metric, Manifold)
        if is_whole and self.df == "free":
            raise ValueError("df='free' takes a metric for each factor, not a whole manifold.")
        if (is_whole or self.df == "free") and not all(s.is_full for s in bound.structures):
            raise ValueError(
                "structure= goes with neither df='free' nor a whole manifold as metric."
            )
        own = _ModelManifold(bound, "product" if is_whole else self.metric)
        if is_whole:
            return self.metric, own.parts, whole_manifold(self.metric, own.parts)
        return own, own.parts, any(part.fixes_scale for part in own.parts)

    def objective(self, bound: Bound) -> Objective:
        manifold, parts, is_fixed = self._manifold(bound)
        is_solved = is_fixed or self.scales == "solved"
        if len(bound.wisharts) > 1 and is_solved and "free" in (self.df, self.scales):
            option = "df='free'" if self.df == "free" else "scales='free'"
            raise FixedScalesError(
                f"The mean-field family with {option} needs the factors' scales free. Pass "
                + (
                    "a metric that leaves them so, such as 'product'."
                    if is_fixed
                    else "no scales=."
                )
            )
        objective = _OBJECTIVES[self.df](bound, manifold, parts, is_solved)
        if objective.manifold is not self.metric:
            objective.manifold.centre = objective.start
        return objective
