"""The counts in which dates can be evenly spaced, such as months and business days."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kronmanifold._types import Array

from .quantities import SECONDS_PER_DAY

# With no year, the weekdays are unknown, and it takes a few weeks to show where the weekends are.
_LEAST_TO_SHOW_WEEKENDS = 10


def _is_monthly(days_of_month: Array, is_last_day: Array) -> bool:
    """Whether all are on one day of their months, as far as those have it, or in their middles."""
    is_same_day = (days_of_month == days_of_month.max()) | is_last_day
    return bool(is_same_day.all() or np.isin(days_of_month, [14, 15, 16]).all())


def _months(dates: Array) -> Array | None:
    months = dates.astype("datetime64[M]")
    days_of_month = (dates - months).astype(int) + 1
    is_last_day = (dates + 1).astype("datetime64[M]") != months
    return months.astype(float) if _is_monthly(days_of_month, is_last_day) else None


def _business_days(dates: Array, has_year: bool) -> Array | None:
    """The count of weekdays, for dates that are all from Monday to Friday and go day by day.

    Some may be absent, unless the dates have no year, which leaves their weekdays to be guessed.
    """
    shifts = range(1 if has_year else 7)
    if not has_year and len(dates) < _LEAST_TO_SHOW_WEEKENDS:
        return None
    for shift in shifts:
        shifted = dates + shift
        counts = np.busday_count(shifted.min(), shifted)
        jumps = np.diff(np.sort(counts))
        is_daily = jumps.min(initial=2) == 1 if has_year else (np.abs(np.diff(counts)) == 1).all()
        if np.is_busday(shifted).all() and is_daily:
            return counts.astype(float)
    return None


def _without_leap_days(days: Array, dates: Array) -> Array | None:
    """The days in a calendar that has no Feb 29, unless one of the dates is that day."""
    years = np.arange(dates.min().astype("datetime64[Y]"), dates.max().astype("datetime64[Y]") + 1)
    sixtieth_days = years.astype("datetime64[D]") + 59
    is_in_february = sixtieth_days.astype("datetime64[M]").astype(int) % 12 == 1
    leap_days = sixtieth_days[is_in_february]
    if np.isin(dates, leap_days).any():
        return None
    return days - np.searchsorted(leap_days, dates)


def calendar_counts(seconds: Array, has_year: bool = True) -> list[Array]:
    """Times in seconds since 1970 as days, and then in each other count that suits them."""
    days = seconds / SECONDS_PER_DAY
    if not np.isfinite(days).all():
        return [days]
    dates = np.floor(days).astype("datetime64[D]")
    others = [_months(dates), _business_days(dates, has_year), _without_leap_days(days, dates)]
    return [days, *(counts for counts in others if counts is not None)]


def model_calendar_counts(dates: Sequence[Any]) -> list[Array]:
    """cftime's dates as days since 1970 in their own calendar and, if they are monthly, months."""
    origin = dates[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    days = np.array([(date - origin).total_seconds() for date in dates]) / SECONDS_PER_DAY
    days_of_month = np.array([date.day for date in dates])
    is_last_day = np.array([date.day == date.daysinmonth for date in dates])
    if not _is_monthly(days_of_month, is_last_day):
        return [days]
    return [days, np.array([12.0 * date.year + date.month for date in dates])]
