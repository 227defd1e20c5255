"""Fitting the degrees of freedom and the scale of a multivariate t to squared distances."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from kronmanifold._types import Array

LEAST_DF, MOST_DF = 0.5, 1e4


def _slope(df: float, distances: Array, cells: Array | int) -> float:
    """Twice the derivative of the log likelihood."""
    gammas = digamma((df + cells) / 2) - digamma(df / 2)
    return float((gammas - np.log1p(distances / df) + (distances - cells) / (df + distances)).sum())


def _root(slope: Callable[[float], float]) -> float:
    if slope(MOST_DF) >= 0:
        return MOST_DF
    if slope(LEAST_DF) <= 0:
        return LEAST_DF
    limits = math.log(LEAST_DF), math.log(MOST_DF)
    return math.exp(brentq(lambda log: slope(math.exp(log)) * math.exp(log), *limits, xtol=1e-11))


def best_df(distances: Array, cells: Array) -> float:
    return _root(lambda df: _slope(df, distances, cells))


def best_scale(distances: Array, cells: int, df: float) -> float:
    """The divisor of the distances under which their weights average 1."""

    def excess(log: float) -> float:
        """The mean weight less 1, times df, in a form that does not cancel when df is huge."""
        scaled = distances / math.exp(log)
        return float(np.mean((cells - scaled) / (1 + scaled / df)))

    high = math.log(distances.max() / cells)
    return math.exp(brentq(excess, high - 100, high + 1))


def best_df_at_best_scale(distances: Array, cells: int) -> float:
    return _root(lambda df: _slope(df, distances / best_scale(distances, cells, df), cells))
