"""A caller's coordinates for the levels of a mode: matched by their index, with dates as days."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from kronmanifold._checks import finite_array, is_instance
from kronmanifold._structures.levels import Coordinates
from kronmanifold._warnings import LabelWarning, warn

from .alignment import RowIndex, is_numeric, is_shuffled_count, order_of
from .labels import Labels, index_labels, is_data_array, levels_of, some
from .positions import agreed_counts, meanings


def _as_numbers(values: Any) -> Coordinates:
    """One column of coordinates, or several side by side, with dates and durations in days."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError("coordinates must have as many numbers for each level.") from None
    is_frame = is_instance(values, "pandas", "DataFrame")
    are_numbers = array.dtype.kind in "biufc" or all(
        isinstance(entry, numbers.Number) and not isinstance(entry, np.timedelta64)
        for entry in array.flat
    )
    if not is_frame and (are_numbers or array.ndim not in (1, 2)):
        return Coordinates(finite_array(values, "coordinates"))
    if array.ndim == 2:
        columns = [column for _, column in values.items()] if is_frame else array.T
        parts = [_as_numbers(column) for column in columns]
        has_times = any(part.has_times for part in parts)
        return Coordinates(np.column_stack([part.values for part in parts]), has_times=has_times)

    import pandas

    column = pandas.Index(values) if isinstance(values, pandas.Series | pandas.Index) else array
    found = meanings(column)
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
    return Coordinates(finite_array(counts[0], "coordinates"), has_times=True)


def read_coordinates(given: Any, name: str) -> tuple[Coordinates, RowIndex | None]:
    """The coordinates of some levels of the mode `name`, and the index of their rows, if any."""
    if is_data_array(given) and name in given.dims:
        given = given.transpose(name, ...)
    index = RowIndex.of(given)
    if isinstance(given, Mapping):
        import pandas

        index = RowIndex(index_labels(pandas.Index(list(given))), name)
        given = list(given.values())
        if given and all(isinstance(row, Mapping | pandas.Series) for row in given):
            given = pandas.DataFrame(map(dict, given))

    columns: Any = given.columns if is_instance(given, "pandas", "DataFrame") else None
    if is_data_array(given):
        columns = levels_of(given, given.dims[1]) if given.ndim == 2 else None
        given = given.values
    coordinates = _as_numbers(given)
    are_texts = columns is not None and all(isinstance(column, str) for column in columns)
    if are_texts and len(set(columns)) == len(columns):
        coordinates = coordinates._replace(names=list(map(str, columns)))
    return coordinates, index


def matched_coordinates(labels: Labels, mode: int, given: Any) -> Coordinates:
    """The coordinates as numbers, with their rows in the order of the mode's levels."""
    name = labels.name(mode)
    coordinates, index = read_coordinates(given, name)
    if index is None:
        return coordinates
    wanted = labels.or_positions(mode)
    counts_rows = index.counts_rows(name)
    numbers_the_levels = index.name == name and set(index.labels) == set(wanted)
    if not counts_rows and (labels.of_mode(mode) is not None or numbers_the_levels):
        subject = f"In {labels.describe(mode)}, the index of coordinates"
        remedy = (
            "Give one position for each of the mode's labels, or a plain array to match them by "
            "position."
        )
        order = order_of(wanted, index.labels, subject, remedy)
        return coordinates._replace(values=coordinates.values[order])

    is_unsorted = is_numeric(index.labels) and (index.labels[1:] < index.labels[:-1]).any()
    if is_unsorted or is_shuffled_count(wanted):
        raise ValueError(
            f"The index of coordinates and the levels of {labels.describe(mode)} are numbered in "
            "different orders, so the rows could be meant by position or by label. For labels, "
            f"name the index {name!r}. For positions, pass a plain array."
        )
    if not counts_rows:
        warn(
            f"The levels of {labels.describe(mode)} have no labels, so coordinates are matched "
            "to them by position, and not by their index. Label the levels, or give the "
            "coordinates as a plain array.",
            LabelWarning,
        )
    return coordinates
