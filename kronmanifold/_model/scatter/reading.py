"""What a pass over the data takes of a scatter matrix, which is too large to form."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._types import Array

if TYPE_CHECKING:
    from kronmanifold._model.gaps.routes import Gaps

# Arrays that are linear in the scatter matrix, so that those of its parts add up.
Sums = list[Array]


class Reading(ABC):
    """A linear function of a p×p matrix, for each form in which a part of that matrix comes.

    It belongs to one covariance Σ, under which it also measures distances. It travels to workers
    with each block, so it holds no observations.
    """

    @abstractmethod
    def whitened(self, residuals: Array) -> tuple[Array, Array]:
        """A whitened copy of a stack, in any layout, and each array's distance `rᵀ Σ⁻¹ r`."""

    @abstractmethod
    def of_residuals(self, residuals: Array, white: Array, weights: Array | None) -> Sums:
        """Of `Σ w r rᵀ`. The copy that `whitened` made may be overwritten."""

    def of_arrays(self, arrays: Array) -> Sums:
        """Of the sum of the outer products of a stack."""
        white, _ = self.whitened(arrays)
        return self.of_residuals(arrays, white, None)

    @abstractmethod
    def of_gaps(self, gaps: "Gaps", weights: Array) -> Sums:
        """Of `Σ w V`, for the conditional covariance V of each array's gaps."""

    @abstractmethod
    def of_covariance(self, covariance: Operator) -> Sums:
        """Of a covariance."""
