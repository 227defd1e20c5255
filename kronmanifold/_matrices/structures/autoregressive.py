"""A stationary autoregression, written in its partial autocorrelations."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import toeplitz
from scipy.optimize import brentq

from kronmanifold._checks import whole_number
from kronmanifold._matrices.factors.banded import Banded
from kronmanifold._matrices.factors.base import Factor
from kronmanifold._types import Array

from .bands import Bands, lag_pairs, unit, windows
from .base import ModeStructure, Structure
from .collapse import Collapse, Span
from .levels import Levels
from .parametrised import CORRELATION, Quantity
from .scaled import ANY_FIBRES, InformationParts, ScaledCorrelation

# The bound on each φ. It keeps a partial autocorrelation 2e-7 away from ±1.
_LIMIT = 8
# For a tiny h, `Im f(x + ih) / h` is the derivative of f, and no digits cancel.
_COMPLEX_STEP = 1e-30


@dataclass(frozen=True)
class Autoregressive(Structure):
    """A stationary autoregression along evenly spaced levels. Order d − 1 is any Toeplitz matrix.

    It reports the `"variance"`, the `"correlation"` of neighbours and, past order 1, all the
    `"partial_correlations"`. At order 1, levels k apart have that correlation to the power k.

    Args:
        order: The number of earlier levels on which each depends.
        heterogeneous: Whether each level has a variance of its own.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 6, 3))
        >>> posterior = km.fit(Y, structure={0: km.structures.Autoregressive(2)})
        >>> list(posterior.parameters(0))
        ['variance', 'correlation', 'partial_correlations']

    References:
        Barndorff-Nielsen and Schou (1973). On the parametrization of autoregressive models by
        partial autocorrelations. J. Multivar. Anal. 3, 408-419.
    """

    order: int = 1
    heterogeneous: bool = False

    def __post_init__(self) -> None:
        whole_number(self.order, "order")

    def on(self, levels: Levels) -> ModeStructure:
        size = levels.check_size(self.order + 1, self)
        levels.check_even(self)
        levels.labels.warn_of_order()
        return AutoregressiveMode(size, int(self.order), bool(self.heterogeneous))


class _Recursion(NamedTuple):
    """An autoregression of order q with a variance of 1.

    A level's depth is the number of earlier levels on which it depends: `min(i, q)` for level i.

    Attributes:
        rows: At `[depth, lag]`, the weights that turn a level and those before it into an
            innovation of variance 1. The shape is `(q + 1, q + 1)`.
        slopes: Their derivatives by φ, of shape `(q + 1, q + 1, q)`.
        correlations: The autocorrelations at the lags 0 to q.
    """

    rows: Array
    slopes: Array
    correlations: Array


def _levinson(shape: Array) -> _Recursion:
    """The Levinson–Durbin recursion, from the partial autocorrelations `π = tanh φ`.

    The row of depth m is `(w − π_m reversed(w)) / √(1 − π_m²)`, where w is that of depth m − 1
    with a zero appended. It is run once with a complex step in each φ, which gives the derivatives.
    """
    order = len(shape)
    stepped = shape + 1j * _COMPLEX_STEP * np.eye(order)
    rows = np.zeros((order, order + 1, order + 1), complex)  # by step, depth and lag
    rows[:, 0, 0] = 1
    correlations = np.ones(order + 1)
    for depth in range(1, order + 1):
        phi = stepped[:, depth - 1, None]
        previous = rows[:, depth - 1, : depth + 1]
        rows[:, depth, : depth + 1] = (previous - np.tanh(phi) * previous[:, ::-1]) * np.cosh(phi)
        # The innovation is uncorrelated with the level `depth` before it (Yule and Walker).
        row = rows[0, depth].real
        correlations[depth] = -row[1 : depth + 1] @ correlations[depth - 1 :: -1] / row[0]
    slopes = np.moveaxis(rows.imag, 0, -1) / _COMPLEX_STEP
    return _Recursion(rows[0].real, slopes, correlations)


def _best_of_order_one(bands: Array) -> tuple[float, float]:
    """The variance v and the φ of the AR(1) that best fits the d×2 bands of `U`.

    Let T be the trace of `U`, I the same without its two ends, and S the sum next to the diagonal.
    At the correlation ρ, the best v is `(T − 2ρS + ρ²I) / (d (1 − ρ²))`. The loss at that v has
    its minimum at the root in (−1, 1) of

        (d − 1) I ρ³ − (d − 2) S ρ² − (d I + T) ρ + d S.
    """
    size = len(bands)
    total, beside = bands.sum(axis=0)
    inner = total - bands[0, 0] - bands[-1, 0]
    cubic = (size - 1) * inner / total
    quadratic = -(size - 2) * beside / total
    linear = -(size * inner + total) / total
    constant = size * beside / total

    def polynomial(rho: float) -> float:
        return ((cubic * rho + quadratic) * rho + linear) * rho + constant

    largest = math.tanh(_LIMIT)
    if polynomial(largest) * polynomial(-largest) < 0:
        rho = brentq(polynomial, -largest, largest, xtol=1e-16)
    else:
        rho = math.copysign(largest, beside)
    variance = (total - 2 * rho * beside + rho**2 * inner) / (size * (1 - rho**2))
    phi = math.atanh(rho) if abs(rho) < largest else math.copysign(_LIMIT, rho)
    return variance, phi


def _obeys_recursion(span: Span, rows: Array, width: int) -> bool:
    """Whether one set of weights cancels every run of `width` levels, forwards and backwards.

    A recursion that holds in both directions neither grows nor dies away.
    """
    # A few mixtures of the fibres obey just the relations that all of them do.
    fibres, size = rows.shape
    mixture_count = 2 + 2 * width**2 // size
    mixtures = np.random.default_rng(0).normal(size=(mixture_count, fibres)) @ rows
    runs = sliding_window_view(mixtures, width, axis=1).reshape(-1, width)
    return bool(span.are_related(np.concatenate([runs, runs[:, ::-1]])))


class AutoregressiveMode(ScaledCorrelation):
    """φ holds the inverse hyperbolic tangents of the partial autocorrelations."""

    kind = "autoregressive"
    can_collapse = True

    def __init__(self, size: int, order: int, heterogeneous: bool) -> None:
        super().__init__(size, heterogeneous, order, _LIMIT)
        self.arguments = {"size": size, "order": order, "heterogeneous": heterogeneous}
        self.name = f"heterogeneous AR({order})" if heterogeneous else f"AR({order})"
        self.statistic = Bands(order)
        self.least_fibres = 2 if heterogeneous else max(ANY_FIBRES, 2 * order / size)
        self._depths = np.minimum(np.arange(size), order)

    def is_closed_form(self) -> bool:
        return self.order == 1 and not self.heterogeneous

    def collapse(self, span: Span) -> Collapse | None:
        """The innovations vanish if all runs of `order + 1` levels obey one undamped recursion."""
        width = self.order + 1
        if not span.can_judge(width):
            return None
        collapse = span.common_signal(self.heterogeneous)
        if collapse is not None:
            return collapse
        scalings = [span.rows, span.standardised()] if self.heterogeneous else [span.rows]
        if not any(_obeys_recursion(span, rows, width) for rows in scalings):
            return None
        remedy = "Lower the order" if self.order > 1 else "Use 'diagonal'"
        return Collapse(np.arange(self.size), "obey an exact recursion", remedy)

    def _build(self, parameters: Array) -> Factor:
        recursion = _levinson(self._shape(parameters))
        pairs = lag_pairs(self.size, self.order)
        spreads = np.sqrt(self._variances(parameters))
        earlier_spreads = spreads[pairs.earlier]
        whitening_rows = recursion.rows[self._depths] / earlier_spreads
        bands = recursion.correlations * earlier_spreads * spreads[:, None] * pairs.exists
        return Banded(whitening_rows, bands)

    def guess(self, statistic: Array, factor: Factor) -> Array:
        """The best AR(1) of the standardised levels, with no higher partial autocorrelation."""
        bands = statistic[:, :2] * unit(factor)
        log_variances = self._log_variances(bands[:, 0])
        spreads = np.exp(log_variances / 2) * np.ones(self.size)
        earlier_spreads = spreads[lag_pairs(self.size, 1).earlier]
        scale, first_phi = _best_of_order_one(bands / spreads[:, None] / earlier_spreads)
        shape = np.zeros(self.order)
        shape[0] = first_phi
        return np.concatenate([log_variances + np.log(scale), shape])

    def _sum_by_depth(self, values: Array) -> Array:
        """From a row for each level to a row for each depth. All from level q on have depth q."""
        deepest = values[self.order :].sum(axis=0, keepdims=True)
        return np.concatenate([values[: self.order], deepest])

    def _sum_by_earlier_level(self, values: Array) -> Array:
        """`Σ_lag values[j + lag, lag]` for each level j, from values laid out as the bands."""
        total = values[:, 0].copy()
        for lag in range(1, self.order + 1):
            total[:-lag] += values[lag:, lag]
        return total

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        """`Σ_i (log(v_i / w_i0²) + w_iᵀ R_i w_i)`, for the variances v and the recursion's rows w.

        `R_i` is the window at level i of `U`, with each level divided by its standard deviation.
        The derivative by `w_i` is `2 (R_i w_i − e / w_i0)`, where e is the unit vector of lag 0.
        That by `log v_j` is 1, less the terms of each `w_iᵀ (R_i w_i)` that fall on level j.
        """
        recursion = _levinson(self._shape(parameters))
        rows = recursion.rows[self._depths]
        variances = self._variances(parameters)
        earlier_spreads = np.sqrt(variances)[lag_pairs(self.size, self.order).earlier]
        blocks = windows(statistic * unit(factor))
        products = np.einsum("ilm,im->il", blocks, rows / earlier_spreads) / earlier_spreads
        value = np.log(variances / rows[:, 0] ** 2).sum() + np.vdot(products, rows)

        by_level = 1 - self._sum_by_earlier_level(products * rows)
        by_row = 2 * products
        by_row[:, 0] -= 2 / rows[:, 0]
        by_shape = np.tensordot(self._sum_by_depth(by_row), recursion.slopes)
        return float(value), self._gradient(by_level, by_shape)

    def _information_parts(self, shape: Array) -> InformationParts:
        """The information is `Σ_i ∂w_iᵀ K_i ∂w_i`, with the curvature `K_i = 2 (C + e eᵀ / w_i0²)`.

        Here `w_i` is the recursion's row for level i, C is the correlation matrix of q + 1
        neighbours, and e is the unit vector of lag 0. By φ, `∂w_i` is the recursion's slopes. By a
        level's log variance, it is `−w_i / 2` at that level's lag, and zero at the others.
        """
        rows, slopes, correlations = _levinson(shape)
        width = self.order + 1
        curvatures = 2 * np.repeat(toeplitz(correlations)[None], width, axis=0)  # by depth
        curvatures[:, 0, 0] += 2 / rows[:, 0] ** 2
        curved_slopes = curvatures @ slopes
        by_variance = -rows / 2

        levels_of_depth = np.bincount(self._depths)
        of_shape = np.einsum("m,mla,mlb->ab", levels_of_depth, slopes, curved_slopes)
        mixed_terms = curved_slopes * by_variance[:, :, None]
        between = self._sum_by_earlier_level(mixed_terms[self._depths])
        variance_bands = np.zeros((self.size, width))
        if self.heterogeneous:  # A single variance does not read them.
            terms = curvatures * by_variance[:, None] * by_variance[:, :, None]
            for lag in range(width):
                # The row of level i pairs the level `i − lag` with itself and those before it.
                from_later_rows = terms[self._depths[lag:], lag, lag:]
                variance_bands[: self.size - lag, : width - lag] += from_later_rows
        return InformationParts(
            variance_bands=variance_bands, variance_constant=0, between=between, of_shape=of_shape
        )

    def quantities(self) -> dict[str, Quantity]:
        quantities = super().quantities()
        quantities["correlation"] = (self.variance_count, CORRELATION)
        if self.order > 1:
            positions = np.arange(self.variance_count, self.count)
            quantities["partial_correlations"] = (positions, CORRELATION)
        return quantities
