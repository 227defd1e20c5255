"""What the observed cells say of the wanted ones, and what their gaps leave."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from kronmanifold._inference.posterior.gap_roots import completion, completion_roots, filled
from kronmanifold._matrices.linalg.modes import row_squares
from kronmanifold._model.dataset.subspace import Subspace
from kronmanifold._model.families.base import Family
from kronmanifold._types import Array

from .through_noise import ThroughNoise
from .weights import Weights


def left_by_gaps(
    roots: Iterable[tuple[list[int], Array]],
    linear: Callable[[Array], Array],
    shape: tuple[int, ...],
) -> Array:
    """The diagonal of `A V Aᵀ` for each array, where V is the conditional covariance of its gaps.

    Args:
        roots: Those of each V, as `gap_roots` gives them.
        linear: A, which takes a stack of arrays to another.
        shape: That of the result, `(n, *weights.dims)`.
    """
    variances = np.zeros(shape)
    for rows, stack in roots:
        variances[rows] += np.square(linear(stack)).sum(axis=0)
    return variances


class Conditioned(NamedTuple):
    """What the observed cells of n arrays say of the wanted ones, were the mean known.

    Attributes:
        means: Of shape `(n, *weights.dims)`. They are linear in the observed cells.
        variances: What the gaps and any noise add to the variances, in the same shape.
        of_mean: The variance that an error of the cells' means would add, if it had the covariance
            of one array.
        distances: The squared distance of each array's observed cells.
    """

    means: Array
    variances: Array
    of_mean: Array
    distances: Array


def conditioned(
    distribution: Family, subspace: Subspace, residuals: Array, weights: Weights
) -> Conditioned:
    """Condition on `residuals`, of shape `(n, *dims)`, which are NaN at the gaps.

    The exact family is conditioned under its centre. The rest of its covariance has absorbed the
    fitted observations, which would then seem to have no uncertain cell.
    """
    covariance = distribution.modelled()
    noise = ThroughNoise(distribution, weights) if distribution.has_noise else None
    linear = noise.apply if noise else weights.apply
    completed = completion(subspace, covariance, residuals)
    roots = completion_roots(subspace, covariance, residuals, weights.most_cells)
    of_gaps = left_by_gaps(roots, linear, (len(residuals), *weights.dims))
    return Conditioned(
        means=linear(completed),
        variances=of_gaps + noise.variances() if noise else of_gaps,
        of_mean=of_gaps + noise.not_removed() if noise else of_gaps,
        distances=row_squares(covariance.whiten(completed)),
    )


def conditional_means(distribution: Family, coordinates: Array, weights: Weights) -> Array:
    """Only the means of `conditioned`, given only the kept cells."""
    linear = ThroughNoise(distribution, weights).apply if distribution.has_noise else weights.apply
    return linear(filled(distribution.modelled(), coordinates))
