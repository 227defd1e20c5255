"""A caller's coordinates for the levels of a mode: matched by their index, with dates as days."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from kronmanifold._checks import finite_array, is_instance
from kronmanifold._matrices.structures.levels import Coordinates
from kronmanifold._types import Array
from kronmanifold._warnings import LabelWarning, warn

from .alignment import is_numeric, is_shuffled_count, order_of
from .labels import Labels, Levels, as_levels, is_data_array, levels_of, some
from .spacing import agreed_counts, readings

_REMEDY = (
    "Give one position for each of the mode's labels, or a plain array to match them by position."
)


class _Index(NamedTuple):
    """The labels of the rows of some coordinates.

    Attributes:
        labels: One for each row.
        is_of_levels: Whether they are known to be the mode's levels, and not a count of the rows.
    """

    labels: Levels
    is_of_levels: bool


def _is_pandas(value: Any, *kinds: str) -> bool:
    return any(is_instance(value, "pandas", kind) for kind in kinds)


def _split(coordinates: Any, name: str) -> tuple[Any, _Index | None]:
    """The coordinates with a row for each level, and the labels of the rows if they have any."""
    if isinstance(coordinates, Mapping):
        import pandas

        rows = list(coordinates.values())
        has_names = all(isinstance(row, Mapping) or _is_pandas(row, "Series") for row in rows)
        keys = _Index(as_levels(pandas.Index(list(coordinates))), is_of_levels=True)
        return (pandas.DataFrame(map(dict, rows)) if rows and has_names else rows), keys
    if _is_pandas(coordinates, "Series", "DataFrame"):
        index = coordinates.index
        return coordinates, _Index(as_levels(index), is_of_levels=index.name == name)
    if is_data_array(coordinates) and coordinates.ndim:
        dim = name if name in coordinates.dims else coordinates.dims[0]
        own = levels_of(coordinates, dim)
        index = None if own is None else _Index(own, is_of_levels=dim == name)
        return coordinates.transpose(dim, ...).values, index
    return coordinates, None


def _days(column: Any) -> Array:
    """One coordinate that is not a number."""
    if _is_pandas(column, "Series"):
        import pandas

        column = pandas.Index(column)
    found = readings(column)
    shown = some([str(entry) for entry in column], 3)
    if not (found and found[0].is_time):
        raise TypeError(
            f"coordinates must be numbers, dates or durations, with none missing, not {shown}. "
            "Labels of levels belong in the index."
        )
    counts = agreed_counts(found)
    if not counts:
        raise ValueError(
            f"coordinates has dates that can be read in several ways: {shown}. Write them as "
            "year-month-day."
        )
    return counts[0]


def _side_by_side(columns: list[Any]) -> Coordinates:
    parts = [_as_numbers(column) for column in columns]
    values = np.column_stack([part.values for part in parts])
    return Coordinates(values, has_times=any(part.has_times for part in parts))


def _as_numbers(values: Any) -> Coordinates:
    if _is_pandas(values, "DataFrame"):
        return _side_by_side([column for _, column in values.items()])
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError("coordinates must have as many numbers for each level.") from None
    are_numbers = array.dtype.kind in "biufc" or all(
        isinstance(entry, numbers.Number) and not isinstance(entry, np.timedelta64)
        for entry in array.flat
    )
    if are_numbers or array.ndim not in (1, 2):
        return Coordinates(finite_array(values, "coordinates"))
    if array.ndim == 2:
        return _side_by_side(list(array.T))
    days = _days(values if _is_pandas(values, "Series", "Index") else array)
    return Coordinates(finite_array(days, "coordinates"), has_times=True)


def _column_names(coordinates: Any, name: str) -> list[str] | None:
    """Those of a DataFrame or of a DataArray's other dimension, if they are distinct texts."""
    columns = None
    if _is_pandas(coordinates, "DataFrame"):
        columns = coordinates.columns
    elif is_data_array(coordinates) and coordinates.ndim == 2:
        other = coordinates.dims[0] if coordinates.dims[1] == name else coordinates.dims[1]
        columns = levels_of(coordinates, other)
    if columns is None or not all(isinstance(column, str) for column in columns):
        return None
    return list(map(str, columns)) if len(set(columns)) == len(columns) else None


def read_coordinates(coordinates: Any, name: str) -> tuple[Coordinates, _Index | None]:
    """Those of some levels of the mode `name`, and the labels of their rows if they have any."""
    values, index = _split(coordinates, name)
    names = _column_names(values if isinstance(coordinates, Mapping) else coordinates, name)
    return _as_numbers(values)._replace(names=names), index


def _counts_rows(labels: Levels) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def _refuse_index(labels: Labels, mode: int) -> NoReturn:
    raise ValueError(
        f"The index of coordinates and the levels of {labels.describe(mode)} are numbered in "
        "different orders, so the rows could be meant by position or by label. For labels, name "
        f"the index {labels.name(mode)!r}. For positions, pass a plain array."
    )


def matched_coordinates(labels: Labels, mode: int, coordinates: Any) -> Coordinates:
    """The coordinates as numbers, with their rows in the order of the mode's levels."""
    places, index = read_coordinates(coordinates, labels.name(mode))
    wanted = labels.levels[mode] if labels.levels else None
    if index is None:
        return places
    if _counts_rows(index.labels) and not index.is_of_levels:
        if is_shuffled_count(wanted):
            _refuse_index(labels, mode)
        return places

    if wanted is None:
        wanted = np.arange(labels.dims[mode])
        are_level_numbers = index.is_of_levels and set(index.labels) == set(wanted)
        if not are_level_numbers:
            if is_numeric(index.labels) and (index.labels[1:] < index.labels[:-1]).any():
                _refuse_index(labels, mode)
            warn(
                f"The levels of {labels.describe(mode)} have no labels, so coordinates are matched "
                "to them by position, and not by their index. Label the levels, or give the "
                "coordinates as a plain array.",
                LabelWarning,
            )
            return places
    subject = f"In {labels.describe(mode)}, the index of coordinates"
    order = order_of(wanted, index.labels, subject, _REMEDY)
    return places._replace(values=places.values[order])
