"""One correlation between any two levels: compound symmetry."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import nnls

from kronmanifold._matrices.factors.base import Factor
from kronmanifold._matrices.factors.equicorrelated import Equicorrelated
from kronmanifold._types import Array

from .base import ModeStructure, Structure
from .collapse import Collapse, Span
from .levels import Levels
from .parametrised import Link, Quantity
from .scaled import ScaledCorrelation
from .statistic import Statistic

# The least ratio of the two eigenvalues that a fit can reach is a little below this, over d.
_LEAST_RATIO = 2e-7


@dataclass(frozen=True)
class Exchangeable(Structure):
    """One `"correlation"` between any two levels, as from an effect that they all share.

    Args:
        heterogeneous: Whether each level has a `"variance"` of its own.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 6, 3))
        >>> posterior = km.fit(Y, structure={0: km.structures.Exchangeable()})
        >>> list(posterior.parameters(0))
        ['variance', 'correlation']

    References:
        Wolfinger (1996). Heterogeneous variance-covariance structures for repeated measures.
        J. Agric. Biol. Environ. Stat. 1, 205-230.
    """

    heterogeneous: bool = False

    def on(self, levels: Levels) -> ModeStructure:
        return ExchangeableMode(levels.check_size(2, self), bool(self.heterogeneous))


class Sums(Statistic):
    """The diagonal and the row sums of `U`, with each level scaled as the factor scales it."""

    def of_white(self, white: Array, axis: int, factor: Factor) -> Array:
        fibres = factor.colour(white, axis).reshape(math.prod(white.shape[:axis]), factor.size, -1)
        fibres = fibres / np.sqrt(factor.variances)[:, None]
        return np.array(
            [
                np.einsum("aib,aib->i", fibres, fibres),
                np.einsum("aib,ab->i", fibres, fibres.sum(axis=1)),
            ]
        )

    def of_factor(self, other: Factor, factor: Factor) -> Array:
        weights = factor.variances**-0.5
        return np.array([other.variances * weights**2, other.multiply(weights, 0) * weights])

    def collect(self, rows: Array, columns: Array, values: Array, factor: Factor) -> Array:
        weights, places = factor.variances**-0.5, np.broadcast_to(rows, values.shape).ravel()
        scaled = values * weights[rows] * weights[columns]
        parts = scaled * (rows == columns), scaled
        return np.array([np.bincount(places, part.ravel(), factor.size) for part in parts])

    def trace(self, statistic: Array, factor: Factor) -> float:
        spreads, (squares, total) = np.sqrt(factor.variances[:2]), statistic.sum(axis=1)
        own, other = factor.precision_entries(np.zeros(2, int), np.arange(2)) * spreads[0] * spreads
        return float((own - other) * squares + other * total)


def _correlation(size: int, log_ratio: Array) -> Array:
    return 1 - size / (size - 1 + np.exp(np.minimum(log_ratio, 700)))


def _correlation_slope(size: int, log_ratio: Array) -> Array:
    return size * np.exp(log_ratio) / (size - 1 + np.exp(log_ratio)) ** 2


class ExchangeableMode(ScaledCorrelation):
    """φ is the log of the ratio of the correlation matrix's two eigenvalues."""

    kind, statistic = "exchangeable", Sums()
    can_collapse = True

    def __init__(self, size: int, heterogeneous: bool) -> None:
        super().__init__(size, heterogeneous, 1, 16 + math.log(size))
        self.arguments = {"size": size, "heterogeneous": heterogeneous}
        self.name = "heterogeneous " * heterogeneous + "exchangeable"
        self.least_fibres = 2 if heterogeneous else 0.25

    def is_closed_form(self) -> bool:
        return not self.heterogeneous

    def collapse(self, span: Span) -> Collapse | None:
        """The correlation goes to 1 if the levels vary as one, and to −1/(d − 1) if they cancel.

        With variances of their own, they may cancel under any positive weights.
        """
        if not span.can_judge(1):
            return None
        levels = np.arange(self.size)
        tolerance = max(span.tolerance, _LEAST_RATIO / self.size)
        if np.square(span.rows.sum(axis=1)).sum() < tolerance * np.square(span.rows).sum():
            return Collapse(levels, "have a constant sum, as after an average reference")
        if self.heterogeneous and span.can_judge(self.size):
            rows = span.standardised()
            # The weights are 1 plus something that is not negative.
            extra, norm = nnls(rows, -rows.sum(axis=1), maxiter=100 * self.size)
            if norm**2 < tolerance * np.square(1 + extra).sum():
                return Collapse(levels, "have a constant weighted sum")
        return span.common_signal(self.heterogeneous)

    def _build(self, parameters: Array) -> Equicorrelated:
        return Equicorrelated(self._split(parameters)[0], parameters[-1])

    def guess(self, statistic: Array, factor: Factor) -> Array:
        squares, total = statistic.sum(axis=1)
        common, rest = np.maximum(
            [total / self.size, (squares - total / self.size) / (self.size - 1)], 1e-20 * squares
        )
        return np.append(
            self._log_variances(statistic[0] * factor.variances), np.log(common / rest)
        )

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        """Its value and gradient are exact where the variances are a multiple of the factor's.

        Elsewhere it would need all of `U`, so what the sums do not tell is taken as diagonal.
        """
        new, (squares, sums), size = self._build(parameters), statistic, self.size
        ratios, total = (
            np.sqrt(factor.variances / new.variances),
            max(sums.sum(), 1e-20 * squares.sum()),
        )
        spare = np.maximum(squares - sums**2 / total, 1e-20 * squares)
        product = sums * (ratios @ sums / total) + spare * (ratios - spare @ ratios / spare.sum())
        common, scaled = ratios @ product / size, squares * ratios**2
        rest, share = scaled.sum() - common, new.common / size
        by_level = 1 - scaled / new.rest - (1 / new.common - 1 / new.rest) * ratios * product / size
        by_shape = (1 - common / new.common) * (1 - share) - (size - 1 - rest / new.rest) * share
        return new.logdet + common / new.common + rest / new.rest, self._joined(
            by_level, [by_shape]
        )

    def _information_parts(self, shape: Array) -> tuple[Array, float, Array, Array]:
        unit, size = Equicorrelated(np.ones(self.size), shape[0]), self.size
        share, pair = unit.common / size, (np.zeros(2, int), np.arange(2))
        own, other = unit.entries(*pair) * unit.precision_entries(*pair) / 2
        between, corner = (1 - unit.common) / size, (1 - share) ** 2 + (size - 1) * share**2
        return (
            np.full((size, 1), 0.5 + own - other),
            other,
            np.full((size, 1), between),
            np.array([[corner]]),
        )

    def quantities(self) -> dict[str, Quantity]:
        link = Link(partial(_correlation, self.size), partial(_correlation_slope, self.size))
        return super().quantities() | {"correlation": (self.scales, link)}
