"""How much the observed cells tell of each correlation of a mode, under a separable model.

The share of fibres in which both levels are observed is the answer when cells are independent.
When they are strongly correlated, the other fibres make up for much of what is missing, and that
share alone would make intervals too wide.
"""

import numpy as np

from kronmanifold._matrices.linalg.dense import correlation_matrix, spreads
from kronmanifold._types import Array


def _gain(shares: Array, factor: Array, unseen: Array) -> Array:
    """The information on each correlation, over that if the cells were independent.

    Fisher's z of a pair is half the log ratio of the variances of its sum and its difference.
    The information on those two follows from how much of each is unseen. It is taken relative to
    what independent cells would give, so that `shares` still says how the gaps overlap.

    Args:
        shares: The share of fibres in which both of two levels are observed.
        factor: The mode's covariance.
        unseen: The part of it that is conditional variance of missing cells.
    """
    spread = spreads(factor)
    rho = correlation_matrix(factor)
    unseen = unseen / spread / spread[:, None]
    first = unseen.diagonal()[:, None]
    second = unseen.diagonal()
    with np.errstate(all="ignore"):
        of_sum = (1 - (first + second + 2 * unseen) / (2 + 2 * rho)) ** 2
        of_difference = (1 - (first + second - 2 * unseen) / (2 - 2 * rho)) ** 2
        shared = (first - second) ** 2 / (4 - 4 * rho**2)
        determinant = of_sum * of_difference - shared**2
        information = 2 * determinant / (of_sum + of_difference + 2 * shared)
        gain = information / np.outer(shares.diagonal(), shares.diagonal())
    return np.where(np.isfinite(gain), gain, 1)


def pair_information(shares: Array, factor: Array, unseen: Array) -> Array:
    """The share of complete data's information on each correlation that the data hold."""
    return np.minimum(shares * np.maximum(_gain(shares, factor, unseen), 1), 1)


def partial_information(shares: Array, precision: Array, unseen: Array) -> Array:
    """The same for each partial correlation, which is that of two levels' regression residuals.

    Those are `P y`, with the covariance P and the `unseen` part `P U P`. A gap in any level hides
    some of them, so they can have less information than independent cells would.
    """
    return np.minimum(shares * _gain(shares, precision, unseen), 1)
