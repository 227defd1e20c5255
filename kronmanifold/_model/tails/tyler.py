"""Tyler's weights, under which only the direction of a residual counts."""

import numpy as np

from kronmanifold._types import Array

from .base import Tails


class Tyler(Tails):
    """The angular Gaussian distribution: the limit of t tails as ν falls to zero.

    It says nothing of the scale of Σ, so it serves as a cost and cannot be fitted.
    """

    description = "Tyler's"
    df = 0.0
    needs_leverage = False
    has_scale = False

    def weights(self, distances: Array, cells: Array) -> Array:
        return cells / _or_one(distances, cells)

    def log_density(self, distances: Array, logdets: Array | float, cells: Array) -> Array:
        """`−(log|Σ| + p log δ) / 2`, without its constant."""
        return -(logdets + cells * np.log(_or_one(distances, cells))) / 2

    def weight_slopes(self, distances: Array, cells: Array) -> Array:
        return -cells / _or_one(distances, cells) ** 2

    def draw_multipliers(self, count: int, rng: np.random.Generator) -> Array:
        raise ValueError("Tyler's weights give an observation no length, so none can be drawn.")


def _or_one(distances: Array, cells: Array) -> Array:
    """An observation whose cells are all in dropped levels has no distance, and counts for none."""
    return np.where(cells > 0, distances, 1.0)
