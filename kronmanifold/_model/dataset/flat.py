"""Cells and levels that do not vary around their mean."""

from collections.abc import Collection, Sequence

import numpy as np

from kronmanifold._data.labels import Labels
from kronmanifold._data.moments import Moments
from kronmanifold._matrices.linalg.dense import EPS
from kronmanifold._model.means.base import Mean
from kronmanifold._types import Array

from .subspace import Subspace

# A smaller sum of squares is too near underflow to divide by, and is taken for zero.
_NEGLIGIBLE_SQUARES = 1e-280
# Values within a range this narrow may have such a sum although they vary.
_TINY_RANGE = 1e-130
# Values that differ by no more than this many rounding errors are taken for equal.
_EQUAL_ROUNDINGS = 4
# Fitting a mean leaves residuals of a few rounding errors. This many are taken for none.
_FIT_ROUNDINGS = 100


def varying_cells(moments: Moments, squares: Array, precision: float) -> Array:
    """Whether each cell's residuals are more than rounding.

    Rounding n values near m, each with the relative error ε, leaves squares of up to `n (ε m)²`.

    Args:
        moments: The raw moments of the data.
        squares: Each cell's sum of squared residuals, of shape `dims`.
        precision: The relative rounding error of the data's dtype.
    """
    with np.errstate(over="ignore"):
        rounding = moments.counts * (precision * moments.mean) ** 2
        is_around_fitted_mean = squares is not moments.squares
        if is_around_fitted_mean:
            # A fitted mean leaves the rounding of the offset and of the variance that it explains.
            rounding += moments.counts * (_FIT_ROUNDINGS * EPS * moments.mean) ** 2
            rounding += (_FIT_ROUNDINGS * precision) ** 2 * moments.squares
    return squares > rounding + _NEGLIGIBLE_SQUARES


def constant_cells(varies: Array, moments: Moments, mean: Mean) -> Array:
    """The cells that had the freedom to vary around their mean, and did not.

    Cells that share a pooled mean are judged together, since one may equal it by chance.
    """
    if varies.all():
        return ~varies
    has_freedom = np.broadcast_to(moments.counts > mean.spent, varies.shape)
    could_vary = has_freedom.any(axis=mean.pooled, keepdims=True)
    did_vary = varies.any(axis=mean.pooled, keepdims=True)
    return np.broadcast_to(could_vary & ~did_vary, varies.shape)


def _in_each_level(cells: Array, mode: int) -> Array:
    """Whether each level of a mode has any of these cells."""
    others = tuple(other for other in range(cells.ndim) if other != mode)
    return np.asarray(cells.any(axis=others))


def _check_not_tiny(moments: Moments, live: list[Array], precision: float, labels: Labels) -> None:
    """Refuse a level that seems flat only because its squares underflow."""
    values = moments.sample.astype(float)
    ranges = np.fmax.reduce(values) - np.fmin.reduce(values)
    exceeds_rounding = ranges > _EQUAL_ROUNDINGS * precision * np.abs(moments.mean)
    is_tiny = exceeds_rounding & (ranges < _TINY_RANGE)
    for mode, is_live in enumerate(live):
        tiny = np.flatnonzero(_in_each_level(is_tiny, mode) & ~is_live)
        if len(tiny):
            raise ValueError(
                f"In {labels.describe(mode)}, the values of {labels.describe_levels(mode, tiny)} "
                "are too small to square in float64. Rescale them."
            )


def live_levels(
    varies: Array,
    moments: Moments,
    precision: float,
    labels: Labels,
    whole_modes: Collection[int] = (),
    unseen: Sequence[Array] = (),
) -> Subspace:
    """The subspace of the levels in which any cell `varies`, and of all those of `whole_modes`.

    It also keeps each mode's `unseen` levels, which had no chance to vary.
    """
    if varies.all():
        return Subspace([np.arange(size) for size in varies.shape], [None] * varies.ndim)
    live = []
    for mode in range(varies.ndim):
        is_kept_whole = mode in whole_modes
        live.append(_in_each_level(varies, mode) | is_kept_whole)
    for is_live, levels in zip(live, unseen, strict=False):
        is_live[levels] = True
    has_flat_level = not all(is_live.all() for is_live in live)
    if has_flat_level and moments.sample is not None:
        _check_not_tiny(moments, live, precision, labels)
    if not varies.any():
        raise ValueError("data does not vary around its mean, so it has no covariance to fit.")
    return Subspace.of_levels(live)
