"""A factor's correlations, plain or partial."""

import numpy as np

from kronmanifold._matrices.linalg.dense import correlation_matrix
from kronmanifold._types import Array

from .base import Factor

# A correlation of ±1 is multiplied by this, so that its Fisher's z is finite.
JUST_INSIDE = 1 - 1e-15


def correlations(factor: Factor, embedding: Array | None = None, partial: bool = False) -> Array:
    """The d×d correlations, at all levels if the factor has an `embedding`.

    The partial correlation of two levels, given all the others, is `−P_ab / √(P_aa P_bb)` for the
    precision P. It has a meaning only if the embedding does no more than add flat levels.
    """
    if embedding is None:
        matrix = factor.precision if partial else factor.matrix
    else:
        root = embedding @ (factor.whitener.T if partial else factor.root)
        matrix = root @ root.T
    plain = correlation_matrix(matrix)
    return 2 * np.eye(len(plain)) - plain if partial else plain


def fisher_z(factor: Factor, embedding: Array | None = None, partial: bool = False) -> Array:
    """The `arctanh` of its `correlations`."""
    return np.arctanh(correlations(factor, embedding, partial) * JUST_INSIDE)
