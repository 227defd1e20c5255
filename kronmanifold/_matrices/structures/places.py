"""From the coordinates of levels to places, whose straight distances a kernel takes."""

import numpy as np

from kronmanifold._matrices.linalg.dense import EPS
from kronmanifold._types import Array


def without_rounding(places: Array) -> Array:
    """The d×k places, with coordinates that differ only by rounding made equal."""
    extent = np.ptp(places, axis=0).max()
    merged = places.copy()
    for column in merged.T:
        rounding = 8 * EPS * np.abs(column).max()
        if np.ptp(column) > rounding:  # Fine steps from a far origin, as of timestamps, are real.
            rounding = min(rounding, 1e-6 * extent)
        order = np.argsort(column)
        is_new = np.diff(column[order], prepend=-np.inf) > max(rounding, 1e-12 * extent)
        column[order] = column[order][is_new][np.cumsum(is_new) - 1]
    return merged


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
