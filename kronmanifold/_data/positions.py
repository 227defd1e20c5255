"""The positions on a line that labels stand for, whether they are numbers, dates or text."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._matrices.structures.places import LONGITUDE_NAMES
from kronmanifold._types import Array

from .calendars import calendar_counts, model_calendar_counts
from .dates import dates
from .quantities import SECONDS_PER_DAY, durations, quantities

_DEGREES_EAST = re.compile(r"degrees?[_ ]?e(ast)?", re.IGNORECASE)


class Positions(NamedTuple):
    """What a mode's labels say of where its levels lie.

    Attributes:
        counts: The positions, in days for dates and durations, and then in any other count in
            which their steps may be even, such as months. Plain names have none.
        rivals: The positions under other plausible meanings of the same text.
        is_time: Whether the labels are dates or durations.
    """

    counts: Sequence[Array] = ()
    rivals: Sequence[Array] = ()
    is_time: bool = False

    def is_in_doubt(self) -> bool:
        """Whether another meaning changes some distance by more than a leap day."""
        return any(np.ptp(rival - self.counts[0]) > 1 for rival in self.rivals)


def is_monotonic(positions: Array) -> bool:
    steps = np.diff(positions)
    return bool((steps >= 0).all() or (steps <= 0).all())


def readings(texts: Sequence[str]) -> list[Array]:
    """Each way to read all of the labels as positions, the likeliest first; none for plain names.

    Dates and durations are in seconds. If any reading puts the labels in another order than the
    first does, the last one does.
    """
    found = dates(texts)
    if found:
        best, *rivals = [one.seconds for one in found]
        order = np.argsort(best, kind="stable")
        rivals.sort(key=lambda rival: not is_monotonic(rival[order]))
        return [best, *rivals]
    amounts = durations(texts), quantities(texts)
    return [values for values in amounts if values is not None][:1]


def _of_texts(texts: list[str]) -> Positions:
    is_order_chosen = texts != sorted(texts)
    found = dates(texts, may_start_at_first=is_order_chosen)
    if is_order_chosen:  # It then tells which of several meanings was meant.
        found = [one for one in found if is_monotonic(one.seconds)] or found
    if found:
        best, *rivals = found
        counts = calendar_counts(best.seconds, best.has_year)
        rival_days = [rival.seconds / SECONDS_PER_DAY for rival in rivals]
        return Positions(counts, rival_days, is_time=True)
    seconds = durations(texts)
    if seconds is not None:
        return Positions([seconds / SECONDS_PER_DAY], is_time=True)
    values = quantities(texts)
    return Positions() if values is None else Positions([values])


def _of_datetimes(levels: Any) -> Positions:
    clocks = [levels]
    if getattr(levels, "tz", None):  # Steps may be even in universal time, or on the local clock.
        clocks = [levels.tz_convert(None), levels.tz_localize(None)]
    counts = []
    for clock in clocks:
        seconds = (np.asarray(clock) - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        counts += calendar_counts(seconds)
    return Positions(counts, is_time=True)


def positions_of(levels: Any) -> Positions:
    """The positions of labels, given as a NumPy array or a pandas Index."""
    if hasattr(levels, "to_timestamp"):
        levels = levels.to_timestamp()
    if levels.dtype.kind in "fiu":
        return Positions([np.asarray(levels, float)])
    if levels.dtype.kind == "m":
        return Positions([np.asarray(levels) / np.timedelta64(1, "D")], is_time=True)
    if levels.dtype.kind == "M":
        return _of_datetimes(levels)
    if hasattr(levels[0], "calendar"):
        return Positions(model_calendar_counts(levels), is_time=True)
    return _of_texts([str(level) for level in levels])


def is_longitude(coordinate: Any) -> bool:
    """Whether an xarray coordinate holds longitudes in degrees, by its CF attributes or name."""
    if coordinate.dtype.kind not in "fiu":
        return False
    units = str(coordinate.attrs.get("units", "degrees")).strip()
    if _DEGREES_EAST.fullmatch(units):
        return True
    if not units.lower().startswith(("deg", "°")):
        return False
    if coordinate.attrs.get("standard_name") in ("longitude", "grid_longitude"):
        return True
    is_named = str(coordinate.name).lower() in LONGITUDE_NAMES
    return is_named and bool((np.abs(coordinate.values) <= 720).all())
