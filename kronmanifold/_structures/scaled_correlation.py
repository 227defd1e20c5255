"""Structures `diag(s) C(φ) diag(s)`: standard deviations s, and a correlation matrix C."""

from abc import abstractmethod

import numpy as np

from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array

from .information import Blocks, bordered_information, dense_information
from .parametrised import POSITIVE, Parametrised, Quantity


class ScaledCorrelation(Parametrised):
    """The parameters are one log variance or d of them, and then φ, which is called the shape.

    Args:
        size: The number of levels, d.
        heterogeneous: Whether each level has a variance of its own.
        order: The length of φ, k.
        limit: The bound on the absolute value of each entry of φ.
    """

    def __init__(self, size: int, heterogeneous: bool, order: int, limit: float) -> None:
        self.arguments = {"size": size, "heterogeneous": heterogeneous}
        self.size = size
        self.heterogeneous = heterogeneous
        self.bridges_levels = not heterogeneous
        self.order = order
        self.variance_count = size if heterogeneous else 1
        self.count = self.variance_count + order
        self.upper = np.repeat([np.inf, limit], [self.variance_count, order])
        self.lower = -self.upper

    @abstractmethod
    def _information_blocks(self, shape: Array) -> Blocks:
        """The information at φ, as if each level had a variance of its own."""

    def _variances(self, parameters: Array) -> Array:
        """Each level's variance."""
        return np.exp(parameters[: self.variance_count]) * np.ones(self.size)

    def _shape(self, parameters: Array) -> Array:
        return parameters[self.variance_count :]

    def _gradient(self, by_level: Array, by_shape: Array | list[float]) -> Array:
        """The gradient by the parameters, from that by each level's log variance and that by φ."""
        by_variance = by_level if self.heterogeneous else by_level.sum(keepdims=True)
        return np.concatenate([by_variance, by_shape])

    def _log_variances(self, variances: Array) -> Array:
        """The parameters that fit these variances of the levels: all their logs, or only one."""
        if not self.heterogeneous:
            variances = variances.mean(keepdims=True)
        if not variances.min() > 0:
            raise np.linalg.LinAlgError("A variance is zero.")
        return np.log(variances)

    def scale_direction(self, parameters: Array) -> Array:
        return np.repeat([1.0, 0.0], [self.variance_count, self.order])

    def quantities(self) -> dict[str, Quantity]:
        positions = np.arange(self.size) if self.heterogeneous else 0
        return {"variance": (positions, POSITIVE)}

    def information(self, parameters: Array) -> Operator:
        blocks = self._information_blocks(self._shape(parameters))
        if self.heterogeneous:
            return bordered_information(blocks)
        # One log variance moves all d, so their entries add up.
        between = blocks.border.sum(axis=0, keepdims=True)
        return dense_information(np.block([[self.size, between], [between.T, blocks.corner]]))
