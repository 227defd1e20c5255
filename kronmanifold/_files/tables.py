"""From a long table to a labelled array."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from .._data.labels import level_texts
from .._types import Array
from . import numbers
from .columns import Levels, RowName, key_column, value_columns
from .request import IncompleteRequestError, Request, find, folded, value_mode_name

# An array is refused if it is larger than this and emptier than that.
_SMALL_CELLS = 10**6
_LEAST_FILLED = 0.02
HEAD_ROWS = 200


class Table(NamedTuple):
    """The rows below a header, and the decimal mark that is known, or else to be assumed."""

    header: Sequence[Any]
    body: pd.DataFrame
    row_name: RowName
    decimal: str | None = None
    default_decimal: str | None = "."


def header_score(rows: Sequence[Sequence[Any]], request: Request) -> tuple[tuple[int, int], int]:
    """How well the likeliest header among these rows fits the request, and its position.

    It names the most columns that were asked for or, failing any, is the first full-width row.
    """
    wanted = {folded(name) for name in (*request.keys, *request.values) if name is not None}
    cells = [
        [folded(cell) for cell in row if cell is not None and str(cell).strip()] for row in rows
    ]
    widths = Counter(len(row) for row in cells if row)
    if not widths:
        return (0, 0), 0
    usual = max(widths, key=lambda width: (widths[width], width))
    found = [len(wanted.intersection(row)) * (len(row) > 1) for row in cells]
    if max(found):
        return (max(found), usual), found.index(max(found))
    return (0, usual), next(index for index, row in enumerate(cells) if len(row) >= usual)


def locate(header: Sequence[Any], request: Request) -> list[int]:
    """The positions of the key columns, then of the value columns."""
    positions = [find(name, header, "column") for name in (*request.keys, *request.values)]
    for position, uses in Counter(positions).items():
        if uses > 1:
            raise ValueError(
                f"Column {header[position]!r} is named {uses} times among the sample, the modes "
                "and the values. Give it one role."
            )
    return positions


def ask_for_columns(table: Table, request: Request) -> NoReturn:
    """Raise with the table's columns, and a guess from the fewest that tell its rows apart."""
    body = table.body.head(10**5).astype(object).fillna("").astype(str)
    body = body[(body != "").any(axis=1)]
    names = {
        c: str(name).strip()
        for c, name in zip(body, table.header, strict=False)
        if str(name).strip()
    }
    entries = {column: body[column].str.strip().unique() for column in names}
    is_numeric = {
        column: all(numbers.is_missing(text) or numbers.readings(text) for text in texts[:500])
        for column, texts in entries.items()
    }
    contents = [
        f"{name} ({len(entries[c]):,} distinct {'numbers' if is_numeric[c] else 'labels'}: "
        f"{', '.join(repr(text[:20]) for text in entries[c][:3])})"
        for c, name in names.items()
    ]
    keys = [column for column in names if 1 < len(entries[column]) <= len(body) / 2]
    is_keyed = bool(keys) and not body.duplicated(keys).any()
    for column in reversed(keys) if is_keyed else ():
        others = [key for key in keys if key != column]
        if others and not body.duplicated(others).any():
            keys = others
    values = [names[column] for column in names if column not in keys and is_numeric[column]]
    guess = None
    if len(keys) > 1 and values:
        labels = [names[key] for key in sorted(keys, key=lambda key: -len(entries[key]))]
        sample = labels[0] if request.sample is None else request.sample
        modes = [names[key] for key in keys if folded(names[key]) != folded(sample)]
        guess = Request(sample, request.modes or modes, request.values or values)
    need = "A table needs the names of its sample column, its mode columns and its value columns."
    raise IncompleteRequestError(need, contents, guess)


def pivot(table: Table, request: Request) -> xr.DataArray:
    if not request.is_complete:
        ask_for_columns(table, request)
    columns = [table.body.iloc[:, position] for position in locate(table.header, request)]
    names = [str(name) for name in request.keys]
    by_name = dict(zip(request.values, columns[len(names) :], strict=True))
    values, decimal = value_columns(by_name, table.row_name, table.decimal, table.default_decimal)
    keys = [key_column(column, decimal) for column in columns[: len(names)]]
    filled = _filled_rows(table, names, keys, values)
    rows = slice(None) if filled.all() else filled
    shape = [len(key.labels) for key in keys]
    _check_size(names, shape, int(filled.sum()), len(values))
    cells = np.ravel_multi_index([key.codes[rows] for key in keys], shape)
    _check_unique(table, names, keys, filled, cells)
    array = np.full((math.prod(shape), len(values)), np.nan, np.result_type(*values))
    for index, column in enumerate(values):
        array[cells, index] = column[rows]
    coords = {name: key.labels for name, key in zip(names, keys, strict=True)}
    if len(values) == 1:
        return xr.DataArray(array.reshape(shape), coords, names, name=str(request.values[0]))
    coords[value_mode_name(names)] = np.array([str(name) for name in request.values])
    return xr.DataArray(array.reshape(*shape, -1), coords, list(coords))


def _filled_rows(table: Table, names: list[str], keys: list[Levels], values: list[Array]) -> Array:
    """Which rows are not empty. Each of those must have all its labels."""
    unlabelled = np.array([key.codes < 0 for key in keys])
    empty = unlabelled.all(axis=0) & np.all([np.isnan(column) for column in values], axis=0)
    if (faulty := unlabelled.any(axis=0) & ~empty).any():
        row = int(faulty.argmax())
        raise ValueError(
            f"In {table.row_name(row)}, column {names[unlabelled[:, row].argmax()]!r} has no "
            "label. Fill it in, or delete the row if it is a note or a total."
        )
    if empty.all():
        raise ValueError("The table has no rows of data below its header.")
    return ~empty


def _check_size(names: list[str], shape: list[int], rows: int, values: int) -> None:
    cells = math.prod(shape)
    if cells * values > _SMALL_CELLS and rows < _LEAST_FILLED * cells:
        sizes = " x ".join(f"{size:,} {name}" for name, size in zip(names, shape, strict=True))
        raise ValueError(
            f"These columns make a nearly empty array: {sizes} is {cells:,} cells, for only "
            f"{rows:,} rows. Is one of them a measurement or an identifier, not a mode?"
        )


def _check_unique(
    table: Table, names: list[str], keys: list[Levels], filled: Array, cells: Array
) -> None:
    seen = np.zeros(cells.max() + 1, bool)
    seen[cells] = True
    if np.count_nonzero(seen) == len(cells):
        return
    rows, second = np.flatnonzero(filled), int(pd.Index(cells).duplicated().argmax())
    first, second = int(rows[(cells == cells[second]).argmax()]), int(rows[second])
    pairs = [
        f"{name}={level_texts(key.labels)[key.codes[second]]!r}"
        for name, key in zip(names, keys, strict=True)
    ]
    raise ValueError(
        f"Duplicate keys: {table.row_name(second)} repeats {table.row_name(first)} "
        f"({', '.join(pairs)}). Remove one, or add the column that tells them apart to the modes."
    )


def of_dataframe(frame: pd.DataFrame, decimal: str | None) -> Table:
    index = frame.index
    if named := [name for name in index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    header = list(frame.columns)
    body = frame.set_axis(range(len(header)), axis=1)
    return Table(header, body, lambda row: f"row {index[row : row + 1].tolist()[0]!r}", decimal)
