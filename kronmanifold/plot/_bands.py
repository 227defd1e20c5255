"""The curve of one run, and the median and band of several."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kronmanifold._tools.comparison import Trace, column
from kronmanifold._types import Array

_MOST_POINTS = 500
_BAND_OPACITY = 0.15
_DOTS: dict[str, Any] = {"linestyle": "none", "marker": "o", "markersize": 4}


def _has_only_ends(run: Trace) -> bool:
    """Whether the iterates between the start and the end are unknown, so no line joins them."""
    return len(run.iteration) <= 2 and not run.iteration[-1] <= 2


def draw_run(ax: Axes, run: Trace, x: str, y: str, look: dict[str, Any]) -> None:
    if _has_only_ends(run):
        look = look | _DOTS
    is_known = ~np.isnan(column(run, y))  # A long run may have a distance at only some iterates.
    ax.plot(column(run, x)[is_known], column(run, y)[is_known], **look)


def _draw_ends(ax: Axes, runs: Sequence[Trace], x: str, y: str, look: dict[str, Any]) -> None:
    """The median start and end, each with a bar over its range."""
    places = np.median([column(run, x)[[0, -1]] for run in runs], axis=0)
    values = np.array([column(run, y)[[0, -1]] for run in runs])
    ax.plot(places, np.median(values, axis=0), **look | _DOTS)
    ax.vlines(places, values.min(axis=0), values.max(axis=0), color=look["color"], alpha=0.4)


def _on_grid(grid: Array, places: Array, values: Array, is_logarithmic: bool) -> Array:
    """A run's values between its iterates, as its own line has them, and constant beyond."""
    if is_logarithmic:
        return np.exp(np.interp(grid, places, np.log(values)))
    return np.interp(grid, places, values)


def draw_repeats(
    ax: Axes, runs: Sequence[Trace], x: str, y: str, look: dict[str, Any], *, is_logarithmic: bool
) -> None:
    """The runs' median at each amount of work, in a band from the least to the greatest."""
    # A run that raised has no end to hold, so it is left out unless there is no other.
    runs = [run for run in runs if not run.error] or runs
    if all(map(_has_only_ends, runs)):
        _draw_ends(ax, runs, x, y, look)
        return
    curves = []
    for run in runs:
        places = column(run, x)
        values = column(run, y)
        is_drawn = np.isfinite(places) & np.isfinite(values)
        if is_logarithmic:
            is_drawn &= values > 0
        if is_drawn.any():
            curves.append((places[is_drawn], values[is_drawn]))
    if not curves:
        ax.plot([], [], **look)
        return
    grid = np.unique(np.concatenate([places for places, _ in curves]))
    if len(grid) > _MOST_POINTS:
        grid = np.quantile(grid, np.linspace(0, 1, _MOST_POINTS))
    rows = np.array([_on_grid(grid, *curve, is_logarithmic) for curve in curves])
    ax.plot(grid, np.median(rows, axis=0), **look)
    band = {"color": look["color"], "alpha": _BAND_OPACITY, "linewidth": 0}
    ax.fill_between(grid, rows.min(axis=0), rows.max(axis=0), **band)
