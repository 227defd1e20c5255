"""Errors from the model's covariance, for a pooled mean of very few observations."""

import numpy as np
from scipy.sparse import csr_array

from kronmanifold._inference.effects.fitted_mean import MeanErrors
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._types import Array

from .base import JointErrors, by_cell, of_cells, reciprocals, white_weights


class ByModel(JointErrors):
    """Each cell keeps its own standard error, and the cells have the model's correlations."""

    def __init__(
        self, data: Dataset, errors: MeanErrors, modelled: Operator, contrast: Array
    ) -> None:
        self.phrase = errors.method
        self._df = float(np.asarray(errors.df))
        self._of_cells = of_cells(modelled, data)
        self.cell_variances = self._of_cells.diagonal().ravel()
        by_level = np.broadcast_to(
            errors.covariance @ contrast @ contrast, data.metadata.labels.dims
        )
        variances = by_level.max(axis=data.mean.pooled).ravel()
        self._scales = np.sqrt(np.maximum(variances, 0) * reciprocals(self.cell_variances))

    def covariance(self, weights: csr_array) -> Array:
        white = white_weights(by_cell(weights, self._scales), self._of_cells)
        return white @ white.T

    def df(self, weights: csr_array) -> Array:
        return np.full(weights.shape[0], self._df)
