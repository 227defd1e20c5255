"""Cells with gaps that are constant, wholly or within a group of the design.

With gaps, a cell's coefficients borrow from the cells that the model takes to be correlated with
it. A constant is correlated with nothing, so borrowing would give it a false value and a false
standard error. Such a cell is judged by its own observations alone.
"""

from typing import NamedTuple

import numpy as np

from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.means.base import pseudo_inverse
from kronmanifold._types import Array

from .cell_errors import MeanFit, cell_errors, own_grams
from .fitted_mean import ROUNDING


class ExactCells(NamedTuple):
    """Which cells those are, and what their own observations say.

    Attributes:
        where: A mask of shape `dims`.
        covariance: That of each cell's own least squares, which broadcasts to `(*dims, q, q)`.
    """

    where: Array
    covariance: Array


def _has_exact_combination(covariance: Array, undetermined: Array) -> Array:
    """Whether each cell has a determined combination of its coefficients with no variance.

    Such a combination is a null vector of the covariance C. But so is one that the observations
    leave open, so the test is on the least eigenvalue of `C + tr(C) U`, which lifts those.

    Args:
        covariance: C, of shape `(..., q, q)`.
        undetermined: U, the projection `I − G⁺G` on what is left open, of the same shape.
    """
    traces = np.einsum("...jj", covariance)
    lifted = covariance + traces[..., None, None] * undetermined
    least_variances = np.linalg.eigvalsh(lifted)[..., 0]
    return least_variances <= ROUNDING * traces


def unweighted_fit(data: Dataset, grams: Array) -> MeanFit:
    """Each cell's own least squares, given its `own_grams` under equal weights."""
    return MeanFit(data.mean, data.coefficients, np.ones(data.mean.count), pseudo_inverse(grams))


def exact_cells(data: Dataset) -> ExactCells:
    """The cells that are constant, or whose own unweighted least squares are partly exact."""
    if data.mean.design is None or not data.has_gaps:
        return ExactCells(where=data.constant, covariance=np.zeros((1, 1)))
    grams = own_grams(data, np.ones(data.mean.count))
    fit = unweighted_fit(data, grams)
    own = cell_errors(data, fit, covariance=None)
    covariance = own.measured + own.assumed

    undetermined = np.eye(grams.shape[-1]) - fit.own_inverses @ grams
    is_partly_constant = own.has_residuals & _has_exact_combination(covariance, undetermined)
    return ExactCells(where=data.constant | is_partly_constant, covariance=covariance)
