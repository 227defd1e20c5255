"""A stationary autoregression, written in its partial autocorrelations."""

import math
from dataclasses import dataclass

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
from .scaled import ScaledCorrelation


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


def _levinson(shape: Array) -> tuple[Array, Array, Array]:
    """The whitening row of a level with 0 to q before it, the rows' derivatives by φ, and the
    autocorrelations. The derivatives come from a complex step in each φ.
    """
    order = len(shape)
    stepped = shape + 1e-30j * np.eye(order)
    partials, shrink = np.tanh(stepped), np.cosh(stepped)
    rows, correlations = np.zeros((order, order + 1, order + 1), complex), np.ones(order + 1)
    rows[:, 0, 0] = 1
    for lag in range(1, order + 1):
        last, new = rows[:, lag - 1, : lag + 1], slice(lag - 1, lag)
        rows[:, lag, : lag + 1] = (last - partials[:, new] * last[:, ::-1]) * shrink[:, new]
        row = rows[0, lag].real
        correlations[lag] = -row[1 : lag + 1] @ correlations[lag - 1 :: -1] / row[0]
    return rows[0].real, np.moveaxis(rows.imag, 0, -1) * 1e30, correlations


def _obeys_recursion(span: Span, rows: Array, width: int) -> bool:
    """Whether one set of weights cancels every run of `width` levels, forwards and backwards.

    A recursion that holds in both directions neither grows nor dies away.
    """
    # A few mixtures of the fibres obey just the relations that all of them do.
    mixtures = np.random.default_rng(0).normal(size=(2 + 2 * width**2 // rows.shape[1], len(rows)))
    runs = sliding_window_view(mixtures @ rows, width, axis=1).reshape(-1, width)
    return bool(span.are_related(np.concatenate([runs, runs[:, ::-1]])))


class AutoregressiveMode(ScaledCorrelation):
    """φ holds the inverse hyperbolic tangents of the partial autocorrelations."""

    kind = "autoregressive"
    can_collapse = True

    def __init__(self, size: int, order: int, heterogeneous: bool) -> None:
        super().__init__(size, heterogeneous, order, 8)
        self.arguments = {"size": size, "order": order, "heterogeneous": heterogeneous}
        self.name, self.statistic = "heterogeneous " * heterogeneous + f"AR({order})", Bands(order)
        self.least_fibres = 2 if heterogeneous else max(0.25, 2 * order / size)
        self._depths = np.minimum(np.arange(size), order)

    def is_closed_form(self) -> bool:
        return self.order == 1 and not self.heterogeneous

    def collapse(self, span: Span) -> Collapse | None:
        """The innovations vanish if all runs of `order + 1` levels obey one undamped recursion."""
        width = self.order + 1
        if not span.can_judge(width):
            return None
        if collapse := span.common_signal(self.heterogeneous):
            return collapse
        scalings = [span.rows, span.standardised()] if self.heterogeneous else [span.rows]
        if not any(_obeys_recursion(span, rows, width) for rows in scalings):
            return None
        remedy = "Lower the order" if self.order > 1 else "Use 'diagonal'"
        return Collapse(np.arange(self.size), "obey an exact recursion", remedy)

    def _lagged_spreads(self, variances: Array) -> tuple[Array, Array]:
        _, earlier, exists = lag_pairs(self.size, self.order)
        return np.sqrt(variances)[earlier], exists

    def _build(self, parameters: Array) -> Factor:
        variances, shape = self._split(parameters)
        (rows, _, correlations), (spreads, exists) = (
            _levinson(shape),
            self._lagged_spreads(variances),
        )
        return Banded(
            rows[self._depths] / spreads, correlations * spreads * spreads[:, :1] * exists
        )

    def _best_of_order_one(self, bands: Array) -> tuple[float, float]:
        """The variance and the correlation. The profile likelihood's slope is a cubic."""
        d, (total, beside) = self.size, bands.sum(axis=0)
        inner, limit = total - bands[0, 0] - bands[-1, 0], math.tanh(self.upper[-1])
        cubic = (
            np.array([(d - 1) * inner, -(d - 2) * beside, -(d * inner + total), d * beside]) / total
        )

        def slope(x: float) -> float:
            return ((cubic[0] * x + cubic[1]) * x + cubic[2]) * x + cubic[3]

        if slope(limit) * slope(-limit) < 0:
            root = brentq(slope, -limit, limit, xtol=1e-16)
        else:
            root = math.copysign(limit, beside)
        return (total - 2 * root * beside + root**2 * inner) / (d * (1 - root**2)), root

    def guess(self, statistic: Array, factor: Factor) -> Array:
        bands = statistic[:, :2] * unit(factor)
        logs = self._log_variances(bands[:, 0])
        spreads = np.exp(logs / 2) * np.ones(self.size)
        variance, first = self._best_of_order_one(
            bands / spreads[:, None] / np.column_stack([spreads, np.roll(spreads, 1)])
        )
        shape = (
            self.upper[-1] * np.sign(first)
            if abs(first) >= math.tanh(self.upper[-1])
            else math.atanh(first)
        )
        return np.concatenate([logs + np.log(variance), [shape], np.zeros(self.order - 1)])

    def _by_depth(self, values: Array) -> Array:
        """Sums over the levels that have 0 to q before them."""
        return np.concatenate(
            [values[: self.order], values[self.order :].sum(axis=0, keepdims=True)]
        )

    def _by_level(self, values: Array) -> Array:
        """Sums over the places in the bands at which each level is the earlier one."""
        return sum(
            (np.roll(values[:, lag], -lag, 0) for lag in range(1, self.order + 1)), values[:, 0]
        )

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        variances, shape = self._split(parameters)
        (rows, slopes, _), (spreads, _) = _levinson(shape), self._lagged_spreads(variances)
        rows = rows[self._depths]
        pulls = np.einsum("ilm,im->il", windows(statistic * unit(factor)), rows / spreads) / spreads
        value = np.log(variances / rows[:, 0] ** 2).sum() + np.vdot(pulls, rows)
        by_level = 1 - self._by_level(pulls * rows)
        pulls[:, 0] -= 1 / rows[:, 0]
        return float(value), self._joined(by_level, 2 * np.tensordot(self._by_depth(pulls), slopes))

    def _information_parts(self, shape: Array) -> tuple[Array, float, Array, Array]:
        """With `W` the whitener, the information is `2 Σ_i ∂w_iᵀ (B + e eᵀ / w_ii²) ∂w_i`."""
        (rows, slopes, correlations), depths = _levinson(shape), self._depths
        curvatures = 2 * np.repeat(toeplitz(correlations)[None], self.order + 1, axis=0)
        curvatures[:, 0, 0] += 2 / rows[:, 0] ** 2
        pushed, products = curvatures @ slopes, curvatures * rows[:, None] * rows[:, :, None] / 4
        own = np.einsum("m,mla,mlb->ab", np.bincount(depths), slopes, pushed)
        between = self._by_level((-pushed * rows[:, :, None] / 2)[depths])
        bands = np.zeros((self.size, self.order + 1))
        for back in range(self.order + 1 if self.heterogeneous else 0):
            bands[: self.size - back, : self.order + 1 - back] += products[
                depths[back:], back, back:
            ]
        return bands, 0, between, own

    def quantities(self) -> dict[str, Quantity]:
        quantities = super().quantities() | {"correlation": (self.scales, CORRELATION)}
        if self.order > 1:
            quantities["partial_correlations"] = np.arange(self.scales, self.count), CORRELATION
        return quantities
