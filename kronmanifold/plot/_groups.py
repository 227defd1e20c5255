"""The figure of a comparison of groups: a heat map of each mode's differences in correlation."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from kronmanifold._tools.group_comparison import LEVEL, GroupComparison, group_names, p_text

from . import _style as style
from ._style import PLAIN


def _draw_mode(ax: Axes, result: GroupComparison, mode: int, limit: float) -> None:
    labels = result.details.labels
    found = result.details.by_mode[mode]
    size = len(found.pair_p)
    shown = np.where(np.eye(size, dtype=bool), np.nan, found.difference)
    if len(result.groups) == 2:
        first, second = style.clipped(group_names(result), 18)
        style.heat_map(ax, shown, -limit, limit, f"correlation in {second}, less that in {first}")
    else:
        style.heat_map(ax, shown, 0, limit, "the groups' highest correlation, less their lowest")
    rows, columns = np.nonzero(found.pair_p <= LEVEL)
    area = min(36, (130 / size) ** 2)
    ax.scatter(columns, rows, s=area, color="black", edgecolors="white", linewidths=area**0.5 / 8)
    style.label_levels(ax, labels.texts(mode))
    name = style.mode_name(labels, mode, 28)
    key = f"Dots: pairs with a family-wise p ≤ {LEVEL}" if len(rows) else "No pair stands out"
    ax.set_title(f"{name}: {p_text(found.p_value)}\n{key}", fontsize=10, **PLAIN)


def differences(
    result: GroupComparison, modes: Sequence[int], axes: Sequence[Axes] | None
) -> Sequence[Axes]:
    """A heat map for each of these modes."""
    if not modes:
        raise ValueError("No mode was compared, so there is nothing to draw. Print the result.")
    if axes is None:
        columns = 2 if len(modes) == 4 else min(len(modes), 3)
        rows = math.ceil(len(modes) / columns)
        axes = style.new_panels(len(modes), columns, (5.6 * columns, 4.8 * rows + 0.4))
        title = f"Overall {p_text(result.p_value)}; scale {p_text(result.scale_p)}"
        axes[0].figure.suptitle(title, **PLAIN)
    panels = list(np.ravel(np.array(axes, object)))
    if len(panels) != len(modes):
        raise ValueError(f"axes must hold {len(modes)}, one for each mode, not {len(panels)}.")
    # The panels share one scale, so that a mode with no difference stays pale.
    limit = max(style.colour_limit(result.details.by_mode[mode].difference) for mode in modes)
    for ax, mode in zip(panels, modes, strict=True):
        _draw_mode(ax, result, mode, limit)
    return panels
