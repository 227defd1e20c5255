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


def exact_cells(data: Dataset) -> ExactCells:
    """The cells in which some determined combination of the coefficients has no variance."""
    if data.mean.design is None or not data.has_gaps:
        return ExactCells(data.constant, np.zeros((1, 1)))
    weights = np.ones(data.mean.count)
    grams = own_grams(data, weights)
    fit = MeanFit(data.mean, data.coefficients, weights, pseudo_inverse(grams))
    own = cell_errors(data, fit, factors=())
    covariance = own.measured + own.assumed

    total = np.einsum("...jj", covariance)
    undetermined = np.eye(grams.shape[-1]) - fit.own_inverses @ grams
    least = np.linalg.eigvalsh(covariance + total[..., None, None] * undetermined)[..., 0]
    is_partly_constant = own.has_residuals & (least <= ROUNDING * total)
    return ExactCells(data.constant | is_partly_constant, covariance)
