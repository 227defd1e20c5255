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
    """The d×d matrices `B = exp(θ_0) M(θ_1, …, θ_k)`.

    The first parameter is the log of the scale, and the k others are called the `shape`. A subclass
    gives M and its derivatives, from which this class makes the loss and the information.

    In the formulas `B = L Lᵀ`, and U is the matrix that B is fitted to. An argument `statistic` is
    U as whitened by `factor`.
    """

    statistic = GRAM
    least_fibres = 0.25

    @abstractmethod
    def _matrix(self, shape: Array) -> Array:
        """M, of shape `(d, d)`."""

    @abstractmethod
    def _derivatives(self, shape: Array) -> list[Array]:
        """`∂M/∂θ_j` for each of the k parameters of the shape, each of shape `(d, d)`."""

    def _build(self, parameters: Array) -> Cholesky:
        scale = math.exp(parameters[0])
        return Cholesky.of(scale * self._matrix(parameters[1:]))

    def scale_direction(self, parameters: Array) -> Array:
        return identity(len(parameters))[0]

    def _whitened_derivatives(self, parameters: Array, at: Cholesky) -> Array:
        """`L⁻¹ (∂B/∂θ_j) L⁻ᵀ` for every parameter, of shape `(k + 1, d, d)`, where `at` is B."""
        scale = math.exp(parameters[0])
        by_scale = identity(self.size)  # The derivative of B by θ_0 is B itself.
        by_shape = [at.whitened(scale * slope) for slope in self._derivatives(parameters[1:])]
        return np.array([by_scale, *by_shape])

    def _with_best_scale(
        self, statistic: Array, factor: Factor, shape: Array
    ) -> tuple[float, Array]:
        """The loss of a shape at its best scale, and the parameters there.

        That scale is `exp(θ_0) = tr(M⁻¹U) / d`, where the loss is `log|M| + d (θ_0 + 1)`.
        """
        unscaled = self._build(np.append(0, shape))
        white = GRAM.rebased(statistic, factor, unscaled)
        log_scale = math.log(white.trace() / self.size)
        loss = unscaled.logdet + self.size * (log_scale + 1)
        return loss, np.append(log_scale, shape)

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        """`log|B| + tr W` and its gradient, of shape `(k + 1,)`, where `W = L⁻¹ U L⁻ᵀ`.

        The derivative by B is `L⁻ᵀ (I − W) L⁻¹`, and that by `θ_0` is `d − tr W`.
        """
        at = self._build(parameters)
        white = GRAM.rebased(statistic, factor, at)
        trace = white.trace()

        scale = math.exp(parameters[0])
        misfit = identity(self.size) - white
        by_matrix = at.whitener.T @ misfit @ at.whitener * scale  # The derivative by M.
        by_shape = [np.vdot(by_matrix, slope) for slope in self._derivatives(parameters[1:])]
        by_scale = self.size - trace
        return at.logdet + trace, np.array([by_scale, *by_shape])

    def _dense_information(self, parameters: Array) -> Array:
        """`tr(B⁻¹ ∂_i B B⁻¹ ∂_j B)` for each pair of parameters, of shape `(k + 1, k + 1)`."""
        slopes = self._whitened_derivatives(parameters, self._build(parameters))
        return np.tensordot(slopes, slopes, axes=((1, 2), (1, 2)))

    def information(self, parameters: Array) -> Operator:
        return dense_information(self._dense_information(parameters))

    def solver(self, parameters: Array, held: Array) -> Callable[[Array], Array]:
        return dense_solver(self._dense_information(parameters), held)
