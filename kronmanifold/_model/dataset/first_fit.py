"""The mean by least squares, and the refusal of data that it leaves nothing of."""

import math

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._data.labels import Labels
from kronmanifold._data.moments import Moments
from kronmanifold._model.means.base import Mean
from kronmanifold._types import Array

# Later steps multiply the sums of squares, so they must stay this far below overflow.
_HEADROOM = 1e20


def first_fit(mean: Mean, blocks: Blocks, moments: Moments, labels: Labels) -> tuple[Array, Array]:
    """`mean.start`, for data that leave something to estimate a covariance from.

    Returns:
        The least-squares coefficients, of shape `(q, *dims)`, and each cell's sum of squared
        residuals, of shape `dims`.
    """
    if mean.spent > 1 and mean.count <= mean.spent:
        raise ValueError(
            f"The design's {mean.spent} columns leave nothing of {mean.count} observations."
        )
    if mean.count <= mean.spent:
        raise ValueError(
            "One observation leaves nothing once its mean is removed. Pass center=False, or a "
            "known mean as center."
        )
    has_gaps = np.ndim(moments.counts) > 0
    if has_gaps:
        _check_levels_observed(moments.counts, labels, mean.spent)
    with np.errstate(all="ignore"):
        coefficients, squares = mean.start(blocks, moments)
        if not math.isfinite(squares.sum() * _HEADROOM):
            raise ValueError("data is too large to square in float64. Rescale it.")
    return coefficients, squares


def _check_levels_observed(counts: Array, labels: Labels, spent: int) -> None:
    """Refuse a level in which no cell is observed more often than its mean spends."""
    _refuse_rare_levels(counts, labels, needed=1, fault="never observed")
    if not spent:
        return
    if spent == 1:
        fault = "observed at most once in each cell, which shows no variance"
    else:
        fault = (
            f"observed at most {spent} times in each cell, and a design of {spent} columns needs "
            "more"
        )
    _refuse_rare_levels(counts, labels, needed=spent + 1, fault=fault)


def _refuse_rare_levels(counts: Array, labels: Labels, needed: int, fault: str) -> None:
    """Raise for the levels in which every cell has fewer than `needed` observations."""
    for mode, size in enumerate(counts.shape):
        by_level = np.moveaxis(counts, mode, 0).reshape(size, -1)
        rare = np.flatnonzero(by_level.max(axis=1) < needed)
        if len(rare):
            verb = "is" if len(rare) == 1 else "are"
            pronoun = "it" if len(rare) == 1 else "them"
            raise ValueError(
                f"In {labels.describe(mode)}, {labels.describe_levels(mode, rare)} {verb} "
                f"{fault}. Drop {pronoun} from the data."
            )
