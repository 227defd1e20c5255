"""The update of one factor, with the others fixed.

Let U be the mean outer product of a mode's fibres, whitened by the other modes, with the prior's
share. As a function of the mode's factor B, the ELBO is a negative multiple of the loss

    log|B| + tr(B⁻¹U),

up to a constant. The update is the minimum of that loss over the set of matrices in which B lies.
Over all positive-definite matrices, it is U itself.
"""

from abc import ABC, abstractmethod

import numpy as np

from kronmanifold._linalg.dense import cholesky, identity, symmetrize
from kronmanifold._linalg.factors import Cholesky, Factor
from kronmanifold._linalg.memo import cached_property
from kronmanifold._types import Array

from .statistic import GRAM, Statistic


class FactorSet(ABC):
    """A set of d×d covariance matrices that is closed under scaling.

    In its methods, the argument `statistic` is the sufficient statistic of U, relative to `factor`.

    Attributes:
        size: The number of levels, d.
        count: The number of free parameters, the scale among them.
        statistic: The part of U on which the loss depends.
        wishart_order: The order of the inverse-Wishart prior and posterior under mean-field. It is
            0 if there is none, and the factor is maximised instead.
        bridges_levels: Whether the other levels determine the covariances of an unobserved one.
        has_local_optima: Whether `best` can depend on where its search starts.
    """

    size: int
    count: int
    statistic: Statistic
    wishart_order = 0
    bridges_levels = False
    has_local_optima = False

    @abstractmethod
    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        """The matrix that minimises the loss. A search starts from `near`, or else `factor`."""

    @abstractmethod
    def gradient(self, statistic: Array, factor: Factor) -> Array:
        """The derivative of the loss at `factor`, by its entry in a point of a manifold."""

    @abstractmethod
    def change(self, update: "Update") -> Array:
        """An array whose norm is the root-mean-square relative change that an update makes."""

    @abstractmethod
    def parameters(self, factor: Factor) -> Array:
        """A factor's coordinates, in which updates can be extrapolated."""

    @abstractmethod
    def factor(self, parameters: Array) -> Factor:
        """Undo `parameters`, or raise `LinAlgError` outside the set."""

    def entry_of(self, factor: Factor) -> Array:
        """A new array that stands for a factor in a point of a manifold."""
        return self.parameters(factor)

    def factor_of(self, entry: Array) -> Factor:
        """Undo `entry_of`, or raise `LinAlgError` outside the set."""
        return self.factor(entry)

    def nearest(self, factor: Factor, diagonal: Factor) -> Factor:
        """The set's best fit to any factor, given a diagonal one in the same units."""
        return self.best(self.statistic.of_factor(factor, diagonal), diagonal)

    def rivals(self, statistic: Array, factor: Factor) -> list[Factor]:
        """The best few local minima of the loss, other than the one at `factor`."""
        return []

    def scattered_starts(self, statistic: Array, factor: Factor) -> list[Factor]:
        """Rough fits that lie far apart, for when U itself was imputed under `factor`."""
        return []


class Update:
    """One factor's best value with the others fixed, which is found on first use.

    Attributes:
        structure: The set in which the factor lies.
        statistic: The sufficient statistic of U, relative to `start`.
        start: The factor before the update.
    """

    def __init__(self, structure: FactorSet, statistic: Array, start: Factor) -> None:
        self.structure = structure
        self.statistic = statistic
        self.start = start

    @cached_property
    def factor(self) -> Factor:
        return self.structure.best(self.statistic, self.start)

    @cached_property
    def change(self) -> Array:
        return self.structure.change(self)

    @cached_property
    def residual(self) -> float:
        """The root-mean-square relative change of the factor."""
        change = self.change.ravel()
        return change.dot(change) ** 0.5


def unwhitened(gradient: Array, factor: Factor) -> Array:
    """A gradient G by the whitened matrix as one by the matrix: `L⁻ᵀ G L⁻¹`, for the root L."""
    return symmetrize(factor.whitener.T.dot(gradient).dot(factor.whitener))


class PositiveDefinite(FactorSet):
    """All positive-definite matrices of one size.

    The statistic is `W = L⁻¹ U L⁻ᵀ`, where L is the factor's root. Updates are extrapolated in the
    root, and a point of a manifold holds the matrix itself.
    """

    statistic = GRAM

    def __init__(self, size: int) -> None:
        self.size = size
        self.count = size * (size + 1) // 2
        self.wishart_order = size

    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        """U itself, whose root is L times the root of W."""
        return Cholesky(factor.root.dot(cholesky(statistic)))

    def gradient(self, statistic: Array, factor: Factor) -> Array:
        """`L⁻ᵀ (I − W) L⁻¹`."""
        return unwhitened(identity(self.size) - statistic, factor)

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

    def nearest(self, factor: Factor, diagonal: Factor) -> Factor:
        return factor
