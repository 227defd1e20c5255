"""Labels beside points that overprint neither each other nor the points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text
from scipy.spatial.distance import cdist

from kronmanifold._types import Array

from ._style import PLAIN

# Directions to try, best first, and distances from the point in typographic points.
_ANGLES = np.radians([0, 180, 90, 270, 45, 135, 315, 225, 20, 160, 340, 200, 70, 110, 290, 250])
_DISTANCES = np.array([4, 7, 11, 16, 22, 29, 37, 46, 58, 72, 90, 115])
# The places to try are every direction at every distance, nearest first.
_PLACE_DIRECTIONS = np.tile(
    np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (len(_DISTANCES), 1)
)
_PLACE_DISTANCES = np.repeat(_DISTANCES, len(_ANGLES))
# A place costs its distance, and so much for each unit of area covered or length off the axes.
_OVERLAP_COST = 1e3
_OUTSIDE_COST = 1e2

# All these lengths are in typographic points too.
_NEAR = 8  # A label that is further from its point has a leader line.
_DOUBT = 3  # So has one with a second point that is less than this much further away.
_CROWD_RADIUS = 40
_MARGIN = 1
_DOT_RADIUS = 3.0
_LEADER_RADIUS = 0.1
_LEADER_SPACING = 5


def _costs(boxes: Array, obstacles: Array, frame: Array) -> Array:
    """The cost of each place for a label. A box is its lower left and its upper right corner."""
    low = np.maximum(boxes[:, None, 0], obstacles[:, 0])
    high = np.minimum(boxes[:, None, 1], obstacles[:, 1])
    covered = np.clip(high - low, 0, None).prod(axis=2).sum(axis=1)
    beyond = np.maximum(frame[0] - boxes[:, 0], boxes[:, 1] - frame[1])
    outside = np.clip(beyond, 0, None).sum(axis=1)
    return _PLACE_DISTANCES + _OVERLAP_COST * covered + _OUTSIDE_COST * outside


def _boxes(centres: Array, half: Array | float) -> Array:
    return np.stack([centres - half, centres + half], axis=1)


class PointLabels(Artist):
    """Places its labels anew at each drawing, when the axes' size on the page is known."""

    zorder = 0.5  # Before the labels themselves are drawn.

    def __init__(self, ax: Axes, points: Array, texts: Sequence[str]) -> None:
        """Add a label for each point to the axes. They have no places until they are drawn."""
        super().__init__()
        self.set_in_layout(False)
        self._ax = ax
        self._points = points
        leader = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2}
        backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0}
        look: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 8, "in_layout": False}
        look |= {"textcoords": "offset points", "arrowprops": leader, "bbox": backing}
        self._labels = [
            ax.annotate(text, tuple(point), (0, 0), **look, **PLAIN)
            for text, point in zip(texts, points, strict=True)
        ]

    def draw(self, renderer: RendererBase) -> None:
        """Give each label in turn the cheapest place, which then is an obstacle to the rest."""
        pixels_per_point = renderer.points_to_pixels(1.0)
        anchors = self._ax.transData.transform(self._points) / pixels_per_point
        frame = self._ax.bbox.get_points() / pixels_per_point
        obstacles = _boxes(anchors, _DOT_RADIUS)
        crowding = np.exp(-cdist(anchors, anchors, "sqeuclidean") / _CROWD_RADIUS**2).sum(axis=1)
        for index in np.argsort(-crowding):
            label = self._labels[index]
            anchor = anchors[index]
            label.update_positions(renderer)
            # An annotation's own extent would include its leader.
            size = np.array(Text.get_window_extent(label, renderer).size) / pixels_per_point
            half = size / 2 + _MARGIN
            # At each place it is the label's edge that is at the place's distance.
            edges = anchor + _PLACE_DISTANCES[:, None] * _PLACE_DIRECTIONS
            to_centre = _PLACE_DIRECTIONS / np.abs(_PLACE_DIRECTIONS).max(axis=1, keepdims=True)
            centres = edges + half * to_centre
            boxes = _boxes(centres, half)
            best = _costs(boxes, obstacles, frame).argmin()
            label.set_position(tuple(centres[best] - anchor))

            distance = _PLACE_DISTANCES[best]
            to_points = np.linalg.norm(anchors - anchors.clip(*boxes[best]), axis=1)
            is_ambiguous = (to_points < to_points[index] + _DOUBT).sum() > 1
            if label.arrow_patch:
                label.arrow_patch.set_visible(distance > _NEAR or is_ambiguous)
            leader = np.linspace(anchor, edges[best], 1 + distance // _LEADER_SPACING)
            obstacles = np.vstack([obstacles, boxes[[best]], _boxes(leader, _LEADER_RADIUS)])
