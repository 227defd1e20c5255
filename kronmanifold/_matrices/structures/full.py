"""No structure: any positive-definite matrix."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kronmanifold._matrices.factors.base import Factor
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import cholesky, identity, symmetrize
from kronmanifold._types import Array

from .base import Manifold, ModeStructure, Structure, Update
from .levels import Levels
from .parametrised import Parametrised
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
    can_lose_rank = True

    def on(self, levels: Levels) -> ModeStructure:
        return FullMode(len(levels.kept))


def unwhitened(gradient: Array, factor: Factor) -> Array:
    """A gradient G by the whitened matrix as one by the matrix: `L⁻ᵀ G L⁻¹`, for the root L."""
    return symmetrize(factor.whitener.T.dot(gradient).dot(factor.whitener))


class FullMode(ModeStructure):
    """All positive-definite matrices of one size.

    Its statistic is `W = L⁻¹ U L⁻ᵀ`, where L is the factor's root. Steps are extrapolated in the
    root, and a point of a manifold holds the matrix itself.
    """

    name = "full"
    statistic = GRAM
    can_lose_rank = True

    def __init__(self, size: int) -> None:
        self.size = size
        self.count = size * (size + 1) // 2
        self.least_fibres = size
        self.wishart_order = size
        self.regressors = size - 1

    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        """U itself, whose root is L times that of W."""
        return Cholesky(factor.root.dot(cholesky(statistic)))

    def nearest(self, factor: Factor, diagonal: Factor) -> Factor:
        return factor

    def change(self, update: Update) -> Array:
        """`(W − I) / √d`."""
        return (update.statistic - identity(self.size)) * self.size**-0.5

    def parameters(self, factor: Factor) -> Array:
        return factor.root

    def factor(self, parameters: Array) -> Factor:
        if not parameters.diagonal().min() > 0:
            raise np.linalg.LinAlgError("The root has left the positive-definite matrices.")
        return Cholesky(parameters)

    def entry_of(self, factor: Factor) -> Array:
        return factor.matrix.copy()

    def factor_of(self, entry: Array) -> Factor:
        return Cholesky.of(symmetrize(entry))

    def gradient(self, statistic: Array, factor: Factor) -> Array:
        """`L⁻ᵀ (I − W) L⁻¹`."""
        return unwhitened(identity(self.size) - statistic, factor)

    def manifold(
        self, of_matrices: Manifold, of_parameters: Callable[[Parametrised], Manifold]
    ) -> Manifold:
        return of_matrices
