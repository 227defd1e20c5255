"""The dates and times that text labels spell. A mode's labels are judged as a set."""

import contextlib
import math
import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from kronmanifold._checks import optional_module
from kronmanifold._types import Array
from kronmanifold._warnings import foreign_warnings

from .quantities import SECONDS_PER_DAY

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_ANY_MONTH = "|".join(name[:3] for name in _MONTHS)
_DATE_LIKE = re.compile(
    r"\d{1,4}([-/.])\s?\d{1,2}\1\s?\d{1,4}"  # 31/12/2020
    r"|^\d{4}[-/]\d\d?$|^\d\d?[-/]\d{4}$"  # 2020-12 and 12/2020
    r"|^\d\d?:\d\d|^\d\d? ?[ap]m$"  # 21:00 and 9 pm
    rf"|(?<![a-z])(?:{_ANY_MONTH})",
    re.IGNORECASE,
)
_QUARTERS = (
    re.compile(r"(?P<year>\d{4})[- ]?Q(?P<quarter>[1-4])", re.IGNORECASE),
    re.compile(r"Q(?P<quarter>[1-4])[- /]?(?P<year>\d{4})", re.IGNORECASE),
)
_TWO_NUMBERS = re.compile(r"(?P<first>\d\d?)(?P<mark>[-/.])\s?(?P<second>\d\d?)(?P=mark)")
_MONTH_AND_NUMBER = re.compile(r"(?P<month>[A-Za-z]{3,9})(?P<mark>[-' /]?)(?P<number>\d\d)")
_LONGEST_DATE = 60
_EPOCH = datetime(1970, 1, 1)
# A label with no year is put in a leap year at first, so that Feb 29 is a date.
_LEAP_YEAR = 2000
_COMMON_YEAR = 2001
# Of two meanings of `Jan-21`, one is dropped if the other is this many times as likely.
_DECISIVE_ODDS = 40


class Dates(NamedTuple):
    """One way to read all the labels.

    Attributes:
        seconds: Since 1970.
        has_year: Whether the labels state their year. If not, one was made up.
    """

    seconds: Array
    has_year: bool = True


class _Date(NamedTuple):
    time: datetime
    has_year: bool = True


def _month_and_number(text: str, number_is_year: bool) -> _Date | None:
    """`Jan-21` as January 2021 or as the 21st of January; None for a label of another form."""
    match = _MONTH_AND_NUMBER.fullmatch(text)
    if match is None:
        return None
    begun = [name.startswith(match["month"].lower()) for name in _MONTHS]
    month = begun.index(True) + 1
    number = int(match["number"])
    if number_is_year or match["mark"] == "'":
        century = 2000 if number < 69 else 1900
        return _Date(datetime(century + number, month, 1))
    return _Date(datetime(_LEAP_YEAR, month, number), has_year=False)


def _freely_written(text: str, day_first: bool) -> _Date:
    numbers = _TWO_NUMBERS.match(text)
    day_first = numbers is not None and (day_first or numbers["mark"] == ".")
    if numbers and int(numbers["second" if day_first else "first"]) > 12:
        raise ValueError(text)  # dateutil would swap day and month without a word.
    parser = optional_module("dateutil.parser", "data")

    def in_year(year: int) -> datetime:
        with foreign_warnings("ignore"):
            return parser.parse(text, default=datetime(year, 1, 1), dayfirst=day_first)

    time = in_year(_LEAP_YEAR)
    has_year = time.year != _LEAP_YEAR or in_year(_LEAP_YEAR + 4).year == _LEAP_YEAR
    return _Date(time, has_year)


def _date(text: str, day_first: bool, number_is_year: bool) -> _Date:
    """Raises a ValueError for text that is no date."""
    for pattern in _QUARTERS:
        match = pattern.fullmatch(text)
        if match:
            return _Date(datetime(int(match["year"]), 3 * int(match["quarter"]) - 2, 1))
    if len(text) > _LONGEST_DATE or not _DATE_LIKE.search(text):
        raise ValueError(text)
    with contextlib.suppress(ValueError):
        return _Date(datetime.fromisoformat(text))
    return _month_and_number(text, number_is_year) or _freely_written(text, day_first)


def _parsed(texts: Sequence[str], day_first: bool, number_is_year: bool) -> list[_Date]:
    """A date for each text, or none at all."""
    try:
        return [_date(text, day_first, number_is_year) for text in texts]
    except (ValueError, OverflowError):
        return []


def _seconds(times: Sequence[datetime]) -> Array:
    return np.array(
        [time.timestamp() if time.tzinfo else (time - _EPOCH).total_seconds() for time in times]
    )


def _in_year_from(start: datetime, times: Sequence[datetime]) -> Dates:
    """Times with no year, in the twelve months from `start`.

    February has 29 days only if a label is that day, or if the steps are then even.
    """

    def with_february_of(year: int) -> Array:
        first_year = year - 1 if start.month > 2 else year
        years = [first_year if time >= start else first_year + 1 for time in times]
        return _seconds([time.replace(year=own) for time, own in zip(times, years, strict=True)])

    if any((time.month, time.day) == (2, 29) for time in times):
        wraps_in_february = start.month == 2 and any(
            (time.month, time.day) == (2, 29) and time < start for time in times
        )
        return Dates(with_february_of(_LEAP_YEAR - int(wraps_in_february)), has_year=False)
    leap = with_february_of(_LEAP_YEAR)
    is_even = len(times) > 2 and np.ptp(np.diff(np.sort(leap))) == 0
    return Dates(leap if is_even else with_february_of(_COMMON_YEAR), has_year=False)


def _without_year(times: Sequence[datetime], may_start_at_first: bool) -> list[Dates]:
    """From January on and, if the labels leave one long gap in the year, from the end of that."""
    times = [time.replace(tzinfo=None) for time in times]
    ordered = sorted(times)
    days = _seconds(ordered) / SECONDS_PER_DAY
    gaps_before = np.diff(days, prepend=days[-1] - 366)
    longest = int(gaps_before.argmax())
    others = np.delete(gaps_before, longest)

    starts = [ordered[0]]
    if longest > 0 and gaps_before[longest] > max(2 * others.max(), 45):
        is_most_of_the_year = gaps_before[longest] > 183
        starts.insert(0 if is_most_of_the_year else 1, ordered[longest])
    if may_start_at_first and times[0] not in starts:
        from_first = _in_year_from(times[0], times)
        if (np.diff(from_first.seconds) > 0).all():
            return [from_first]
    return [_in_year_from(start, times) for start in starts]


def _whole_days(dates: Dates) -> Array:
    return (dates.seconds // SECONDS_PER_DAY).astype("datetime64[D]")


def _surprise(units: Array) -> float:
    """Minus the log chance of these days or months, as a random choice from a grid.

    The grid has the widest step that holds them all, and a step is as unlikely as it is long. So
    d values that span s steps of length h give `log(h · C(s, d − 1))`.
    """
    values = np.unique(units).astype(np.int64)
    if len(values) < 2:
        return 0.0
    gaps = np.diff(values)
    is_chance = len(gaps) == 2 and gaps[0] != gaps[1]  # Two gaps often share a factor.
    step = 1 if is_chance else int(np.gcd.reduce(gaps))
    steps = int(np.ptp(values)) // step
    return math.log(step * math.comb(steps, len(values) - 1))


def _days_or_months(as_days: list[Dates], as_months: Dates, is_hyphenated: bool) -> list[Dates]:
    """The meanings of labels such as `Jan-21` that stay plausible, the likelier first."""
    days = _whole_days(as_days[0])
    months = _whole_days(as_months).astype("datetime64[M]")
    decisive = math.log(_DECISIVE_ODDS)
    odds_of_months = _surprise(days) - _surprise(months)
    if not is_hyphenated:  # It is spreadsheets that write months so, and they use a hyphen.
        odds_of_months -= decisive
    if odds_of_months < -decisive:
        return as_days
    if odds_of_months < 0:
        return [*as_days, as_months]

    # A visit in each month, on about the same day, fills no grid of days and is still plausible.
    month_steps = np.diff(np.sort(days.astype("datetime64[M]"))).astype(int)
    is_one_in_each_month = (month_steps == 1).all()
    are_months_even = len(set(np.diff(np.sort(months)).astype(int))) == 1
    may_be_visits = is_one_in_each_month and not are_months_even
    if odds_of_months < decisive or may_be_visits:
        return [as_months, *as_days]
    return [as_months]


def _dates_with_year(parsed: Sequence[_Date]) -> Dates:
    return Dates(_seconds([date.time for date in parsed]))


def dates(texts: Sequence[str], may_start_at_first: bool = False) -> list[Dates]:
    """Each plausible way to read all the labels as dates or times, the likeliest first.

    Args:
        texts: The labels.
        may_start_at_first: Whether their order was chosen by someone, so that labels with no year
            may run from the first of them into the next year.
    """
    parsed = _parsed(texts, day_first=True, number_is_year=False)
    if parsed and not any(date.has_year for date in parsed):
        as_days = _without_year([date.time for date in parsed], may_start_at_first)
        as_months = _parsed(texts, day_first=True, number_is_year=True)
        if not as_months or not all(date.has_year for date in as_months):
            return as_days
        is_hyphenated = all("-" in text for text in texts)
        return _days_or_months(as_days, _dates_with_year(as_months), is_hyphenated)

    parsings = [_parsed(texts, day_first, number_is_year=True) for day_first in (True, False)]
    found = [_dates_with_year(parsing) for parsing in parsings if parsing]
    return sorted(found, key=lambda one: np.ptp(one.seconds))
