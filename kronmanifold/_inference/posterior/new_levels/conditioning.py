"""What the observed cells say of the wanted ones, and what their gaps leave."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.linalg.modes import row_squares
from kronmanifold._model.families.base import Family
from kronmanifold._model.gaps.base import Effort
from kronmanifold._model.gaps.cell_by_cell import CellByCell
from kronmanifold._model.gaps.routes import Gaps, gaps_by_block
from kronmanifold._types import Array

from .through_noise import ThroughNoise
from .weights import Weights

# The gaps' part of a variance is exact up to this many gaps in an array, if their number times
# that of the cells is affordable too. Otherwise it is the mean square of so many draws.
_MOST_EXACT_GAPS = 2000
_MOST_EXACT_CELLS = 2**30
_DRAWS = 400
_FILLING = Effort(exact_limit=_MOST_EXACT_GAPS)
_DRAWING = Effort(accuracy=1e-3, exact_limit=_MOST_EXACT_GAPS)
_BATCH_CELLS = 2**20


def filled(covariance: Operator, arrays: Array) -> Array:
    """A copy of a stack of arrays, with each NaN at its conditional mean."""
    arrays = np.array(arrays, order="C")
    for rows, gaps in gaps_by_block(arrays, covariance, _FILLING):
        gaps.fill(arrays[rows])
    return arrays


def _drawn_roots(covariance: Operator, missing: Array) -> Iterator[Array]:
    """Arrays whose outer products sum to about V. Their seed is fixed, so that answers repeat."""
    gaps = Gaps(missing[None], covariance, _DRAWING)
    rng = np.random.default_rng(0)
    for _ in range(_DRAWS):
        noise = covariance.colour(rng.standard_normal((1, *covariance.ranks)))
        yield gaps.draw(np.zeros(noise.shape), noise) * _DRAWS**-0.5


def left_by_gaps(
    covariance: Operator, missing: Array, linear: Callable[[Array], Array], weights: Weights
) -> Array:
    """The diagonal of `A V Aᵀ` for each array, where V is the conditional covariance of its gaps.

    Args:
        covariance: That of the arrays.
        missing: Their gaps, of shape `(n, *ranks)`.
        linear: A, which takes a stack of arrays to a stack of the shape `weights.dims`.
        weights: What A ends with.
    """
    rows_by_pattern = defaultdict(list)
    for row, pattern in enumerate(missing):
        if pattern.any():
            rows_by_pattern[np.packbits(pattern).tobytes()].append(row)
    most_exact = min(_MOST_EXACT_GAPS, max(_DRAWS, _MOST_EXACT_CELLS // weights.most_cells))
    step = max(1, _BATCH_CELLS // weights.most_cells)
    variances = np.zeros((len(missing), *weights.dims))
    for rows in rows_by_pattern.values():
        pattern = missing[rows[0]]
        if pattern.sum() <= most_exact:
            roots = CellByCell(pattern[None], covariance, Effort()).roots(np.ones(1))
        else:
            roots = _drawn_roots(covariance, pattern)
        stacks = (stack[i : i + step] for stack in roots for i in range(0, len(stack), step))
        variances[rows] = sum(np.square(linear(stack)).sum(axis=0) for stack in stacks)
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


def conditioned(distribution: Family, residuals: Array, weights: Weights) -> Conditioned:
    """Condition on `residuals`, of shape `(n, *ranks)`, which are NaN at the gaps.

    The exact family is conditioned under its centre. The rest of its covariance has absorbed the
    fitted observations, which would then seem to have no uncertain cell.
    """
    covariance = distribution.modelled()
    noise = ThroughNoise(distribution, weights) if distribution.has_noise else None
    linear = noise.apply if noise else weights.apply
    completed = filled(covariance, residuals)
    of_gaps = left_by_gaps(covariance, np.isnan(residuals), linear, weights)
    return Conditioned(
        means=linear(completed),
        variances=of_gaps + noise.variances() if noise else of_gaps,
        of_mean=of_gaps + noise.not_removed() if noise else of_gaps,
        distances=row_squares(covariance.whiten(completed)),
    )
