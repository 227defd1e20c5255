"""The grid to which values were rounded, as on export to two decimals or to 16-bit integers."""

import numpy as np

from kronmanifold._matrices.linalg.dense import EPS
from kronmanifold._types import Array

_MOST_VALUES = 2000
# A gap this many steps wide has gathered too much rounding error to judge.
_MOST_STEPS = 300


def precision_of(dtype: np.dtype) -> float:
    """The relative rounding error of data, which are worked on in float64."""
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind == "f" else EPS


def grid_step(values: Array, precision: float) -> float:
    """The spacing of the grid that holds each cell's values, or 0 if there is none.

    Args:
        values: Observations of some cells, whose grids may be offset from each other.
        precision: The relative rounding error of their dtype.
    """
    with np.errstate(invalid="ignore"):
        changes = np.diff(values.astype(float), axis=0).ravel()[: 4 * _MOST_VALUES]
    changes = np.sort(np.abs(changes[np.isfinite(changes)][:_MOST_VALUES]))
    if len(changes) < 12:
        return 0.0
    error = 4 * precision * float(np.nanmax(np.abs(values)))
    gaps = np.diff(changes)
    gaps = np.sort(gaps[gaps > error])
    for divisor in range(1, 4 if len(gaps) >= 10 else 1):
        step = float(gaps[0]) / divisor
        multiples = gaps[: max(10, np.searchsorted(gaps, _MOST_STEPS * step))] / step
        slack = np.minimum(error / step * (1 + multiples), 0.1)
        if (np.abs(multiples - multiples.round()) <= slack).all():
            return step
    return 0.0


def rounding_variances(sample: Array, mode: int, precision: float) -> Array:
    """The variance that rounding adds to each level of a mode, which may have its own grid."""
    levels = np.moveaxis(sample, mode + 1, 0)
    return np.array([grid_step(level, precision) for level in levels]) ** 2 / 12
