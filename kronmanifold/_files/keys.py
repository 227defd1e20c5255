"""The key and covariate columns of a long table, as ordered labels."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.labels import level_texts, some
from .._data.positions import readings
from .._types import Array
from .._warnings import ReadWarning, warn
from . import numbers
from .header import Table
from .values import distinct, value_columns

_STRAIGHT = str.maketrans("‘’“”–—", "''\"\"--")
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+>|&nbsp;|\*\*|`|\s")


class Levels(NamedTuple):
    codes: Array  # for each row; -1 where it has no label
    labels: Array
    positions: Sequence[float] = ()  # the numbers or times that text labels spell


def _used_categories(column: pd.Series) -> tuple[Array, list[Any]]:
    """As `distinct`, but in no order, and without widening the codes of a long column."""
    codes = column.cat.codes.to_numpy()
    used = np.zeros(len(column.cat.categories) + 1, bool)
    used[codes], used[-1] = True, False
    renumbered = np.where(used, used.cumsum() - 1, -1).astype(codes.dtype)
    return renumbered[codes], list(column.cat.categories[used[:-1]])


def _natural_order(text: str) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]{1,50})", text.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], text


def _as_text(entry: Any) -> str:
    """A label, without differences that no reader could see."""
    text = str(int(entry)) if isinstance(entry, float) and entry.is_integer() else str(entry)
    text = "" if text == numbers.EMPTY_FORMULA else text
    return " ".join(unicodedata.normalize("NFC", text).split())


def _likeness(label: str) -> str | float:
    if (number := numbers.parse(label, ".")) is not None and len(label) < 16:
        return number
    if not label.isascii():
        label = unicodedata.normalize("NFKC", label).translate(_STRAIGHT)
        label = "".join(c for c in label if unicodedata.category(c) != "Cf")
    return _MARKUP.sub("", label).casefold().rstrip(".")


def warn_of_twins(name: str, key: Levels, values: Array) -> None:
    """Warn of labels that may be one level. `values` has their mode first."""
    if key.labels.dtype.kind != "U":
        return
    texts, twins = key.labels.tolist(), []
    first_spelling: dict[Any, int] = {}
    for index, meaning in enumerate(key.positions or map(_likeness, texts)):
        twin = first_spelling.setdefault(meaning, index)
        if twin == index:
            continue
        # Sections 1.1 and 1.10 are two levels, and show it by being observed together.
        may_differ = all(re.fullmatch(r"\d+\.\d+", texts[i]) for i in (twin, index))
        if not may_differ or np.isnan(values[twin] + values[index]).all():
            twins.append(f"{texts[twin]!r} and {texts[index]!r}")
    if twins:
        warn(
            f"In column {name!r}, the labels {some(twins, 3)} look alike, and are read as "
            "separate levels. If they are one, spell them alike.",
            ReadWarning,
        )


def _in_true_order(texts: Sequence[str]) -> tuple[list[str], list[float]]:
    ordered = sorted(texts, key=_natural_order)
    candidates = readings(ordered)
    if not candidates:
        return ordered, []
    orders = [np.argsort(positions, kind="stable") for positions in candidates]
    ordered = [ordered[index] for index in orders[0]]
    if not np.array_equal(orders[0], orders[-1]):
        warn(
            "Day and month cannot be told apart in these dates, and their order depends on it. "
            f"They are put in the order {some(ordered)}, which spans the least time. Write them as "
            "year-month-day to settle it.",
            ReadWarning,
        )
    return ordered, np.sort(candidates[0]).tolist()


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
        ordered, positions = _in_true_order(texts)
        return ordered, np.array(ordered), positions
    ordered = sorted(texts, key=lambda text: (known[text], text))
    labels = np.array([known[text] for text in ordered])
    is_code = any(re.search(r"^\+|^-?0\d|\d[eE]\d", text) for text in texts)
    is_unclear = decimal is None and any("," in t and len(numbers.readings(t)) > 1 for t in texts)
    if (
        is_code
        or is_unclear
        or len(set(labels)) < len(labels)
        or np.abs(labels).max(initial=0) >= 2**53
    ):
        return ordered, np.array(ordered), labels.tolist()
    return ordered, labels.astype(np.int64) if (labels % 1 == 0).all() else labels, []


def key_column(column: pd.Series, decimal: str | None) -> Levels:
    """The sorted labels of a column. An ordered categorical keeps its own order."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if is_categorical and column.cat.ordered:
        used = column.cat.remove_unused_categories().cat
        return Levels(used.codes.to_numpy(), used.categories.to_numpy())
    if column.dtype.kind in "fiubmM":
        codes, labels = pd.factorize(column, sort=True)
        return Levels(codes, labels.to_numpy())
    codes, entries = _used_categories(column) if is_categorical else distinct(column)
    if entries and all(hasattr(entry, "toordinal") for entry in entries):
        return key_column(pd.to_datetime(column.astype(object)), decimal)
    texts = [_as_text(entry) for entry in entries]
    ordered, labels, positions = _sorted_labels(list(set(texts) - {""}), decimal)
    position = {text: index for index, text in enumerate(ordered)}
    renumbered = np.array([*(position.get(text, -1) for text in texts), -1], codes.dtype)
    return Levels(renumbered[codes], labels, positions)


def covariate_column(
    name: str, column: pd.Series, sample: Levels, table: Table, decimal: str | None
) -> Array:
    """One value for each observation: numbers if all are numbers. An empty cell states none."""
    codes, entries = distinct(column)
    texts = [_as_text(entry) for entry in entries]
    known = [text for text in texts if not numbers.is_missing(text)]
    if all(numbers.readings(numbers.without_accounting(text)[0]) for text in known):
        [values], _ = value_columns({name: column}, table._replace(default_decimal=decimal or "."))
    else:
        texts = [text if text not in ("", "NA") else None for text in texts]  # type: ignore[misc]
        values = np.array([*texts, None], object)[codes]
    rows = np.flatnonzero(~pd.isna(values) & (sample.codes >= 0))
    result = np.full(len(sample.labels), np.nan, values.dtype)
    result[sample.codes[rows[::-1]]] = values[rows[::-1]]
    if len(varying := rows[result[sample.codes[rows]] != values[rows]]):
        row, observation = int(varying[0]), sample.codes[varying[0]]
        raise ValueError(
            f"In {table.row_name(row)}, the covariate {name!r} is {values[row]}, but an earlier "
            f"row of observation {level_texts(sample.labels)[observation]!r} has "
            f"{result[observation]}. A covariate has one value for each observation."
        )
    return result.astype(str) if result.dtype == object and not pd.isna(result).any() else result
