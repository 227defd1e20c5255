"""The statistics from which the factors of a separable covariance are updated."""

from collections.abc import Sequence

import numpy as np

from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.linalg import kernel
from kronmanifold._model.gaps.routes import Gaps
from kronmanifold._types import Array

from . import arranged
from .base import StatisticTypes
from .kronecker import KroneckerScatter
from .reading import Reading, Sums


class ByFactors(Reading):
    """Each mode's statistic, relative to each of some sets of factors in turn.

    Attributes:
        sets: The sets of factors.
        statistic_types: What to take of each mode.
        scale: The covariance over the product of the first set.
    """

    def __init__(
        self, sets: Sequence[Factors], statistic_types: StatisticTypes, scale: float = 1.0
    ) -> None:
        self.sets = sets
        self.statistic_types = statistic_types
        self.scale = scale

    def by_set(self, sums: Sums) -> list[list[Array]]:
        """The sums, as one list of the modes' statistics for each set."""
        modes = len(self.statistic_types)
        return [sums[start : start + modes] for start in range(0, len(sums), modes)]

    def whitened(self, residuals: Array) -> tuple[Array, Array]:
        white = _whitened(residuals, self.sets[0])
        return white, kernel.products(white, white) / self.scale

    def of_residuals(self, residuals: Array, white: Array, weights: Array | None) -> Sums:
        first, *others = self.sets
        sums = self._of_white(white, weights, first)
        for factors in others:
            sums += self._of_white(_whitened(residuals, factors), weights, factors)
        return sums

    def _of_white(self, white: Array, weights: Array | None, factors: Factors) -> Sums:
        if weights is not None:
            white *= np.sqrt(weights)[:, None]
        return arranged.of_white(white, factors, self.statistic_types, range(len(factors)))

    def of_gaps(self, gaps: Gaps, weights: Array) -> Sums:
        sums = []
        for factors in self.sets:
            sums += gaps.statistics(weights, factors, self.statistic_types)
        return sums

    def of_covariance(self, covariance: Operator) -> Sums:
        assert isinstance(covariance, Kronecker)
        scatter = KroneckerScatter(covariance.factors, self.statistic_types)
        return [statistic for factors in self.sets for statistic in scatter.statistics(factors)]


def _whitened(residuals: Array, factors: Factors) -> Array:
    """A copy in the kernel's layout, where the observations lie along the last axis but one."""
    return arranged.whitened(kernel.arrange(residuals, None), factors)
