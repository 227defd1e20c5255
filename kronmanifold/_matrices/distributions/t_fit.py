"""Fitting the degrees of freedom and the scale of a multivariate t to squared distances."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from kronmanifold._types import Array

LEAST_DF = 0.5
MOST_DF = 1e4
_LOG_DF_TOLERANCE = 1e-11


def _slope(df: float, distances: Array, cells: Array | int) -> float:
    """Twice the log likelihood's derivative in ν, for squared distances δ over p cells.

    It is the sum of `ψ((ν + p)/2) − ψ(ν/2) − log(1 + δ/ν) + (δ − p)/(ν + δ)`.
    """
    gammas = digamma((df + cells) / 2) - digamma(df / 2)
    return float((gammas - np.log1p(distances / df) + (distances - cells) / (df + distances)).sum())


def _root(slope: Callable[[float], float]) -> float:
    """The df at which a falling slope crosses zero, or else the nearer end of the range."""
    if slope(MOST_DF) >= 0:
        return MOST_DF
    if slope(LEAST_DF) <= 0:
        return LEAST_DF

    def slope_in_log(log_df: float) -> float:
        df = math.exp(log_df)
        return slope(df) * df

    log_df = brentq(slope_in_log, math.log(LEAST_DF), math.log(MOST_DF), xtol=_LOG_DF_TOLERANCE)
    return math.exp(log_df)


def best_df(distances: Array, cells: Array) -> float:
    """The most likely degrees of freedom, with the scale held."""
    return _root(lambda df: _slope(df, distances, cells))


def best_scale(distances: Array, cells: int, df: float) -> float:
    """The divisor of positive distances under which their weights average 1."""

    def excess(log: float) -> float:
        """The mean weight less 1, times df, in a form that does not cancel when df is huge."""
        scaled = distances / math.exp(log)
        return float(np.mean((cells - scaled) / (1 + scaled / df)))

    low = math.log(distances.min() / cells)
    high = math.log(distances.max() / cells)
    return math.exp(brentq(excess, low - 1, high + 1))


def best_df_at_best_scale(distances: Array, cells: int) -> float:
    """The most likely degrees of freedom, with the scale refitted for each."""
    return _root(lambda df: _slope(df, distances / best_scale(distances, cells, df), cells))
