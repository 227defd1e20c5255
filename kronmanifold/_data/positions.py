"""The positions on a line that text labels spell: dates, times, and numbers with a unit."""

import calendar
import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import optional_module
from .._types import Array
from .._warnings import foreign_warnings

_QUANTITY = re.compile(r"([^\d+−-]*?)([-+−]?)\s?(\d{1,30}(?:[.,]\d{1,30})?|\.\d{1,30})\s*(\D*)")
_SECONDS = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600, "hr": 3600}
_SECONDS |= {"d": 86400, "day": 86400, "days": 86400, "wk": 604800, "week": 604800, "weeks": 604800}
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE_LIKE = re.compile(
    rf"\d{{1,4}}([-/.])\s?\d{{1,2}}\1\s?\d{{1,4}}|^\d{{4}}[-/]\d\d?$|^\d\d?[-/]\d{{4}}$"
    rf"|^\d\d?:\d\d|^\d\d? ?[ap]m$|(?<![a-z])(?:{_MONTH})",
    re.IGNORECASE,
)
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])|Q([1-4])[- /]?(\d{4})", re.IGNORECASE)
_DEGREES_EAST = re.compile(r"degrees?[_ ]?e(ast)?", re.IGNORECASE)
_LONGITUDE_NAMES = {"lon", "lons", "long", "longitude", "longitudes"}
_EPOCH = datetime.datetime(1970, 1, 1)


def _quantities(texts: Sequence[str]) -> Array | None:
    parts = []
    for text in texts:
        if not (match := _QUANTITY.fullmatch(text)):
            return None
        parts.append(match.groups())
    prefixes, signs, digits, units = zip(*parts, strict=True)
    prefix = prefixes[0].strip()
    if len({one.strip() for one in prefixes}) > 1:
        return None
    values = np.array([float(number.replace(",", ".")) for number in digits])
    is_negative = np.isin(signs, ["-", "−"])
    if prefix and not units[0] and not is_negative.any() and (values % 1).any():
        return None  # A version, such as v1.10.
    if not (prefix and is_negative.all() and prefixes[0] == prefix):  # Else they are hyphens.
        values[is_negative] *= -1
    if len(set(units)) == 1:
        return values
    return values * [_SECONDS[unit] for unit in units] if set(units) <= set(_SECONDS) else None


def _seconds(text: str, day_first: bool) -> float:
    if quarter := _QUARTER.fullmatch(text):
        year, number = int(quarter[1] or quarter[4]), int(quarter[2] or quarter[3])
        return calendar.timegm((year, 3 * number - 2, 1, 0, 0, 0))
    if len(text) > 60 or not _DATE_LIKE.search(text):
        raise ValueError(text)
    try:
        time = datetime.datetime.fromisoformat(text)
    except ValueError:
        short = re.match(r"(\d\d?)([-/.])\s?(\d\d?)\2", text)
        day_first = bool(short and (day_first or short[2] == "."))
        if short and int(short[3 if day_first else 1]) > 12:
            raise  # dateutil would swap the two without a word.
        if month := re.fullmatch(r"([A-Za-z]{3,9})[-'](\d\d)", text):  # Jan-21 is a whole month.
            text = f"{month[1]} {19 + (month[2] < '69')}{month[2]}"
        parser = optional_module("dateutil.parser", "data")
        with foreign_warnings("ignore"):
            time = parser.parse(text, default=datetime.datetime(2000, 1, 1), dayfirst=day_first)
    return time.timestamp() if time.tzinfo else (time - _EPOCH).total_seconds()


def times(texts: Sequence[str]) -> list[Array]:
    """Seconds since 1970 under each order of day and month that fits, the tightest first."""
    found = []
    for day_first in True, False:
        try:
            found.append(np.array([_seconds(text, day_first) for text in texts]))
        except (ValueError, OverflowError):
            continue
    return sorted(found, key=np.ptp)


def readings(texts: Sequence[str]) -> list[Array]:
    """Each way to read all of the labels as positions; none if they are plain names."""
    if not texts:
        return []
    return times(texts) or ([] if (values := _quantities(texts)) is None else [values])


def _calendar_readings(seconds: Array) -> list[Array]:
    """Days and, for dates on one day of their months or on the last, the months' numbers."""
    days = np.floor(seconds / 86400).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    within, before_next = (days - months).astype(int), ((months + 1) - days).astype(int)
    is_monthly = ((within == within.max()) | (before_next == 1)).all() or np.isin(
        within, [13, 14, 15]
    ).all()
    return [seconds / 86400, *[months.astype(float)] * int(is_monthly)]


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
    is_named = str(coordinate.name).lower() in _LONGITUDE_NAMES
    return is_named and bool((np.abs(coordinate.values) <= 720).all())


def positions_of(levels: Any, size: int) -> list[Array]:
    """Each reading of a mode's labels as numbers. That of dates is in days first."""
    if levels is None:
        return [np.arange(size, dtype=float)]
    if levels.dtype.kind in "fiu":
        return [np.asarray(levels, float)]
    if levels.dtype.kind == "m":
        return [np.asarray(levels) / np.timedelta64(1, "D")]
    levels = levels.to_timestamp() if hasattr(levels, "to_timestamp") else levels
    if levels.dtype.kind == "M":
        clocks = (
            [levels.tz_convert(None), levels.tz_localize(None)]
            if getattr(levels, "tz", None)
            else [levels]
        )
        epoch, second = np.datetime64(0, "s"), np.timedelta64(1, "s")
        return [
            r for clock in clocks for r in _calendar_readings((np.asarray(clock) - epoch) / second)
        ]
    if hasattr(levels[0], "calendar"):  # A model's calendar has days of its own.
        days = [(date - levels[0]).total_seconds() / 86400 for date in levels]
        return [np.array(days), np.array([12.0 * date.year + date.month for date in levels])]
    texts = [str(level) for level in levels]
    if found := times(texts):
        return _calendar_readings(found[0])
    return readings(texts)
