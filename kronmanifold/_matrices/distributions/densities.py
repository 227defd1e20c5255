"""Elliptical log densities, from a squared distance, a log-determinant and a dimension."""

import math
from typing import Any

import numpy as np
from scipy.special import betaln, gammaln

from kronmanifold._types import Array


def normal_logpdf(distances: Any, logdets: Any, cells: Any) -> Array:
    return -(distances + logdets + cells * math.log(2 * math.pi)) / 2


def t_logpdf(distances: Any, logdets: Any, cells: Any, df: float) -> Array:
    half = np.maximum(cells, 1) / 2
    ratio = np.where(cells, gammaln(half) - betaln(df / 2, half), 0)
    normaliser = ratio - (logdets + cells * (math.log(math.pi) + math.log(df))) / 2
    return normaliser - (df + cells) / 2 * np.log1p(distances / df)
