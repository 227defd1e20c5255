"""The figure of a diagnosis."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from scipy.special import fdtri

from kronmanifold._tools.diagnosis import LEVEL, CellVariances, Diagnosis
from kronmanifold._tools.misfit import MOST_SHOWN

from ._point_labels import PointLabels
from ._style import ALERT, GUIDE, INK, PLAIN, all_clipped, open_frame

_MOST_POINTS = 20_000
_MODE_COLOURS = (INK, "#e0a030", "#4a9c6d", "#8e6bb0", "0.5")


def _log_axes(ax: Axes, first: np.ndarray, second: np.ndarray) -> None:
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


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // _MOST_POINTS + 1]


def _dot_size(count: int) -> int:
    return 12 if count < 500 else 3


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
    names = all_clipped(map(str, result.outliers[:MOST_SHOWN]), 20)
    if names:
        worst_first = np.column_stack([expected, distances])[::-1]
        ax.add_artist(PointLabels(ax, worst_first[: len(names)], names))
    tails = "normal" if result.details.assumes_normal else "t"
    ax.set(xlabel=f"expected under {tails} tails", ylabel="squared distance, left out")
    ax.set_title("Observations, with outliers in red" if names else "Observations")


def _draw_cells(ax: Axes, variances: CellVariances) -> None:
    varies = variances.own > 0
    model = _thinned(variances.model[varies])
    own = _thinned(variances.own[varies])
    ax.scatter(model, own, s=_dot_size(len(own)), color=INK, alpha=0.6, linewidths=0)
    _log_axes(ax, model, own)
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

    dots = []
    for shift, colour in zip(result.details.shifts, itertools.cycle(_MODE_COLOURS)):
        ordinary = _thinned(shift.ordinary)
        whitened = _thinned(shift.whitened)
        size = _dot_size(len(ordinary))
        # A mode with few pairs would be buried under one with many.
        layer = 1 + 1 / len(ordinary)
        dots.append(
            ax.scatter(
                ordinary, whitened, size, color=colour, alpha=0.7, linewidths=0, zorder=layer
            )
        )
    ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    names = all_clipped(labels.describe(shift.mode) for shift in result.details.shifts)

    if result.correlation_p <= LEVEL:
        point = widest.ordinary[widest.worst], widest.whitened[widest.worst]
        dots.append(ax.scatter(*point, s=60, facecolors="none", edgecolors=ALERT, zorder=3))
        texts = all_clipped(labels.texts(widest.mode), 14)
        pair = " / ".join(texts[level] for level in widest.worst_levels)
        names.append(f"widest shift: {pair}")
    ax.margins(0.08)
    legend = ax.legend(dots, names, loc="upper left", fontsize="small", framealpha=0.7)
    for text in legend.get_texts():
        text.set(**PLAIN)


def diagnosis(result: Diagnosis, axes: Sequence[Axes] | None) -> Sequence[Axes]:
    if axes is None:
        import matplotlib.pyplot as plt

        _, panels = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
        # Callers unpack the result into two axes.
        return diagnosis(result, panels)[:2]
    if len(axes) not in (2, 3):
        raise ValueError(f"axes must hold two or three axes, not {len(axes)}.")
    _draw_observations(axes[0], result)
    _draw_cells(axes[1], result.details.variances)
    if len(axes) == 3:
        _draw_correlations(axes[2], result)
    return axes
