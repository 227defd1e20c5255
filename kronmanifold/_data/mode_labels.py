"""What the labels of one mode tell a structure of its levels' order and positions."""

import string
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kronmanifold._matrices.structures.levels import Coordinates, LevelLabels
from kronmanifold._types import Array
from kronmanifold._warnings import LabelWarning, OrderWarning, warn

from .coordinates import matched_coordinates
from .labels import Labels, Levels, some
from .ordering import NUMBER, is_alphabetical, natural_order
from .positions import Positions, is_monotonic, positions_of

_MOST_SHOWN = 12


def _differ_only_in_numbers(texts: list[str]) -> bool:
    return len({NUMBER.sub("0", text.casefold()) for text in texts}) == 1


def _are_numbered_in_order(texts: list[str]) -> bool:
    """Whether labels that differ only in their numbers run up or down, whatever stands between."""
    series = defaultdict(list)
    for text in texts:
        series[NUMBER.sub("0", text.casefold())].append(natural_order(text))
    return all(keys in (sorted(keys), sorted(keys, reverse=True)) for keys in series.values())


def _are_lettered(texts: list[str]) -> bool:
    """Whether the labels count by letters, as Visit A, Visit B and Visit C do."""
    prefix = texts[0][:-1]
    endings = [text.removeprefix(prefix).lower() for text in texts]
    return endings == list(string.ascii_lowercase[: len(texts)])


@dataclass(frozen=True)
class ModeLabels(LevelLabels):
    """The labels of one mode. They are parsed only if a structure asks."""

    labels: Labels
    mode: int

    @property
    def _levels(self) -> Levels | None:
        return self.labels.levels[self.mode] if self.labels.levels else None

    @cached_property
    def _positions(self) -> Positions:
        if self._levels is None:
            return Positions([np.arange(self.labels.dims[self.mode], dtype=float)])
        return positions_of(self._levels)

    def _shown(self) -> str:
        return some([repr(str(text)) for text in self.labels.texts(self.mode)], _MOST_SHOWN)

    def counts(self) -> Sequence[Array]:
        counts = list(self._positions.counts)
        if self.mode in self.labels.longitudes:
            counts.append(np.unwrap(counts[0], period=360))
        return counts

    def positions(self) -> Array | None:
        if not self._positions.counts:
            return None
        best = self._positions.counts[0]
        if self._positions.is_in_doubt():
            warn(
                f"The labels of {self.labels.describe(self.mode)}, {self._shown()}, can be read as "
                f"dates in several ways. They are taken to span {np.ptp(best):,.0f} days. Write "
                "them as year-month-day to settle it.",
                LabelWarning,
            )
        return best

    def matched(self, coordinates: Any) -> Coordinates:
        return matched_coordinates(self.labels, self.mode, coordinates)

    def _doubt_of_order(self) -> str | None:
        """Why the levels may not be in their true order, if there is a reason."""
        if self._levels is None or len(self._levels) < 3:
            return None
        texts = self.labels.texts(self.mode)
        is_declared = self.mode in self.labels.declared
        is_text = all(isinstance(level, str | bytes) for level in self._levels)
        natural = sorted(texts, key=natural_order)

        if self.counts():
            is_in_order = any(is_monotonic(counts) for counts in self.counts())
        elif is_text and _differ_only_in_numbers(texts):
            is_in_order = texts in (natural, natural[::-1])
        elif is_text and not _are_numbered_in_order(texts):
            is_in_order = False
        else:
            is_sorted = is_text and (is_alphabetical(texts) or texts == natural)
            if is_declared or not is_sorted or _are_lettered(texts):
                return None
            return "which is only alphabetical"
        # A categorical declares t1, t10, t2 when nobody has stated its categories.
        is_chosen = is_declared and not is_alphabetical(texts)
        return None if is_in_order or is_chosen else "which is not that of their numbers or dates"

    def warn_of_order(self) -> None:
        doubt = self._doubt_of_order()
        if doubt is None:
            return
        warn(
            f"The structure of {self.labels.describe(self.mode)} depends on the order of its "
            f"levels, and takes them as {self._shown()}, {doubt}. In a table, number the labels or "
            "make the column an ordered categorical. In an array, put them in order with `sel`. If "
            "this order is right, set the coordinate's attrs['order'] to 'declared'.",
            OrderWarning,
        )
