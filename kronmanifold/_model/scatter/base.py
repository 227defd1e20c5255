"""The one interface through which a bound reads a p×p matrix `X`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import cholesky
from kronmanifold._matrices.structures.statistic import Statistic
from kronmanifold._types import Array

from .cycle import Cycle
from .reading import Reading, Sums

StatisticTypes = Sequence[Statistic]
Modes = Sequence[int] | None


class Scatter(ABC):
    """A symmetric p×p matrix, known by its contractions.

    Weight every mode but k by its factor's inverse and take the partial trace: that is
    `T_k(X; P)`, of which a structure reads its statistic. A new source needs only `statistics`.

    Attributes:
        statistic_types: The statistic to take of each mode.
        is_incremental: Whether asking for each mode in turn, as its neighbour changes, costs
            about what asking for all at once does.
    """

    statistic_types: StatisticTypes
    is_incremental = False

    @abstractmethod
    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        """The statistics of these modes, by default of all."""

    def couplings(self, factors: Factors, directions: list[Array]) -> list[Array]:
        """How each Gram matrix changes as the others' whitened precisions move in `directions`.

        A Gram matrix is linear in each other precision, so a finite difference is exact.
        """
        before = self.statistics(factors)
        changes = [np.zeros_like(gram) for gram in before]
        for moved, direction in enumerate(directions):
            length = 2 * np.linalg.norm(direction)
            if not length:
                continue
            step = Cholesky.of(np.eye(len(direction)) + direction / length)
            factor = Cholesky(factors[moved].root @ cholesky(step.precision))
            after = self.statistics([*factors[:moved], factor, *factors[moved + 1 :]])
            for mode, change in enumerate(changes):
                if mode != moved:
                    change += (after[mode] - before[mode]) * length
        return changes

    def read(self, reading: Reading) -> Sums:
        """What a reading takes of it, for a covariance that is not separable."""
        raise NotImplementedError(f"{type(self).__name__} serves only separable covariances.")

    def dense(self, factors: Factors) -> Array:
        """The whitened p×p matrix."""
        raise NotImplementedError(f"{type(self).__name__} has no dense form.")

    def cycle(self, factors: Factors) -> Cycle | None:
        """It as a `Cycle`, whitened by these factors, if it is small and at hand."""
        return None

    def for_sweeps(self) -> "Scatter":
        """A fresh, exact, incremental twin for one run, if there is one; else this source."""
        return self

    def single_precision(self, factors: Factors) -> "tuple[Scatter, float] | None":
        """A faster twin for sweeps near `factors`, if there is one, and its relative error."""
        return None
