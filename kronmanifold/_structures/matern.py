"""Correlations that fall with the distance between levels."""

import contextlib
import itertools
import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._checks import finite_array, positive_number
from .._factors.base import Factor
from .._linalg.dense import identity
from .._linalg.memo import Memo
from .._types import Array
from .base import ModeStructure, Structure
from .dense import DenseFunction
from .levels import Levels
from .parametrised import POSITIVE, Link, Quantity


@dataclass(frozen=True, eq=False)
class Matern(Structure):
    """The Matérn correlation of places, or of times that are not evenly spaced.

    At distance r it is `(1 − nugget) · 2^(1−ν) / Γ(ν) · x^ν K_ν(x)`, with `x = √(2ν) r / length`.
    It reports the `"variance"`, the `"length"` in the coordinates' units (days, for dates), and
    the `"nugget"`: the share of the variance that is independent noise.

    Args:
        smoothness: ν, at most 50. At 0.5 the correlation falls exponentially.
        coordinates: A position for each level, or a d×k array of places. By default they are the
            mode's labels or, if it has none, 0 to d − 1.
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
    coordinates: ArrayLike | None = field(default=None, repr=False)
    nugget: bool = True
    is_dense = True

    def __post_init__(self) -> None:
        if positive_number(self.smoothness, "smoothness") > 50:
            raise ValueError(f"smoothness must be at most 50, not {self.smoothness}.")

    def on(self, levels: Levels) -> ModeStructure:
        levels.check_size(2 + self.nugget, self)
        given = [self.coordinates] if self.coordinates is not None else levels.positions()
        if not given:
            raise ValueError(
                f"The labels of {levels.mode} are neither numbers nor dates, so {self} needs "
                "their positions as `coordinates`."
            )
        places = finite_array(given[0], "coordinates")
        if places.ndim not in (1, 2) or len(places) != levels.total:
            raise ValueError(
                f"coordinates has shape {places.shape}, and needs a row for each of the "
                f"{levels.total} levels of {levels.mode}."
            )
        places = places.reshape(levels.total, -1)[levels.kept]
        if len(np.unique(places, axis=0)) < (2 if self.nugget else len(places)):
            raise ValueError(
                f"Levels of {levels.mode} share their coordinates. That needs a nugget, and at "
                "least two places."
            )
        return MaternMode(places, float(self.smoothness), bool(self.nugget))


class MaternMode(DenseFunction):
    """The parameters are the log variance, the log length and the nugget."""

    kind, heterogeneous = "matern", False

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
            order, x = (
                self._smoothness,
                math.sqrt(2 * self._smoothness) * self._distances[1:] / np.exp(log_length),
            )
            x = np.maximum(x, 10 ** (-250 / order) * order if order > 1 else 1e-250)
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

    def guess(self, statistic: Array, factor: Factor) -> Array:
        lengths, found = np.log(np.geomspace(self._nearest / 2, self._farthest * 2, 8)), []
        for shape in itertools.product(lengths, *[(0.01, 0.3, 0.8)] * self._has_nugget):
            with contextlib.suppress(np.linalg.LinAlgError):
                found.append(self._with_best_scale(statistic, factor, np.array(shape)))
        return min(found, key=lambda pair: pair[0])[1]

    def _start(self, statistic: Array, factor: Factor, near: Factor) -> Array:
        """Where the levels are nearly independent the loss is flat, and a search would stay."""
        start = super()._start(statistic, factor, near)
        if near.origin is not None and np.triu(self._matrix(start[1:]), 1).max() < 0.02:
            other = self.guess(statistic, factor)
            losses = [
                self._with_best_scale(statistic, factor, one[1:])[0] for one in (start, other)
            ]
            return other if losses[1] < losses[0] else start
        return start

    def quantities(self) -> dict[str, Quantity]:
        share = Link(partial(np.clip, a_min=0, a_max=1), np.ones_like)
        named: dict[str, Quantity] = {"variance": (0, POSITIVE), "length": (1, POSITIVE)}
        return named | ({"nugget": (2, share)} if self._has_nugget else {})
