"""How much the error of a fitted covariance adds to the variance of an imputation.

Along each full mode, a gap is in effect regressed on the k observed cells of its fibre, with
coefficients from the m fibres that were fitted. The fitted residual variance is then about
`1 − k/m` times the true one, and the error of a prediction has about `1 / (1 − k/m)` times it.
"""

import math

import numpy as np

from kronmanifold._model.dataset.metadata import AMPLE_FIBRES
from kronmanifold._types import Array

from .fitted import Fitted


def _fibres(fitted: Fitted, mode: int) -> float:
    """The m of a full mode: the prior's worth, and the fibres in which two levels are both seen."""
    distribution = fitted.distribution
    index, order = distribution.wishart_of(mode)
    of_prior = max(distribution.prior_dfs[index] - order - 1, 0)
    # The added degrees of freedom allow for the gaps of one level already.
    of_data = distribution.added_dfs[index] * fitted.metadata.observed_share
    fibres_for_each_df = order / fitted.metadata.subspace.ranks[mode]
    return (of_prior + of_data) * fibres_for_each_df


def inflation_by_the_covariance(fitted: Fitted, is_seen: Array) -> Array:
    """The multiple of each gap's conditional variance, given which cells of a stack are seen."""
    metadata = fitted.metadata
    inflation = np.ones(is_seen.shape)
    for mode in metadata.full_modes:
        kept = metadata.subspace.kept[mode]
        regressors = is_seen.take(kept, axis=mode + 1).sum(axis=mode + 1, keepdims=True)
        # With fewer fibres the prior shrinks the coefficients, and the formula would overshoot.
        spent = np.minimum(regressors / _fibres(fitted, mode), 1 / AMPLE_FIBRES)
        inflation /= (1 - spent) ** 2
    held_already = math.exp(fitted.distribution.scale_bias(metadata))
    return np.maximum(inflation / held_already, 1)
