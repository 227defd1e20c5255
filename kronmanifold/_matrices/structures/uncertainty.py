"""The normal approximation to the uncertainty of a structure's parameters."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.base import Factor
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import eigh
from kronmanifold._types import Array

from .parametrised import POSITIVE, Parametrised

# A finite difference moves no parameter without units, and no log variance, by more than these.
_PARAMETER_STEP = 1e-4
_VARIANCE_STEP = 2e-3
# The error in a log variance past which the matrix is not taken as linear in its parameters.
_MOST_CURVATURE = 0.5
_UNBUILDABLE = np.linalg.LinAlgError, FloatingPointError, OverflowError


def _log_variances(factor: Factor) -> Array:
    return np.log(factor.variances)


@dataclass(frozen=True)
class ParameterUncertainty:
    """A normal law, whose covariance is the sum of two parts.

    Attributes:
        structure: The structure.
        values: The estimate, for the covariance of a fibre of average variance.
        spread: Rows whose outer products make one part.
        fibres: The other is the inverse of the information in this many fibres, if finite.
        df: The degrees of freedom of intervals.
    """

    structure: Parametrised
    values: Array
    spread: Array
    fibres: float = math.inf
    df: float = math.inf

    @cached_property
    def _by_information(self) -> Operator | None:
        if math.isinf(self.fibres):
            return None
        return self.structure.information(self.values).inverse().scaled(2 / self.fibres)

    @cached_property
    def standard_errors(self) -> Array:
        """NaN for a parameter that changes nothing."""
        rest = self._by_information.diagonal() if self._by_information else 0
        variances = np.square(self.spread).sum(axis=0) + rest
        return np.sqrt(np.where(variances > 0, variances, np.nan))

    def _offsets(self, count: int, rng: np.random.Generator) -> Array:
        offsets = rng.standard_normal((count, len(self.spread))) @ self.spread
        if operator := self._by_information:
            offsets += operator.colour(rng.standard_normal((count, *operator.ranks)))
        return offsets

    def directions(self, most: int) -> Array:
        """Rows whose outer products sum to the covariance; past `most` of them, only on average."""
        if not (operator := self._by_information):
            return self.spread
        if operator.ranks[0] > most:
            return self._offsets(most, np.random.default_rng(0)) / math.sqrt(most)
        return np.concatenate([self.spread, operator.colour(np.eye(operator.ranks[0]))])

    @cached_property
    def estimate(self) -> Factor:
        """The matrix at `values`."""
        return self.structure.factor(self.values)

    def _factor_at(self, parameters: Array) -> Factor:
        """Raises `FloatingPointError` where NumPy would warn."""
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            return self.structure.factor(parameters)

    @cached_property
    def _is_curved(self) -> bool:
        """Whether typical offsets change the variances far from how their slopes say.

        That happens where the data hardly determine a parameter. The log of a unique variance
        near zero can have a standard error of 1e5, although the matrix is well known.
        """
        offsets = self._offsets(10, np.random.default_rng(0))
        for offset in np.concatenate([offsets, -offsets]):
            try:
                moved = self._factor_at(self.values + offset)
            except (FloatingPointError, OverflowError):
                return True
            except np.linalg.LinAlgError:
                continue
            linear = _log_variances(self.estimate) + self.slope(_log_variances, offset)
            if np.abs(_log_variances(moved) - linear).max() > _MOST_CURVATURE:
                return True
        return False

    def _along_geodesic(self, offset: Array) -> Factor:
        """`L exp(L⁻¹ ∂B L⁻ᵀ) Lᵀ`, for the estimate `L Lᵀ` and its slope `∂B` along an offset."""
        change = self.slope(lambda factor: factor.matrix, offset)
        whitener = self.estimate.whitener
        exponents, axes = eigh(whitener @ change @ whitener.T)
        half = self.estimate.root @ axes * np.exp(exponents / 2)
        return Cholesky.of(half @ half.T)

    def draw(self, rng: np.random.Generator) -> Factor:
        """A matrix of the structure or, if the law is curved, one that is so to first order."""
        for _ in range(100):  # Rounding can make a very smooth matrix indefinite.
            offset = self._offsets(1, rng)[0]
            with contextlib.suppress(*_UNBUILDABLE):
                if self.estimate.is_dense and self._is_curved:
                    return self._along_geodesic(offset)
                return self._factor_at(self.values + offset)
        raise ValueError(f"The {self.structure.name} structure is too near singular to draw from.")

    @cached_property
    def _has_no_units(self) -> Array:
        """Which parameters are bounded, or are logarithms."""
        flags = np.isfinite(self.structure.upper) | np.zeros(len(self.values), bool)
        for positions, link in self.structure.quantities().values():
            if link is POSITIVE:
                flags[positions] = True
        return flags

    def _neighbours(self, step: Array) -> tuple[Factor, Factor] | None:
        """The factors a step ahead and a step behind, or None if the step is too long."""
        lower = self.structure.lower + np.abs(step)
        upper = self.structure.upper - np.abs(step)
        centre = np.clip(self.values, lower, upper)
        try:
            ahead = self._factor_at(centre + step)
            behind = self._factor_at(centre - step)
        except _UNBUILDABLE:
            return None
        for factor in ahead, behind:
            change = _log_variances(factor) - _log_variances(self.estimate)
            if np.abs(change).max() > _VARIANCE_STEP:
                return None
        return ahead, behind

    def slope(self, function: Callable[[Factor], Array], direction: Array) -> Array:
        """The derivative of a function of the factor, along a direction of the parameters.

        It is a central difference. A direction that the data hardly determine is very long, so
        the step shrinks until the matrix stays near the estimate.
        """
        longest = np.abs(direction * self._has_no_units).max()
        length = _PARAMETER_STEP / max(longest, 0.1)
        for _ in range(20):
            neighbours = self._neighbours(length * direction)
            if neighbours is not None:
                ahead, behind = neighbours
                return (function(ahead) - function(behind)) / (2 * length)
            length /= 5
        raise ValueError(
            f"The {self.structure.name} structure is too near singular for intervals. "
            "Fit a simpler structure."
        )

    def standard_error(self, function: Callable[[Factor], Array], most: int = 400) -> Array:
        """That of a function of the factor, by the delta method."""
        return np.sqrt(sum(self.slope(function, one) ** 2 for one in self.directions(most)))
