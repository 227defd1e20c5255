"""Each level regressed on the few before it, with coefficients of its own."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kronmanifold._checks import whole_number
from kronmanifold._linalg.factors import Factor
from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array

from .banded import Banded, Bands, bands_of, lag_pairs, unit, windows
from .base import ModeStructure, Structure
from .information import banded_information
from .levels import ModeLevels
from .parametrised import LINEAR, POSITIVE, Parametrised, Quantity
from .relations import Collapse, Span

# An innovation with no more than this share of its level's variance is rounding.
_LEAST_INNOVATION = 1e-15


@dataclass(frozen=True)
class Antedependent(Structure):
    """A series that need be neither stationary nor evenly spaced: a sparse Cholesky factor.

    It reports each level's `"innovation_variance"`, and its `"coefficients"` on the levels 1 to
    `order` before it. An exact relation within `order + 1` neighbouring levels is refused.

    Args:
        order: The number of earlier levels on which each depends.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 6, 3))
        >>> posterior = km.fit(Y, structure={0: km.structures.Antedependent(2)})
        >>> posterior.parameters(0)["coefficients"].value.shape
        (6, 2)

    References:
        Zimmerman and Núñez-Antón (2009). Antedependence Models for Longitudinal Data. CRC Press.
    """

    order: int = 1

    def __post_init__(self) -> None:
        whole_number(self.order, "order")

    def on(self, levels: ModeLevels) -> ModeStructure:
        size = levels.check_size(self.order + 1, self)
        levels.labels.check_order(self)
        return AntedependentMode(size, int(self.order))


class AntedependentMode(Parametrised):
    """Level i is `Σ_lag φ_i,lag y_(i − lag)` plus an independent innovation of variance `v_i`.

    The parameters are, level by level, `log v_i` and then the `φ_i`. They are the entries of a
    table in the layout of the bands, without those whose lag reaches past the first level.
    """

    kind = "antedependent"
    is_closed_form = True
    can_collapse = True

    def __init__(self, size: int, order: int) -> None:
        self.arguments = {"size": size, "order": order}
        self.name = f"antedependent({order})"
        self.size = size
        self.statistic = Bands(order)
        self.least_fibres = order + 1
        self._order = order
        self._exists = lag_pairs(size, order).exists
        self.count = int(self._exists.sum())

    def collapse(self, span: Span) -> Collapse | None:
        """A level has no innovation if the `order` levels before it determine it."""
        width = self._order + 1
        if not span.can_judge(width):
            return None
        runs = sliding_window_view(span.rows, width, axis=1).swapaxes(0, 1)
        related = np.flatnonzero(span.are_related(runs))
        if not len(related):
            return None
        levels = related[0] + np.arange(width)
        # Name only the shortest run, so that dropping any of them helps.
        while len(levels) > 2 and span.are_related(span.rows[:, levels[1:]]):
            levels = levels[1:]
        while len(levels) > 2 and span.are_related(span.rows[:, levels[:-1]]):
            levels = levels[:-1]
        return Collapse(levels)

    def _whitening_rows(self, parameters: Array) -> Array:
        """`w_i = (1, −φ_i) / √v_i` for each level, of shape `(d, q + 1)`."""
        table = np.zeros(self._exists.shape)
        table[self._exists] = parameters
        log_innovations = table[:, :1]
        coefficients = table[:, 1:]
        return np.column_stack([np.ones(self.size), -coefficients]) * np.exp(-log_innovations / 2)

    def _build(self, parameters: Array) -> Banded:
        return Banded(self._whitening_rows(parameters))

    def scale_direction(self, parameters: Array) -> Array:
        _, lags = self._exists.nonzero()
        is_log_innovation = lags == 0
        return is_log_innovation.astype(float)

    def _invertible_windows(self, bands: Array) -> Array:
        """The windows, with a 1 on the diagonal for each level before the first."""
        blocks = windows(bands)
        levels, lags = np.nonzero(~self._exists)
        blocks[levels, lags, lags] = 1
        return blocks

    def guess(self, statistic: Array, factor: Factor) -> Array:
        """Each level's least-squares regression on those before it, which is the best fit."""
        blocks = self._invertible_windows(statistic)
        among_earlier = blocks[:, 1:, 1:]
        with_earlier = blocks[:, 1:, :1]
        coefficients = np.linalg.solve(among_earlier, with_earlier)[..., 0]
        variances = statistic[:, 0]
        innovations = variances - np.einsum("il,il->i", coefficients, statistic[:, 1:])
        if not (innovations > _LEAST_INNOVATION * variances).all():
            raise np.linalg.LinAlgError("A level is determined by those before it.")
        table = np.column_stack([np.log(innovations * unit(factor)), coefficients])
        return table[self._exists]

    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        """Within the band, the best matrix equals `U`, which saves working that out."""
        parameters = self.guess(statistic, factor)
        best = Banded(self._whitening_rows(parameters), statistic * unit(factor))
        best.origin = parameters, best.logdet
        return best

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        """`Σ_i (w_iᵀ U_i w_i + log v_i)`, where `U_i` is the window of `U` at level i.

        Its derivative by `log v_i` is `1 − w_iᵀ U_i w_i`. That by `φ_i,lag` is the entry of
        `−2 U_i w_i / √v_i` at that lag.
        """
        rows = self._whitening_rows(parameters)
        products = np.einsum("ilm,im->il", windows(statistic * unit(factor)), rows)
        white_squares = np.einsum("il,il->i", products, rows)
        log_innovations = -2 * np.log(rows[:, 0])
        by_coefficient = -2 * products[:, 1:] * rows[:, :1]
        gradient = np.column_stack([1 - white_squares, by_coefficient])
        return float((white_squares + log_innovations).sum()), gradient[self._exists]

    def information(self, parameters: Array) -> Operator:
        """The information is block diagonal, since the levels' regressions are independent.

        Each `log v_i` has the information 1. The `φ_i` have `2 B_i / v_i`, where `B_i` is the q×q
        covariance of the levels before i.
        """
        factor = self._build(parameters)
        earlier_covariances = windows(bands_of(factor, self._order))[:, 1:, 1:]
        blocks = 2 * earlier_covariances * factor.rows[:, :1, None] ** 2
        # Each parameter in the table gets its own row of the information's bands.
        bands = np.zeros((*self._exists.shape, self._order))
        bands[:, 0, 0] = 1
        for lag in range(self._order):
            bands[:, lag + 1 :, lag] = blocks.diagonal(lag, axis1=1, axis2=2)
        return banded_information(bands[self._exists])

    def quantities(self) -> dict[str, Quantity]:
        positions = np.full(self._exists.shape, -1)  # A lag past the first level is a fixed zero.
        positions[self._exists] = np.arange(self.count)
        return {
            "innovation_variance": (positions[:, 0], POSITIVE),
            "coefficients": (positions[:, 1:], LINEAR),
        }
