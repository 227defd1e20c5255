"""A stationary autoregression, written in its partial autocorrelations.

How each level of a stationary autoregression depends on the others.

In an autoregression of order q, any q consecutive levels make those before them independent of
those after. So a level's *window*, the earlier levels on which it depends, reaches back to the last
such run. That is q levels, and more only just after a step that has no level.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, sparse
from scipy.optimize import brentq

from kronmanifold._checks import check_dense_size, whole_number
from kronmanifold._linalg.factors import Factor
from kronmanifold._types import Array

from .banded import Banded, Bands, lag_pairs, unit, windows
from .base import Collapse, ModeStructure, Span, Structure
from .levels import Extension, ModeLevels, NewLevels, steps_beside
from .parametrised import ANY_FIBRES, CORRELATION, InformationParts, Quantity, ScaledCorrelation

# For a tiny h, `Im f(x + ih) / h` is the derivative of f, and no digits cancel.
_COMPLEX_STEP = 1e-30


class Recursion(NamedTuple):
    """An autoregression of order q with a variance of 1, on k kinds of window of up to w levels.

    Attributes:
        rows: At `[kind, lag]`, the weights that turn a level and those before it into an
            innovation of variance 1. The shape is `(k, w + 1)`.
        slopes: Their derivatives by φ, of shape `(k, w + 1, q)`.
        correlations: The autocorrelations at 0, 1, 2 and more steps.
    """

    rows: Array
    slopes: Array
    correlations: Array


def _levinson(shapes: Array) -> tuple[Array, Array]:
    """The Levinson–Durbin recursion, for a stack of s vectors φ, which may be complex.

    With the partial autocorrelations `π = tanh φ`, the row of a level with m before it is
    `(w − π_m reversed(w)) / √(1 − π_m²)`, where w is the row for m − 1 with a zero appended.

    Returns:
        The rows for m from 0 to q, of shape `(s, q + 1, q + 1)`, and the autocorrelations at 0 to
        q steps, of shape `(s, q + 1)`.
    """
    count, order = shapes.shape
    rows = np.zeros((count, order + 1, order + 1), shapes.dtype)
    rows[:, 0, 0] = 1
    correlations = np.ones((count, order + 1), shapes.dtype)
    for depth in range(1, order + 1):
        phi = shapes[:, depth - 1, None]
        previous = rows[:, depth - 1, : depth + 1]
        row = (previous - np.tanh(phi) * previous[:, ::-1]) * np.cosh(phi)
        rows[:, depth, : depth + 1] = row
        # The innovation is uncorrelated with the level `depth` before it (Yule and Walker).
        of_earlier = (row[:, 1:] * correlations[:, depth - 1 :: -1]).sum(axis=1)
        correlations[:, depth] = -of_earlier / row[:, 0]
    return rows, correlations


def _continued(correlations: Array, row: Array, longest: int) -> Array:
    """The autocorrelations up to `longest` steps. Past q they obey `Σ_j row[j] ρ[k − j] = 0`."""
    width = len(row)
    if longest < width:
        return correlations
    from scipy.signal import lfilter  # It is slow to import, and most fits never need it.

    impulse = np.zeros(longest + 1, row.dtype)
    impulse[:width] = np.convolve(row, correlations)[:width]
    return lfilter([1], row, impulse)


def _run_starts(steps: Array, order: int) -> Array:
    """For each i from 0 to d, where the last run of q consecutive levels before i starts, or 0."""
    starts = np.arange(len(steps) - order + 1)
    is_run = steps[order - 1 :] - steps[starts] == order - 1
    return np.append(np.zeros(order, int), np.maximum.accumulate(starts * is_run))


class Windows:
    """The windows of d levels at rising whole `steps`, sorted into k kinds.

    Kinds 0 to q are those of a level that follows as many consecutive ones. Any further kinds are
    those of the windows that pass over a step with no level.

    Attributes:
        reach: w, the most earlier levels in a window.
        kinds: That of each level's window.
        apart: At `[i, lag]`, the steps from level `i − lag` to level i, of shape `(d, w + 1)`.
    """

    def __init__(self, steps: Array, order: int) -> None:
        self._steps = steps
        self._order = order
        starts = _run_starts(steps, order)[:-1]
        depths = np.arange(len(steps)) - starts
        self.reach = max(int(depths.max()), order)
        if self.reach > order:
            remedy = "lower the order, or add the absent labels as missing cells with `reindex`"
            check_dense_size(self.reach + 1, remedy, len(steps))
        self.apart = steps[:, None] - steps[lag_pairs(len(steps), self.reach).earlier]

        # A kind is known by the steps back to each of its levels, padded with zeros.
        lags = np.arange(self.reach + 1)
        is_broken = steps - steps[starts] > depths
        own = self.apart[is_broken] * (lags <= depths[is_broken, None])
        self._broken, broken_kinds = np.unique(own, axis=0, return_inverse=True)
        unbroken = lags * (lags <= np.arange(order + 1)[:, None])
        self._steps_back = np.concatenate([unbroken, self._broken])
        self.kinds = depths
        self.kinds[is_broken] = order + 1 + broken_kinds.ravel()

    def counts(self) -> Array:
        """The number of levels of each kind."""
        return np.bincount(self.kinds, minlength=len(self._steps_back))

    def sum_by_kind(self, values: Array) -> Array:
        """From a row for each level to the sum for each kind."""
        kind_count = len(self._steps_back)
        return np.column_stack([np.bincount(self.kinds, one, kind_count) for one in values.T])

    def correlation_matrices(self, correlations: Array) -> Array:
        """That of each kind's levels, latest first, of shape `(k, w + 1, w + 1)`."""
        return correlations[np.abs(self._steps_back[:, :, None] - self._steps_back[:, None])]

    def _broken_rows(self, correlations: Array) -> Array:
        """`u / √u_0` for each kind past q, where u is the first column of its inverse matrix."""
        first = np.eye(self.reach + 1)[:, :1]
        is_level = (self._broken > 0) | (first.T > 0)
        is_pair = is_level[:, :, None] & is_level[:, None]
        apart = np.abs(self._broken[:, :, None] - self._broken[:, None])
        matrices = np.where(is_pair, correlations[apart], np.eye(self.reach + 1))
        columns = np.linalg.solve(matrices, first)[..., 0]
        if not (columns[:, 0].real > 0).all():
            raise np.linalg.LinAlgError("The autoregression is singular but for rounding.")
        return columns / np.sqrt(columns[:, :1])

    def recursion(self, shape: Array) -> Recursion:
        """That at φ. It is run once with a complex step in each φ, which gives the derivatives."""
        order = self._order
        rows, correlations = _levinson(shape + 1j * _COMPLEX_STEP * np.eye(order))
        if self._steps[-1] >= len(self._steps):
            longest = int(self.apart.max())
            pairs = zip(correlations, rows[:, order], strict=True)
            correlations = np.array([_continued(first, row, longest) for first, row in pairs])
            unbroken = np.pad(rows, [(0, 0), (0, 0), (0, self.reach - order)])
            broken = [self._broken_rows(stepped) for stepped in correlations]
            rows = np.concatenate([unbroken, broken], axis=1)
        slopes = np.moveaxis(rows.imag, 0, -1) / _COMPLEX_STEP
        return Recursion(rows[0].real, slopes, correlations[0].real)


def extension(shape: Array, steps: Array, new_steps: Array) -> Extension:
    """The regression of the levels at `new_steps` on those at `steps`, at φ, as a sparse H.

    A new level depends on the levels from the last run before it to the first run after it. With C
    their correlation matrix and c its correlations with them, its weights are `C⁻¹c`.
    """
    size = len(steps)
    order = len(shape)
    following = np.searchsorted(steps, new_steps)
    starts = _run_starts(steps, order)[following]
    stops = size - _run_starts(-steps[::-1], order)[size - following]
    latest = np.maximum(steps[stops - 1], new_steps)
    earliest = np.minimum(steps[starts], new_steps)
    [rows], [first_correlations] = _levinson(shape[None])
    correlations = _continued(first_correlations, rows[order], int((latest - earliest).max()))

    weights = sparse.lil_array((len(new_steps), size))
    unexplained = np.empty(len(new_steps))
    for start, stop in np.unique(np.column_stack([starts, stops]), axis=0):
        members = np.flatnonzero((starts == start) & (stops == stop))
        near = steps[start:stop]
        among = correlations[np.abs(near[:, None] - near)]
        between = correlations[np.abs(near[:, None] - new_steps[members])]
        solved = linalg.cho_solve(linalg.cho_factor(among), between)
        weights[members, start:stop] = solved.T
        unexplained[members] = 1 - (solved * between).sum(axis=0)
    return Extension(weights.tocsr(), unexplained)


# The bound on each φ. It keeps a partial autocorrelation 2e-7 away from ±1.
_LIMIT = 8
# A new level may be this many steps from the fitted ones. Each step costs a number in memory.
_FURTHEST = 10**7


@dataclass(frozen=True)
class Autoregressive(Structure):
    """A stationary autoregression along evenly spaced levels. Order d − 1 is any Toeplitz matrix.

    It reports the `"variance"`, the `"correlation"` of neighbours and, past order 1, all the
    `"partial_correlations"`. At order 1, levels k apart have that correlation to the power k.
    A label that is absent from an otherwise even sequence counts as a step with no data.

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
        steps = levels.steps(self)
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
        self.arguments = {"size": size, "order": order, "heterogeneous": heterogeneous}
        self.name = f"heterogeneous AR({order})" if heterogeneous else f"AR({order})"
        if steps is not None:
            self.arguments["steps"] = steps
            self.name += f" over {steps[-1] + 1:,} steps"
        self._steps = np.arange(size) if steps is None else steps
        self._windows = Windows(self._steps, order)
        self.statistic = Bands(self._windows.reach)
        self.least_fibres = 2 if heterogeneous else max(ANY_FIBRES, 2 * order / size)
        self.bridges_levels = not heterogeneous

    def is_closed_form(self) -> bool:
        return self.order == 1 and not self.heterogeneous and "steps" not in self.arguments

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

    def _information_parts(self, shape: Array) -> InformationParts:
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
        return InformationParts(
            variance_bands=variance_bands, variance_constant=0, between=between, of_shape=of_shape
        )

    def check_extends(self, mode: str) -> None:
        if self.heterogeneous:
            super().check_extends(mode)

    def _steps_of(self, new: NewLevels) -> Array:
        """Those in the first count that puts both the fitted and the new levels at whole steps."""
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
        steps = self._steps_of(new)
        distance = max(-steps.min(), steps.max() - self._steps[-1])
        if distance > _FURTHEST:
            raise ValueError(
                f"at= has a level {distance:,} steps from those of {new.mode}, and the most is "
                f"{_FURTHEST:,}. Check that it is in the units of the mode's labels."
            )
        return extension(self._shape(parameters), self._steps, steps)

    def quantities(self) -> dict[str, Quantity]:
        quantities = super().quantities()
        quantities["correlation"] = (self.variance_count, CORRELATION)
        if self.order > 1:
            positions = np.arange(self.variance_count, self.count)
            quantities["partial_correlations"] = (positions, CORRELATION)
        return quantities
