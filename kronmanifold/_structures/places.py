"""From the coordinates of levels to places, whose straight distances a kernel takes."""

import re
from typing import Literal, TypedDict

import numpy as np
from scipy.special import cosdg, sindg

from kronmanifold._linalg.dense import EPS
from kronmanifold._types import Array

from .levels import Coordinates, NewLevels

_EARTH_RADIUS = 6371.0088  # The mean, in km.
_LATITUDE_NAMES = {"lat", "lats", "latitude", "latitudes"}
LONGITUDE_NAMES = {"lon", "lons", "long", "longitude", "longitudes"}
# Arithmetic leaves a coordinate with up to this many rounding errors.
_ROUNDINGS = 8
# As shares of the places' extent: a difference above the first is real, and below the second not.
_SURELY_REAL = 1e-6
_SURELY_ROUNDING = 1e-12


class Chart(TypedDict):
    """How a mode's places were made, so that those of new levels are made alike. It is saved.

    Attributes:
        source: They are its labels' positions, its labels as longitudes, the caller's coordinates,
            or those as longitudes and latitudes.
        names: The names of the caller's coordinates, if they had any.
        has_times: Whether any of those was given as dates or durations.
    """

    source: Literal["labels", "longitudes", "coordinates", "sphere"]
    names: list[str] | None
    has_times: bool


def _merged(column: Array, extent: float) -> Array:
    """One coordinate, with each run of nearly equal values set to the least of them."""
    rounding = _ROUNDINGS * EPS * np.abs(column).max()
    if np.ptp(column) > rounding:  # Fine steps from a far origin, as of timestamps, are real.
        rounding = min(rounding, _SURELY_REAL * extent)
    order = np.argsort(column)
    ordered = column[order]
    starts_run = np.diff(ordered, prepend=-np.inf) > max(rounding, _SURELY_ROUNDING * extent)
    run_of_each = np.cumsum(starts_run) - 1
    merged = np.empty_like(column)
    merged[order] = ordered[starts_run][run_of_each]
    return merged


def without_rounding(places: Array) -> Array:
    """The d×k places, with coordinates that differ only by rounding made equal."""
    extent = np.ptp(places, axis=0).max()
    return np.column_stack([_merged(column, extent) for column in places.T])


def of_longitudes(degrees: Array, fitted: Array) -> Array:
    """Places for d longitudes, in degrees of arc, wherever their numbering has its seam.

    If the `fitted` ones are within half a circle, they lie on a line. Otherwise they lie on a ring,
    and the distance is the chord: along the arc, a smooth kernel need not be positive definite.
    """
    ordered = np.sort(fitted % 360)
    arcs = np.diff(ordered, prepend=ordered[-1] - 360)
    if arcs.max() >= 180:
        seam = ordered[arcs.argmax()] - arcs.max() / 2
        return ((degrees - seam) % 360)[:, None]
    angles = np.radians(degrees)
    return np.degrees(np.column_stack([np.cos(angles), np.sin(angles)]))


def _axis(name: str) -> str | None:
    """The axis that a column holds, by a name such as `lat_deg`, `decimalLongitude` or `x`."""
    words = {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
    is_latitude = bool(words & _LATITUDE_NAMES) or words == {"y"}
    is_longitude = bool(words & LONGITUDE_NAMES) or words in ({"x"}, {"lng"})
    if is_latitude == is_longitude:
        return None
    return "latitude" if is_latitude else "longitude"


def on_sphere(coordinates: Coordinates) -> Array:
    """The d×3 places in space, in km, of longitudes and latitudes in degrees.

    Their straight distances are chords, so every kernel that is positive definite in space is so
    here. Of distances along the surface, a Matérn kernel is so only up to a smoothness of 0.5.
    """
    degrees = coordinates.values
    if degrees.shape[1:] != (2,) or coordinates.has_times:
        raise ValueError(
            "With sphere=True, coordinates must have two columns of numbers: longitude and "
            f"latitude, in degrees. Their shape is {degrees.shape}."
        )
    if coordinates.names:
        first, second = map(_axis, coordinates.names)
        if first == second:
            raise ValueError(
                f"With sphere=True, the columns {coordinates.names} do not say which is the "
                "longitude and which the latitude. Name them 'lon' and 'lat'."
            )
        if first == "latitude" or second == "longitude":
            degrees = degrees[:, ::-1]
    longitudes, latitudes = degrees.T
    if np.abs(latitudes).max() > 90 or np.abs(longitudes).max() > 360:
        raise ValueError(
            "With sphere=True, coordinates must be longitudes within ±360 and then latitudes "
            f"within ±90, in degrees. They reach {np.abs(longitudes).max():g} and "
            f"{np.abs(latitudes).max():g}."
        )
    from_axis = cosdg(latitudes)
    directions = [from_axis * cosdg(longitudes), from_axis * sindg(longitudes), sindg(latitudes)]
    return _EARTH_RADIUS * np.column_stack(directions)


def _from_labels(chart: Chart, places: Array, new: NewLevels) -> Array:
    """Beside new labels, the fitted ones may be read in another unit, or from another origin."""
    if new.counts:
        fitted, positions = new.counts[0]
        if chart["source"] == "longitudes":
            return of_longitudes(positions, fitted)
        line = places[:, 0]
        scale = np.ptp(line) / np.ptp(fitted)
        misfit = line - line[0] - scale * (fitted - fitted[0])
        if np.abs(misfit).max() <= _SURELY_REAL * np.ptp(line):
            return line[0] + scale * (positions[:, None] - fitted[0])
    raise ValueError(
        f"The places of {new.mode} are its labels, so at= must give labels of the same kind."
    )


def _as_fitted(chart: Chart, given: Coordinates, mode: str) -> Coordinates:
    """New coordinates, with their columns in the order of the fitted ones."""
    if given.has_times != chart["has_times"]:
        kind = "dates or durations" if chart["has_times"] else "numbers"
        raise ValueError(f"The coordinates of {mode} were {kind}, and so must those in at= be.")
    names = chart["names"]
    if names is None or given.names is None:
        return given._replace(names=given.names or names)
    if sorted(names) != sorted(given.names):
        raise ValueError(
            f"The coordinates of {mode} are {names}, and at= has {given.names}. Select or rename "
            "its columns."
        )
    order = [given.names.index(name) for name in names]
    return given._replace(values=given.values[:, order], names=names)


def new_places(chart: Chart | None, places: Array, new: NewLevels) -> Array:
    """The m×k places of new levels, beside the fitted `places`. Early files have no `chart`."""
    given = new.coordinates
    if given is None:
        assert chart is not None
        return _from_labels(chart, places, new)
    if chart is not None:
        given = _as_fitted(chart, given, new.mode)
    is_sphere = chart is not None and chart["source"] == "sphere"
    columns = 2 if is_sphere else places.shape[1]
    values = given.values[:, None] if given.values.ndim == 1 else given.values
    if values.shape[1:] != (columns,):
        raise ValueError(
            f"at= gives {new.mode} coordinates of shape {given.values.shape}, and must give a row "
            f"of {columns} for each new level."
        )
    return on_sphere(given) if is_sphere else values
