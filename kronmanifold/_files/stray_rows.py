"""Rows of a table that are not data: repeated headers, units and totals."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kronmanifold._data.labels import some
from kronmanifold._data.request import folded
from kronmanifold._types import Array
from kronmanifold._warnings import ReadWarning, warn

from . import numbers
from .header import Table

_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|totale?|sum|summe|gesamt|insgesamt)[.:]?")
# Totals may differ from the sum by this share of it, as they are often rounded.
_TOTAL_TOLERANCE = 1e-3
_MOST_NAMED = 3


def _rows_with(column: pd.Series, is_wanted: Callable[[str], object]) -> Array:
    """Which rows hold a text that `is_wanted`."""
    if column.dtype.kind != "O":
        return np.zeros(len(column), bool)
    entries = column.cat.categories if hasattr(column, "cat") else column.unique()
    wanted = [entry for entry in entries if isinstance(entry, str) and is_wanted(folded(entry))]
    return column.isin(wanted).to_numpy() if wanted else np.zeros(len(column), bool)


def _headers(names: Sequence[Any], keys: Sequence[pd.Series]) -> Array:
    """Which rows have, in every key column, the name of that column."""
    rows = _rows_with(keys[0], lambda text: text.lstrip("\ufeff") == folded(names[0]))
    for name, column in zip(names[1:], keys[1:], strict=True):
        if rows.any():
            rows = rows & _rows_with(column, folded(name).__eq__)
    return rows


def _text(entry: Any) -> str:
    return "" if pd.isna(entry) else str(entry).strip()


def _may_start_with_unit(key: pd.Series) -> bool:
    """Whether a key column's first entry is empty, or is a word that no other row has."""
    text = _text(key.iloc[0])
    if not text:
        return True
    return not numbers.readings(text) and (key == key.iloc[0]).sum() == 1


def _is_units_row(keys: Sequence[pd.Series], values: Sequence[pd.Series]) -> bool:
    """Whether the first row has no number for a value, and no label that another row has."""
    if any(numbers.is_number(_text(column.iloc[0])) for column in values):
        return False
    has_no_label = all(_may_start_with_unit(key) for key in keys)
    is_filled = any(_text(column.iloc[0]) for column in (*values, *keys))
    return len(keys[0]) > 2 and has_no_label and is_filled


def _skip(table: Table, rows: Array, what: str) -> Table:
    if not rows.any():
        return table
    found = np.flatnonzero(rows)
    kept = np.flatnonzero(~rows)
    names = [table.row_name(int(row)) for row in found[:_MOST_NAMED]]
    # Naming a row may read the file again, so those that are only counted stay blank.
    blanks = [""] * (len(found) - len(names))
    warn(f"Skipped {some(names + blanks, _MOST_NAMED)}: {what}.", ReadWarning)
    return table._replace(
        body=table.body[~rows], row_name=lambda row: table.row_name(int(kept[row]))
    )


def without_headers(table: Table, keys: Sequence[int], values: Sequence[int]) -> Table:
    """The table without repeats of its header, or a row of units below it."""

    def columns(positions: Sequence[int]) -> list[pd.Series]:
        return [table.body.iloc[:, position] for position in positions]

    names = [table.header[key] for key in keys]
    table = _skip(table, _headers(names, columns(keys)), "the header is repeated there")
    if len(table.body) and _is_units_row(columns(keys), columns(values)):
        table = _skip(table, np.arange(len(table.body)) == 0, "it seems to hold units")
    return table


def without_totals(table: Table, keys: Sequence[int], values: Array) -> Table:
    """The table without the rows whose label says that they are totals, and which are.

    Args:
        table: The table.
        keys: The positions of its key columns.
        values: One column of its values.
    """
    totals = np.zeros(len(values), bool)
    for key in keys:
        rows = _rows_with(table.body.iloc[:, key], _TOTAL.fullmatch) & ~totals
        if not rows.any():
            continue
        rest = np.nan_to_num(values[~rows & ~totals])
        gap = abs(np.nansum(values[rows]) - rest.sum())
        if rows.sum() == 1 or gap <= _TOTAL_TOLERANCE * np.abs(rest).sum():
            totals |= rows
        else:
            warn(
                f"Column {table.header[key]!r} has a level that is named as a total, first in "
                f"{table.row_name(int(rows.argmax()))}. It is not the sum of the others, and is "
                "read as data. Delete those rows if it is a summary.",
                ReadWarning,
            )
    return _skip(table, totals, "a total is not data")
