"""What the figures have in common."""

import textwrap
from typing import Any

from matplotlib.axes import Axes

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
INK = "#1f5b8c"
ALERT = "#c23b22"
GUIDE: dict[str, Any] = {"color": "0.75", "linewidth": 0.8, "zorder": 0}


def axes(ax: Axes | None, inches: tuple[float, float]) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.figure(figsize=inches, layout="compressed").add_subplot()


def open_frame(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def wrapped(label: str, width: int = 24) -> str:
    """A label on at most three lines."""
    return textwrap.fill(label, width, max_lines=3, placeholder="…")


def clipped(label: str, width: int = 28) -> str:
    label = " ".join(label.split())
    return label if len(label) <= width else label[: width - 1] + "…"
