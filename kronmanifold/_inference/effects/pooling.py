"""What it costs the standard errors of a pooled mean that the covariance is itself estimated."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.factors.base import Factor
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.families.base import Family
from kronmanifold._types import Array


class WeightingCost(NamedTuple):
    """The factors on the variance of a pooled mean, and on its degrees of freedom."""

    inflation: float
    df_share: float


def _free_fibres(data: Dataset, mode: int) -> float:
    """The fibres along a pooled mode that the coefficients leave, less the share of the gaps."""
    ranks = data.metadata.subspace.ranks
    means = math.prod(rank for other, rank in enumerate(ranks) if other not in data.mean.pooled)
    fibres = data.metadata.fibres(mode) - len(data.coefficients) * means
    return fibres * data.metadata.observed_share


def weighting_cost(data: Dataset) -> WeightingCost:
    """That of the weights `F⁻¹1` with which the levels of a mode are pooled.

    They regress the levels' average on r of their differences, over ν free fibres. That shrinks
    the residual variance by `(ν − r)/ν`, and as many degrees of freedom are lost. It also raises
    the true variance of the mean by `(ν − 1)/(ν − r − 1)`, which is infinite if ν ≤ r + 1. A full
    mode of d levels has r = d − 1. A structured mode has few parameters, and counts as r = 0.
    """
    inflation = 1.0
    df_share = 1.0
    for mode in data.mean.pooled:
        regressors = data.metadata.structures[mode].regressors
        if not regressors:
            continue
        fibres = _free_fibres(data, mode)
        if fibres <= regressors + 1:
            return WeightingCost(math.inf, 0.0)
        left = (fibres - regressors) / fibres
        inflation *= (fibres - 1) / (fibres - regressors - 1) / left
        df_share *= left
    return WeightingCost(inflation, df_share)


def _log_variances(is_pooled: bool, factor: Factor) -> Array:
    """A mode's part in the log variance of the mean: `−log 1ᵀF⁻¹1` if it is pooled."""
    if is_pooled:
        return -np.log(factor.solve(np.ones(factor.size), 0).sum(keepdims=True))
    return np.log(factor.variances)


def model_df(data: Dataset, distribution: Family) -> float:
    """Satterthwaite's `2 / Var(log v)`, for the model's variance v of a pooled mean.

    Each mode adds the variance of its own part of `log v`, averaged over its levels. Each part
    includes that of the overall scale, which must count only once.
    """
    metadata = data.metadata
    cells = math.prod(metadata.subspace.ranks)
    free_count = metadata.freedom - len(data.coefficients) * data.mean.share
    values = max(free_count * cells * metadata.observed_share, 1)
    of_scale = 2 / values
    total = of_scale
    for mode, rank in enumerate(metadata.subspace.ranks):
        is_pooled = mode in data.mean.pooled
        parameters = distribution.parameters_of(mode)
        if parameters is not None:
            errors = parameters.standard_error(partial(_log_variances, is_pooled))
            of_mode = float(np.square(errors).mean())
        elif is_pooled:
            of_mode = 2 / max(_free_fibres(data, mode) - rank + 1, 1)
        else:
            of_mode = 2 * rank / values
        total += max(of_mode - of_scale, 0)
    return max(2 / total, 1)
