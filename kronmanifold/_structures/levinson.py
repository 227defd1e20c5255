"""The Levinson–Durbin recursion: how each level of an autoregression depends on the others.

In an autoregression of order q, any q consecutive levels make those before them independent of
those after. So a level's *window*, the earlier levels on which it depends, reaches back to the last
such run. That is q levels, and more only just after a step that has no level.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from kronmanifold._checks import check_dense_size
from kronmanifold._types import Array

from .banded import lag_pairs
from .levels import Extension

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
        kinds: The kind of each level's window.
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
        """The correlations of each kind's levels, latest first, of shape `(k, w + 1, w + 1)`."""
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
        """The recursion at φ. A complex step in each entry of φ gives the derivatives."""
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
