"""The grid to which values were rounded, as on export to two decimals or to 16-bit integers."""

import numpy as np

from kronmanifold._matrices.linalg.dense import EPS
from kronmanifold._types import Array

# The arithmetic behind a relation, such as an average reference, may leave this many roundings.
RELATION_ROUNDINGS = 100
# Whatever the dtype, the share of a variance that is put down to its rounding lies between these.
LEAST_TOLERANCE = 1e-12
MOST_TOLERANCE = 1e-4

# A grid is judged from this many changes between observations,
_LEAST_CHANGES = 12
_MOST_CHANGES = 2000
# and from at least this many gaps between their sizes.
_LEAST_GAPS = 10
# The narrowest gap may be up to this many steps wide.
_MOST_DIVISOR = 3
# A gap is never allowed to miss the grid by more than this share of a step.
_MOST_SLACK = 0.1
# A gap this many steps wide has gathered too much rounding error to judge.
_MOST_STEPS = 300


def precision_of(dtype: np.dtype) -> float:
    """The relative rounding error of data, which are worked on in float64."""
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind == "f" else EPS


def grid_step(values: Array, precision: float) -> float:
    """The spacing of the grid that holds each cell's values, or 0 if there is none.

    On a grid, a cell changes between observations by whole steps, whatever its offset. So the gaps
    between the sorted sizes of the changes are whole steps too, and the narrowest is one or a few.

    Args:
        values: Observations of some cells, whose grids may be offset from each other.
        precision: The relative rounding error of their dtype.
    """
    changes = _sorted_changes(values)
    if len(changes) < _LEAST_CHANGES:
        return 0.0
    # A gap is a difference of two differences, so it has the rounding errors of four values.
    error = 4 * precision * float(np.nanmax(np.abs(values)))
    gaps = np.diff(changes)
    gaps = np.sort(gaps[gaps > error])
    if len(gaps) < _LEAST_GAPS:
        return 0.0
    for divisor in range(1, _MOST_DIVISOR + 1):
        step = float(gaps[0]) / divisor
        if _are_multiples(gaps, step, error):
            return step
    return 0.0


def _sorted_changes(values: Array) -> Array:
    """The sizes of the first changes from one observation to the next, in increasing order."""
    with np.errstate(invalid="ignore"):
        changes = np.diff(values.astype(float), axis=0).ravel()
    candidates = changes[: 4 * _MOST_CHANGES]  # Some of them may be missing.
    observed = candidates[np.isfinite(candidates)]
    return np.sort(np.abs(observed[:_MOST_CHANGES]))


def _are_multiples(gaps: Array, step: float, error: float) -> bool:
    """Whether the narrower of the sorted `gaps` are whole steps, if each may be off by `error`."""
    narrow_count = np.searchsorted(gaps, _MOST_STEPS * step)
    multiples = gaps[: max(_LEAST_GAPS, narrow_count)] / step
    # The step has that error too, and a gap of m steps gathers it m times.
    slack = np.minimum(error / step * (1 + multiples), _MOST_SLACK)
    misses = np.abs(multiples - multiples.round())
    return bool((misses <= slack).all())


def rounding_variances(sample: Array, mode: int, precision: float) -> Array:
    """The variance that rounding adds to each level of a mode, which may have its own grid.

    An error that is uniform over one step has the variance `step² / 12`.
    """
    levels = np.moveaxis(sample, mode + 1, 0)
    steps = np.array([grid_step(level, precision) for level in levels])
    return steps**2 / 12
