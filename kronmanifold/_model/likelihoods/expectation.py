"""What a fit made of its observations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.scatter.base import Scatter
from kronmanifold._model.tails.base import Tails
from kronmanifold._types import Array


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
