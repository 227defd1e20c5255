"""Structures `diag(s) C(φ) diag(s)`. The parameters are one or d log variances, and then φ."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._types import Array

from .information import banded_information, dense_information, dense_solver, plus_low_rank
from .parametrised import POSITIVE, Parametrised, Quantity

# The `least_fibres` of a structure that a single fibre can fit.
ANY_FIBRES = 0.25


class InformationParts(NamedTuple):
    """The information in d log variances and the k entries of φ, in blocks.

    Attributes:
        variance_bands: The bands of the log variances' d×d block, without the constant.
        variance_constant: What adds to every entry of that block.
        between: The d×k block between the log variances and φ.
        of_shape: The k×k block of φ.
    """

    variance_bands: Array
    variance_constant: float
    between: Array
    of_shape: Array


class ScaledCorrelation(Parametrised):
    """Standard deviations s, and a correlation matrix C whose parameters φ are called its shape.

    Args:
        size: The number of levels, d.
        heterogeneous: Whether each level has a variance of its own.
        order: The length of φ, k.
        limit: The bound on the absolute value of each entry of φ.

    Attributes:
        variance_count: The number of log variances, which is also where φ starts.
    """

    def __init__(self, size: int, heterogeneous: bool, order: int, limit: float) -> None:
        self.size = size
        self.heterogeneous = heterogeneous
        self.order = order
        self.variance_count = size if heterogeneous else 1
        self.count = self.variance_count + order
        self.upper = np.repeat([np.inf, limit], [self.variance_count, order])
        self.lower = -self.upper

    @abstractmethod
    def _information_parts(self, shape: Array) -> InformationParts:
        """The information at φ, as if each level had a variance of its own."""

    def _variances(self, parameters: Array) -> Array:
        """Each level's variance."""
        return np.exp(parameters[: self.variance_count]) * np.ones(self.size)

    def _shape(self, parameters: Array) -> Array:
        """The parameters of the correlations, φ."""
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

    def _homogeneous_information(self, parameters: Array) -> Array:
        """The (1 + k)×(1 + k) matrix. One log variance moves all d, so their entries add up."""
        parts = self._information_parts(self._shape(parameters))
        between = parts.between.sum(axis=0)
        matrix = np.empty((self.count, self.count))
        matrix[0, 0] = self.size
        matrix[0, 1:] = between
        matrix[1:, 0] = between
        matrix[1:, 1:] = parts.of_shape
        return matrix

    def _heterogeneous_information(self, parameters: Array) -> Operator:
        """The information as `banded + Vᵀ K V`, so that no d×d matrix is formed.

        The banded part has the bands of the log variances, and the diagonal of φ's block. The
        1 + 2k rows of V are: ones on the log variances, the k columns of `between`, and a unit
        vector for each entry of φ. The core K pairs those rows to give the rest.
        """
        parts = self._information_parts(self._shape(parameters))
        size = self.size
        order = self.order
        bands = np.pad(parts.variance_bands, [(0, order), (0, 0)])
        bands[size:, 0] = parts.of_shape.diagonal()

        eye = np.eye(order)
        between_rows = slice(1, 1 + order)
        unit_rows = slice(1 + order, None)
        vectors = np.zeros((1 + 2 * order, self.count))
        vectors[0, :size] = 1
        vectors[between_rows, :size] = parts.between.T
        vectors[unit_rows, size:] = eye

        core = np.zeros((len(vectors), len(vectors)))
        core[0, 0] = parts.variance_constant
        core[between_rows, unit_rows] = eye
        core[unit_rows, between_rows] = eye
        core[unit_rows, unit_rows] = parts.of_shape * (1 - eye)
        return plus_low_rank(banded_information(bands), vectors, core)

    def information(self, parameters: Array) -> Operator:
        if self.heterogeneous:
            return self._heterogeneous_information(parameters)
        return dense_information(self._homogeneous_information(parameters))

    def solver(self, parameters: Array, held: Array) -> Callable[[Array], Array]:
        if self.heterogeneous:
            return super().solver(parameters, held)
        return dense_solver(self._homogeneous_information(parameters), held)
