"""What every route to the unknown cells can do.

With `P` the precision and `M` the unknown cells, their conditional covariance is `V = P_MM⁻¹`,
and their conditional mean is `−V (P r)_M` for residuals `r` that are zero on `M`.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.structures.statistic import Statistic
from kronmanifold._types import Array

# The most scattered gaps of one array whose `V` is ever formed.
MOST_EXACT = 10_000


class Effort(NamedTuple):
    """Settings for a route that iterates or simulates. The exact routes need none.

    Attributes:
        accuracy: The error to allow in a conditional mean, in conditional standard deviations.
        draws: The simulated draws for each array.
        seeds: A number for each array, which fixes its draws.
        warm: Earlier solutions for the same arrays, which the route reads and updates.
        exact_limit: The most scattered gaps of one array that are factorised.
        is_fitting: Whether this is a round of EM, whose fixed point needs its draws accurate too.
    """

    accuracy: float = 1e-9
    draws: int = 16
    seeds: Array | None = None
    warm: dict[Hashable, Array] | None = None
    exact_limit: int = MOST_EXACT
    is_fitting: bool = False


class Conditional(ABC):
    """The conditional distribution of the cells that `missing`, of shape `(n, *dims)`, marks."""

    is_simulated = False

    def __init__(self, missing: Array, covariance: Operator, effort: Effort) -> None:
        self.missing = missing
        self.covariance = covariance
        self.effort = effort

    @classmethod
    @abstractmethod
    def costs(cls, missing: Array, counts: Array, covariance: Operator, effort: Effort) -> Array:
        """Rough flops for each array, given its count of gaps; infinite where it cannot serve."""

    @abstractmethod
    def fill(self, residuals: Array) -> None:
        """Put the conditional means into C-ordered residuals, which are zero where missing."""

    @abstractmethod
    def logdets(self) -> Array:
        """The log-determinant of each array's `V`."""

    @abstractmethod
    def variances(self) -> Array:
        """The diagonal of each `V`, in the arrays' shape."""

    def total_variances(self, weights: Array) -> Array:
        """The diagonal of the weighted sum of the `V`, flattened."""
        return weights @ self.variances().reshape(len(weights), -1)

    def roots(self, weights: Array) -> Iterator[Array]:
        """Stacks of arrays whose outer products sum to the weighted sum of the `V`.

        Only a route that serves any covariance needs them.
        """
        raise NotImplementedError(f"{type(self).__name__} serves only separable covariances.")

    @abstractmethod
    def statistics(
        self, weights: Array, factors: Factors, statistics: Sequence[Statistic]
    ) -> list[Array]:
        """Each mode's statistic of the weighted sum of the `V`, as a `Scatter` gives them."""
