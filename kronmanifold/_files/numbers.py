"""Numbers as people write them: with a decimal point or comma, and with groups of thousands."""

import re
from collections.abc import Iterable

from kronmanifold._data.covariate import is_error_cell

MISSING = ["", "NA", "N/A", "n/a", "N/a", "na", "NaN", "nan", "NAN", "#N/A", "NULL", "null", "None"]
_MISSING = {text.casefold() for text in MISSING}
EMPTY_FORMULA = "#EMPTY!"
_CURRENCY = re.compile(r"(?:[A-Z]{1,2})?[$¢-¥₠-⃀]")
_SPACERS = " '’\u00a0\u202f\u2009"
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    """A number with this decimal mark. Its thousands, if grouped, share one separator."""
    groups = rf"(?P<mark>[{_OTHER[decimal]}{_SPACERS}])\d{{3}}(?:(?P=mark)\d{{3}})*"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}{groups})"
    return re.compile(
        rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_PATTERNS = {decimal: _pattern(decimal) for decimal in _OTHER}
_PLAIN = {
    decimal: str.maketrans({decimal: ".", "−": "-", **dict.fromkeys(other + _SPACERS)})
    for decimal, other in _OTHER.items()
}


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def is_gap(text: str) -> bool:
    return is_missing(text) or is_error_cell(text)


def is_number(text: str) -> bool:
    """Whether it is a number or an amount under either decimal mark."""
    plain, _ = without_accounting(text)
    return bool(readings(plain))


def without_accounting(text: str) -> tuple[str, str]:
    """An amount such as `($1.50)` or `1.50-` as a plain signed number, and its currency sign."""
    if text[:1].isdigit() and text[-1].isdigit():
        return text, ""
    sign = _CURRENCY.search(text)
    plain = _CURRENCY.sub("", text, count=1).strip() if sign else text
    negative = re.fullmatch(r"\((.+)\)|(.+)[-−]|[-−]\s+(.+)", plain)
    if negative:
        plain = "-" + (negative[1] or negative[2] or negative[3]).strip()
    if not readings(plain):
        return text, ""
    return plain, sign[0] if sign else ""


def parse(text: str, decimal: str) -> float | None:
    """The number that a text is under this decimal mark, if it is one."""
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return float(text.translate(_PLAIN[decimal]))


def readings(text: str) -> set[float]:
    """What a text could mean under either decimal mark."""
    parsed = (parse(text, decimal) for decimal in _OTHER)
    return {number for number in parsed if number is not None}


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark of the first text that reads as a number in only one way, if any does."""
    for text in texts:
        marks = [decimal for decimal, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
        if len(marks) == 1:
            return marks[0]
    return None
