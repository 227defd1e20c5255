"""Correlations that fall with the distance between levels."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, ndimage, special

from kronmanifold._checks import finite_array, positive_number
from kronmanifold._matrices.factors.base import Factor
from kronmanifold._matrices.linalg.dense import EPS, eigh, identity
from kronmanifold._matrices.linalg.memo import Memo
from kronmanifold._types import Array

from .base import ModeStructure, Structure
from .collapse import Collapse, Span
from .dense import DenseFunction
from .levels import Levels
from .parametrised import POSITIVE, Link, Quantity
from .places import of_longitudes, without_rounding

# A search starts from the lowest few hollows in a grid of lengths and nuggets.
_LENGTH_RATIO = 1.6
_NUGGETS = np.concatenate(
    [[0], np.geomspace(1e-10, 0.01, 17), special.expit(np.arange(-8, 13) / 2)]
)
_MOST_STARTS = 4


@dataclass(frozen=True, eq=False)
class Matern(Structure):
    """The Matérn correlation of places, or of times that are not evenly spaced.

    At distance r it is `(1 − nugget) · 2^(1−ν) / Γ(ν) · x^ν K_ν(x)`, with `x = √(2ν) r / length`.
    It reports the `"variance"`, the `"length"` in the coordinates' units (days, for dates), and
    the `"nugget"`: the share of the variance that is independent noise.

    Args:
        smoothness: ν, at most 50. At 0.5 the correlation falls exponentially.
        coordinates: A position for each level, or a d×k array of places. Dates and durations
            count in days. A Series, DataFrame, DataArray or dict is matched to the mode's labels
            by its index. By default the positions are the mode's labels or, if it has none, 0 to
            d − 1. Labels that are longitudes are taken around the circle; coordinates that you
            give are not.
        nugget: Whether to fit a nugget.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 5, 3))
        >>> Y = Y + Y.cumsum(axis=1)
        >>> matern = km.structures.Matern(0.5, coordinates=[0, 1, 2, 4, 5], nugget=False)
        >>> list(km.fit(Y, structure={0: matern}).parameters(0))
        ['variance', 'length']

    References:
        Stein (1999). Interpolation of Spatial Data. Springer.
    """

    smoothness: float = 1.5
    coordinates: ArrayLike | Mapping[Any, Any] | None = field(default=None, repr=False)
    nugget: bool = True
    is_dense = True

    def __post_init__(self) -> None:
        if positive_number(self.smoothness, "smoothness") > 50:
            raise ValueError(f"smoothness must be at most 50, not {self.smoothness}.")

    def _places(self, levels: Levels) -> Array:
        """The d×k places of the levels that are fitted."""
        if self.coordinates is None:
            positions = levels.labels.positions()
            if positions is None:
                raise ValueError(
                    f"The labels of {levels.mode} are neither numbers nor dates, so {self} needs "
                    "their positions as `coordinates`."
                )
            positions = finite_array(positions, "coordinates")[levels.kept]
            return of_longitudes(positions) if levels.is_longitude else positions[:, None]
        places = levels.labels.matched(self.coordinates)
        if places.ndim not in (1, 2) or len(places) != levels.total:
            raise ValueError(
                f"coordinates has shape {places.shape}, and needs a row for each of the "
                f"{levels.total} levels of {levels.mode}."
            )
        return places.reshape(levels.total, -1)[levels.kept]

    def on(self, levels: Levels) -> ModeStructure:
        levels.check_size(3 if self.nugget else 2, self)
        places = without_rounding(self._places(levels))
        if len(np.unique(places, axis=0)) < (2 if self.nugget else len(places)):
            raise ValueError(
                f"Levels of {levels.mode} share their coordinates. That needs a nugget, and at "
                "least two places."
            )
        return MaternMode(places, float(self.smoothness), bool(self.nugget))


class MaternMode(DenseFunction):
    """The parameters are the log variance, the log length and the nugget."""

    kind, heterogeneous = "matern", False
    has_local_optima = True
    can_collapse = True

    def __init__(self, places: Array, smoothness: float, nugget: bool) -> None:
        self.arguments = {"places": places, "smoothness": smoothness, "nugget": nugget}
        self.size, self.count, self.name = len(places), 2 + nugget, f"Matern({smoothness:g})"
        self._smoothness, self._has_nugget = smoothness, nugget
        distances = np.sqrt(sum(np.subtract.outer(axis, axis) ** 2 for axis in places.T))
        self._distances, self._places = np.unique(distances, return_inverse=True)
        self._nearest, self._farthest = self._distances[[1, -1]]
        self.lower = np.array([-np.inf, math.log(self._nearest / 10), 0])[: self.count]
        self.upper = np.array([np.inf, math.log(self._farthest * 1e3), 1 - 1e-6])[: self.count]
        self._kernels: Memo[Array] = Memo(2)

    def _kernel(self, log_length: Array) -> Array:
        """At each distinct distance, the correlation and its derivative by the log length."""

        def compute() -> Array:
            order = self._smoothness
            x = math.sqrt(2 * order) * self._distances[1:] / np.exp(log_length)
            # Outside this range the Bessel function is not finite, and the kernel is 1 or 0.
            x = np.clip(x, 10 ** (-250 / order) * order if order > 1 else 1e-250, 1e6)
            scale = np.exp(
                (1 - order) * math.log(2) - special.gammaln(order) + order * np.log(x) - x
            )
            values = scale * special.kve(order, x), scale * x * special.kve(order - 1, x)
            return np.column_stack([[1, 0], np.array(values)])

        return self._kernels.get(compute, log_length)

    def _matrix(self, shape: Array) -> Array:
        nugget = shape[1] if self._has_nugget else 0
        return (1 - nugget) * self._kernel(shape[:1])[0][self._places] + nugget * identity(
            self.size
        )

    def _derivatives(self, shape: Array) -> list[Array]:
        correlation, slope = self._kernel(shape[:1])[:, self._places]
        return (
            [(1 - shape[1]) * slope, identity(self.size) - correlation]
            if self._has_nugget
            else [slope]
        )

    def _losses(self, matrix: Array, log_length: float, nuggets: Array) -> Array:
        """At one length, the loss of each nugget η at its best scale, less d.

        If the kernel is `Q diag(λ) Qᵀ` and `U` is `matrix`, then with `μ = (1 − η) λ + η` that is
        `Σ log μ + d log mean(diag(Qᵀ U Q) / μ)`. It is infinite where rounding hides the least μ.
        """
        values, vectors = eigh(self._kernel(np.array([log_length]))[0][self._places])
        squares = np.maximum((matrix @ vectors * vectors).sum(axis=0), 0)
        spectra = np.outer(1 - nuggets, values) + nuggets[:, None]
        is_definite = spectra[:, 0] > 10 * EPS * spectra[:, -1]
        spectra = spectra[is_definite]
        log_scales = np.log((squares / spectra).mean(axis=1))
        losses = np.full(len(nuggets), np.inf)
        losses[is_definite] = np.log(spectra).sum(axis=1) + self.size * log_scales
        return losses

    def _hollows(self, statistic: Array, factor: Factor) -> list[Array]:
        """The parameters at the local minima of the loss on a grid, the best first."""
        matrix = factor.colour(factor.colour(statistic, 0), 1)
        step = math.log(_LENGTH_RATIO)
        longest = math.log(self._farthest * 4)
        log_lengths = np.append(
            np.arange(math.log(self._nearest / 4), longest, step), longest + np.log([1, 4, 32])
        )
        nuggets = _NUGGETS if self._has_nugget else np.zeros(1)
        losses = np.array([self._losses(matrix, one, nuggets) for one in log_lengths])
        is_hollow = (losses == ndimage.minimum_filter(losses, 3)) & np.isfinite(losses)
        # Of the points on a plateau, one is enough.
        _, distinct = np.unique(losses[is_hollow].round(6), return_index=True)
        hollows = []
        for row, column in np.argwhere(is_hollow)[distinct[:_MOST_STARTS]]:
            shape = np.array([log_lengths[row], nuggets[column]])[: self.count - 1]
            with contextlib.suppress(np.linalg.LinAlgError):
                hollows.append(self._with_best_scale(statistic, factor, shape)[1])
        if not hollows:
            raise np.linalg.LinAlgError("No length gives a definite matrix.")
        return hollows

    def optima(self, statistic: Array, factor: Factor) -> list[Array]:
        starts = self._hollows(statistic, factor)
        found = [self._descended(statistic, factor, start) for start in starts]
        return sorted(found, key=lambda one: self._with_best_scale(statistic, factor, one[1:])[0])

    def guess(self, statistic: Array, factor: Factor) -> Array:
        return self.optima(statistic, factor)[0]

    def _start(self, statistic: Array, factor: Factor, near: Factor) -> Array:
        """Where the levels are nearly independent the loss is flat, and a search would stay."""
        start = super()._start(statistic, factor, near)
        if near.origin is None or np.triu(self._matrix(start[1:]), 1).max() >= 0.02:
            return start
        starts = start, self._hollows(statistic, factor)[0]
        return min(starts, key=lambda one: self._with_best_scale(statistic, factor, one[1:])[0])

    def collapse(self, span: Span) -> Collapse | None:
        """The nugget goes to zero if the levels that share a place are always equal."""
        if not span.can_judge(1):
            return None
        first_at_place = self._places.argmin(axis=1)
        repeats = np.flatnonzero(first_at_place != np.arange(self.size))
        rows = span.rows[:, repeats]
        differences = rows - span.rows[:, first_at_place[repeats]]
        if np.square(differences).sum() < span.tolerance * np.square(rows).sum():
            levels = np.union1d(repeats, first_at_place[repeats])
            return Collapse(
                levels, "repeat places and their values", "Keep one level at each place"
            )
        return span.common_signal(heterogeneous=False) or self._straight_lines(span)

    def _straight_lines(self, span: Span) -> Collapse | None:
        """A smooth kernel of endless length allows just the linear functions of place."""
        places = self.arguments["places"]
        offsets = (places - places.mean(axis=0)) / self._farthest
        basis = linalg.orth(np.column_stack([np.ones(self.size), offsets]))
        if self._smoothness <= 1 or basis.shape[1] == self.size:
            return None
        bends = span.rows - span.rows @ basis @ basis.T
        if np.square(bends).sum() > span.tolerance * np.square(span.rows).sum():
            return None
        relation = "are an exact linear function of their places"
        return Collapse(np.arange(self.size), relation, "Lower the smoothness to 0.5")

    def quantities(self) -> dict[str, Quantity]:
        share = Link(partial(np.clip, a_min=0, a_max=1), np.ones_like)
        named: dict[str, Quantity] = {"variance": (0, POSITIVE), "length": (1, POSITIVE)}
        return named | ({"nugget": (2, share)} if self._has_nugget else {})
