"""Normal tails, under which every observation has the weight 1."""

import math

import numpy as np

from kronmanifold._matrices.distributions.densities import normal_logpdf
from kronmanifold._types import Array

from .base import Tails


class Normal(Tails):
    description = "normal"
    df = math.inf
    has_weights = False
    needs_leverage = False

    def weights(self, distances: Array, cells: Array) -> Array:
        return np.ones(len(distances))

    def log_density(self, distances: Array, logdets: Array | float, cells: Array) -> Array:
        return normal_logpdf(distances, logdets, cells)

    def draw_multipliers(self, count: int, rng: np.random.Generator) -> Array:
        return np.ones(count)

    def deviance(self, distances: Array, cells: Array) -> float:
        return float(distances.sum())

    def weight_level(self, distances: Array, cells: Array, weights: Array) -> float:
        return 1.0

    def saved_df(self) -> None:
        return None


NORMAL = Normal()
