"""No structure: any positive-definite matrix."""

from dataclasses import dataclass

import numpy as np

from kronmanifold._matrices.factors.base import Factor
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import cholesky, identity
from kronmanifold._types import Array

from .base import ModeStructure, Structure, Update
from .levels import Levels
from .statistic import GRAM


@dataclass(frozen=True)
class Full(Structure):
    """Any positive-definite matrix: `d (d + 1) / 2` parameters. It is every mode's default.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
        >>> km.fit(Y, structure=[km.structures.Full(), "diagonal"]).converged
        True
    """

    is_dense = True

    def on(self, levels: Levels) -> ModeStructure:
        return FullMode(len(levels.kept))


class FullMode(ModeStructure):
    kind = name = "full"
    statistic, is_full = GRAM, True

    def __init__(self, size: int) -> None:
        self.arguments = {"size": size}
        self.size = self.least_fibres = size
        self.count = size * (size + 1) // 2

    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        return Cholesky(factor.root.dot(cholesky(statistic)))

    def change(self, update: Update) -> Array:
        return (update.statistic - identity(self.size)) * self.size**-0.5

    def parameters(self, factor: Factor) -> Array:
        return factor.root

    def factor(self, parameters: Array) -> Factor:
        if not parameters.diagonal().min() > 0:
            raise np.linalg.LinAlgError("The root has left the positive-definite matrices.")
        return Cholesky(parameters)
