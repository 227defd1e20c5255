"""Rows of a table that are not data: repeated headers, units and totals."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from kronmanifold._data.labels import some
from kronmanifold._types import Array
from kronmanifold._warnings import ReadWarning, warn

from . import numbers
from .header import Table
from .request import folded

_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|totale?|sum|summe|gesamt|insgesamt)[.:]?")


def _rows_with(column: pd.Series, is_wanted: Any) -> Array:
    """Which rows hold a text that `is_wanted`."""
    if column.dtype.kind != "O":
        return np.zeros(len(column), bool)
    entries = column.cat.categories if hasattr(column, "cat") else column.unique()
    wanted = [entry for entry in entries if isinstance(entry, str) and is_wanted(folded(entry))]
    return column.isin(wanted).to_numpy() if wanted else np.zeros(len(column), bool)


def _headers(names: Sequence[Any], keys: Sequence[pd.Series]) -> Array:
    rows = _rows_with(keys[0], lambda text: text.lstrip("\ufeff") == folded(names[0]))
    for name, column in zip(names[1:], keys[1:], strict=True):
        rows = rows & _rows_with(column, folded(name).__eq__) if rows.any() else rows
    return rows


def _text(entry: Any) -> str:
    return "" if pd.isna(entry) else str(entry).strip()


def _is_units_row(keys: Sequence[pd.Series], values: Sequence[pd.Series]) -> bool:
    """Whether the first row has no number for a value, and no label that another row has."""
    texts = [_text(column.iloc[0]) for column in values]
    if any(numbers.readings(numbers.without_accounting(text)[0]) for text in texts):
        return False
    labels = [(column, _text(column.iloc[0])) for column in keys]
    is_new = [
        not text or (not numbers.readings(text) and (column == column.iloc[0]).sum() == 1)
        for column, text in labels
    ]
    return len(keys[0]) > 2 and all(is_new) and any([*texts, *(text for _, text in labels)])


def _skip(table: Table, rows: Array, what: str) -> Table:
    if not rows.any():
        return table
    found = np.flatnonzero(rows)
    kept = np.flatnonzero(~rows)
    shown = some([table.row_name(int(row)) for row in found[:3]] + [""] * (len(found) - 3), 3)
    warn(f"Skipped {shown}: {what}.", ReadWarning)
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
        if rows.sum() == 1 or gap <= 1e-3 * np.abs(rest).sum():
            totals |= rows
        else:
            warn(
                f"Column {table.header[key]!r} has a level that is named as a total, first in "
                f"{table.row_name(int(rows.argmax()))}. It is not the sum of the others, and is "
                "read as data. Delete those rows if it is a summary.",
                ReadWarning,
            )
    return _skip(table, totals, "a total is not data")
