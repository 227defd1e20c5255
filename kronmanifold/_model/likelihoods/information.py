"""How much the observed cells tell of each correlation of a mode, under a separable model.

The share of fibres in which both levels are observed is the answer when cells are independent.
When they are strongly correlated, the other fibres make up for much of what is missing, and that
share alone would make intervals too wide.
"""

import numpy as np

from kronmanifold._matrices.linalg.dense import correlation_matrix, spreads
from kronmanifold._types import Array


def pair_information(shares: Array, factor: Array, unseen: Array) -> Array:
    """The share of complete data's information on each correlation that the data hold.

    Fisher's z of a pair is half the log ratio of the variances of its sum and its difference.
    The information on those two follows from how much of each is unseen. It is taken relative to
    what independent cells would give, so that `shares` still says how the gaps overlap.

    Args:
        shares: The share of fibres in which both of two levels are observed.
        factor: The mode's covariance.
        unseen: The part of it that is conditional variance of missing cells.
    """
    spread, rho = spreads(factor), correlation_matrix(factor)
    unseen = unseen / spread / spread[:, None]
    first, second = unseen.diagonal()[:, None], unseen.diagonal()
    with np.errstate(all="ignore"):
        of_sum = (1 - (first + second + 2 * unseen) / (2 + 2 * rho)) ** 2
        of_difference = (1 - (first + second - 2 * unseen) / (2 - 2 * rho)) ** 2
        shared = (first - second) ** 2 / (4 - 4 * rho**2)
        determinant = of_sum * of_difference - shared**2
        information = 2 * determinant / (of_sum + of_difference + 2 * shared)
        gain = information / np.outer(shares.diagonal(), shares.diagonal())
    return np.minimum(shares * np.where(np.isfinite(gain), np.maximum(gain, 1), 1), 1)
