"""The figure of a comparison of groups."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from kronmanifold._tools.group_comparison import LEVEL, GroupComparison, group_names, p_text

from ._modes import _label_levels
from ._style import PLAIN, all_clipped, clipped

_MOST_COLUMNS = 3
_PANEL_INCHES = (5.6, 4.8)


def _new_axes(count: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, _MOST_COLUMNS)
    rows = math.ceil(count / columns)
    width, height = _PANEL_INCHES
    figure = plt.figure(figsize=(width * columns, height * rows + 0.4), layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _colour_limit(result: GroupComparison, modes: Sequence[int]) -> float:
    """One for all the panels, so that a mode with no difference stays pale."""
    sizes = [np.abs(result.details.by_mode[mode].difference) for mode in modes]
    largest = max(np.nanmax(of_mode, initial=0) for of_mode in sizes)
    return max(math.ceil(10 * largest), 1) / 10


def _draw_mode(ax: Axes, result: GroupComparison, index: int, limit: float) -> None:
    labels = result.details.labels
    found = result.details.by_mode[index]
    size = len(found.pair_p)
    shown = np.where(np.eye(size, dtype=bool), np.nan, found.difference)
    if len(result.groups) == 2:
        first, second = all_clipped(group_names(result), 18)
        meaning = f"correlation in {second}, less that in {first}"
        palette = colormaps["RdBu_r"]
        lowest = -limit
    else:
        meaning = "the groups' highest correlation, less their lowest"
        palette = colormaps["Reds"]
        lowest = 0
    palette = palette.with_extremes(bad="0.85")
    image = ax.imshow(shown, cmap=palette, vmin=lowest, vmax=limit, interpolation="nearest")
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(meaning, fontsize=9, **PLAIN)

    rows, columns = np.nonzero(found.pair_p <= LEVEL)
    area = min(36, (130 / size) ** 2)
    ax.scatter(columns, rows, s=area, color="black", edgecolors="white", linewidths=area**0.5 / 8)
    _label_levels(ax, labels.texts(index))
    name = clipped(labels.name(index)) if labels.names else f"mode {index}"
    key = f"Dots: pairs with a family-wise p ≤ {LEVEL}" if len(rows) else "No pair stands out"
    ax.set_title(f"{name}: {p_text(found.p_value)}\n{key}", fontsize=10, **PLAIN)


def differences(
    result: GroupComparison, modes: Sequence[int], axes: Sequence[Axes] | None
) -> Sequence[Axes]:
    """A heat map for each of these modes."""
    if not modes:
        raise ValueError("No mode was compared, so there is nothing to draw. Print the result.")
    if axes is None:
        panels = _new_axes(len(modes))
        title = f"Overall {p_text(result.p_value)}; scale {p_text(result.scale_p)}"
        panels[0].figure.suptitle(title, **PLAIN)
    else:
        panels = list(np.ravel(np.array(axes, object)))
    if len(panels) != len(modes):
        raise ValueError(f"axes must hold {len(modes)}, one for each mode, not {len(panels)}.")
    limit = _colour_limit(result, modes)
    for ax, index in zip(panels, modes, strict=True):
        _draw_mode(ax, result, index, limit)
    return panels
