"""Correlations that fall with the distance between levels."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from kronmanifold._checks import finite_array, positive_number
from kronmanifold._linalg.dense import EPS, eigh, identity
from kronmanifold._linalg.factors import Factor
from kronmanifold._linalg.memo import Memo
from kronmanifold._types import Array

from .base import ModeStructure, Structure
from .levels import Extension, ModeLevels, NewLevels
from .parametrised import POSITIVE, DenseFunction, Link, Quantity
from .places import Chart, new_places, of_longitudes, on_sphere, without_rounding
from .relations import Collapse, Span

_MOST_SMOOTHNESS = 50
# A fitted length lies between these multiples of the least and the greatest distance.
_SHORTEST_LENGTH = 0.1
_LONGEST_LENGTH = 1e3
_MOST_NUGGET = 1 - 1e-6
# Levels whose correlations are all below this are nearly independent.
_LEAST_CORRELATION = 0.02

# A search starts from the lowest few minima on a grid of lengths and nuggets. The lengths rise by
# a fixed ratio, from a margin below the least distance to one above the greatest, then in leaps.
_LENGTH_RATIO = 1.6
_GRID_MARGIN = 4
_LAST_LEAPS = (1, 4, 32)
_NUGGETS = np.concatenate(
    [[0], np.geomspace(1e-10, 0.01, 17), special.expit(np.arange(-8, 13) / 2)]
)
_MOST_STARTS = 4
# Minima whose losses agree to this many decimals lie on one plateau.
_PLATEAU_DECIMALS = 6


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
            by its index, but an unnamed index of 0 to d − 1 only counts the rows. By default the
            positions are the mode's labels or, if it has none, 0 to d − 1. Labels such as `4 h`
            count in their unit, or in seconds if their units differ. Labels that are longitudes
            wrap around the circle: their `units` are `degrees_east`, their `standard_name` is
            `longitude`, or their name is such as `lon`. Over more than half a circle, their
            distance is the chord. Coordinates that you give wrap only with `sphere`.
        nugget: Whether to fit a nugget. By default there is one, unless it hides the `noise=` of
            `fit` and the data are likelier with that noise in its place.
        sphere: Whether `coordinates` are longitudes and latitudes on the Earth, in degrees. The
            distance is then the chord between two places, and the length is in km. Longitude comes
            first, unless the columns have names such as `lat` and `lon`.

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
    nugget: bool | None = None
    sphere: bool = False
    is_dense = True
    bridges_levels = True

    def __post_init__(self) -> None:
        if positive_number(self.smoothness, "smoothness") > _MOST_SMOOTHNESS:
            raise ValueError(
                f"smoothness must be at most {_MOST_SMOOTHNESS}, not {self.smoothness}."
            )
        if self.sphere and self.coordinates is None:
            raise ValueError("sphere=True needs coordinates: each level's longitude and latitude.")

    def _places(self, levels: ModeLevels) -> tuple[Array, Chart]:
        """The d×k places of the levels that are fitted, and how they were made."""
        if self.coordinates is None:
            positions = finite_array(levels.counts(self)[0], "coordinates")[levels.kept]
            chart = Chart(source="labels", names=None, has_times=False)
            if levels.is_longitude:
                return of_longitudes(positions, positions), chart | {"source": "longitudes"}
            return positions[:, None], chart
        given = levels.labels.matched(self.coordinates)
        if given.values.ndim not in (1, 2) or len(given.values) != levels.total:
            raise ValueError(
                f"coordinates has shape {given.values.shape}, and needs a row for each of the "
                f"{levels.total} levels of {levels.mode}."
            )
        places = on_sphere(given) if self.sphere else given.values.reshape(levels.total, -1)
        chart = Chart(
            source="sphere" if self.sphere else "coordinates",
            names=given.names,
            has_times=given.has_times,
        )
        return places[levels.kept], chart

    def on(self, levels: ModeLevels) -> ModeStructure:
        has_nugget = self.nugget is None or bool(self.nugget)
        levels.check_size(3 if has_nugget else 2, self)
        places, chart = self._places(levels)
        places = without_rounding(places)
        is_at_one_place = not np.ptp(places[levels.is_seen], axis=0).any()
        has_repeats = len(np.unique(places, axis=0)) < len(places)
        if is_at_one_place or (has_repeats and not has_nugget):
            raise ValueError(
                f"Levels of {levels.mode} share their coordinates. That needs a nugget, and at "
                "least two places."
            )
        mode = MaternMode(places, float(self.smoothness), has_nugget, chart)
        mode.has_optional_nugget = self.nugget is None and not has_repeats
        return mode


def _kernel(distances: Array, smoothness: float, log_length: Array) -> Array:
    """Two rows: the kernel at distances that start from zero, and its slope by the log length.

    With `x = √(2ν) r / length` and `c = 2^(1−ν) / Γ(ν)`, the correlation is `c x^ν K_ν(x)`, and its
    slope is `c x^(ν+1) K_(ν−1)(x)`. At zero they are 1 and 0.
    """
    x = math.sqrt(2 * smoothness) * distances[1:] / np.exp(log_length)
    # Outside this range the Bessel function is not finite, and the kernel is 1 or 0.
    least_x = 10 ** (-250 / smoothness) * smoothness if smoothness > 1 else 1e-250
    x = np.clip(x, least_x, 1e6)
    log_constant = (1 - smoothness) * math.log(2) - special.gammaln(smoothness)
    scale = np.exp(log_constant + smoothness * np.log(x) - x)  # `kve` is K times exp(x).
    correlations = scale * special.kve(smoothness, x)
    slopes = scale * x * special.kve(smoothness - 1, x)
    return np.array([np.append(1, correlations), np.append(0, slopes)])


class MaternMode(DenseFunction):
    """The parameters are the log variance, the log length and, if there is one, the nugget η.

    The length and the nugget are the shape. For the kernel's d×d matrix K, they give the
    correlations `(1 − η) K + η I`.
    """

    kind = "matern"
    heterogeneous = False
    has_local_optima = True
    can_collapse = True
    can_extend = True
    bridges_levels = True
    has_optional_nugget = False

    def __init__(
        self, places: Array, smoothness: float, nugget: bool, chart: Chart | None = None
    ) -> None:
        self.arguments = {"places": places, "smoothness": smoothness, "nugget": nugget}
        if chart is not None:
            self.arguments["chart"] = chart
        self.takes_coordinates = chart is None or chart["source"] in ("coordinates", "sphere")
        self.can_move = not self.takes_coordinates
        self.coordinate_names = chart["names"] if chart else None
        self._chart = chart
        self.name = f"Matern({smoothness:g})"
        self.size = len(places)
        self._places = places
        self._smoothness = smoothness
        self._has_nugget = nugget

        # The kernel is costly, so it is evaluated once for each distinct distance.
        distances = np.sqrt(sum(np.subtract.outer(axis, axis) ** 2 for axis in places.T))
        self._distances, self._distance_index = np.unique(distances, return_inverse=True)
        self._nearest = self._distances[1]
        self._farthest = self._distances[-1]
        self._kernels: Memo[Array] = Memo(2)

        lower = [-np.inf, math.log(self._nearest * _SHORTEST_LENGTH)]
        upper = [np.inf, math.log(self._farthest * _LONGEST_LENGTH)]
        if nugget:
            lower.append(0)
            upper.append(_MOST_NUGGET)
        self.lower = np.array(lower)
        self.upper = np.array(upper)
        self.count = len(lower)

    def without_nugget(self) -> "MaternMode":
        return MaternMode(self._places, self._smoothness, False, self._chart)

    def _kernel_at(self, log_length: float) -> Array:
        key = np.array([log_length])
        return self._kernels.get(partial(_kernel, self._distances, self._smoothness, key), key)

    def _kernel_matrix(self, log_length: float) -> Array:
        correlations, _ = self._kernel_at(log_length)
        return correlations[self._distance_index]

    def _length_and_nugget(self, shape: Array) -> tuple[float, float]:
        """The log length and η, which is 0 if it is not fitted."""
        return shape[0], (shape[1] if self._has_nugget else 0)

    def _matrix(self, shape: Array) -> Array:
        log_length, nugget = self._length_and_nugget(shape)
        return (1 - nugget) * self._kernel_matrix(log_length) + nugget * identity(self.size)

    def _derivatives(self, shape: Array) -> list[Array]:
        log_length, nugget = self._length_and_nugget(shape)
        _, slopes = self._kernel_at(log_length)
        by_length = (1 - nugget) * slopes[self._distance_index]
        if not self._has_nugget:
            return [by_length]
        by_nugget = identity(self.size) - self._kernel_matrix(log_length)
        return [by_length, by_nugget]

    def _profile(self, matrix: Array, log_length: float, nuggets: Array) -> tuple[Array, Array]:
        """At one length, the loss of each nugget η at its best scale, less d, and that log scale.

        If the kernel is `Q diag(λ) Qᵀ` and `U` is `matrix`, then with `μ = (1 − η) λ + η` the best
        scale is `mean(diag(Qᵀ U Q) / μ)`. The loss is infinite where rounding hides the least μ.
        """
        values, vectors = eigh(self._kernel_matrix(log_length))
        squares = np.maximum((matrix @ vectors * vectors).sum(axis=0), 0)
        spectra = np.outer(1 - nuggets, values) + nuggets[:, None]
        is_definite = spectra[:, 0] > 10 * EPS * spectra[:, -1]
        spectra[~is_definite] = 1
        log_scales = np.log((squares / spectra).mean(axis=1))
        losses = np.log(spectra).sum(axis=1) + self.size * log_scales
        return np.where(is_definite, losses, np.inf), log_scales

    def _grid_minima(self, statistic: Array, factor: Factor) -> list[Array]:
        """The parameters at the local minima of the loss on a grid, the best first."""
        from scipy.ndimage import minimum_filter

        shortest = math.log(self._nearest / _GRID_MARGIN)
        longest = math.log(self._farthest * _GRID_MARGIN)
        even_steps = np.arange(shortest, longest, math.log(_LENGTH_RATIO))
        log_lengths = np.append(even_steps, longest + np.log(_LAST_LEAPS))
        nuggets = _NUGGETS if self._has_nugget else np.zeros(1)

        matrix = factor.colour(factor.colour(statistic, 0), 1)
        profiles = [self._profile(matrix, log_length, nuggets) for log_length in log_lengths]
        losses, log_scales = np.stack(profiles, axis=1)
        is_minimum = (losses == minimum_filter(losses, size=3)) & np.isfinite(losses)
        # Of the points on a plateau, one is enough. `unique` also sorts them by their loss.
        _, distinct = np.unique(losses[is_minimum].round(_PLATEAU_DECIMALS), return_index=True)
        minima = []
        for row, column in np.argwhere(is_minimum)[distinct[:_MOST_STARTS]]:
            parameters = np.array([log_scales[row, column], log_lengths[row], nuggets[column]])
            with contextlib.suppress(np.linalg.LinAlgError):
                minima.append(self.parameters(self.factor(parameters[: self.count])))
        if not minima:
            raise np.linalg.LinAlgError("No length gives a definite matrix.")
        return minima

    def _by_loss(self, statistic: Array, factor: Factor, points: list[Array]) -> list[Array]:
        return sorted(points, key=lambda point: self._at_best_scale(statistic, factor, point)[0])

    def optima(self, statistic: Array, factor: Factor) -> list[Array]:
        starts = self._grid_minima(statistic, factor)
        found = [self._local_minimum(statistic, factor, start) for start in starts]
        return self._by_loss(statistic, factor, found)

    def guess(self, statistic: Array, factor: Factor) -> Array:
        return self.optima(statistic, factor)[0]

    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        """Where the levels are nearly independent the loss is flat, and a search would stay.

        So a start of that kind has to compete with the best point of the grid.
        """
        near = near or factor
        if near.origin is None:
            return self.factor(self.guess(statistic, factor))
        start = self.parameters(near)
        largest_correlation = np.triu(self._matrix(start[1:]), 1).max()
        if largest_correlation < _LEAST_CORRELATION:
            from_grid = self._grid_minima(statistic, factor)[0]
            start = self._by_loss(statistic, factor, [start, from_grid])[0]
        return self.factor(self._local_minimum(statistic, factor, start))

    def collapse(self, span: Span) -> Collapse | None:
        if not span.can_judge(1):
            return None
        return (
            self._repeated_values(span)
            or span.common_signal(heterogeneous=False)
            or self._straight_lines(span)
        )

    def _repeated_values(self, span: Span) -> Collapse | None:
        """The nugget goes to zero if the levels that share a place are always equal."""
        first_at_place = self._distance_index.argmin(axis=1)
        repeats = np.flatnonzero(first_at_place != np.arange(self.size))
        originals = first_at_place[repeats]
        rows = span.rows[:, repeats]
        differences = rows - span.rows[:, originals]
        if np.square(differences).sum() < span.tolerance * np.square(rows).sum():
            relation = "repeat places and their values"
            return Collapse(
                np.union1d(repeats, originals), relation, "Keep one level at each place"
            )
        return None

    def _straight_lines(self, span: Span) -> Collapse | None:
        """A smooth kernel of endless length allows just the linear functions of place."""
        offsets = (self._places - self._places.mean(axis=0)) / self._farthest
        basis = linalg.orth(np.column_stack([np.ones(self.size), offsets]))
        if self._smoothness <= 1 or basis.shape[1] == self.size:
            return None
        residuals = span.rows - span.rows @ basis @ basis.T
        if np.square(residuals).sum() > span.tolerance * np.square(span.rows).sum():
            return None
        relation = "are an exact linear function of their places"
        return Collapse(np.arange(self.size), relation, "Lower the smoothness to 0.5")

    def extension(self, parameters: Array, new: NewLevels) -> Extension:
        """A new level has a nugget of its own, even at the place of a fitted one."""
        from scipy.spatial.distance import cdist

        shape = parameters[1:]
        log_length, nugget = self._length_and_nugget(shape)
        distances = cdist(self._places, new_places(self._chart, self._places, new))
        kernel, _ = _kernel(np.append(0, distances), self._smoothness, np.array([log_length]))
        between = (1 - nugget) * kernel[1:].reshape(distances.shape)
        among = self._build(np.append(0, shape))
        white = among.whiten(between, 0)
        weights = among.whiten(white, 0, transpose=True).T
        return Extension(weights, unexplained=1 - np.square(white).sum(axis=0))

    def moved(self, fitted: Array, new: NewLevels) -> tuple["MaternMode", Array]:
        places = self._places[fitted]
        if new.size:
            places[fitted < 0] = new_places(self._chart, self._places, new)
        if len(np.unique(places, axis=0)) < max(len(places), 2):
            raise ValueError(f"In {new.mode}, Y needs at least 2 levels, each at its own place.")
        moved = MaternMode(places, self._smoothness, self._has_nugget, self._chart)
        moved.lower = self.lower
        moved.upper = self.upper
        return moved, np.arange(len(places))

    def quantities(self) -> dict[str, Quantity]:
        quantities: dict[str, Quantity] = {"variance": (0, POSITIVE), "length": (1, POSITIVE)}
        if self._has_nugget:
            share = Link(partial(np.clip, a_min=0, a_max=1), np.ones_like)
            quantities["nugget"] = (2, share)
        return quantities
