"""The information that incomplete data hold on each correlation of a mode.

The share of fibres in which both levels are observed is the answer when cells are independent.
When they are strongly correlated, the other fibres make up for much of what is missing, and that
share alone would make intervals too wide.
"""

import numpy as np

from kronmanifold._linalg.dense import correlation_matrix, spreads
from kronmanifold._linalg.factors import Factors
from kronmanifold._types import Array

from .metadata import Metadata


def _gain(shares: Array, factor: Array, unseen: Array) -> Array:
    """The information on each correlation, over that if the cells were independent.

    Fisher's z of a pair is half the log ratio of the variances of its sum and its difference.
    The information on those two follows from how much of each is unseen. It is taken relative to
    what independent cells would give, so that `shares` still says how the missing values overlap.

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


def pair_information(
    metadata: Metadata, factors: Factors, unseen: list[Array], partial: bool
) -> list[Array | None]:
    """For each mode, the share of complete data's information on each correlation.

    A partial correlation is that of two levels' regression residuals `P y`, whose covariance is P
    and whose unseen part is `P U P`. A missing value in any level hides some of them, so they can
    have less information than independent cells would.

    Args:
        metadata: The description of the data.
        factors: The factors of the covariance.
        unseen: Each mode's whitened statistic U of the conditional covariances.
        partial: Whether the correlations are the partial ones.
    """
    information = list(metadata.pair_information)
    for mode, shares in enumerate(information):
        if shares is None:
            continue
        root = factors[mode].whitener.T if partial else factors[mode].root
        # The statistic is a plain zero if only dropped levels have missing values.
        per_fibre = np.broadcast_to(unseen[mode], root.shape) / metadata.fibres(mode)
        embedding = metadata.subspace.embeddings[mode]
        if embedding is not None:
            root = embedding @ root
        gain = _gain(shares, root @ root.T, root @ per_fibre @ root.T)
        information[mode] = np.minimum(shares * (gain if partial else np.maximum(gain, 1)), 1)
    return information
