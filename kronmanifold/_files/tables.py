"""From a long or wide table to a labelled array."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from kronmanifold._checks import optional_module
from kronmanifold._data.labels import level_texts
from kronmanifold._data.request import Request, unused_name, value_mode_name
from kronmanifold._types import Array

from .covariates import covariate_column, covariate_coordinate
from .header import Table, locate
from .keys import Levels, factor_column, key_column, warn_of_twins
from .stray_rows import without_headers, without_totals
from .suggestion import as_texts, ask_for_columns
from .values import value_columns

# An array is refused if it is larger than this and emptier than that.
_SMALL_CELLS = 10**6
_LEAST_FILLED = 0.02


class _Roles(NamedTuple):
    """The positions of the columns that a request names."""

    keys: list[int]
    values: list[int]
    covariates: list[int]

    @classmethod
    def of(cls, table: Table, request: Request) -> "_Roles":
        positions = locate(table.header, request)
        first_value = len(request.keys)
        first_covariate = first_value + len(request.values)
        return cls(
            keys=positions[:first_value],
            values=positions[first_value:first_covariate],
            covariates=positions[first_covariate:],
        )


def pivot(table: Table, request: Request) -> xr.DataArray:
    """The table as an array, with a dimension for each key and one for several value columns."""
    if not request.is_complete:
        ask_for_columns(table, request)
    roles = _Roles.of(table, request)
    table, values, decimal = _data_rows(table, request, roles)

    if roles.keys:
        names = [str(name) for name in request.keys]
        keys = [key_column(table.body.iloc[:, roles.keys[0]], decimal)]
        keys += [_mode_levels(table, position, decimal) for position in roles.keys[1:]]
    else:
        names = [unused_name("row", request.covariates)]
        keys = [_rows_as_observations(table)]
    array = _cells(table, request, names, keys, values)

    coords: dict[str, Any] = {}
    for name, key in zip(names, keys, strict=True):
        attributes = {"order": "declared"} if key.is_declared else {}
        coords[name] = (name, key.labels, attributes)
    table = table._replace(default_decimal=decimal or ".")
    for name, position in zip(request.covariates, roles.covariates, strict=True):
        column = table.body.iloc[:, position]
        is_factor = name in request.categorical
        by_observation = covariate_column(str(name), column, keys[0], table, is_factor)
        coords[str(name)] = covariate_coordinate(names[0], by_observation)

    if len(values) == 1:
        result = xr.DataArray(array[..., 0], coords, names, str(request.values[0]))
    else:
        mode = value_mode_name(list(coords))
        # The caller listed the value columns, so their order is declared.
        labels = np.array([str(name) for name in request.values])
        coords[mode] = (mode, labels, {"order": "declared"})
        result = xr.DataArray(array, coords, [*names, mode])
    if result.ndim == 2:  # It could be one observation of two modes, so it says which it is.
        result.attrs["sample"] = names[0]
    return result


def _data_rows(
    table: Table, request: Request, roles: _Roles
) -> tuple[Table, list[Array], str | None]:
    """The table without its stray rows, its values, and the decimal mark that they show."""
    table = without_headers(table, roles.keys or roles.values, roles.values)
    columns = {
        name: table.body.iloc[:, position]
        for name, position in zip(request.values, roles.values, strict=True)
    }
    values, decimal = value_columns(columns, table)

    others = [position for position in range(len(table.header)) if position not in roles.values]
    shorter = without_totals(table, roles.keys or others, values[0])
    if shorter is table:
        return table, values, decimal
    kept = table.body.index.isin(shorter.body.index)
    return shorter, [column[kept] for column in values], decimal


def _rows_as_observations(table: Table) -> Levels:
    """A data frame's rows keep their index. A file's count from 0, passing over empty ones."""
    if table.frame_index is not None:
        index = table.frame_index[table.body.index]
        codes = np.arange(len(index))
        is_usable = index.is_unique and index.nlevels == 1
        return Levels(codes, index.to_numpy() if is_usable else codes)
    is_filled = (as_texts(table.body) != "").any(axis=1).to_numpy()
    codes = np.where(is_filled, is_filled.cumsum() - 1, -1)
    return Levels(codes, np.arange(is_filled.sum()))


def _cells(
    table: Table, request: Request, names: list[str], keys: list[Levels], values: list[Array]
) -> Array:
    """The values in their places, with one axis for each key and a last for the value columns."""
    filled = _filled_rows(table, names, keys, values)
    rows = slice(None) if filled.all() else filled
    shape = [len(key.labels) for key in keys]
    _check_size(names, shape, int(filled.sum()), len(values))
    cells = np.ravel_multi_index([key.codes[rows] for key in keys], shape)
    if request.duplicates == "error":
        if request.is_wide and len(cells) >= 2 * shape[0]:
            ask_for_columns(table, request)  # The table is long, and its modes were left out.
        _check_unique(table, names, keys, filled, cells)

    flat = np.full((math.prod(shape), len(values)), np.nan, np.result_type(*values))
    for index, column in enumerate(values):
        _fill(flat[:, index], cells, column[rows], request.duplicates)
    array = flat.reshape(*shape, -1)
    for axis, (name, key) in enumerate(zip(names, keys, strict=True)):
        warn_of_twins(name, key, np.moveaxis(array, axis, 0))
    return array


def _mode_levels(table: Table, position: int, decimal: str | None) -> Levels:
    column = table.body.iloc[:, position]
    if table.has_types and isinstance(column.dtype, pd.CategoricalDtype):
        return factor_column(str(table.header[position]), column, decimal)
    return key_column(column, decimal)


def _fill(target: Array, cells: Array, values: Array, duplicates: str) -> None:
    if duplicates != "error":
        merged = pd.Series(values).groupby(cells).agg(duplicates)  # Both pass over gaps.
        cells = merged.index.to_numpy()
        values = merged.to_numpy()
    target[cells] = values


def _filled_rows(table: Table, names: list[str], keys: list[Levels], values: list[Array]) -> Array:
    """Which rows are not empty. Each of those must have all its labels."""
    unlabelled = np.array([key.codes < 0 for key in keys])
    has_no_value = np.all([np.isnan(column) for column in values], axis=0)
    empty = unlabelled.all(axis=0) & has_no_value
    faulty = unlabelled.any(axis=0) & ~empty
    if faulty.any():
        row = int(faulty.argmax())
        name = names[unlabelled[:, row].argmax()]
        raise ValueError(
            f"In {table.row_name(row)}, column {name!r} has no label. Fill it in, or delete the "
            "row if it is a note or a total."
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
    """Refuse two rows for one cell, and name the first such pair."""
    seen = np.zeros(cells.max() + 1, bool)
    seen[cells] = True
    if np.count_nonzero(seen) == len(cells):
        return
    rows = np.flatnonzero(filled)
    repeated_cell = cells[pd.Index(cells).duplicated().argmax()]
    first, second, *_ = rows[cells == repeated_cell].tolist()
    pairs = []
    for name, key in zip(names, keys, strict=True):
        label = level_texts(key.labels)[key.codes[second]]
        pairs.append(f"{name}={label!r}")
    raise ValueError(
        f"Duplicate keys: {table.row_name(second)} repeats {table.row_name(first)} "
        f"({', '.join(pairs)}). Remove one, add the column that tells them apart to the modes, or "
        "pass duplicates='mean' or duplicates='first'."
    )


def of_dataframe(frame: pd.DataFrame, decimal: str | None) -> Table:
    """The frame as a table, in which the named levels of its index are columns too."""
    index = frame.index
    named = [name for name in index.names if name is not None and name not in frame.columns]
    if named:
        frame = frame.reset_index(named)
    header = list(frame.columns)
    body = frame.set_axis(range(len(header)), axis=1).reset_index(drop=True)

    def row_name(row: int) -> str:
        return f"row {index[row : row + 1].tolist()[0]!r}"

    return Table(header, body, row_name, decimal, frame_index=index)


def of_polars(frame: Any, decimal: str | None) -> Table:
    """An `Enum` declares its order. A `Categorical` has only that in which its levels were met."""
    polars = optional_module("polars", "data")
    as_text = frame.with_columns(polars.col(polars.Categorical).cast(polars.String))
    converted = as_text.to_pandas()
    for name in frame.select(polars.col(polars.Categorical)).columns:
        converted[name] = converted[name].astype("category")
    return of_dataframe(converted, decimal)
