"""Errors with no gaps, where a combination of cells is a regression of its own: HC3."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from kronmanifold._inference.effects.cell_errors import MeanFit, weighted_residuals
from kronmanifold._inference.effects.fitted_mean import MeanErrors
from kronmanifold._inference.effects.pooling import weighting_cost
from kronmanifold._inference.effects.satterthwaite import contrast_df, variance_form, welch_share
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.linalg.modes import row_squares
from kronmanifold._types import Array

from .base import JointErrors, of_cells
from .same_data import SameData


def _products(parts: Array) -> Array:
    return parts.T @ parts


def _squares(parts: Array) -> Array:
    return np.square(parts).sum(axis=0)


def _white_squares(whitener: Array, parts: Array) -> list[Array]:
    return [row_squares(parts @ whitener.T)]


class Complete(JointErrors):
    """`Σ d_i (L r_i)(L r_i)ᵀ`, with the `d_i` of `variance_form`, which all cells share."""

    def __init__(
        self, same: SameData, fit: MeanFit, errors: MeanErrors, modelled: Operator, contrast: Array
    ) -> None:
        data = same.dataset
        self.phrase = errors.method
        self.cell_variances = of_cells(modelled, data).diagonal().ravel()
        self._source = data.source

        design = fit.design(slice(0, data.mean.count))
        everywhere = np.ones((1, len(design)), bool)
        cost = weighting_cost(data)
        [df] = contrast_df(design, everywhere, contrast)
        self._df = max(df * cost.df_share, 1)
        form = variance_form(design, everywhere, contrast)
        [multipliers] = form.weights
        [self._expected_parts] = form.expected
        self._influences = fit.influences(contrast)
        roots = np.sqrt(multipliers * cost.inflation) / same.record.equation_slope
        centre = modelled.embedded(data.metadata.subspace.embeddings)
        self._block_sum = partial(_block_sum, fit, centre, roots)

    def covariance(self, weights: csr_array) -> Array:
        return self._source.total(partial(self._block_sum, weights, _products))

    def variances(self, weights: csr_array) -> Array:
        return self._source.total(partial(self._block_sum, weights, _squares))

    def df(self, weights: csr_array) -> Array:
        return np.full(weights.shape[0], self._df)

    def observed_df_share(self, weights: csr_array, whitener: Array) -> float:
        on_block = partial(self._block_sum, weights, partial(_white_squares, whitener))
        [observed] = self._source.gather(on_block)
        return welch_share(observed, self._expected_parts, self._influences)


def _block_sum(
    fit: MeanFit,
    centre: Operator,
    roots: Array,
    weights: csr_array,
    summed: Callable[[Array], Any],
    block: Array,
    rows: slice,
) -> Any:
    """What `summed` makes of a block's parts `√d_i L r_i`, which have the shape `(n, r)`."""
    residuals = weighted_residuals(fit, centre, block, rows).reshape(len(block), -1)
    return summed(residuals @ weights.T * roots[rows, None])
