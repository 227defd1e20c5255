"""Each level regressed on the few before it, with coefficients of its own."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kronmanifold._checks import whole_number
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.banded import Banded
from kronmanifold._matrices.factors.base import Factor
from kronmanifold._types import Array

from .bands import Bands, lag_pairs, unit, windows
from .base import ModeStructure, Structure
from .collapse import Collapse, Span
from .information import banded_information
from .levels import Levels
from .parametrised import LINEAR, POSITIVE, Parametrised, Quantity


@dataclass(frozen=True)
class Antedependent(Structure):
    """A series that need be neither stationary nor evenly spaced: a sparse Cholesky factor.

    It reports each level's `"innovation_variance"`, and its `"coefficients"` on the levels 1 to
    `order` before it.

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

    def on(self, levels: Levels) -> ModeStructure:
        size = levels.check_size(self.order + 1, self)
        levels.labels.warn_of_order()
        return AntedependentMode(size, int(self.order))


class AntedependentMode(Parametrised):
    """The parameters are, level by level, its log innovation variance and its coefficients."""

    kind = "antedependent"
    can_collapse = True

    def __init__(self, size: int, order: int) -> None:
        self.size, self.arguments = size, {"size": size, "order": order}
        self.name, self.statistic = f"antedependent({order})", Bands(order)
        self._exists = lag_pairs(size, order)[2]
        self.count, self.least_fibres = int(self._exists.sum()), order + 1

    def is_closed_form(self) -> bool:
        return True

    def collapse(self, span: Span) -> Collapse | None:
        """A level has no innovation if the `order` levels before it determine it."""
        width = self._exists.shape[1]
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

    def _rows(self, parameters: Array) -> Array:
        rows = np.zeros(self._exists.shape)
        rows[self._exists] = -parameters
        scales, rows[:, 0] = np.exp(rows[:, :1] / 2), 1
        return rows * scales

    def _build(self, parameters: Array) -> Banded:
        return Banded(self._rows(parameters))

    def scale_direction(self, parameters: Array) -> Array:
        return (self._exists.nonzero()[1] == 0).astype(float)

    def _padded(self, bands: Array) -> Array:
        """The windows, with a 1 on the diagonal for each level before the first."""
        blocks = windows(bands)
        np.einsum("ill->il", blocks)[~self._exists] = 1
        return blocks

    def guess(self, statistic: Array, factor: Factor) -> Array:
        blocks = self._padded(statistic)
        slopes = np.linalg.solve(blocks[:, 1:, 1:], blocks[:, 1:, :1])[..., 0]
        innovations = statistic[:, 0] - np.einsum("il,il->i", slopes, statistic[:, 1:])
        if not (innovations > 1e-15 * statistic[:, 0]).all():
            raise np.linalg.LinAlgError("A level is determined by those before it.")
        return np.column_stack([np.log(innovations * unit(factor)), slopes])[self._exists]

    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        """Within the band, the best matrix equals `U`, which saves working that out."""
        parameters = self.guess(statistic, factor)
        best = Banded(self._rows(parameters), statistic * unit(factor))
        best.origin = parameters, best.logdet
        return best

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        rows = self._rows(parameters)
        pulls = np.einsum("ilm,im->il", windows(statistic * unit(factor)), rows)
        ratios, gradient = np.einsum("il,il->i", pulls, rows), -2 * pulls * rows[:, :1]
        gradient[:, 0] = 1 - ratios
        return float((ratios - 2 * np.log(rows[:, 0])).sum()), gradient[self._exists]

    def information(self, parameters: Array) -> Operator:
        """It is block diagonal, since the levels' regressions are independent."""
        factor = self._build(parameters)
        own = factor.entries(*lag_pairs(self.size, factor.order)[:2]) * self._exists
        blocks = 2 * windows(own) * factor.rows[:, :1, None] ** 2
        bands = np.zeros((*self._exists.shape, factor.order))
        bands[:, 0, 0] = 1
        for lag in range(factor.order):
            bands[:, lag + 1 :, lag] = blocks[:, 1:, 1:].diagonal(lag, 1, 2)
        return banded_information(bands[self._exists])

    def quantities(self) -> dict[str, Quantity]:
        places = np.where(self._exists, self._exists.cumsum().reshape(self.size, -1) - 1, -1)
        return {
            "innovation_variance": (places[:, 0], POSITIVE),
            "coefficients": (places[:, 1:], LINEAR),
        }
