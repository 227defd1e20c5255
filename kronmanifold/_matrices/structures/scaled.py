"""Structures `diag(s) C(φ) diag(s)`. The parameters are one or d log variances, and then φ."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._types import Array

from .information import banded_information, dense_information, dense_solver, plus_low_rank
from .parametrised import POSITIVE, Parametrised, Quantity


class ScaledCorrelation(Parametrised):
    def __init__(self, size: int, heterogeneous: bool, order: int, limit: float) -> None:
        """There are `order` parameters of the correlations, each within ±`limit`."""
        self.size, self.heterogeneous, self.order = size, heterogeneous, order
        self.scales = size if heterogeneous else 1
        self.count = self.scales + order
        self.upper = np.repeat([np.inf, limit], [self.scales, order])
        self.lower = -self.upper

    @abstractmethod
    def _information_parts(self, shape: Array) -> tuple[Array, float, Array, Array]:
        """For d log variances and φ: the former's bands, a constant that adds to all of their
        entries, the d×k block between the two, and φ's own block.
        """

    def _split(self, parameters: Array) -> tuple[Array, Array]:
        """Each level's variance, and φ."""
        return np.exp(parameters[: self.scales]) * np.ones(self.size), parameters[self.scales :]

    def _joined(self, by_level: Array, by_shape: Array | list[float]) -> Array:
        """A gradient, from that by each level's log variance and that by φ."""
        return np.concatenate([by_level if self.heterogeneous else [by_level.sum()], by_shape])

    def _log_variances(self, variances: Array) -> Array:
        if (
            not (
                variances := variances if self.heterogeneous else variances.mean(keepdims=True)
            ).min()
            > 0
        ):
            raise np.linalg.LinAlgError("A variance is zero.")
        return np.log(variances)

    def scale_direction(self, parameters: Array) -> Array:
        return np.repeat([1.0, 0.0], [self.scales, self.order])

    def quantities(self) -> dict[str, Quantity]:
        return {"variance": (np.arange(self.size) if self.heterogeneous else 0, POSITIVE)}

    def _dense_information(self, parameters: Array) -> Array:
        _, _, between, own = self._information_parts(parameters[1:])
        side = between.sum(axis=0)
        return (
            np.block([[self.size, side], [side[:, None], own]])
            if self.order
            else np.eye(1) * self.size
        )

    def solver(self, parameters: Array, held: Array) -> Callable[[Array], Array]:
        if self.heterogeneous:
            return super().solver(parameters, held)
        return dense_solver(self._dense_information(parameters), held)

    def information(self, parameters: Array) -> Operator:
        if not self.heterogeneous:
            return dense_information(self._dense_information(parameters))
        bands, constant, between, own = self._information_parts(parameters[self.size :])
        order, eye = self.order, np.eye(self.order)
        bands = np.pad(bands, [(0, order), (0, 0)])
        bands[self.size :, 0] = own.diagonal()
        vectors, core = np.zeros((1 + 2 * order, self.count)), np.zeros((1 + 2 * order,) * 2)
        vectors[: order + 1, : self.size], vectors[order + 1 :, self.size :] = (
            [np.ones(self.size), *between.T],
            eye,
        )
        core[0, 0], core[1:, 1:] = constant, np.block([[0 * eye, eye], [eye, own * (1 - eye)]])
        return plus_low_rank(banded_information(bands), vectors, core)
