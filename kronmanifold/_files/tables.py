"""From a long table to a labelled array."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._data.labels import level_texts
from .._types import Array
from .covariates import covariate_column
from .header import Table, locate
from .keys import Levels, factor_column, key_column, warn_of_twins
from .request import Request, value_mode_name
from .stray_rows import without_headers, without_totals
from .suggestion import ask_for_columns
from .values import value_columns

# An array is refused if it is larger than this and emptier than that.
_SMALL_CELLS = 10**6
_LEAST_FILLED = 0.02


def pivot(table: Table, request: Request) -> xr.DataArray:
    if not request.is_complete:
        ask_for_columns(table, request)
    positions, names = locate(table.header, request), [str(name) for name in request.keys]
    roles = np.split(positions, np.cumsum([len(names), len(request.values)]))
    of_keys, of_values, of_covariates = (role.tolist() for role in roles)

    def parsed(table: Table) -> tuple[list[Array], str | None]:
        pairs = zip(request.values, of_values, strict=True)
        return value_columns({name: table.body.iloc[:, c] for name, c in pairs}, table)

    table = without_headers(table, of_keys, of_values)
    values, decimal = parsed(table)
    if (shorter := without_totals(table, of_keys, values[0])) is not table:
        kept = table.body.index.isin(shorter.body.index)
        table, values = shorter, [column[kept] for column in values]
    keys = [key_column(table.body.iloc[:, of_keys[0]], decimal)]
    keys += [_mode_levels(table, position, decimal) for position in of_keys[1:]]
    filled = _filled_rows(table, names, keys, values)
    rows = slice(None) if filled.all() else filled
    shape = [len(key.labels) for key in keys]
    _check_size(names, shape, int(filled.sum()), len(values))
    cells = np.ravel_multi_index([key.codes[rows] for key in keys], shape)
    if request.duplicates == "error":
        _check_unique(table, names, keys, filled, cells)
    array = np.full((math.prod(shape), len(values)), np.nan, np.result_type(*values))
    for index, column in enumerate(values):
        _fill(array[:, index], cells, column[rows], request.duplicates)
    for axis, (name, key) in enumerate(zip(names, keys, strict=True)):
        warn_of_twins(name, key, np.moveaxis(array.reshape(*shape, -1), axis, 0))

    coords: dict[str, Any] = {
        name: (name, key.labels, {"order": "declared"} if key.is_declared else {})
        for name, key in zip(names, keys, strict=True)
    }
    table = table._replace(default_decimal=decimal or ".")
    for name, position in zip(request.covariates, of_covariates, strict=True):
        column = table.body.iloc[:, position]
        is_factor = name in request.categorical
        coords[str(name)] = names[0], covariate_column(str(name), column, keys[0], table, is_factor)
    if len(values) > 1:
        coords[mode := value_mode_name(list(coords))] = np.array(list(map(str, request.values)))
        return xr.DataArray(array.reshape(*shape, -1), coords, [*names, mode])
    # Two dimensions could be one observation of two modes, so the array says which it is.
    attrs = {"sample": names[0]} if len(names) == 2 else {}
    return xr.DataArray(array.reshape(shape), coords, names, str(request.values[0]), attrs)


def _mode_levels(table: Table, position: int, decimal: str | None) -> Levels:
    column = table.body.iloc[:, position]
    if table.has_types and isinstance(column.dtype, pd.CategoricalDtype):
        return factor_column(str(table.header[position]), column, decimal)
    return key_column(column, decimal)


def _fill(target: Array, cells: Array, values: Array, duplicates: str) -> None:
    if duplicates != "error":
        merged = pd.Series(values).groupby(cells).agg(duplicates)  # Both pass over gaps.
        cells, values = merged.index.to_numpy(), merged.to_numpy()
    target[cells] = values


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
        f"({', '.join(pairs)}). Remove one, add the column that tells them apart to the modes, or "
        "pass duplicates='mean' or duplicates='first'."
    )


def of_dataframe(frame: pd.DataFrame, decimal: str | None) -> Table:
    index = frame.index
    if named := [name for name in index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    header = list(frame.columns)
    body = frame.set_axis(range(len(header)), axis=1).reset_index(drop=True)

    def row_name(row: int) -> str:
        return f"row {index[row : row + 1].tolist()[0]!r}"

    return Table(header, body, row_name, decimal, frame_index=index)


def of_polars(frame: Any, decimal: str | None) -> Table:
    """An `Enum` declares its order. A `Categorical` has only that in which its levels were met."""
    converted = frame.to_pandas()
    for name, column in converted.items():
        if (
            isinstance(column.dtype, pd.CategoricalDtype)
            and frame[name].dtype.base_type().__name__ != "Enum"
        ):
            converted[name] = column.cat.reorder_categories(sorted(column.cat.categories), False)
    return of_dataframe(converted, decimal)
