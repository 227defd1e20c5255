"""The positions on a line that labels stand for: numbers, dates, durations and numbered text.

Text may have several meanings, as `01/02/2021` has. None is preferred: the labels' order, or their
spacing, is known only if all the meanings agree on it.
"""

import contextlib
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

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
# `2023.10` and `07.2023` may be months or weeks, whose order is not that of the decimals.
_DOTTED_YEAR = re.compile(r"(19|20)\d\d\.\d\d?|\d\d?\.(19|20)\d\d")
# The formats of months with no year and of times with no day, and the days in their cycles.
_CYCLES = {"%b": 365, "%B": 365, "%I%p": 1, "%I:%M%p": 1}


class Meaning(NamedTuple):
    """One way to read a mode's labels.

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


def _of_times(*clocks: Any) -> Meaning:
    """Times in a time zone have two clocks, universal and local. Steps may be even on either."""
    counts = [count for clock in clocks for count in _calendar_counts(np.asarray(clock))]
    return Meaning(counts, is_time=True)


def _of_model_dates(dates: Sequence[Any]) -> Meaning:
    """cftime's dates as days since 1970 in their own calendar and, if they are monthly, months."""
    origin = dates[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    counts = [np.array([np.timedelta64(date - origin) for date in dates]) / _DAY]
    days_of_month = np.array([date.day for date in dates])
    is_last_day = np.array([date.day == date.daysinmonth for date in dates])
    if _is_monthly(days_of_month, is_last_day):
        counts.append(np.array([12.0 * date.year + date.month for date in dates]))
    return Meaning(counts, is_time=True)


def _rolls_over(values: Array) -> bool:
    """Whether the last digits start again long before they run out, as from 202152 to 202201.

    That makes a step far longer than those beside it. Numbers of under five digits are mostly
    quantities or years, so theirs must start again at 01.
    """
    scaled = (np.unique(values) * 10**decimals for decimals in range(5))
    codes = next((one.round() for one in scaled if np.abs(one - one.round()).max() < 1e-4), None)
    if codes is None or codes[0] < 100:
        return False
    is_long = codes[0] >= 10_000
    steps = np.diff(codes)
    for base in 10.0 ** np.arange(1, int(np.log10(codes[0]))) if is_long else [100]:
        heads, tails = np.divmod(codes, base)
        restarts = (np.diff(heads) == 1) & (np.diff(tails) < 0) & (is_long | (tails[1:] == 1))
        within = steps[np.diff(heads) == 0]
        is_short_count = len(within) and tails.max() < 0.6 * base  # Minutes reach 59 of 100.
        if is_short_count and (steps[restarts] > 2 * np.median(within)).any():
            return True
    return False


def _of_numbers(values: Array) -> list[Meaning]:
    """Numbers as themselves and, if they may be a calendar's codes, as their ranks too."""
    plain = Meaning([values])
    if len(values) < 2 or not np.isfinite(values).all():
        return [plain]
    if values.min() > 1800_00_00 and values.max() < 2200_00_00 and not (values % 1).any():
        with contextlib.suppress(ValueError):
            dates = [datetime.strptime(f"{value:.0f}", "%Y%m%d") for value in values]
            return [_of_times(np.array(dates, "datetime64[s]"))]
    ranks = Meaning([np.unique(values, return_inverse=True)[1].astype(float)])
    return [plain, ranks] if _rolls_over(values) else [plain]


def _around_cycle(times: Array, period: np.timedelta64) -> list[Meaning]:
    """Months with no year, or times with no day, which may start after their longest break."""
    ordered = np.sort(times)
    breaks = np.diff(ordered, prepend=ordered[-1] - period)
    if breaks.max() <= 1.1 * breaks[0]:  # Months differ in length by up to a tenth.
        return [_of_times(times)]
    start = ordered[breaks.argmax()]
    return [_of_times(times), _of_times(np.where(times < start, times, times - period))]


def _of_iso_dates(texts: Sequence[str]) -> list[Meaning]:
    """Dates that start with their year, and periods such as `2021-W05`, `2021M05` and `2021Q1`."""
    import pandas

    texts = [re.sub(r"^(Q[1-4])[- /]?(\d{4})$", r"\2\1", text.upper()) for text in texts]
    texts = [re.sub(r"^(\d{4})M(\d\d?)$", r"\1-\2", text) for text in texts]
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


def _of_written_dates(texts: Sequence[str]) -> list[Meaning]:
    """A meaning for each format, with a month and a whole year, that pandas finds for them all."""
    import pandas

    for form, days in _CYCLES.items():
        with contextlib.suppress(ValueError):
            times = [datetime.strptime(text.replace(" ", ""), form) for text in texts]
            return _around_cycle(np.array(times, "datetime64[s]"), days * _DAY)
    guess = pandas.tseries.api.guess_datetime_format
    with foreign_warnings("ignore"):
        forms = {guess(text, first) for text in {*texts[:2], texts[-1]} for first in (True, False)}
    forms |= {f"%{month}{mark}%Y" for month in "mbB" for mark in " -/"}  # It guesses only days.
    found = []
    for form in sorted(filter(None, forms)):
        if "%Y" in form and re.search("%[mbB]", form):
            with contextlib.suppress(ValueError):
                dates = pandas.to_datetime(texts, format=form, utc=True)
                found.append(_of_times(dates.tz_convert(None)))
    return found


def _of_durations(texts: Sequence[str]) -> list[Meaning]:
    """Labels such as `36:00:00` and `1 day, 12:00:00`, or in seconds `30 min` beside `2 h`."""
    import pandas

    clocks = [_CLOCK.fullmatch(text) for text in texts]
    if all(clocks):
        texts = [clock[0] if clock["seconds"] else f"{clock[0]}:00" for clock in clocks if clock]
    elif not all(map(_DURATION.fullmatch, texts)):
        return []
    try:
        with foreign_warnings("ignore"):
            durations = np.asarray(pandas.to_timedelta(texts))
    except (ValueError, OverflowError):
        return []
    if not all(clocks):
        return [Meaning([durations / np.timedelta64(1, "s")])]
    days = durations / _DAY
    if days.min() >= 0 and days.max() < 1:
        return _around_cycle(np.datetime64(0, "s") + durations, _DAY)
    return [Meaning([days], is_time=True)]


def _of_numbered(texts: Sequence[str]) -> list[Meaning]:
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
        found.append(Meaning([np.array([float(number.replace(".", "")) for number in numbers])]))
    if decimals and has_prefix and suffixes == {""} and values.min() >= 0:
        versions = [tuple(map(int, number.split("."))) for number in numbers]
        ranks = np.array([sorted(versions).index(version) for version in versions], float)
        if not is_monotonic(values[np.argsort(ranks)]):  # `v1.10` comes after `v1.9`.
            found.append(Meaning([ranks]))
    return found


def _of_texts(texts: Sequence[str]) -> list[Meaning]:
    texts = [str(text).strip().replace("−", "-") for text in texts]
    if all(map(_DOTTED_YEAR.fullmatch, texts)):
        return []
    if all(re.fullmatch(rf"[-+]?{_NUMBER}([eE][-+]?\d+)?", text) for text in texts):
        return _of_numbers(np.array(texts, float))
    dates = _of_iso_dates(texts) or _of_written_dates(texts)
    return dates or _of_numbered(texts) or _of_durations(texts)


def meanings(levels: Any, stated: int = 0) -> list[Meaning]:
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
        return [Meaning([np.asarray(levels) / _DAY], is_time=True)]
    if getattr(levels, "tz", None):
        return [_of_times(levels.tz_convert(None), levels.tz_localize(None))]
    if levels.dtype.kind == "M":
        return [_of_times(levels)]
    if hasattr(levels[0], "calendar"):
        return [_of_model_dates(levels)]
    texts = [one.decode(errors="replace") if isinstance(one, bytes) else str(one) for one in levels]
    found = _of_texts(texts)
    return [one for one in found if is_monotonic(one.positions[:stated])] or found


def agreed_order(found: Sequence[Meaning]) -> Array | None:
    """The indices that sort the labels, if every meaning gives the same ones, with no tie."""
    if not found:
        return None
    order = np.argsort(found[0].positions)
    agree = all((np.diff(one.positions[order]) > 0).all() for one in found)
    return order if agree else None


def agreed_counts(found: Sequence[Meaning]) -> Sequence[Array]:
    """The labels' positions in each count, if every meaning gives the same distances."""
    distances = [np.abs(np.diff(one.positions)) for one in found]
    agree = all(np.allclose(other, distances[0], atol=0) for other in distances[1:])
    return found[0].counts if found and agree else ()
