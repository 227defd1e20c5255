"""Labels beside points that overprint neither each other nor the points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text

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


class _Obstacles:
    """The boxes that a label should not cover, each held as its centre and half its size."""

    def __init__(self, dots: Array) -> None:
        self._centres = dots
        self._halves = np.full(dots.shape, _DOT_RADIUS)

    def add(self, centres: Array, half: Array | float) -> None:
        self._centres = np.vstack([self._centres, centres])
        self._halves = np.vstack([self._halves, np.broadcast_to(half, centres.shape)])

    def overlaps(self, centres: Array, half: Array) -> Array:
        """The area that a box at each of these centres would share with all the obstacles."""
        apart = np.abs(centres[:, None] - self._centres)
        narrower = 2 * np.minimum(half, self._halves)
        shared_sides = np.clip(half + self._halves - apart, 0, narrower)
        return shared_sides.prod(axis=2).sum(axis=1)


def _most_crowded_first(anchors: Array) -> Array:
    squared_distances = np.square(anchors[:, None] - anchors).sum(axis=2)
    crowding = np.exp(-squared_distances / _CROWD_RADIUS**2).sum(axis=1)
    return np.argsort(-crowding)


def _places(anchor: Array, half: Array) -> Array:
    """Each centre that a label could have, such that its edge is at the place's distance."""
    to_edge = _PLACE_DIRECTIONS / np.abs(_PLACE_DIRECTIONS).max(axis=1, keepdims=True) * half
    return anchor + (_PLACE_DISTANCES[:, None] * _PLACE_DIRECTIONS + to_edge)


def _overhangs(centres: Array, half: Array, corners: Array) -> Array:
    """How far a box at each centre would stick out of the axes."""
    low, high = corners
    beyond = np.maximum(low + half - centres, centres + half - high)
    return np.clip(beyond, 0, None).sum(axis=1)


def _is_ambiguous(centre: Array, half: Array, anchors: Array, own: int) -> bool:
    """Whether a label could be taken for that of a point other than its own."""
    gaps = np.linalg.norm(np.clip(np.abs(anchors - centre) - half, 0, None), axis=1)
    return int(np.count_nonzero(gaps < gaps[own] + _DOUBT)) > 1


def _leader_dots(anchor: Array, place: int) -> Array:
    """Points along the line from an anchor to its label."""
    distance = _PLACE_DISTANCES[place]
    end = anchor + distance * _PLACE_DIRECTIONS[place]
    return np.linspace(anchor, end, 1 + distance // _LEADER_SPACING)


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

    def draw(self, renderer: RendererBase) -> None:
        """Give each label in turn the cheapest place, which then is an obstacle to the rest."""
        pixels_per_point = renderer.points_to_pixels(1.0)
        anchors = self._ax.transData.transform(self._points) / pixels_per_point
        corners = self._ax.bbox.get_points() / pixels_per_point
        obstacles = _Obstacles(anchors)
        for index in _most_crowded_first(anchors):
            label = self._labels[index]
            anchor = anchors[index]
            label.update_positions(renderer)
            # An annotation's own extent would include its leader.
            size = np.array(Text.get_window_extent(label, renderer).size) / pixels_per_point
            half = size / 2 + _MARGIN

            centres = _places(anchor, half)
            costs = (
                _PLACE_DISTANCES
                + _OVERLAP_COST * obstacles.overlaps(centres, half)
                + _OUTSIDE_COST * _overhangs(centres, half, corners)
            )
            best = int(costs.argmin())
            centre = centres[best]
            label.set_position(tuple(centre - anchor))
            if label.arrow_patch:
                is_far = _PLACE_DISTANCES[best] > _NEAR
                label.arrow_patch.set_visible(is_far or _is_ambiguous(centre, half, anchors, index))

            obstacles.add(centre[None], half)
            obstacles.add(_leader_dots(anchor, best), _LEADER_RADIUS)
