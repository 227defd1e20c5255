"""The mean, weights and missing values that a fit gave its observations."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._linalg.factors import DiagonalFactor
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._types import Array
from kronmanifold._variational.scatter import Scatter

from .dataset import Dataset
from .mean import pseudo_inverse
from .observations import ObservationScatter
from .tails import NORMAL, Tails


class Residuals(NamedTuple):
    """Complete residuals in memory, each with its weight and its leverage."""

    values: Array
    weights: Array
    leverages: Array


def blocks_of_rows(data: Dataset, rows: Array) -> Blocks:
    """Some of the observations, at the kept levels."""
    return data.source.subset(rows).restricted(data.metadata.subspace.kept)


class Expectation:
    """Complete normal observations about their least-squares mean. `EStep` serves any others.

    Attributes:
        data: The observations.
        covariance: The covariance under which missing values were filled and weights taken.
            Here any would do.
        tails: The fitted tails.
        weights: Each observation's weight.
        is_plain: Whether the scatter is that of the observations themselves, with no EM.
        is_simulated: Whether part of the scatter rests on simulated draws.
        is_refilled: Whether `covariance` is the exact family's, and so not the bound's.
    """

    tails: Tails = NORMAL
    is_plain = True
    is_simulated = False
    is_refilled = False

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self.covariance: Operator = Kronecker([DiagonalFactor(own) for own in data.variances])
        self.weights = np.ones(data.mean.count)

    @property
    def coefficients(self) -> Array:
        """The mean's coefficients at all levels, of shape `(q, *dims)`."""
        return self.data.coefficients

    def residuals(self) -> Residuals:
        """The residuals at the kept levels, with weights that average 1."""
        mean = self.data.mean
        everyone = slice(0, mean.count)
        kept = self.data.metadata.subspace.select(self.coefficients)
        values = mean.residuals(kept, self.data.blocks.load(), everyone)
        leverages = mean.leverages(pseudo_inverse(mean.gram()), everyone)
        return Residuals(values, self.weights, leverages)

    def of_rows(self, rows: Array, weight: float) -> Scatter:
        """The scatter of some of the observations, times `weight`."""
        metadata = self.data.metadata
        batch = blocks_of_rows(self.data, rows)
        kept = metadata.subspace.select(self.coefficients)
        residuals = batch.mapped(partial(self.data.mean.subset(rows).residuals, kept)).load()
        weighted = Blocks(residuals * weight**0.5)
        return ObservationScatter(weighted, np.zeros(batch.dims), metadata.statistic_types)

    def equation_slope(self) -> float:
        """The slope of the mean's estimating equation, over that with fixed weights."""
        return 1.0

    def pair_information(self, partial: bool = False) -> Sequence[Array | None]:
        """For each mode, the share of complete data's information on each (partial) correlation."""
        return self.data.metadata.pair_information
