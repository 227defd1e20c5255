"""The mean by least squares, and the refusal of data that it leaves nothing of."""

import math
from collections.abc import Sequence

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._data.labels import Labels
from kronmanifold._data.moments import Moments
from kronmanifold._matrices.structures.base import ModeStructure, Structure
from kronmanifold._model.means.base import Mean
from kronmanifold._types import Array

# Later steps multiply the sums of squares, so they must stay this far below overflow.
_HEADROOM = 1e20

Structures = Sequence[Structure | ModeStructure]


def first_fit(
    mean: Mean, blocks: Blocks, moments: Moments, labels: Labels, structures: Structures
) -> tuple[Array, Array]:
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
            "One observation leaves nothing once each cell's mean is removed. For a series or a "
            "field, pass pool_mean= with the modes along which the mean is constant. If the mean "
            "is known, pass it as center, or center=False for zero."
        )
    has_gaps = np.ndim(moments.counts) > 0
    if has_gaps:
        _check_levels_observed(moments.counts, labels, mean.spent, structures)
    with np.errstate(all="ignore"):
        coefficients, squares = mean.start(blocks, moments)
        if not math.isfinite(squares.sum() * _HEADROOM):
            raise ValueError("data is too large to square in float64. Rescale it.")
    return coefficients, squares


def rare_levels(counts: Array | float, mode: int, most: int) -> Array:
    """The levels of a mode in which no cell is observed more than `most` times."""
    if not isinstance(counts, np.ndarray):
        return np.arange(0)
    by_level = np.moveaxis(counts, mode, 0).reshape(counts.shape[mode], -1)
    return np.flatnonzero(by_level.max(axis=1) <= most)


def _fault(most: int) -> str:
    """What is wrong with a level whose cells are observed `most` times at most."""
    if not most:
        return "never observed"
    if most == 1:
        return "observed at most once in each cell, which shows no variance"
    return f"observed at most {most} times in each cell, and a design of {most} columns needs more"


def _check_levels_observed(
    counts: Array, labels: Labels, spent: int, structures: Structures
) -> None:
    """Refuse a level in which no cell is observed more often than its mean spends.

    A structure that bridges levels takes such a level as a gap, if some of its others are seen.
    """
    for most in sorted({0, spent}):
        for mode, structure in enumerate(structures):
            rare = rare_levels(counts, mode, most)
            is_bridged = structure.bridges_levels and len(rare) < labels.dims[mode]
            if not len(rare) or is_bridged:
                continue
            verb = "is" if len(rare) == 1 else "are"
            remedy = f"Drop {'it' if len(rare) == 1 else 'them'} from the data"
            if not (structure.can_lose_rank or structure.bridges_levels):
                remedy += ", or give the mode 'ar1', 'matern' or 'exchangeable', which bridge gaps"
            raise ValueError(
                f"In {labels.describe(mode)}, {labels.describe_levels(mode, rare)} {verb} "
                f"{_fault(most)}. {remedy}."
            )
