"""The figure of one column of a design."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from kronmanifold._data.labels import Labels
from kronmanifold._results.estimate import adjusted
from kronmanifold._results.posterior import Posterior
from kronmanifold._types import Array

from ._style import ALERT, GUIDE, INK, PLAIN, all_clipped, axes, open_frame

_MOST_ROWS = 40
_MOST_TICKS = 24


class _Effects(NamedTuple):
    """An effect on each cell, in C order."""

    values: Array
    lower: Array
    upper: Array
    is_found: Array
    is_untested: Array


def _ticks(labels: Labels, modes: range, most: int) -> tuple[range, list[str]]:
    """Some of the combinations of these modes' levels, in C order."""
    sizes = [labels.dims[mode] for mode in modes]
    texts_by_mode = [all_clipped(labels.texts(mode), 16) for mode in modes]
    combinations = math.prod(sizes)
    places = range(0, combinations, math.ceil(combinations / most))
    names = []
    for place in places:
        levels = np.unravel_index(place, sizes)
        texts = [own[level] for own, level in zip(texts_by_mode, levels, strict=True)]
        names.append(" / ".join(texts))
    return places, names


def _names(labels: Labels, modes: range) -> str:
    names = all_clipped(labels.names or (), 20)
    return " / ".join(names[mode] if names else f"mode {mode}" for mode in modes)


def _column_name(posterior: Posterior, name: str) -> str:
    """It differs from the design's other columns, which may have figures beside this one."""
    return all_clipped([*posterior.fitted.mean.names, name], 40)[-1]


def _label_x(ax: Axes, labels: Labels, modes: range, most: int) -> None:
    places, texts = _ticks(labels, modes, most)
    is_roomy = len(texts) * max(map(len, texts)) <= 60
    ax.set_xticks(places, texts, fontsize=8, rotation=0 if is_roomy else 90, **PLAIN)
    ax.set_xlabel(_names(labels, modes), **PLAIN)


def _draw_intervals(ax: Axes, labels: Labels, effects: _Effects, level: float) -> None:
    places = np.arange(len(effects.values))
    is_crowded = len(places) >= 200
    colours = np.where(effects.is_untested, "#aaaaaa", np.where(effects.is_found, ALERT, INK))
    ax.axhline(0, **GUIDE)
    width = 0.3 if is_crowded else 1.2
    ax.vlines(places, effects.lower, effects.upper, colors=list(colours), linewidth=width)
    ax.scatter(places, effects.values, s=2 if is_crowded else 16, c=colours)
    ax.set_xlim(-0.6, len(places) - 0.4)
    ax.set_ylabel(f"effect, with {100 * level:g}% interval")
    _label_x(ax, labels, range(len(labels.dims)), _MOST_ROWS)
    open_frame(ax)


def _draw_map(ax: Axes, labels: Labels, effects: _Effects) -> None:
    grid = np.where(effects.is_untested, np.nan, effects.values).reshape(labels.dims[0], -1)
    limit = np.nanmax(np.abs(grid), initial=0) or 1
    palette = colormaps["RdBu_r"].with_extremes(bad="0.75")
    image = ax.imshow(
        grid, cmap=palette, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    rows, columns = np.nonzero(effects.is_found.reshape(grid.shape))
    ax.scatter(columns, rows, s=min(10, 4000 / grid.size), color="black", linewidths=0)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.03, 1)), label="effect")
    ax.set_yticks(*_ticks(labels, range(1), _MOST_TICKS), fontsize=8, **PLAIN)
    ax.set_ylabel(_names(labels, range(1)), **PLAIN)
    _label_x(ax, labels, range(1, len(labels.dims)), _MOST_TICKS)


def contrast(
    posterior: Posterior,
    weights: str | ArrayLike | Mapping[str, float],
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """An effect on each cell: with its interval for a few cells or one mode, else as a heat map.

    A cell is marked if it is a discovery at a false discovery rate of `1 − level`. A cell
    with no standard error, such as a constant one, is grey and does not count towards that rate.

    Args:
        posterior: A posterior that was fitted with a design.
        weights: As for `Posterior.contrast`.
        level: The probability of each interval.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    labels = posterior.fitted.metadata.labels
    estimate = posterior.contrast(weights)
    lower, upper = estimate.interval(level)
    p_values = np.ravel(estimate.p_value)
    effects = _Effects(
        values=np.ravel(estimate.value),
        lower=np.ravel(lower),
        upper=np.ravel(upper),
        is_found=adjusted(p_values) < 1 - level,
        is_untested=np.isnan(p_values),
    )
    if len(p_values) <= _MOST_ROWS or len(p_values) == max(labels.dims):
        ax = axes(ax, (7, 4))
        _draw_intervals(ax, labels, effects, level)
        mark = "Red"
    else:
        ax = axes(ax, (8, 5))
        _draw_map(ax, labels, effects)
        mark = "Dots"
    name = _column_name(posterior, weights) if isinstance(weights, str) else "a contrast"
    key = f"{mark}: discoveries at a false discovery rate of {100 - 100 * level:.3g}%"
    if effects.is_untested.any():
        key += ". Grey: no standard error"
    ax.set_title(f"Effect of {name}\n{key}", fontsize=10, **PLAIN)
    return ax
