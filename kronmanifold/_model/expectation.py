"""What a fit made of its observations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._data.blocks import ArrayBlocks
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


class Expectation(ABC):
    """The observations' mean, weights and gaps, as the fit last had them.

    Attributes:
        data: The observations.
        tails: The fitted tails.
        weights: Each observation's weight.
        is_plain: Whether the scatter is that of the observations themselves, with no EM.
        is_simulated: Whether part of the scatter rests on simulated draws.
        is_refilled: Whether the gaps were filled again, under a covariance that is not the bound's.
    """

    data: Dataset
    tails: Tails
    weights: Array
    is_plain: bool
    is_simulated: bool
    is_refilled = False

    @property
    @abstractmethod
    def covariance(self) -> Operator:
        """The covariance under which the gaps were filled and the observations weighed."""

    @property
    @abstractmethod
    def coefficients(self) -> Array:
        """Those of the mean at all levels, of shape `(q, *dims)`."""

    @abstractmethod
    def residuals(self) -> Residuals:
        """Those at the kept levels, with weights that average 1, and a draw in each gap."""

    @abstractmethod
    def of_rows(self, rows: Array, weight: float) -> Scatter:
        """The scatter of some of the observations, times `weight`."""

    def equation_slope(self) -> float:
        """The slope of the mean's estimating equation, over that with fixed weights."""
        return 1.0

    def pair_information(self, partial: bool = False) -> Sequence[Array | None]:
        """`Metadata.pair_information`, where the fibres of a mode inform one another.

        With `partial`, it is `Metadata.partial_information`.
        """
        return self.data.metadata.pair_information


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
        return Kronecker([DiagonalFactor(own) for own in self.data.variances])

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
