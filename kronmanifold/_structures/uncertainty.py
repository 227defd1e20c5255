"""The normal approximation to the uncertainty of a structure's parameters."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._covariances.operator import Operator
from .._factors.base import Factor
from .._types import Array
from .parametrised import Parametrised


@dataclass(frozen=True)
class ParameterLaw:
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

    def draw(self, rng: np.random.Generator) -> Factor:
        for _ in range(100):  # Rounding can make a very smooth matrix indefinite.
            with contextlib.suppress(np.linalg.LinAlgError):
                return self.structure.factor(self.values + self._offsets(1, rng)[0])
        raise ValueError(f"The {self.structure.name} structure is too near singular to draw from.")

    def slope(self, function: Callable[[Factor], Array], direction: Array) -> Array:
        """The derivative of a function of the factor, along a direction of the parameters."""
        structure = self.structure
        longest = np.abs(direction * np.isfinite(structure.upper)).max()
        step = direction * (length := 1e-3 / max(1, 10 * longest))
        centre = np.clip(self.values, structure.lower + abs(step), structure.upper - abs(step))
        ahead, behind = (function(structure.factor(centre + sign * step)) for sign in (1, -1))
        return (ahead - behind) / (2 * length)

    def standard_error(self, function: Callable[[Factor], Array], most: int = 400) -> Array:
        """That of a function of the factor, by the delta method."""
        return np.sqrt(sum(self.slope(function, one) ** 2 for one in self.directions(most)))
