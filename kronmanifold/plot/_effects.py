"""The figure of one column of a design."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._data.labels import Labels
from .._posterior.estimate import adjusted
from .._posterior.posterior import Posterior
from ._style import ALERT, GUIDE, INK, PLAIN, axes, clipped, open_frame

_MOST_ROWS = 40
_MOST_TICKS = 24


def _ticks(labels: Labels, modes: range, most: int) -> tuple[range, list[str]]:
    """Some of the combinations of these modes' levels, in C order."""
    sizes, texts = [labels.dims[mode] for mode in modes], [labels.texts(mode) for mode in modes]
    places = range(0, math.prod(sizes), math.ceil(math.prod(sizes) / most))
    cells = zip(*np.unravel_index(places, sizes), strict=True)
    return places, [
        " / ".join(clipped(own[i], 16) for own, i in zip(texts, cell, strict=True))
        for cell in cells
    ]


def contrast(
    posterior: Posterior,
    weights: str | ArrayLike | Mapping[str, float],
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """An effect on each cell: with its interval for a few cells or one mode, else as a heat map.

    A cell is marked if it is a discovery at a false discovery rate of `1 − level`.

    Args:
        posterior: A posterior that was fitted with a design.
        weights: As for `Posterior.contrast`.
        level: The probability of each interval.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    labels, estimate = posterior.fitted.metadata.labels, posterior.contrast(weights)
    values, (lower, upper) = np.ravel(estimate.value), map(np.ravel, estimate.interval(level))
    found, modes = adjusted(np.ravel(estimate.p_value)) < 1 - level, range(len(labels.dims))
    names = [clipped(labels.name(mode), 20) if labels.names else f"mode {mode}" for mode in modes]
    if len(values) <= _MOST_ROWS or len(values) == max(labels.dims):
        ax, places, mark = axes(ax, (7, 4)), np.arange(len(values)), "Red"
        ax.axhline(0, **GUIDE)
        colours = np.where(found, ALERT, INK)
        ax.vlines(
            places, lower, upper, colors=list(colours), linewidth=1.2 if len(values) < 200 else 0.3
        )
        ax.scatter(places, values, s=16 if len(values) < 200 else 2, c=colours)
        ticks = _ticks(labels, modes, _MOST_ROWS)
        ax.set_xlim(-0.6, len(values) - 0.4)
        ax.set_ylabel(f"effect, with {100 * level:g}% interval")
        open_frame(ax)
    else:
        ax, grid, mark = axes(ax, (8, 5)), values.reshape(labels.dims[0], -1), "Dots"
        limit, palette = np.nanmax(np.abs(values)), colormaps["RdBu_r"].with_extremes(bad="0.85")
        image = ax.imshow(
            grid, cmap=palette, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
        )
        rows, columns = np.nonzero(found.reshape(grid.shape))
        ax.scatter(columns, rows, s=min(10, 4000 / grid.size), color="black", linewidths=0)
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.03, 1)), label="effect")
        ax.set_yticks(*_ticks(labels, modes[:1], _MOST_TICKS), fontsize=8, **PLAIN)
        ax.set_ylabel(names.pop(0), **PLAIN)
        ticks = _ticks(labels, modes[1:], _MOST_TICKS)
    is_roomy = len(ticks[1]) * max(map(len, ticks[1])) <= 60
    ax.set_xticks(*ticks, fontsize=8, rotation=0 if is_roomy else 90, **PLAIN)
    ax.set_xlabel(" / ".join(names), **PLAIN)
    name = clipped(weights, 40) if isinstance(weights, str) else "a contrast"
    ax.set_title(
        f"Effect of {name}\n{mark}: discoveries at a false discovery rate of "
        f"{100 - 100 * level:.3g}%",
        fontsize=10,
        **PLAIN,
    )
    return ax
