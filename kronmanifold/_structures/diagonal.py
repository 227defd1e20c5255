"""Independent levels, with one variance for all or one for each."""

from dataclasses import dataclass

import numpy as np

from kronmanifold._linalg.factors import DiagonalFactor, Factor
from kronmanifold._types import Array

from .banded import Bands, unit
from .base import ModeStructure, Structure
from .information import Blocks
from .levels import ModeLevels
from .parametrised import ScaledCorrelation


@dataclass(frozen=True)
class Diagonal(Structure):
    """Independent levels, each with its own `"variance"`.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 6, 3))
        >>> posterior = km.fit(Y, structure={0: km.structures.Diagonal()})
        >>> posterior.parameters(0)["variance"].value.shape
        (6,)
    """

    def on(self, levels: ModeLevels) -> ModeStructure:
        return Independent(len(levels.kept), heterogeneous=True)


class Independent(ScaledCorrelation):
    """The correlation matrix is the identity, so φ is empty."""

    kind = "independent"
    statistic = Bands(0)
    is_closed_form = True

    def __init__(self, size: int, heterogeneous: bool) -> None:
        super().__init__(size, heterogeneous, order=0, limit=0)
        self.name = "diagonal" if heterogeneous else "identity"

    def _build(self, parameters: Array) -> Factor:
        return DiagonalFactor(self._variances(parameters))

    def guess(self, statistic: Array, factor: Factor) -> Array:
        return self._log_variances(statistic[:, 0] * unit(factor))

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        """`Σ (log v_i + U_ii / v_i)`, whose derivative by `log v_i` is `1 − U_ii / v_i`."""
        variances = self._variances(parameters)
        ratios = statistic[:, 0] * unit(factor) / variances
        value = float((np.log(variances) + ratios).sum())
        return value, self._gradient(by_level=1 - ratios, by_shape=[])

    def _information_blocks(self, shape: Array) -> Blocks:
        return Blocks(np.ones((self.size, 1)), np.empty((self.size, 0)), np.empty((0, 0)))


@dataclass(frozen=True)
class Identity(Structure):
    """Independent levels with one `"variance"`.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 6, 3))
        >>> posterior = km.fit(Y, structure={0: km.structures.Identity()})
        >>> float(posterior.correlation(0)[0, 1])
        0.0
    """

    bridges_levels = True

    def on(self, levels: ModeLevels) -> ModeStructure:
        return Independent(len(levels.kept), heterogeneous=False)
