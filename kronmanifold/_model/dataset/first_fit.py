"""The mean by least squares, and the refusal of data that it leaves nothing of."""

import math

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._data.labels import Labels
from kronmanifold._data.moments import Moments
from kronmanifold._model.means.base import Mean
from kronmanifold._types import Array


def first_fit(mean: Mean, blocks: Blocks, moments: Moments, labels: Labels) -> tuple[Array, Array]:
    """`mean.start`, for data that leave something to estimate a covariance from."""
    if 1 < mean.spent >= mean.count:
        raise ValueError(
            f"The design's {mean.spent} columns leave nothing of {mean.count} observations."
        )
    if mean.count <= mean.spent:
        raise ValueError(
            "One observation leaves nothing once its mean is removed. Pass center=False, or a "
            "known mean as center."
        )
    if np.ndim(moments.counts):
        _check_levels_observed(moments.counts, labels, mean.spent)
    with np.errstate(all="ignore"):
        coefficients, squares = mean.start(blocks, moments)
        if not math.isfinite(squares.sum() * 1e20):
            raise ValueError("data is too large to square in float64. Rescale it.")
    return coefficients, squares


def _check_levels_observed(counts: Array, labels: Labels, spent: int) -> None:
    faults = {1: "never observed"}
    if spent == 1:
        faults[2] = "observed at most once in each cell, which shows no variance"
    elif spent:
        faults[spent + 1] = (
            f"observed at most {spent} times in each cell, and a design of {spent} columns needs "
            "more"
        )
    for needed, fault in faults.items():
        for mode, size in enumerate(counts.shape):
            most = np.moveaxis(counts, mode, 0).reshape(size, -1).max(axis=1)
            rare = np.flatnonzero(most < needed)
            if len(rare):
                verb, pronoun = ("is", "it") if len(rare) == 1 else ("are", "them")
                raise ValueError(
                    f"In {labels.describe(mode)}, {labels.describe_levels(mode, rare)} {verb} "
                    f"{fault}. Drop {pronoun} from the data."
                )
