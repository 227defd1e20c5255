"""The refusal of a fit with heavy tails whose covariance has collapsed."""

import numpy as np

from kronmanifold._types import Array

# Squared distances that differ by more than this factor belong to no common covariance.
_MOST_SPREAD = 1e43
# The nearest observation may lie on the mean, so the spread is measured from this quantile.
_NEAR = 0.1


def check_not_collapsed(distances: Array) -> None:
    """Refuse squared distances of which some are as good as infinite beside the others.

    Where most observations share a value in some cells, the likelihood grows without bound as the
    variance of those cells falls, and the other observations move ever further out.
    """
    positive = distances[distances != 0]
    is_finite = np.isfinite(positive).all()
    if is_finite and positive.max() / _MOST_SPREAD <= np.quantile(positive, _NEAR):
        return
    raise ValueError(
        "Heavy tails cannot be fitted to these data: some observations are as good as "
        "infinitely far from the rest. The covariance collapses like this where most observations "
        "share a value in some cells, as at the blank edge of an image. Use tails='normal', or "
        "drop those levels. If a huge value stands for a missing one, set it to NaN."
    )
