"""The covariates of a table, each with one value for each observation, in the type that it has."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kronmanifold._data.covariate import is_error_cell
from kronmanifold._data.labels import coordinate_values, factor_attributes, level_texts, some
from kronmanifold._data.positions import readings
from kronmanifold._types import Array
from kronmanifold._warnings import ReadWarning, warn

from . import numbers
from .header import Table
from .keys import Levels, are_dates, as_label, in_true_order, warn_of_twins
from .values import distinct, value_columns

# Among names, "None" is a level, as of a treatment.
_NO_NAME = set(numbers.MISSING) - {"None"}


def covariate_column(
    name: str, column: pd.Series, sample: Levels, table: Table, is_factor: bool
) -> Array | pd.Categorical | pd.Index:
    """One value for each observation. An empty cell states none.

    Args:
        name: The covariate's name.
        column: Its entry in each row.
        sample: The observation of each row.
        table: The table that it is from.
        is_factor: Whether the caller said that it is a factor.
    """
    values = _typed(name, column, table, is_factor)
    rows = np.flatnonzero(values.notna().to_numpy() & (sample.codes >= 0))
    # Each observation's first row that states a value. Written backwards, the first is kept.
    first_rows = np.full(len(sample.labels), -1)
    first_rows[sample.codes[rows[::-1]]] = rows[::-1]

    codes, _ = pd.factorize(values)
    first_of_same_observation = first_rows[sample.codes[rows]]
    varying = rows[codes[rows] != codes[first_of_same_observation]]
    if len(varying):
        row = int(varying[0])
        observation = sample.codes[row]
        raise ValueError(
            f"In {table.row_name(row)}, the covariate {name!r} is {values.iloc[row]}, but an "
            f"earlier row of observation {level_texts(sample.labels)[observation]!r} has "
            f"{values.iloc[first_rows[observation]]}. A covariate has one value for each "
            "observation."
        )

    result = values.array.take(first_rows, allow_fill=True)
    if isinstance(result, pd.Categorical):
        return result
    if result.dtype.kind in "mM":
        return pd.Index(result)
    plain = np.asarray(result)
    is_full_text = plain.dtype == object and not pd.isna(plain).any()
    return plain.astype(str) if is_full_text else plain


def _typed(name: str, column: pd.Series, table: Table, is_factor: bool) -> pd.Series:
    """Each row's entry as a level of a factor, a time, a number or a text."""
    if table.has_types and isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories()
        _warn_of_twin_levels(name, level_texts(used.cat.categories))
        return column
    if column.dtype.kind in "mM":
        return column
    if column.dtype.kind in "fiu":
        return _as_numbers(name, column, table)

    codes, entries = distinct(column)
    if are_dates(entries):
        return pd.to_datetime(column.astype(object))
    texts = [as_label(entry) for entry in entries]
    stated = [text for text in texts if not numbers.is_gap(text)]
    words = [text for text in stated if not numbers.is_number(text)]
    if not words and not _are_codes(stated):
        return _as_numbers(name, column, table)

    levels = sorted({text for text in texts if not _is_no_name(text)})
    _warn_of_twin_levels(name, levels)
    is_mostly_numbers = len(set(words)) < len(set(stated)) / 2
    if words and is_mostly_numbers and not is_factor:
        has_first_word = codes == texts.index(words[0])
        row = table.row_name(int(has_first_word.argmax()))
        warn(
            f"The covariate {name!r} is read as text, not as numbers, because it has "
            f"{some(list(map(repr, words)), 3)}, first in {row}. Write NA for a missing number. If "
            f"these are levels, pass categorical={name!r}.",
            ReadWarning,
        )
    labels = [np.nan if _is_no_name(text) else text for text in texts]
    # The code of a null is -1, which picks the NaN at the end.
    return pd.Series(np.array([*labels, np.nan], object)[codes], dtype=object)


def _as_numbers(name: str, column: pd.Series, table: Table) -> pd.Series:
    [values], _ = value_columns({name: column}, table)
    return pd.Series(values, dtype=float)


def _is_no_name(text: str) -> bool:
    return text in _NO_NAME or is_error_cell(text)


def _are_codes(texts: Sequence[str]) -> bool:
    """Whether these numerals are names, as one with a leading zero shows."""
    return any(re.fullmatch(r"0\d+", text) for text in texts)


def _warn_of_twin_levels(name: str, levels: list[str]) -> None:
    spelled = readings(levels)
    positions = spelled[0].tolist() if spelled else []
    warn_of_twins(name, Levels(np.arange(len(levels)), np.array(levels, str), positions))


def _plain(factor: pd.Categorical | pd.Index) -> Array:
    """Numbers, dates or text, which is NumPy's own if none of it is missing."""
    values = np.asarray(factor)
    if values.dtype != object:
        return values
    texts = np.array(level_texts(values))
    is_missing = pd.isna(values)
    return np.where(is_missing, np.array(np.nan, object), texts) if is_missing.any() else texts


def covariate_coordinate(
    sample: Hashable, values: Array | pd.Categorical | pd.Index
) -> xr.Variable:
    """A coordinate along the observations. A factor's has plain values, and lists its levels."""
    if not isinstance(values, pd.Categorical):
        return xr.Variable(sample, values)
    used = values.remove_unused_categories()
    return xr.Variable(sample, _plain(used), factor_attributes(_plain(used.categories)))


def _levels(values: pd.Index) -> list[str] | pd.Index:
    """The distinct values in order, with whole numbers as integers."""
    levels = pd.Index(values).dropna().unique()
    if levels.inferred_type == "string":
        ordered, _ = in_true_order(list(levels))
        return ordered
    if levels.dtype.kind == "f" and (levels % 1 == 0).all() and (abs(levels) < 2**63).all():
        levels = levels.astype(np.int64)
    return levels.sort_values()


def with_factors(array: xr.DataArray, names: Sequence[Any]) -> xr.DataArray:
    """The array, with these coordinates of its observations as factors."""
    sample = array.dims[0]
    for name in map(str, names):
        if name == sample or array[name].dims != (sample,):
            raise ValueError(
                f"categorical= names {name!r}, which is no covariate: it must have one value for "
                f"each level of {sample!r}, and not be their identifier."
            )
        if not isinstance(coordinate_values(array[name]), pd.Categorical):
            values = array[name].variable.to_index()
            factor = pd.Categorical(values, _levels(values))
            array = array.assign_coords({name: covariate_coordinate(sample, factor)})
    return array
