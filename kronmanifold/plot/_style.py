"""The colours, axes, labels and heat maps that the figures share."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from kronmanifold._data.labels import Labels
from kronmanifold._text import shortened
from kronmanifold._types import Array

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # for any text that holds a label
INK = "#1f5b8c"
ALERT = "#c23b22"
GUIDE: dict[str, Any] = {"color": "0.75", "linewidth": 0.8, "zorder": 0}
MOST_LABELS = 40
_MOST_WRAPPED = 8  # With more levels than this, a label is cut short and not wrapped.


def new_panels(count: int, columns: int, inches: tuple[float, float]) -> list[Axes]:
    """The axes of a new figure of this size."""
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=inches, layout="compressed" if count == 1 else "constrained")
    rows = math.ceil(count / columns)
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def axes(ax: Axes | None, inches: tuple[float, float]) -> Axes:
    """The given axes, or those of a new figure of this size."""
    return ax or new_panels(1, 1, inches)[0]


def open_frame(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def clipped(labels: Iterable[str], width: int = 28) -> list[str]:
    """Labels that are shown together, each on one short line, and as distinct as they were."""
    return shortened(labels, width, "…")


def wrapped(labels: Iterable[str]) -> list[str]:
    """Labels that are shown together, each on about three short lines."""
    return [textwrap.fill(text, 24) for text in clipped(labels, 64)]


def mode_name(labels: Labels, mode: int, width: int = 40) -> str:
    return clipped(labels.names, width)[mode] if labels.names else f"mode {mode}"


def legend(ax: Axes, handles: Sequence[Artist], names: Sequence[str], **options: Any) -> None:
    for text in ax.legend(handles, names, loc="upper left", **options).get_texts():
        text.set(**PLAIN)


def label_ticks(ax: Axes, axis: str, names: Sequence[str], most: int = MOST_LABELS) -> None:
    """Name the places 0, 1, … along `"x"` or `"y"`, or evenly spaced ones if they are many."""
    places = range(0, len(names), math.ceil(len(names) / most))
    shown = names[:: places.step]
    # Some ten letters fit in an inch.
    inches = ax.bbox.width / ax.figure.dpi
    is_crowded = axis == "x" and len(shown) * max(map(len, shown)) > 10 * inches
    ticks = ax.xaxis if axis == "x" else ax.yaxis
    ticks.set_ticks(places, shown, fontsize=8, rotation=90 if is_crowded else 0, **PLAIN)


def label_levels(ax: Axes, texts: list[str]) -> None:
    """Name the rows and the columns of a mode's heat map."""
    names = wrapped(texts) if len(texts) <= _MOST_WRAPPED else clipped(texts)
    label_ticks(ax, "x", names)
    label_ticks(ax, "y", names)
    ax.tick_params(length=0)


def colour_limit(values: Array) -> float:
    """The largest size among correlations or their differences, rounded up to a tenth."""
    tenths = math.ceil(10 * np.nanmax(np.abs(values), initial=0))
    return max(tenths, 1) / 10


def heat_map(ax: Axes, values: Array, low: float, high: float, meaning: str) -> None:
    """Draw a matrix with a colour bar. NaN is grey, and a scale with no negative end is all red."""
    palette = colormaps["RdBu_r" if low < 0 else "Reds"].with_extremes(bad="0.85")
    image = ax.imshow(values, cmap=palette, vmin=low, vmax=high, interpolation="nearest")
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(meaning, fontsize=9, **PLAIN)
