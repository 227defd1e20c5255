"""Independent levels, each with a variance of its own."""

from dataclasses import dataclass

import numpy as np

from kronmanifold._matrices.factors import diagonal
from kronmanifold._matrices.factors.base import Factor
from kronmanifold._types import Array

from .bands import Bands, unit
from .base import ModeStructure, Structure
from .levels import Levels
from .scaled import ScaledCorrelation


@dataclass(frozen=True)
class Diagonal(Structure):
    """Independent levels, each with its own `"variance"`.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 6, 3))
        >>> posterior = km.fit(Y, structure={0: km.structures.Diagonal()})
        >>> posterior.parameters(0)["variance"].value.shape
        (6,)
    """

    def on(self, levels: Levels) -> ModeStructure:
        return Independent(len(levels.kept), True)


class Independent(ScaledCorrelation):
    kind, statistic = "independent", Bands(0)

    def __init__(self, size: int, heterogeneous: bool) -> None:
        super().__init__(size, heterogeneous, 0, 0)
        self.arguments = {"size": size, "heterogeneous": heterogeneous}
        self.name, self.least_fibres = "diagonal" if heterogeneous else "identity", 0.25

    def is_closed_form(self) -> bool:
        return True

    def _build(self, parameters: Array) -> Factor:
        return diagonal.Diagonal(self._split(parameters)[0])

    def guess(self, statistic: Array, factor: Factor) -> Array:
        return self._log_variances(statistic[:, 0] * unit(factor))

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        variances, _ = self._split(parameters)
        ratios = statistic[:, 0] * unit(factor) / variances
        return float((np.log(variances) + ratios).sum()), self._joined(1 - ratios, [])

    def _information_parts(self, shape: Array) -> tuple[Array, float, Array, Array]:
        return np.ones((self.size, 1)), 0, np.empty((self.size, 0)), np.empty((0, 0))
