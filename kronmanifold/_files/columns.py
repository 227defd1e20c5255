"""The columns of a long table, as numbers and as sorted labels."""

import numbers as abstract
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._types import Array
from .._warnings import ReadWarning, warn
from . import numbers

# From a position among the rows to the words that lead a user to it.
RowName = Callable[[int], str]
_STRAIGHT = str.maketrans("‘’“”–—", "''\"\"--")


class Levels(NamedTuple):
    codes: Array  # for each row; -1 where it has no label
    labels: Array


def _distinct(column: pd.Series) -> tuple[Array, list[Any]]:
    """Codes, with -1 for a null, and the distinct entries in order of first appearance."""
    codes, entries = pd.factorize(column)
    return codes, [entry.strip() if isinstance(entry, str) else entry for entry in entries]


def _used_categories(column: pd.Series) -> tuple[Array, list[Any]]:
    """As `_distinct`, but in no order, and without widening the codes of a long column."""
    codes = column.cat.codes.to_numpy()
    used = np.zeros(len(column.cat.categories) + 1, bool)
    used[codes], used[-1] = True, False
    renumbered = np.where(used, used.cumsum() - 1, -1).astype(codes.dtype)
    return renumbered[codes], list(column.cat.categories[used[:-1]])


def _first_row(codes: Array, code: int) -> int:
    return int((codes == code).argmax())


def value_columns(
    columns: dict[Any, pd.Series], row_name: RowName, decimal: str | None, default: str | None
) -> tuple[list[Array], str | None]:
    """Each column as floats, and the decimal mark that they showed.

    Args:
        columns: The columns by name.
        row_name: Names a row.
        decimal: The mark, if it is known.
        default: The mark to assume if no number shows it and none holds a comma.
    """
    numeric = {name for name, column in columns.items() if column.dtype.kind in "fiub"}
    distinct = {name: _distinct(column) for name, column in columns.items() if name not in numeric}
    texts = [
        entry for _, entries in distinct.values() for entry in entries if isinstance(entry, str)
    ]
    decimal = decimal or numbers.decimal_mark(texts)
    assumed = decimal or (None if any("," in text for text in texts) else default)
    arrays, faults = [], []
    for name, column in columns.items():
        if name in numeric:
            values = column.to_numpy(
                dtype=np.float32 if column.dtype == np.float32 else float, na_value=np.nan
            )
        else:
            codes, entries = distinct[name]
            parsed = [_number(entry, assumed) for entry in entries]
            if bad := [
                (code, fault) for code, fault in enumerate(parsed) if isinstance(fault, str)
            ]:
                faults.append((_first_row(codes, bad[0][0]), name, bad[0][1]))
                continue
            values = np.array([*parsed, np.nan])[codes]
        if (infinite := np.isinf(values)).any():
            faults.append(
                (int(infinite.argmax()), name, "an infinite value. Correct it, or leave it empty")
            )
        arrays.append(values)
    if faults:
        row, name, fault = min(faults, key=lambda fault: fault[0])
        raise ValueError(f"In {row_name(row)}, column {name!r} has {fault}.")
    return arrays, decimal


def _number(entry: Any, decimal: str | None) -> float | str:
    """The entry's value, or else what is wrong with it."""
    if isinstance(entry, abstract.Real) or type(entry).__name__ == "Decimal":
        return float(entry)
    text = str(entry)
    if numbers.is_missing(text):
        return np.nan
    if decimal and (number := numbers.parse(text, decimal)) is not None:
        return number
    meanings = numbers.readings(text)
    if not meanings:
        return f"the text {text[:40]!r} where a number belongs. Correct it, or write NA"
    if decimal:
        return f"{text!r}, where the decimal mark is {decimal!r}. Use one style of number"
    if len(meanings) == 1:
        return meanings.pop()
    return (
        f"{text!r}, which is ambiguous: no number shows whether its mark is a decimal or a "
        "thousands separator. State the decimal mark with the option `decimal`"
    )


def _natural_order(text: str) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]{1,50})", text.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], text


def _as_text(entry: Any) -> str:
    """A label, without differences that no reader could see."""
    text = str(int(entry)) if isinstance(entry, float) and entry.is_integer() else str(entry)
    return " ".join(unicodedata.normalize("NFC", text).split())


def _warn_of_twins(labels: Sequence[str]) -> None:
    first_spelling: dict[str, str] = {}
    for label in labels:
        twin = first_spelling.setdefault(label.casefold().translate(_STRAIGHT), label)
        if twin != label:
            warn(
                f"The labels {twin!r} and {label!r} look alike, and are read as two levels.",
                ReadWarning,
            )
            return


def _sorted_labels(texts: Sequence[str], decimal: str | None) -> tuple[list[str], Array]:
    """The texts in order, and their labels: numbers, where that loses nothing."""
    mark = decimal or numbers.decimal_mark(texts) or "."
    values = {text: numbers.parse(text, mark) for text in texts}
    if None in values.values():
        values = {text: numbers.parse(text, ".") for text in texts}
    known = {text: value for text, value in values.items() if value is not None}
    if len(known) < len(texts):
        ordered = sorted(texts, key=_natural_order)
        return ordered, np.array(ordered)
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
        return ordered, np.array(ordered)
    return ordered, labels.astype(np.int64) if (labels % 1 == 0).all() else labels


def key_column(column: pd.Series, decimal: str | None) -> Levels:
    """The sorted labels of a column. An ordered categorical keeps its own order."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if is_categorical and column.cat.ordered:
        used = column.cat.remove_unused_categories().cat
        return Levels(used.codes.to_numpy(), used.categories.to_numpy())
    if column.dtype.kind in "fiubmM":
        codes, labels = pd.factorize(column, sort=True)
        return Levels(codes, labels.to_numpy())
    codes, entries = _used_categories(column) if is_categorical else _distinct(column)
    if entries and all(hasattr(entry, "toordinal") for entry in entries):
        return key_column(pd.to_datetime(column.astype(object)), decimal)
    texts = [_as_text(entry) for entry in entries]
    ordered, labels = _sorted_labels(list(set(texts) - {""}), decimal)
    _warn_of_twins(ordered)
    position = {text: index for index, text in enumerate(ordered)}
    return Levels(
        np.array([*(position.get(text, -1) for text in texts), -1], codes.dtype)[codes], labels
    )
