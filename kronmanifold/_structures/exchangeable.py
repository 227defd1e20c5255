"""One correlation between any two levels: compound symmetry."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from kronmanifold._linalg.dense import along
from kronmanifold._linalg.factors import Factor, SavedFactor
from kronmanifold._types import Array
from kronmanifold._variational.statistic import Statistic

from .base import ModeStructure, Structure
from .information import Blocks
from .levels import Extension, ModeLevels, NewLevels
from .parametrised import Link, Quantity, ScaledCorrelation
from .relations import Collapse, Span

# φ, the log of the ratio of the two eigenvalues, stays within this plus `log d` of zero.
_LIMIT = 16
# So the least ratio that a fit can reach is a little below this, over d.
_LEAST_RATIO = 2e-7
# A sum of squares that rounding may have left at zero or below is kept at this share of the total.
_LEAST_SHARE = 1e-20
# The exponential of more than about this overflows.
_LARGEST_EXPONENT = 700
# The rows and the columns of an entry on the diagonal, and of one beside it.
_TWO_ENTRIES = np.array([0, 0]), np.array([0, 1])


class Equicorrelated(SavedFactor):
    """`diag(s) C diag(s)`, where C has the eigenvalue `common` along 1 and `rest` across it.

    Args:
        variances: `s²`.
        log_ratio: The log of `common / rest`.
    """

    name = "equicorrelated"

    def __init__(self, variances: Array, log_ratio: float) -> None:
        self.variances = variances
        self._spreads = np.sqrt(variances)
        self._log_ratio = log_ratio
        self.size = self.rank = len(variances)
        # The eigenvalues of a correlation matrix add up to its size.
        self.rest = self.size / (self.size - 1 + math.exp(log_ratio))
        self.common = self.rest * math.exp(log_ratio)

    def _power(self, array: Array, axis: int, power: float) -> Array:
        """Multiply each fibre along `axis` by a power of C."""
        mean = array.mean(axis=axis, keepdims=True)
        return (array - mean) * self.rest**power + mean * self.common**power

    def colour(self, array: Array, axis: int, transpose: bool = False) -> Array:
        spreads = along(self._spreads, axis, array.ndim)
        if transpose:
            return self._power(array * spreads, axis, 0.5)
        return self._power(array, axis, 0.5) * spreads

    def whiten(self, array: Array, axis: int, transpose: bool = False) -> Array:
        spreads = along(self._spreads, axis, array.ndim)
        if transpose:
            return self._power(array, axis, -0.5) / spreads
        return self._power(array / spreads, axis, -0.5)

    @property
    def pivots(self) -> Array:
        return self._spreads * math.sqrt(self.rest * math.exp(self._log_ratio / self.size))

    def _times(self, scale: float) -> Factor:
        return Equicorrelated(self.variances * scale, self._log_ratio)

    def _entries(self, rows: Array, columns: Array, power: int) -> Array:
        """Entries of the matrix for `power` 1, or of its inverse for −1."""
        shared = (self.common**power - self.rest**power) / self.size
        middle = (rows == columns) * self.rest**power + shared
        return middle * (self._spreads[rows] * self._spreads[columns]) ** power

    def entries(self, rows: Array, columns: Array) -> Array:
        return self._entries(rows, columns, 1)

    def precision_entries(self, rows: Array, columns: Array) -> Array:
        return self._entries(rows, columns, -1)

    def to_array(self) -> Array:
        return np.column_stack([self.variances, np.full(self.size, self._log_ratio)])

    @classmethod
    def from_array(cls, array: Array) -> Self:
        if array[:, 0].min() <= 0:
            raise ValueError("a variance is not positive")
        return cls(array[:, 0], float(array[0, 1]))


@dataclass(frozen=True)
class Exchangeable(Structure):
    """One `"correlation"` between any two levels, as from an effect that they all share.

    Levels with a constant sum, as after an average reference, are refused. `predict` refuses d
    levels whose correlation is below −1/d, which d + 1 levels cannot have.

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

    @property
    def bridges_levels(self) -> bool:
        return not self.heterogeneous

    def on(self, levels: ModeLevels) -> ModeStructure:
        return ExchangeableMode(levels.check_size(2, self), bool(self.heterogeneous))


class Sums(Statistic):
    """A 2×d array: the diagonal and the row sums of `Ũ`.

    `Ũ` is `U` with each level divided by the factor's standard deviation.
    """

    def of_white(self, white: Array, axis: int, factor: Factor) -> Array:
        fibres = factor.colour(white, axis).reshape(math.prod(white.shape[:axis]), factor.size, -1)
        fibres = fibres / np.sqrt(factor.variances)[:, None]
        diagonal = np.einsum("aib,aib->i", fibres, fibres)
        row_sums = np.einsum("aib,ab->i", fibres, fibres.sum(axis=1))
        return np.array([diagonal, row_sums])

    def of_factor(self, other: Factor, factor: Factor) -> Array:
        weights = factor.variances**-0.5
        diagonal = other.variances * weights**2
        row_sums = other.multiply(weights, 0) * weights
        return np.array([diagonal, row_sums])

    def collect(self, rows: Array, columns: Array, values: Array, factor: Factor) -> Array:
        weights = factor.variances**-0.5
        scaled = values * weights[rows] * weights[columns]
        on_diagonal = scaled * (rows == columns)
        levels = np.broadcast_to(rows, values.shape).ravel()
        diagonal = np.bincount(levels, on_diagonal.ravel(), factor.size)
        row_sums = np.bincount(levels, scaled.ravel(), factor.size)
        return np.array([diagonal, row_sums])

    def trace(self, statistic: Array, factor: Factor) -> float:
        """`(a − b) tr Ũ + b 1ᵀŨ1`, where `C⁻¹` has a on its diagonal and b everywhere else."""
        trace, total = statistic.sum(axis=1)
        spreads = np.sqrt(factor.variances[:2])
        on_diagonal, off_diagonal = factor.precision_entries(*_TWO_ENTRIES) * spreads[0] * spreads
        return float((on_diagonal - off_diagonal) * trace + off_diagonal * total)


def _approximate_product(statistic: Array, vector: Array) -> Array:
    """`Ũ @ vector`, from only the diagonal q and the row sums s of `Ũ`.

    With `t = Σ s`, the sums explain the part `s sᵀ / t`, which leaves the diagonal `e = q − s²/t`.
    The rest is taken as `diag(e) − e eᵀ / Σ e`, whose rows sum to zero. So the product with a
    constant vector is exact.
    """
    diagonal, row_sums = statistic
    total = max(row_sums.sum(), _LEAST_SHARE * diagonal.sum())
    unexplained = np.maximum(diagonal - row_sums**2 / total, _LEAST_SHARE * diagonal)
    of_sums = row_sums * (vector @ row_sums / total)
    of_rest = unexplained * (vector - unexplained @ vector / unexplained.sum())
    return of_sums + of_rest


def _correlation(size: int, log_ratio: Array) -> Array:
    """`1 − d / (d − 1 + exp φ)`."""
    return 1 - size / (size - 1 + np.exp(np.minimum(log_ratio, _LARGEST_EXPONENT)))


def _correlation_slope(size: int, log_ratio: Array) -> Array:
    return size * np.exp(log_ratio) / (size - 1 + np.exp(log_ratio)) ** 2


class ExchangeableMode(ScaledCorrelation):
    """φ is `log(common / rest)`, for the two eigenvalues of the correlation matrix C.

    `common` is that of the vector of ones, and `rest` that of the d − 1 directions across it. With
    `share = common / d`, the derivatives of their logs by φ are `1 − share` and `−share`.
    """

    kind = "exchangeable"
    statistic = Sums()
    can_collapse = True

    def __init__(self, size: int, heterogeneous: bool) -> None:
        super().__init__(size, heterogeneous, order=1, limit=_LIMIT + math.log(size))
        self.name = "heterogeneous exchangeable" if heterogeneous else "exchangeable"
        self.is_closed_form = self.can_extend = not heterogeneous
        if heterogeneous:
            self.least_fibres = 2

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
            from scipy.optimize import nnls

            rows = span.standardised()
            # The weights are 1 plus something that is not negative.
            extra, norm = nnls(rows, -rows.sum(axis=1), maxiter=100 * self.size)
            if norm**2 < tolerance * np.square(1 + extra).sum():
                return Collapse(levels, "have a constant weighted sum")
        return span.common_signal(self.heterogeneous)

    def _build(self, parameters: Array) -> Equicorrelated:
        [log_ratio] = self._shape(parameters)
        return Equicorrelated(self._variances(parameters), log_ratio)

    def guess(self, statistic: Array, factor: Factor) -> Array:
        """The variances of `U`, and the ratio of the variances of `Ũ` along 1 and across it."""
        diagonal, _ = statistic
        trace, total = statistic.sum(axis=1)
        along = total / self.size
        across = (trace - along) / (self.size - 1)
        common, rest = np.maximum([along, across], _LEAST_SHARE * trace)
        return np.append(self._log_variances(diagonal * factor.variances), np.log(common / rest))

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        """`log|B| + along / common + across / rest`.

        Let r hold the factor's standard deviations over the new ones. The sums of squares along
        the vector of ones and across it are then `rᵀŨr / d`, and what that leaves of `Σ r_i² Ũ_ii`.
        The value and the gradient are exact where r is constant. Elsewhere `Ũr` is approximate.
        """
        size = self.size
        new = self._build(parameters)
        diagonal, _ = statistic
        ratios = np.sqrt(factor.variances / new.variances)
        product = _approximate_product(statistic, ratios)
        squares = diagonal * ratios**2
        along = ratios @ product / size
        across = squares.sum() - along
        value = new.logdet + along / new.common + across / new.rest

        precision_difference = 1 / new.common - 1 / new.rest
        by_level = 1 - squares / new.rest - precision_difference * ratios * product / size
        by_log_common = 1 - along / new.common
        by_log_rest = size - 1 - across / new.rest
        share = new.common / size
        by_shape = by_log_common * (1 - share) - by_log_rest * share
        return value, self._gradient(by_level, [by_shape])

    def _information_blocks(self, shape: Array) -> Blocks:
        """The log variances have the block `(I + C ∘ C⁻¹) / 2`, where ∘ multiplies entries.

        Between each of them and φ is a diagonal entry of `C⁻¹ ∂C`, which is `(1 − common) / d`. The
        information in φ is the sum of the squared derivatives of the d log eigenvalues.
        """
        size = self.size
        [log_ratio] = shape
        correlation = Equicorrelated(np.ones(size), log_ratio)
        products = correlation.entries(*_TWO_ENTRIES) * correlation.precision_entries(*_TWO_ENTRIES)
        on_diagonal, off_diagonal = products / 2
        share = correlation.common / size
        return Blocks(
            bands=np.full((size, 1), 0.5 + on_diagonal - off_diagonal),
            constant=off_diagonal,
            border=np.full((size, 1), (1 - correlation.common) / size),
            corner=np.array([[(1 - share) ** 2 + (size - 1) * share**2]]),
        )

    def extension(self, parameters: Array, new: NewLevels) -> Extension:
        """At the correlation ρ, each fitted level has the weight `ρ / (1 + (d − 1) ρ)`."""
        correlation = _correlation(self.size, self._shape(parameters))
        weight = correlation / (1 + (self.size - 1) * correlation)
        unexplained = 1 - self.size * weight * correlation
        if correlation <= -1 / self.size:
            raise ValueError(
                f"The {self.size} levels of {new.mode} have the correlation {correlation[0]:.3g}, "
                f"and no {self.size + 1} levels can share one so negative. Leave that mode out of "
                "at=."
            )
        return Extension(np.full((1, self.size), weight), unexplained)

    def quantities(self) -> dict[str, Quantity]:
        link = Link(partial(_correlation, self.size), partial(_correlation_slope, self.size))
        return super().quantities() | {"correlation": (self.variance_count, link)}
