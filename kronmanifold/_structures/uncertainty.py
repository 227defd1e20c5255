"""The normal approximation to the uncertainty of a structure's parameters."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from kronmanifold._deferred import Deferred
from kronmanifold._linalg.dense import eigh
from kronmanifold._linalg.factors import Cholesky, Factor
from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array

from .parametrised import Parametrised

# A finite difference moves no parameter without units, and no log variance, by more than these.
_PARAMETER_STEP = 1e-4
_VARIANCE_STEP = 2e-3
# A direction shorter than this takes the step of one of this length.
_SHORTEST_DIRECTION = 0.1
# A step that is too long is divided by this, so many times at most.
_STEP_DIVISOR = 5
_MOST_STEPS = 20
# The error in a log variance past which the matrix is not taken as linear in its parameters.
_MOST_CURVATURE = 0.5
_CURVATURE_PROBES = 10
# Rounding can make a very smooth matrix indefinite, so a draw is tried this many times.
_MOST_DRAWS = 100
# The delta method follows a structure with more parameters along this many random directions.
_MOST_DIRECTIONS = 400
_UNBUILDABLE = np.linalg.LinAlgError, FloatingPointError, OverflowError


def _log_variances(factor: Factor) -> Array:
    return np.log(factor.variances)


class Spread(NamedTuple):
    """A covariance of parameters, as the sum of two parts.

    Attributes:
        rows: Their outer products make one part.
        fibres: The other is the inverse of the information in this many fibres, if finite.
    """

    rows: Array
    fibres: float = math.inf


@dataclass(frozen=True)
class ParameterUncertainty:
    """A normal distribution of a structure's parameters.

    Attributes:
        structure: The structure.
        values: The estimate, for the covariance of a fibre of average variance.
        spread: The covariance, which may be worked out on first use.
        df: The degrees of freedom of intervals.
    """

    structure: Parametrised
    values: Array
    spread: Deferred[Spread]
    df: float = math.inf

    @property
    def parts(self) -> Spread:
        return self.spread.get()

    def with_parts(self, rows: Array, fibres: float = math.inf) -> Self:
        """The distribution with another covariance."""
        return replace(self, spread=Deferred.known(Spread(rows, fibres)))

    @cached_property
    def _by_information(self) -> Operator | None:
        """The second part of the covariance, if there is one."""
        if math.isinf(self.parts.fibres):
            return None
        return self.structure.information(self.values).inverse().scaled(2 / self.parts.fibres)

    @cached_property
    def standard_errors(self) -> Array:
        """Each parameter's standard error, which is NaN for one that changes nothing."""
        variances = np.square(self.parts.rows).sum(axis=0)
        if self._by_information is not None:
            variances = variances + self._by_information.diagonal()
        return np.sqrt(np.where(variances > 0, variances, np.nan))

    def _offsets(self, draws: int, rng: np.random.Generator) -> Array:
        """Draws of the parameters less their estimate, one in each row."""
        offsets = rng.standard_normal((draws, len(self.parts.rows))) @ self.parts.rows
        covariance = self._by_information
        if covariance is not None:
            offsets += covariance.colour(rng.standard_normal((draws, *covariance.ranks)))
        return offsets

    def directions(self, most: int) -> Array:
        """Rows whose outer products sum to the covariance; past `most` of them, only on average."""
        covariance = self._by_information
        if covariance is None:
            return self.parts.rows
        [rank] = covariance.ranks
        if rank > most:
            return self._offsets(most, np.random.default_rng(0)) / math.sqrt(most)
        return np.concatenate([self.parts.rows, covariance.colour(np.eye(rank))])

    @cached_property
    def estimate(self) -> Factor:
        """The matrix at `values`."""
        return self.structure.factor(self.values)

    def _factor_at(self, parameters: Array) -> Factor:
        """The matrix at other parameters, or `FloatingPointError` where NumPy would warn."""
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            return self.structure.factor(parameters)

    @cached_property
    def _is_curved(self) -> bool:
        """Whether typical offsets change the variances far from how their slopes say.

        That happens where the data hardly determine a parameter. The log of a unique variance
        near zero can have a standard error of 1e5, although the matrix is well known.
        """
        offsets = self._offsets(_CURVATURE_PROBES, np.random.default_rng(0))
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
        """A matrix of the structure or, where that is too curved, one that is so to first order."""
        for _ in range(_MOST_DRAWS):
            [offset] = self._offsets(1, rng)
            with contextlib.suppress(*_UNBUILDABLE):
                if self.estimate.is_dense and self._is_curved:
                    return self._along_geodesic(offset)
                return self._factor_at(self.values + offset)
        raise ValueError(f"The {self.structure.name} structure is too near singular to draw from.")

    @cached_property
    def _has_no_units(self) -> Array:
        return self.structure.has_no_units(self.values)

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
        length = _PARAMETER_STEP / max(longest, _SHORTEST_DIRECTION)
        for _ in range(_MOST_STEPS):
            neighbours = self._neighbours(length * direction)
            if neighbours is not None:
                ahead, behind = neighbours
                return (function(ahead) - function(behind)) / (2 * length)
            length /= _STEP_DIVISOR
        raise ValueError(
            f"The {self.structure.name} structure is too near singular for intervals. "
            "Fit a simpler structure."
        )

    def standard_error(
        self, function: Callable[[Factor], Array], most: int = _MOST_DIRECTIONS
    ) -> Array:
        """The standard error of a function of the factor, by the delta method."""
        squares = (self.slope(function, direction) ** 2 for direction in self.directions(most))
        return np.sqrt(sum(squares))
