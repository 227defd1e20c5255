"""A stationary autoregression, written in its partial autocorrelations.

Each level is a regression on the q before it, so the whitener is banded and the loss needs only q
bands of U. Any partial autocorrelations within ±1 give a positive-definite matrix.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kronmanifold._checks import whole_number
from kronmanifold._linalg.factors import Factor
from kronmanifold._types import Array

from .banded import Banded, Bands, lag_pairs, unit, windows
from .base import ModeStructure, Structure
from .information import Blocks
from .levels import Extension, ModeLevels, NewLevels
from .levinson import Windows, extension
from .parametrised import CORRELATION, Quantity, ScaledCorrelation
from .relations import Collapse, Span
from .steps import steps_beside, steps_of

# The bound on each φ. It keeps a partial autocorrelation 2e-7 away from ±1.
_LIMIT = 8
# A new level may be this many steps from the fitted ones. Each step costs a number in memory.
_FURTHEST = 10**7


@dataclass(frozen=True)
class Autoregressive(Structure):
    """A stationary autoregression along evenly spaced levels. Order d − 1 is any Toeplitz matrix.

    It reports the `"variance"`, the `"correlation"` of neighbours and, past order 1, all the
    `"partial_correlations"`. At order 1, levels k apart have that correlation to the power k.

    A label that is absent from an otherwise even sequence counts as a step with no data, as does a
    level that never varies. At least two thirds of the neighbours must be one step apart, and at
    least half of the steps must have a level. Months, quarters, years, business days and the days
    of a 365-day calendar count as even. To pass over holidays, label the levels 0, 1, 2 and so on.
    Months with no year run from January, and times of day from midnight, so state any other order.
    Data that obey an exact undamped recursion of this order are refused.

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

    @property
    def bridges_levels(self) -> bool:
        return not self.heterogeneous

    def _check_lags(self, levels: ModeLevels, steps: Array) -> None:
        """Without a pair at each lag, several autoregressions can fit alike, as ρ and −ρ do."""
        seen = steps[levels.is_seen]
        for lag in range(1, self.order + 1):
            if not np.isin(seen + lag, seen).any():
                raise ValueError(
                    f"{self} needs two observed levels at a lag of {lag}, and {levels.mode} has "
                    "none. Drop the levels that are never observed, or use 'matern'."
                )

    def on(self, levels: ModeLevels) -> ModeStructure:
        size = levels.check_size(self.order + 1, self)
        steps = steps_of(levels, self)
        is_consecutive = steps[-1] == size - 1
        if len(levels.unseen) or not is_consecutive:
            self._check_lags(levels, steps)
        own_steps = None if is_consecutive else steps
        return AutoregressiveMode(size, int(self.order), bool(self.heterogeneous), own_steps)


def _best_of_order_one(bands: Array) -> tuple[float, float]:
    """The variance v and the φ of the AR(1) that best fits the d×2 bands of `U`.

    Let T be the trace of `U`, I the same without its two ends, and S the sum next to the diagonal.
    At the correlation ρ, the best v is `(T − 2ρS + ρ²I) / (d (1 − ρ²))`. The loss at that v has
    its minimum at the root in (−1, 1) of

        (d − 1) I ρ³ − (d − 2) S ρ² − (d I + T) ρ + d S.
    """
    from scipy.optimize import brentq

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


def _obeys_recursion(span: Span, rows: Array, steps: Array, width: int) -> bool:
    """Whether one set of weights cancels every run of `width` steps, forwards and backwards.

    A recursion that holds in both directions neither grows nor dies away.
    """
    is_run = np.ptp(sliding_window_view(steps, width), axis=1) == width - 1
    if not is_run.any():
        return False
    # A few mixtures of the fibres obey just the relations that all of them do.
    mixture_count = 2 + 2 * width**2 // (width - 1 + is_run.sum())
    mixtures = np.random.default_rng(0).normal(size=(mixture_count, len(rows))) @ rows
    runs = sliding_window_view(mixtures, width, axis=1)[:, is_run].reshape(-1, width)
    return bool(span.are_related(np.concatenate([runs, runs[:, ::-1]])))


class AutoregressiveMode(ScaledCorrelation):
    """φ holds the inverse hyperbolic tangents of the partial autocorrelations.

    `steps` has each level's step from the first, if some steps have no level. The matrix is then
    the block of the whole series' matrix at those steps, and its inverse is still banded.
    """

    kind = "autoregressive"
    can_collapse = True

    def __init__(
        self, size: int, order: int, heterogeneous: bool, steps: Array | None = None
    ) -> None:
        super().__init__(size, heterogeneous, order, _LIMIT)
        self.arguments["order"] = order
        self.name = f"heterogeneous AR({order})" if heterogeneous else f"AR({order})"
        if steps is not None:
            self.arguments["steps"] = steps
            self.name += f" over {steps[-1] + 1:,} steps"
        self._steps = np.arange(size) if steps is None else steps
        self._windows = Windows(self._steps, order)
        self.statistic = Bands(self._windows.reach)
        self.least_fibres = 2 if heterogeneous else max(self.least_fibres, 2 * order / size)
        self.is_closed_form = order == 1 and not heterogeneous and steps is None
        self.can_extend = self.can_move = not heterogeneous

    def collapse(self, span: Span) -> Collapse | None:
        """The innovations vanish if all runs of `order + 1` levels obey one undamped recursion."""
        width = self.order + 1
        if not span.can_judge(width):
            return None
        collapse = span.common_signal(self.heterogeneous)
        if collapse is not None:
            return collapse
        scalings = [span.rows, span.standardised()] if self.heterogeneous else [span.rows]
        if not any(_obeys_recursion(span, rows, self._steps, width) for rows in scalings):
            return None
        remedy = "Lower the order" if self.order > 1 else "Use 'diagonal'"
        return Collapse(np.arange(self.size), "obey an exact recursion", remedy)

    def _build(self, parameters: Array) -> Factor:
        recursion = self._windows.recursion(self._shape(parameters))
        pairs = lag_pairs(self.size, self._windows.reach)
        spreads = np.sqrt(self._variances(parameters))
        earlier_spreads = spreads[pairs.earlier]
        whitening_rows = recursion.rows[self._windows.kinds] / earlier_spreads
        correlations = recursion.correlations[self._windows.apart]
        bands = correlations * earlier_spreads * spreads[:, None] * pairs.exists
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

    def _sum_by_earlier_level(self, values: Array) -> Array:
        """`Σ_lag values[j + lag, lag]` for each level j, from values laid out as the bands."""
        total = values[:, 0].copy()
        for lag in range(1, self._windows.reach + 1):
            total[:-lag] += values[lag:, lag]
        return total

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        """`Σ_i (log(v_i / w_i0²) + w_iᵀ R_i w_i)`, for the variances v and the recursion's rows w.

        `R_i` is the window at level i of `U`, with each level divided by its standard deviation.
        The derivative by `w_i` is `2 (R_i w_i − e / w_i0)`, where e is the unit vector of lag 0.
        That by `log v_j` is 1, less the terms of each `w_iᵀ (R_i w_i)` that fall on level j.
        """
        recursion = self._windows.recursion(self._shape(parameters))
        rows = recursion.rows[self._windows.kinds]
        variances = self._variances(parameters)
        earlier_spreads = np.sqrt(variances)[lag_pairs(self.size, self._windows.reach).earlier]
        blocks = windows(statistic * unit(factor))
        products = np.einsum("ilm,im->il", blocks, rows / earlier_spreads) / earlier_spreads
        value = np.log(variances / rows[:, 0] ** 2).sum() + np.vdot(products, rows)

        by_level = 1 - self._sum_by_earlier_level(products * rows)
        by_row = 2 * products
        by_row[:, 0] -= 2 / rows[:, 0]
        by_shape = np.tensordot(self._windows.sum_by_kind(by_row), recursion.slopes)
        return float(value), self._gradient(by_level, by_shape)

    def _information_blocks(self, shape: Array) -> Blocks:
        """The information is `Σ_i ∂w_iᵀ K_i ∂w_i`, with the curvature `K_i = 2 (C + e eᵀ / w_i0²)`.

        Here `w_i` is the recursion's row for level i, C is the correlation matrix of its
        window, and e is the unit vector of lag 0. By φ, `∂w_i` is the recursion's slopes. By a
        level's log variance, it is `−w_i / 2` at that level's lag, and zero at the others.
        """
        rows, slopes, correlations = self._windows.recursion(shape)
        kinds = self._windows.kinds
        width = self._windows.reach + 1
        curvatures = 2 * self._windows.correlation_matrices(correlations)
        curvatures[:, 0, 0] += 2 / rows[:, 0] ** 2
        curved_slopes = curvatures @ slopes
        by_variance = -rows / 2

        of_shape = np.einsum("m,mla,mlb->ab", self._windows.counts(), slopes, curved_slopes)
        mixed_terms = curved_slopes * by_variance[:, :, None]
        between = self._sum_by_earlier_level(mixed_terms[kinds])
        variance_bands = np.zeros((self.size, width))
        if self.heterogeneous:  # A single variance does not read them.
            terms = curvatures * by_variance[:, None] * by_variance[:, :, None]
            for lag in range(width):
                # The row of level i pairs the level `i − lag` with itself and those before it.
                from_later_rows = terms[kinds[lag:], lag, lag:]
                variance_bands[: self.size - lag, : width - lag] += from_later_rows
        return Blocks(variance_bands, between, of_shape)

    def _new_steps(self, new: NewLevels) -> Array:
        """The new levels' steps, in the first count that puts all the levels at whole steps."""
        for count in new.counts:
            steps = steps_beside(count.fitted, self._steps, count.new)
            if steps is not None:
                return steps
        if not new.counts:
            raise ValueError(
                f"The labels in at= do not continue those of {new.mode}, so their place in its "
                "order is unknown. Write them as its own are written."
            )
        raise ValueError(
            f"at= must give levels that are whole steps from those of {new.mode}, which is "
            "autoregressive. To predict between the steps, fit that mode as 'matern'."
        )

    def extension(self, parameters: Array, new: NewLevels) -> Extension:
        steps = self._new_steps(new)
        distance = max(-steps.min(), steps.max() - self._steps[-1])
        if distance > _FURTHEST:
            raise ValueError(
                f"at= has a level {distance:,} steps from those of {new.mode}, and the most is "
                f"{_FURTHEST:,}. Check that it is in the units of the mode's labels."
            )
        return extension(self._shape(parameters), self._steps, steps)

    def moved(self, fitted: Array, new: NewLevels) -> tuple["AutoregressiveMode", Array]:
        steps = self._steps[fitted]
        if new.size:
            steps[fitted < 0] = self._new_steps(new)
        order = np.argsort(steps)
        steps = steps[order] - steps.min()
        if len(steps) <= self.order or not np.diff(steps).all() or steps[-1] > _FURTHEST:
            raise ValueError(
                f"In {new.mode}, Y needs at least {self.order + 1} levels, each at a step of its "
                f"own and all within {_FURTHEST:,} steps."
            )
        return AutoregressiveMode(len(steps), self.order, False, steps), order

    def quantities(self) -> dict[str, Quantity]:
        quantities = super().quantities()
        quantities["correlation"] = (self.variance_count, CORRELATION)
        if self.order > 1:
            positions = np.arange(self.variance_count, self.count)
            quantities["partial_correlations"] = (positions, CORRELATION)
        return quantities
