"""What is known of the covariance before any E-step."""

import math

from kronmanifold._matrices.factors.base import scale_first
from kronmanifold._matrices.factors.diagonal import Diagonal
from kronmanifold._model.scatter.base import Scatter
from kronmanifold._model.scatter.kronecker import KroneckerScatter

from .dataset import Dataset
from .pilot import Pilot


def diagonal_scatter(data: Dataset) -> Scatter:
    """The scatter that the data would have if their diagonal fit were all there is to them."""
    diagonal = [Diagonal(own) for own in data.variances]
    metadata = data.metadata
    return KroneckerScatter(scale_first(diagonal, metadata.freedom), metadata.statistic_types)


def first_pilot(data: Dataset) -> Pilot:
    """That of complete data. With gaps, it is that of the diagonal scatter."""
    if data.pilot is not None:
        return data.pilot
    diagonal = [Diagonal(own) for own in data.variances]
    trace = data.metadata.freedom * math.prod(float(own.sum()) for own in data.variances)
    return Pilot(data.metadata, trace, diagonal, diagonal_scatter(data).statistics(diagonal))
