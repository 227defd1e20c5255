"""The amounts that text labels spell: durations, and numbers with a prefix or a unit."""

import re
from collections.abc import Sequence

import numpy as np

from kronmanifold._types import Array

SECONDS_PER_DAY = 86400
_SECONDS_PER_UNIT = {
    **dict.fromkeys(["us", "µs"], 1e-6),
    "ms": 1e-3,
    **dict.fromkeys(["s", "sec"], 1),
    "min": 60,
    **dict.fromkeys(["h", "hr"], 3600),
    **dict.fromkeys(["d", "day", "days"], SECONDS_PER_DAY),
    **dict.fromkeys(["wk", "week", "weeks"], 7 * SECONDS_PER_DAY),
}
_QUANTITY = re.compile(
    r"(?P<prefix>[^\d+−-]*?)(?P<sign>[-+−]?)\s?"
    r"(?P<number>\d{1,30}(?:[.,]\d{1,30})?|\.\d{1,30})\s*(?P<unit>\D*)"
)
_DURATION = re.compile(
    r"(?:(?P<days>-?\d{1,9}) days?,? )?(?P<sign>[-+]?)"
    r"(?P<hours>\d{1,9}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:\.\d{1,9})?))?"
)


def _matches(pattern: re.Pattern[str], texts: Sequence[str]) -> list[re.Match[str]]:
    """A match for each text, or none at all."""
    matches = []
    for text in texts:
        match = pattern.fullmatch(text)
        if match is None:
            return []
        matches.append(match)
    return matches


def _seconds(duration: re.Match[str]) -> float:
    minutes = 60 * int(duration["hours"]) + int(duration["minutes"])
    seconds = 60 * minutes + float(duration["seconds"] or 0)
    if duration["sign"] == "-":
        seconds = -seconds
    return SECONDS_PER_DAY * int(duration["days"] or 0) + seconds


def durations(texts: Sequence[str]) -> Array | None:
    """The seconds in labels such as `36:00:00` and `1 day, 12:00:00`, if all are of that kind."""
    matches = _matches(_DURATION, texts)
    return np.array([_seconds(match) for match in matches]) if matches else None


def quantities(texts: Sequence[str]) -> Array | None:
    """The numbers in labels such as `t10` and `-50ms`, if all have the same prefix.

    Labels in several units of time are put in seconds.
    """
    matches = _matches(_QUANTITY, texts)
    if len({match["prefix"].strip() for match in matches}) != 1:
        return None
    prefix = matches[0]["prefix"]
    has_prefix = bool(prefix.strip())
    units = [match["unit"] for match in matches]
    values = np.array([float(match["number"].replace(",", ".")) for match in matches])
    has_minus = np.array([match["sign"] in ("-", "−") for match in matches])

    is_version = has_prefix and not units[0] and not has_minus.any() and (values % 1).any()
    if is_version:  # v1.10 comes after v1.9.
        return None
    are_hyphens = has_prefix and has_minus.all() and prefix == prefix.strip()  # As in site-1.
    if not are_hyphens:
        values[has_minus] *= -1
    if len(set(units)) == 1:
        return values
    if set(units) <= set(_SECONDS_PER_UNIT):
        return values * [_SECONDS_PER_UNIT[unit] for unit in units]
    return None
