"""The positions on a line that labels stand for: numbers, dates, durations and numbered text.

Text may have several readings, as `01/02/2021` has. None is preferred: the labels' order, or their
spacing, is known only if all the readings agree on it.
"""

import contextlib
import itertools
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._checks import optional_module
from kronmanifold._types import Array
from kronmanifold._warnings import foreign_warnings

_DAY = np.timedelta64(1, "D")
_NUMBER = r"\d{1,15}(?:\.\d+)?"
# The prefix has no digit after its last letter, so `1,000 mg` is not number 0 of the series `1,`.
_NUMBERED = re.compile(
    rf"(?P<prefix>(?:.*[^\W\d_]\.?)?[^\w.,+-]*_*)(?P<sign>[-+]?) ?(?P<number>{_NUMBER})"
    r"(?P<suffix>\D*)"
)
_CLOCK = re.compile(r"(-?\d+ days?,? )?[-+]?\d+:\d\d(?P<seconds>:\d\d(\.\d+)?)?")
# pandas would take `m` for minutes, where it may be months, and would pass over a comma.
_DURATION = re.compile(rf"-?{_NUMBER} ?(?!m$)[a-zµ]+", re.IGNORECASE)
_UTC_OFFSET = re.compile(r"(?<=:\d\d) ?(Z|[-+]\d\d:?\d\d)$")
# The formats of dates, for labels whose numbers and words are set apart by single spaces.
_DATE_FORMATS = (
    *("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%m %Y"),
    *("%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y", "%Y %b %d"),
    *("%b %Y", "%Y %b", "%b %y", "%y %b", "%b %d", "%d %b", "%b", ""),
)
_TIME_FORMATS = ("", "%H %M", "%H %M %S", "%I %p", "%I %M %p", "%I %M %S %p")


class Reading(NamedTuple):
    """One meaning of a mode's labels.

    Attributes:
        counts: The positions, in days for dates and durations, and then in any other count in
            which their steps may be even, such as months.
        is_time: Whether the labels are dates or durations.
    """

    counts: Sequence[Array]
    is_time: bool = False

    @property
    def positions(self) -> Array:
        return self.counts[0]


def is_monotonic(positions: Array) -> bool:
    steps = np.diff(positions)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _is_monthly(days_of_month: Array, is_last_day: Array) -> bool:
    """Whether all are on one day of their months, as far as those have it, or in their middles."""
    is_same_day = (days_of_month == days_of_month.max()) | is_last_day
    return bool(is_same_day.all() or np.isin(days_of_month, [14, 15, 16]).all())


def _calendar_counts(times: Array) -> list[Array]:
    """Times as days since 1970 and, where they suit, as months, business days and 365-day years."""
    days = (times - np.datetime64(0, "s")) / _DAY
    if not np.isfinite(days).all():
        return [days]
    counts = [days]
    dates = times.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    is_last_day = (dates + 1).astype("datetime64[M]") != months
    if _is_monthly((dates - months).astype(int) + 1, is_last_day):
        counts.append(months.astype(float))

    business_days = np.busday_count(dates.min(), dates)
    if np.is_busday(dates).all() and np.diff(np.sort(business_days)).min(initial=2) == 1:
        counts.append(business_days.astype(float))

    years = np.arange(dates.min().astype("datetime64[Y]"), dates.max().astype("datetime64[Y]") + 1)
    sixtieth_days = years.astype("datetime64[D]") + 59
    leap_days = sixtieth_days[sixtieth_days.astype("datetime64[M]").astype(int) % 12 == 1]
    if not np.isin(dates, leap_days).any():
        counts.append(days - np.searchsorted(leap_days, dates))
    return counts


def _of_times(*clocks: Any) -> Reading:
    """Times in a time zone have two clocks, universal and local. Steps may be even on either."""
    counts = [count for clock in clocks for count in _calendar_counts(np.asarray(clock))]
    return Reading(counts, is_time=True)


def _of_model_dates(dates: Sequence[Any]) -> Reading:
    """cftime's dates as days since 1970 in their own calendar and, if they are monthly, months."""
    origin = dates[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    counts = [np.array([np.timedelta64(date - origin) for date in dates]) / _DAY]
    days_of_month = np.array([date.day for date in dates])
    is_last_day = np.array([date.day == date.daysinmonth for date in dates])
    if _is_monthly(days_of_month, is_last_day):
        counts.append(np.array([12.0 * date.year + date.month for date in dates]))
    return Reading(counts, is_time=True)


def _of_numbers(values: Array) -> list[Reading]:
    """Numbers as themselves, and as the calendar's codes if they may be such, as 202152 may.

    Weeks, months and quarters then get a second reading, in which a year ends at the last of them.
    """
    plain = Reading([values])
    if len(values) < 2 or not np.isfinite(values).all() or (values % 1).any():
        return [plain]
    if values.min() > 1800_00_00 and values.max() < 2200_00_00:
        with contextlib.suppress(ValueError):
            dates = [datetime.strptime(f"{value:.0f}", "%Y%m%d") for value in values]
            return [_of_times(np.array(dates, "datetime64[s]"))]
    has_neighbours = (np.diff(np.sort(values)) == 1).any()
    for base, most in (100, 53), (10, 4):
        years, parts = np.divmod(values, base)
        are_full_years = years.min() >= 1800 and years.max() < 2200
        are_short_years = base == 100 and years.min() >= 1 and years.max() < 100 and has_neighbours
        first_part = 0 if are_full_years and has_neighbours else 1  # Some count weeks from 0.
        are_parts = first_part <= parts.min() and parts.max() <= most
        if (are_full_years or are_short_years) and are_parts and np.ptp(years) > 0:
            return [plain, Reading([years * parts.max() + parts])]
    return [plain]


def _around_cycle(times: Array, period: np.timedelta64, stated: int) -> list[Reading]:
    """Days with no year, or times with no day, which may run over New Year or over midnight.

    Unless a stated order shows where they start, they may start after their longest break.
    """
    if stated > 1:
        last_to_first = (times[0] - times[stated - 1]) % period
        start = times[0] - last_to_first / 2
        rolled = start + (times - start) % period
        if (np.diff(rolled[:stated]) > np.timedelta64(0)).all():
            return [_of_times(rolled)]
    ordered = np.sort(times)
    breaks = np.diff(ordered, prepend=ordered[-1] - period)
    if breaks.max() <= 1.1 * breaks[0]:  # Months differ in length by up to a tenth.
        return [_of_times(times)]
    start = ordered[breaks.argmax()]
    return [_of_times(times), _of_times(np.where(times < start, times, times - period))]


def _of_iso_dates(texts: Sequence[str]) -> list[Reading]:
    """Dates that start with their year, and weeks and quarters such as `2021-W05` and `2021Q1`."""
    pandas = optional_module("pandas", "data")
    texts = [re.sub(r"^(Q[1-4])[- /]?(\d{4})$", r"\2\1", text.upper()) for text in texts]
    with contextlib.suppress(ValueError):
        if all(re.fullmatch(r"\d{4}[- ]?Q[1-4]", text) for text in texts):
            quarters = pandas.PeriodIndex([text[:4] + text[-2:] for text in texts], freq="Q")
            return [_of_times(quarters.to_timestamp())]
        if all(re.fullmatch(r"\d{4}-?W\d\d", text) for text in texts):
            return [_of_times(np.array(list(map(datetime.fromisoformat, texts)), "datetime64[s]"))]
        if all(re.match(r"\d{4}[-/.]\d", text) for text in texts):
            local = [_UTC_OFFSET.sub("", text) for text in texts]
            clocks = [pandas.to_datetime(one, format="ISO8601", utc=True) for one in (texts, local)]
            return [_of_times(*(clock.tz_convert(None) for clock in clocks))]
    return []


def _parsed(texts: Sequence[str], form: str) -> Array | None:
    """The times that all the texts spell in this format, in a common year if they have none."""
    is_dated = "%y" in form.lower()
    for month, year in itertools.product(("%b", "%B"), ("2002", "2000")):  # Feb 29 needs 2000.
        whole_form = form.replace("%b", month) + ("" if is_dated else " %Y")
        ending = "" if is_dated else f" {year}"
        with contextlib.suppress(ValueError):
            times = [datetime.strptime(text + ending, whole_form) for text in texts]
            return np.array(times, "datetime64[s]")
    return None


def _of_written_dates(texts: Sequence[str], stated: int) -> list[Reading]:
    """A reading for each format of dates and times that all the labels have."""
    has_dots = re.match(r"\d+\.\d+\.", texts[0])  # With dots, the day comes first.
    has_colon = ":" in texts[0]
    spaced = [" ".join(re.findall(r"\d+|[^\W\d_]+", text)) for text in texts]
    found = []
    for date, time in itertools.product(_DATE_FORMATS, _TIME_FORMATS):
        form = f"{date} {time}".strip()
        if not form or form.count(" ") != spaced[0].count(" "):
            continue
        if has_colon != ("%M" in time) or (has_dots and not date.startswith("%d")):
            continue
        times = _parsed(spaced, form)
        if times is None:
            continue
        if "%Y" in date:
            found.append(_of_times(times))
        elif "%y" in date:
            found += _around_cycle(times, 36525 * _DAY, stated=0)
        else:
            days = 365 + int(times[0] < np.datetime64("2001")) if date else 1
            found += _around_cycle(times, days * _DAY, stated)
    return found


def _of_durations(texts: Sequence[str], stated: int) -> list[Reading]:
    """Labels such as `36:00:00` and `1 day, 12:00:00`, or in seconds `30 min` beside `2 h`."""
    clocks = [_CLOCK.fullmatch(text) for text in texts]
    if all(clocks):
        texts = [clock[0] if clock["seconds"] else f"{clock[0]}:00" for clock in clocks if clock]
    elif not all(map(_DURATION.fullmatch, texts)):
        return []
    try:
        with foreign_warnings("ignore"):
            durations = np.asarray(optional_module("pandas", "data").to_timedelta(texts))
    except (ValueError, OverflowError):
        return []
    if not all(clocks):
        return [Reading([durations / np.timedelta64(1, "s")])]
    days = durations / _DAY
    if days.min() >= 0 and days.max() < 1:
        return _around_cycle(np.datetime64(0, "s") + durations, _DAY, stated)
    return [Reading([days], is_time=True)]


def _of_numbered(texts: Sequence[str]) -> list[Reading]:
    """Labels that differ only in their last number, such as `week2`, `t10` and `-50ms`."""
    matches = [match for text in texts if (match := _NUMBERED.fullmatch(text.casefold()))]
    prefixes = {match["prefix"].strip() for match in matches}
    # Plurals and ordinals change their endings: `1 week` and `2 weeks`, or `1st` and `2nd`.
    suffixes = {re.sub(r"^(st|nd|rd|th)\b|(?<=\w{3})s$", "", m["suffix"]).strip() for m in matches}
    if len(matches) < len(texts) or len(prefixes) > 1 or len(suffixes) > 1:
        return []
    numbers = [match["number"] for match in matches]
    values = np.array([float(match["sign"] + match["number"]) for match in matches])
    has_prefix = prefixes != {""}
    found = _of_numbers(values)

    if has_prefix and all(match["sign"] == "-" for match in matches):
        found += _of_numbers(-values)  # `D-21` has a minus sign, and `site-21` a hyphen.
    decimals = [number for number in numbers if "." in number]
    if decimals and all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", number) for number in decimals):
        found.append(Reading([np.array([float(number.replace(".", "")) for number in numbers])]))
    if decimals and has_prefix and suffixes == {""} and values.min() >= 0:
        versions = [tuple(map(int, number.split("."))) for number in numbers]
        ranks = np.array([sorted(versions).index(version) for version in versions], float)
        if not is_monotonic(values[np.argsort(ranks)]):  # `v1.10` comes after `v1.9`.
            found.append(Reading([ranks]))
    return found


def _of_texts(texts: Sequence[str], stated: int) -> list[Reading]:
    texts = [text.strip().replace("−", "-") for text in texts]
    if all(re.fullmatch(rf"[-+]?{_NUMBER}([eE][-+]?\d+)?", text) for text in texts):
        return _of_numbers(np.array(texts, float))
    return (
        _of_iso_dates(texts)
        or _of_written_dates(texts, stated)
        or _of_numbered(texts)
        or _of_durations(texts, stated)
    )


def readings(levels: Any, stated: int = 0) -> list[Reading]:
    """Every meaning that the labels may have. Plain names have none.

    Args:
        levels: The labels, as a NumPy array or a pandas Index.
        stated: How many of them, from the first, are known to be in their true order. Meanings
            that contradict it are dropped, if any other is left.
    """
    if levels.dtype.name == "category":
        levels = levels.astype(levels.categories.dtype)
    if hasattr(levels, "mid"):  # Intervals.
        levels = levels.mid
    if hasattr(levels, "to_timestamp"):
        levels = levels.to_timestamp()
    if levels.dtype.kind in "fiu":
        return _of_numbers(np.asarray(levels, float))
    if levels.dtype.kind == "m":
        return [Reading([np.asarray(levels) / _DAY], is_time=True)]
    if getattr(levels, "tz", None):
        return [_of_times(levels.tz_convert(None), levels.tz_localize(None))]
    if levels.dtype.kind == "M":
        return [_of_times(levels)]
    if hasattr(levels[0], "calendar"):
        return [_of_model_dates(levels)]
    texts = [one.decode(errors="replace") if isinstance(one, bytes) else str(one) for one in levels]
    found = _of_texts(texts, stated)
    return [one for one in found if is_monotonic(one.positions[:stated])] or found


def agreed_order(found: Sequence[Reading]) -> Array | None:
    """The indices that sort the labels, if every reading gives the same ones, with no tie."""
    if not found:
        return None
    order = np.argsort(found[0].positions)
    agree = all((np.diff(one.positions[order]) > 0).all() for one in found)
    return order if agree else None


def agreed_counts(found: Sequence[Reading]) -> Sequence[Array]:
    """The labels' positions in each count, if every reading gives the same distances."""
    distances = [np.abs(np.diff(one.positions)) for one in found]
    agree = all(np.allclose(other, distances[0], atol=0) for other in distances[1:])
    return found[0].counts if found and agree else ()
