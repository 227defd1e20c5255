"""Multivariate t tails: an observation far from the mean has a small weight."""

import math
from typing import Any

import numpy as np

from kronmanifold._checks import check_choice, positive_number
from kronmanifold._matrices.distributions.densities import t_logpdf
from kronmanifold._matrices.distributions.t_fit import LEAST_DF, MOST_DF, best_df
from kronmanifold._types import Array

from .base import Tails


class Student(Tails):
    """The leverage term keeps the mean from collapsing onto one observation."""

    def __init__(self, df: float, is_estimated: bool, needs_leverage: bool = True) -> None:
        self.df, self.is_estimated, self.needs_leverage = df, is_estimated, needs_leverage
        self.parameters = np.array([1 / df] * is_estimated)

    def weights(self, distances: Array, cells: Array) -> Array:
        return (self.df + cells) / (self.df + distances)

    def deviance(self, distances: Array, cells: Array) -> float:
        return -2 * float(t_logpdf(distances, 0, cells, self.df).sum())

    def refitted(self, distances: Array, cells: Array) -> Tails:
        return self.at(np.array([1 / best_df(distances, cells)])) if self.is_estimated else self

    def at(self, parameters: Array) -> Tails:
        if not self.is_estimated:
            return self
        df = 1 / min(max(float(parameters[0]), 1 / MOST_DF), 1 / LEAST_DF)
        return Student(df, True, self.needs_leverage)


def stated_tails(tails: Any) -> Tails:
    if isinstance(tails, str):
        check_choice(tails, "tails, if not a number of degrees of freedom,", ("normal", "t"))
        return Student(8.0, True) if tails == "t" else Tails()
    return Tails() if tails == math.inf else Student(positive_number(tails, "tails"), False)
