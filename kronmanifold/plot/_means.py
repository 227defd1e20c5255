"""The figure of marginal means: a line for each group, along the levels of another factor."""

import itertools
import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from kronmanifold._data.labels import Mode, level_texts
from kronmanifold._results.marginal import Factors
from kronmanifold._results.posterior import Posterior

from . import _style as style
from ._style import ALERT, INK, PLAIN

# Nine colours and four markers, so that 36 groups differ, and neighbours differ without colour.
_COLOURS = [INK, ALERT, *(colormaps["Dark2"](index) for index in (0, 2, 5, 3, 4, 6, 7))]
_MARKERS = "os^D"
# The groups at one place are set apart by this share of the least step, in a band of at most that.
_DODGE = 0.1
_BAND = 0.6
_LEGEND_ROWS = 16
_MOST_NUMERIC_TICKS = 10


def marginal_means(
    posterior: Posterior,
    factor: Mode,
    by: Factors = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """A factor's marginal means with their intervals, such as each arm's along the visits.

    Intervals that overlap do not show that two groups are alike: see `Posterior.differences`.

    Args:
        posterior: A posterior that was fitted with a formula or a design.
        factor: The factor whose levels are the groups.
        by: The factors along the horizontal axis. A line joins the levels of the last. Without
            any, the groups lie along that axis.
        level: The probability of each interval.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    table = posterior.marginal_means(factor, by).to_dataframe(level)
    names = style.clipped(table.index.names, 40)
    levels = [table.index.unique(axis) for axis in range(len(names))]
    texts = [style.clipped(level_texts(own), 24) for own in levels]
    has_groups = len(names) > 1
    along = slice(-1) if has_groups else slice(None)
    ticks = list(map(" / ".join, itertools.product(*texts[along])))
    places = np.arange(len(ticks), dtype=float)
    is_numeric = len(names) == 2 and levels[0].dtype.kind in "fiu"
    if is_numeric:
        places = levels[0].to_numpy(float)
    count = len(table) // len(places)
    step = np.diff(np.sort(places)).min(initial=np.ptp(places) or 1)
    shifts = (np.arange(count) - (count - 1) / 2) * step * min(_DODGE, _BAND / count)

    ax = style.axes(ax, (7, 4.2))
    handles = []
    for group, shift in enumerate(shifts):
        rows = table.iloc[group::count]
        colour = _COLOURS[group % len(_COLOURS)]
        ax.vlines(places + shift, rows["lower"], rows["upper"], color=colour, linewidth=1.2)
        runs = (-1, len(levels[-2]) if has_groups else 1)
        x, y = (np.reshape(values, runs).T for values in (places + shift, rows["estimate"].values))
        marker = _MARKERS[group % len(_MARKERS)]
        handles.append(ax.plot(x, y, marker=marker, color=colour, markersize=5, linewidth=1)[0])
    if has_groups:
        columns = math.ceil(count / _LEGEND_ROWS)
        style.legend(ax, handles, texts[-1], bbox_to_anchor=(1, 1), frameon=False, ncols=columns)
    if not is_numeric:
        style.label_ticks(ax, "x", ticks)
    elif len(places) <= _MOST_NUMERIC_TICKS:
        ax.set_xticks(places, ticks, **PLAIN)
    ax.set_xlim(places.min() - step / 2, places.max() + step / 2)
    ax.set_xlabel(" / ".join(names[along]), **PLAIN)
    ax.set_ylabel(f"marginal mean, with {100 * level:g}% interval")
    ax.set_title(f"Marginal means of {names[-1]}", fontsize="medium", **PLAIN)
    style.open_frame(ax)
    return ax
