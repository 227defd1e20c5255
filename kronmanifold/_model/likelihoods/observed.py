"""Complete normal data, which are just what they are expected to be."""

from functools import partial

import numpy as np

from kronmanifold._data.blocks import ArrayBlocks
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.diagonal import Diagonal
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.means.base import pseudo_inverse
from kronmanifold._model.scatter.base import Scatter
from kronmanifold._model.scatter.observations import ObservationScatter
from kronmanifold._model.tails.normal import NORMAL
from kronmanifold._types import Array

from .expectation import Expectation, Residuals


class Observed(Expectation):
    """The mean is that of least squares, and every weight is 1."""

    tails = NORMAL
    is_plain = True
    is_simulated = False

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self.weights = np.ones(data.mean.count)

    @property
    def covariance(self) -> Kronecker:
        """Any would give the same, since nothing is filled or weighed."""
        return Kronecker([Diagonal(own) for own in self.data.variances])

    @property
    def coefficients(self) -> Array:
        return self.data.coefficients

    def residuals(self) -> Residuals:
        mean = self.data.mean
        everyone = slice(0, mean.count)
        kept = self.data.metadata.subspace.select(self.coefficients)
        values = mean.residuals(kept, self.data.blocks.load(), everyone)
        leverages = mean.leverages(pseudo_inverse(mean.gram()), everyone)
        return Residuals(values, self.weights, leverages)

    def of_rows(self, rows: Array, weight: float) -> Scatter:
        metadata = self.data.metadata
        batch = self.data.source.subset(rows).restricted(metadata.subspace.kept)
        kept = metadata.subspace.select(self.coefficients)
        residuals = batch.mapped(partial(self.data.mean.subset(rows).residuals, kept)).load()
        weighted = ArrayBlocks(residuals * weight**0.5)
        return ObservationScatter(weighted, np.zeros(batch.dims), metadata.statistic_types)
