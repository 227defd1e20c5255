"""From the coordinates of levels to places, whose straight distances a kernel takes."""

import numpy as np

from kronmanifold._matrices.linalg.dense import EPS
from kronmanifold._types import Array

# Arithmetic leaves a coordinate with up to this many rounding errors.
_ROUNDINGS = 8
# As shares of the places' extent: a gap above the first is real, and one below the second is not.
_SURELY_REAL = 1e-6
_SURELY_ROUNDING = 1e-12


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


def of_longitudes(degrees: Array) -> Array:
    """Places for d longitudes, in degrees of arc, wherever their numbering has its seam.

    Within half a circle they lie on a line. Beyond that they lie on a ring, and the distance is the
    chord: along the arc, a smooth kernel need not be positive definite.
    """
    ordered = np.sort(degrees % 360)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    if gaps.max() >= 180:
        middle_of_gap = ordered[gaps.argmax()] - gaps.max() / 2
        return ((degrees - middle_of_gap) % 360)[:, None]
    angles = np.radians(degrees)
    return np.degrees(np.column_stack([np.cos(angles), np.sin(angles)]))
