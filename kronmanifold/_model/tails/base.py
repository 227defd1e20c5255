"""The law of an observation's distance from its mean."""

import math

import numpy as np

from kronmanifold._types import Array


class Tails:
    """Normal tails, under which every observation has the weight 1.

    Methods take each observation's squared distance, and its number of observed cells.

    Attributes:
        df: The degrees of freedom.
        parameters: What EM estimates of the tails, as coordinates in which it may extrapolate.
        needs_leverage: Whether a distance includes what the fitted mean has absorbed of it.
    """

    df = math.inf
    parameters = np.empty(0)
    is_estimated = needs_leverage = False

    def weights(self, distances: Array, cells: Array) -> Array:
        return np.ones(len(distances))

    def deviance(self, distances: Array, cells: Array) -> float:
        """−2 times the log likelihood, less a constant and the log-determinants."""
        return float(distances.sum())

    def refitted(self, distances: Array, cells: Array) -> "Tails":
        return self

    def at(self, parameters: Array) -> "Tails":
        return self
