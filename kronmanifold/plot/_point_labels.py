"""Labels beside points that overprint neither each other nor the points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Text

from kronmanifold._types import Array

from ._style import PLAIN

# Directions to try, best first, and distances from the point in typographic points.
_ANGLES = np.radians([0, 180, 90, 270, 45, 135, 315, 225, 20, 160, 340, 200, 70, 110, 290, 250])
_DISTANCES = np.array([4, 7, 11, 16, 22, 29, 37, 46, 58, 72, 90, 115])
_NEAR = 8


def _overlaps(centres: Array, half: Array, others: Array, other_halves: Array) -> Array:
    """The area that a box at each centre shares with all the other boxes."""
    depth = np.minimum(
        half + other_halves - np.abs(centres[:, None] - others), 2 * np.minimum(half, other_halves)
    )
    return np.clip(depth, 0, None).prod(axis=2).sum(axis=1)


class PointLabels(Artist):
    """Places its labels anew at each drawing, when the axes' size on the page is known."""

    zorder = 0.5  # Before the labels themselves are drawn.

    def __init__(self, ax: Axes, points: Array, texts: Sequence[str]) -> None:
        super().__init__()
        self.set_in_layout(False)
        self._ax, self._points = ax, points
        leader = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2}
        style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 8, "in_layout": False}
        style["bbox"] = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0}
        self._labels = [
            ax.annotate(
                text,
                tuple(point),
                (0, 0),
                textcoords="offset points",
                arrowprops=leader,
                **style,
                **PLAIN,
            )
            for text, point in zip(texts, points, strict=True)
        ]

    def draw(self, renderer: Any) -> None:
        unit = renderer.points_to_pixels(1.0)
        anchors = self._ax.transData.transform(self._points) / unit
        low, high = self._ax.bbox.get_points() / unit
        rays = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
        distances = np.repeat(_DISTANCES, len(rays))
        taken, taken_halves = anchors, np.full(anchors.shape, 3.0)
        crowding = np.exp(-np.square(anchors[:, None] - anchors).sum(axis=2) / 40**2).sum(axis=1)
        for index in np.argsort(-crowding):
            label, anchor = self._labels[index], anchors[index]
            label.update_positions(renderer)
            half = Text.get_window_extent(label, renderer).size / (2 * unit) + 1
            to_edge = rays / np.abs(rays).max(axis=1, keepdims=True) * half
            centres = anchor + (_DISTANCES[:, None, None] * rays + to_edge).reshape(-1, 2)
            outside = np.clip(np.maximum(low + half - centres, centres + half - high), 0, None).sum(
                axis=1
            )
            cost = distances + 1e3 * _overlaps(centres, half, taken, taken_halves) + 1e2 * outside
            best = int(cost.argmin())
            label.set_position(tuple(centres[best] - anchor))
            # A leader is needed when the label is far, or could be taken for a neighbour's.
            gaps = np.linalg.norm(np.clip(np.abs(anchors - centres[best]) - half, 0, None), axis=1)
            if label.arrow_patch:
                label.arrow_patch.set_visible(
                    distances[best] > _NEAR or (gaps < gaps[index] + 3).sum() > 1
                )
            path = np.linspace(
                anchor, anchor + distances[best] * rays[best % len(rays)], 1 + distances[best] // 5
            )
            taken = np.vstack([taken, centres[best], path])
            taken_halves = np.vstack([taken_halves, half, np.full(path.shape, 0.1)])
