"""The key columns of a long table, as ordered labels."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kronmanifold._data.labels import level_texts, some
from kronmanifold._data.ordering import is_alphabetical, natural_order
from kronmanifold._data.positions import readings
from kronmanifold._types import Array
from kronmanifold._warnings import ReadWarning, warn

from . import numbers
from .values import distinct

_STRAIGHT = str.maketrans("‘’“”–—", "''\"\"--")
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+>|&nbsp;|\*\*|`|\s")
_SPREADSHEET_DAY_ZERO = datetime.datetime(1899, 12, 31)


class Levels(NamedTuple):
    codes: Array  # for each row; -1 where it has no label
    labels: Array
    positions: Sequence[float] = ()  # the numbers or times that text labels spell
    is_declared: bool = False  # whether the order is the table's own


def _used_categories(column: pd.Series) -> tuple[Array, list[Any]]:
    """As `distinct`, but in no order, and without widening the codes of a long column."""
    codes = column.cat.codes.to_numpy()
    used = np.zeros(len(column.cat.categories) + 1, bool)
    used[codes] = True
    used[-1] = False  # The code of a null is -1, and it must stay so.
    renumbered = np.where(used, used.cumsum() - 1, -1).astype(codes.dtype)
    return renumbered[codes], list(column.cat.categories[used[:-1]])


def as_label(entry: Any) -> str:
    """A label, without differences that no reader could see."""
    text = str(int(entry)) if isinstance(entry, float) and entry.is_integer() else str(entry)
    text = "" if text == numbers.EMPTY_FORMULA else text
    return " ".join(unicodedata.normalize("NFC", text).split())


def _likeness(label: str) -> str | float:
    """What labels share if they differ only in case, spacing, markup or the style of a number."""
    number = numbers.parse(label, ".")
    if number is not None and len(label) < 16:  # A float cannot tell longer numbers apart.
        return number
    if not label.isascii():
        label = unicodedata.normalize("NFKC", label).translate(_STRAIGHT)
        label = "".join(c for c in label if unicodedata.category(c) != "Cf")
    return _MARKUP.sub("", label).casefold().rstrip(".")


def warn_of_twins(name: str, key: Levels, values: Array | None = None) -> None:
    """Warn of labels that may be one level. A mode's `values` have that mode first."""
    if key.labels.dtype.kind != "U":
        return
    texts = key.labels.tolist()
    twins = []
    first_spelling: dict[Any, int] = {}
    for index, meaning in enumerate(key.positions or map(_likeness, texts)):
        twin = first_spelling.setdefault(meaning, index)
        if twin == index:
            continue
        # Sections 1.1 and 1.10 are two levels, and show it by being observed together.
        may_differ = all(re.fullmatch(r"\d+\.\d+", texts[i]) for i in (twin, index))
        if not may_differ or values is None or np.isnan(values[twin] + values[index]).all():
            twins.append(f"{texts[twin]!r} and {texts[index]!r}")
    if twins:
        warn(
            f"In column {name!r}, the labels {some(twins, 3)} look alike, and are read as "
            "separate levels. If they are one, spell them alike.",
            ReadWarning,
        )


def in_true_order(texts: Sequence[str]) -> tuple[list[str], list[float]]:
    """The texts in the order of the numbers or times that they spell, and those, if they do."""
    ordered = sorted(texts, key=natural_order)
    candidates = readings(ordered)
    if not candidates:
        return ordered, []
    orders = [np.argsort(positions, kind="stable") for positions in candidates]
    ordered = [ordered[index] for index in orders[0]]
    if not np.array_equal(orders[0], orders[-1]):
        warn(
            "Day and month cannot be told apart in these dates, or their year is unclear, and "
            f"their order depends on it. They are put in the likeliest order, {some(ordered)}. "
            "Write them as year-month-day to settle it.",
            ReadWarning,
        )
    return ordered, np.sort(candidates[0]).tolist()


def _must_stay_text(texts: Sequence[str], values: Array, decimal: str | None) -> bool:
    """Whether these numerals would lose something if they became their values."""
    is_code = any(re.search(r"^\+|^-?0\d|\d[eE]\d", text) for text in texts)
    with_comma = [text for text in texts if "," in text]
    is_unclear = decimal is None and any(len(numbers.readings(text)) > 1 for text in with_comma)
    would_merge = len(set(values)) < len(values)
    would_round = np.abs(values).max(initial=0) >= 2**53
    return is_code or is_unclear or would_merge or would_round


def _sorted_labels(
    texts: Sequence[str], decimal: str | None
) -> tuple[list[str], Array, list[float]]:
    """The texts in order, their labels (numbers, where that loses nothing) and positions."""
    mark = decimal or numbers.decimal_mark(texts) or "."
    values = {text: numbers.parse(text, mark) for text in texts}
    if None in values.values():
        values = {text: numbers.parse(text, ".") for text in texts}
    known = {text: value for text, value in values.items() if value is not None}
    if len(known) < len(texts):
        ordered, positions = in_true_order(texts)
        return ordered, np.array(ordered), positions
    ordered = sorted(texts, key=lambda text: (known[text], text))
    labels = np.array([known[text] for text in ordered])
    if _must_stay_text(texts, labels, decimal):
        return ordered, np.array(ordered), labels.tolist()
    if (labels % 1 == 0).all():
        labels = labels.astype(np.int64)
    return ordered, labels, []


def are_dates(entries: Sequence[Any]) -> bool:
    return bool(entries) and all(isinstance(entry, datetime.date) for entry in entries)


def _duration(entry: Any) -> datetime.timedelta | None:
    """A spreadsheet gives a duration as such, as a time of day, or as a date early in 1900."""
    if isinstance(entry, datetime.time):
        entry = datetime.datetime.combine(_SPREADSHEET_DAY_ZERO, entry)
    if isinstance(entry, datetime.datetime) and entry.year <= 1900 and entry.tzinfo is None:
        return entry - _SPREADSHEET_DAY_ZERO
    return entry if isinstance(entry, datetime.timedelta) else None


def _are_durations(entries: Sequence[Any]) -> bool:
    """Times of day alone are not: they stay labels such as `06:30:00`."""
    if all(isinstance(entry, datetime.time) for entry in entries):
        return False
    return all(_duration(entry) is not None for entry in entries)


def _sorted_levels(column: pd.Series, decimal: str | None) -> Levels:
    """The labels of a column, in the order of what they spell."""
    if column.dtype.kind in "fiubmM":
        codes, labels = pd.factorize(column, sort=True)
        return Levels(codes, labels.to_numpy())
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    codes, entries = _used_categories(column) if is_categorical else distinct(column)
    if are_dates(entries):
        return _sorted_levels(pd.to_datetime(column.astype(object)), decimal)
    if _are_durations(entries):
        durations = pd.to_timedelta([*map(_duration, entries), None])
        return _sorted_levels(pd.Series(durations[codes]), decimal)
    texts = [as_label(entry) for entry in entries]
    ordered, labels, positions = _sorted_labels(list(set(texts) - {""}), decimal)
    position = {text: index for index, text in enumerate(ordered)}
    new_codes = [position.get(text, -1) for text in texts]
    # The code of a null is -1, which picks the -1 at the end.
    renumbered = np.array([*new_codes, -1], codes.dtype)
    return Levels(renumbered[codes], labels, positions)


def key_column(column: pd.Series, decimal: str | None) -> Levels:
    """The sorted labels of a column. An ordered categorical keeps its own order."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        used = column.cat.remove_unused_categories().cat
        return Levels(used.codes.to_numpy(), used.categories.to_numpy(), is_declared=True)
    return _sorted_levels(column, decimal)


def factor_column(name: str, column: pd.Series, decimal: str | None) -> Levels:
    """The labels of a factor in its declared order, unless that is only the alphabet's."""
    key = key_column(column, decimal)
    codes, entries = _used_categories(column)
    if key.is_declared or is_alphabetical([str(entry) for entry in entries]):
        return key

    # The place of each declared level among the sorted labels. The last entry is for nulls.
    sorted_place = np.empty(len(entries) + 1, int)
    sorted_place[codes] = key.codes
    order = pd.unique(sorted_place[:-1])  # Tidying may have merged levels, or emptied one.
    order = order[order >= 0]
    labels = key.labels[order]
    has_own_order = bool(key.positions) or labels.dtype.kind != "U"
    steps = np.diff(order)
    is_shuffled = (steps > 0).any() and (steps < 0).any()
    if has_own_order and is_shuffled:
        warn(
            f"The factor {name!r} declares the order {some(level_texts(labels), 8)}, which is "
            "kept, though its labels spell another. To have them sorted, make the column text. To "
            "confirm the order, make it an ordered factor.",
            ReadWarning,
        )
    declared_place = np.append(np.argsort(order), -1)
    positions = [key.positions[index] for index in order] if key.positions else []
    return Levels(declared_place[key.codes], labels, positions, is_declared=True)
