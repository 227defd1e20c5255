"""What the figures have in common."""

import textwrap
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes

from kronmanifold._text import shortened

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
INK = "#1f5b8c"
ALERT = "#c23b22"
GUIDE: dict[str, Any] = {"color": "0.75", "linewidth": 0.8, "zorder": 0}
_WRAPPED_WIDTH = 24
_MOST_WRAPPED_LETTERS = 64


def axes(ax: Axes | None, inches: tuple[float, float]) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.figure(figsize=inches, layout="compressed").add_subplot()


def open_frame(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def all_clipped(labels: Iterable[str], width: int = 28) -> list[str]:
    """Labels that are shown together, each on one short line, and as distinct as they were."""
    return shortened(labels, width, "…")


def all_wrapped(labels: Iterable[str]) -> list[str]:
    """The same, on about three lines each."""
    texts = all_clipped(labels, _MOST_WRAPPED_LETTERS)
    return [textwrap.fill(text, _WRAPPED_WIDTH) for text in texts]


def clipped(label: str, width: int = 28) -> str:
    """A label that stands alone."""
    [text] = all_clipped([label], width)
    return text
