"""Structures that are a dense function of a few parameters, times a scale."""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.base import Factor
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import identity
from kronmanifold._types import Array

from .information import dense_information, dense_solver
from .parametrised import Parametrised
from .statistic import GRAM


class DenseFunction(Parametrised):
    """`B = exp(θ_0) M(θ_1, …)`."""

    statistic, least_fibres = GRAM, 0.25

    @abstractmethod
    def _matrix(self, shape: Array) -> Array: ...

    @abstractmethod
    def _derivatives(self, shape: Array) -> list[Array]: ...

    def _build(self, parameters: Array) -> Cholesky:
        return Cholesky.of(math.exp(parameters[0]) * self._matrix(parameters[1:]))

    def scale_direction(self, parameters: Array) -> Array:
        return identity(len(parameters))[0]

    def _whitened_derivatives(self, parameters: Array, at: Cholesky) -> Array:
        slopes = [
            at.whitened(math.exp(parameters[0]) * one) for one in self._derivatives(parameters[1:])
        ]
        return np.array([identity(self.size), *slopes])

    def _with_best_scale(
        self, statistic: Array, factor: Factor, shape: Array
    ) -> tuple[float, Array]:
        """The loss of a shape at its best scale, and the parameters there."""
        at = self._build(np.append(0, shape))
        scale = math.log(GRAM.rebased(statistic, factor, at).trace() / self.size)
        return at.logdet + self.size * (scale + 1), np.append(scale, shape)

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        at = self._build(parameters)
        white = GRAM.rebased(statistic, factor, at)
        pull = at.whitener.T @ (identity(self.size) - white) @ at.whitener * math.exp(parameters[0])
        by_shape = [np.vdot(pull, slope) for slope in self._derivatives(parameters[1:])]
        return at.logdet + white.trace(), np.array([self.size - white.trace(), *by_shape])

    def _dense_information(self, parameters: Array) -> Array:
        slopes = self._whitened_derivatives(parameters, self._build(parameters))
        return np.tensordot(slopes, slopes, ((1, 2), (1, 2)))

    def information(self, parameters: Array) -> Operator:
        return dense_information(self._dense_information(parameters))

    def solver(self, parameters: Array, held: Array) -> Callable[[Array], Array]:
        return dense_solver(self._dense_information(parameters), held)
