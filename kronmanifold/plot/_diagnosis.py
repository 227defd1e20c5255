"""The figure of a diagnosis: distances, variances and correlations, each against the model's."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from scipy.special import fdtri

from kronmanifold._tools.diagnosis import LEVEL, Diagnosis
from kronmanifold._tools.misfit import MOST_SHOWN, CellVariances
from kronmanifold._types import Array

from ._point_labels import PointLabels
from ._style import ALERT, GUIDE, INK, clipped, legend, new_panels, open_frame

_MOST_POINTS = 20_000
_MODE_COLOURS = (INK, "#e0a030", "#4a9c6d", "#8e6bb0", "0.5")


def _log_axes(ax: Axes, first: Array, second: Array) -> None:
    """Set logarithmic scales for these points, and draw the line on which they should lie."""
    # A stationary model has one variance, and its line would shrink to a point.
    span = second if np.allclose(first, first[0], atol=0) else first
    ends = np.min(span), np.max(span)
    ax.plot(ends, ends, color="0.4", linewidth=0.8)
    ax.set(xscale="log", yscale="log")
    for axis, values in (ax.xaxis, first), (ax.yaxis, second):
        ratio = values.max() / values.min()
        # Over a short range, Matplotlib labels the minor ticks, and they overprint.
        if ratio < 100:
            axis.set_major_locator(MaxNLocator(4) if ratio < 10 else LogLocator(subs=(1, 3)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_locator(NullLocator())
    open_frame(ax)


def _dots(ax: Axes, x: Array, y: Array, colour: str) -> Artist:
    """Draw points, or evenly spaced ones of very many. Few points lie on top of many."""
    step = len(x) // _MOST_POINTS + 1
    area = 12 if len(x) < 500 else 3
    layer = 1 + 1 / len(x)
    return ax.scatter(x[::step], y[::step], area, color=colour, alpha=0.7, lw=0, zorder=layer)


def _draw_observations(ax: Axes, result: Diagnosis) -> None:
    """The sorted distances against the quantiles of the F distribution that they should follow."""
    found = result.details.distances
    distances = np.sort(found.values[~np.isnan(found.values)])
    shares = (np.arange(len(distances)) + 0.5) / len(distances)
    expected = found.cells * fdtri(found.cells, found.df, shares)
    colours = np.where(distances > found.cutoff, ALERT, INK)
    ax.scatter(expected, distances, s=12, c=colours, linewidths=0)
    _log_axes(ax, expected, distances)
    ax.margins(0.08)
    names = clipped(map(str, result.outliers[:MOST_SHOWN]), 20)
    if names:
        worst_first = np.column_stack([expected, distances])[::-1]
        ax.add_artist(PointLabels(ax, worst_first[: len(names)], names))
    tails = "normal" if result.details.assumes_normal else "t"
    ax.set(xlabel=f"expected under {tails} tails", ylabel="squared distance, left out")
    ax.set_title("Observations, with outliers in red" if names else "Observations")


def _draw_cells(ax: Axes, variances: CellVariances) -> None:
    varies = variances.own > 0
    _dots(ax, variances.model[varies], variances.own[varies], INK)
    _log_axes(ax, variances.model[varies], variances.own[varies])
    ax.set(xlabel="the model's variance", ylabel="the cell's own variance", title="Cells")


def _draw_correlations(ax: Axes, result: Diagnosis) -> None:
    """The model's correlations against the ordinary ones, in a colour for each mode."""
    labels = result.details.labels
    widest = result.details.widest_shift
    ax.set(xlabel="ordinary correlation", ylabel="the model's, with other modes whitened")
    ax.set_title("Pairs of levels")
    open_frame(ax)
    if widest is None:
        has_noise = result.details.assumes_noise and result.noise
        note = "The signal's are not compared." if has_noise else "Whitening changes none."
        ax.text(0.5, 0.5, note, ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return

    coloured = zip(result.details.shifts, itertools.cycle(_MODE_COLOURS))
    dots = [_dots(ax, shift.ordinary, shift.whitened, colour) for shift, colour in coloured]
    ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    names = clipped(labels.describe(shift.mode) for shift in result.details.shifts)

    if result.correlation_p <= LEVEL:
        point = widest.ordinary[widest.worst], widest.whitened[widest.worst]
        dots.append(ax.scatter(*point, s=60, facecolors="none", edgecolors=ALERT, zorder=3))
        texts = clipped(labels.texts(widest.mode), 14)
        pair = " / ".join(texts[level] for level in widest.worst_levels)
        names.append(f"widest shift: {pair}")
    ax.margins(0.08)
    legend(ax, dots, names, fontsize="small", framealpha=0.7)


def diagnosis(result: Diagnosis, axes: Sequence[Axes] | None) -> Sequence[Axes]:
    if axes is None:
        # Callers unpack the result into two axes.
        return diagnosis(result, new_panels(3, 3, (13, 4)))[:2]
    if len(axes) not in (2, 3):
        raise ValueError(f"axes must hold two or three axes, not {len(axes)}.")
    _draw_observations(axes[0], result)
    _draw_cells(axes[1], result.details.variances)
    if len(axes) == 3:
        _draw_correlations(axes[2], result)
    return axes
