"""From a long or wide table to a labelled array.

The sample and the modes are the table's keys. Each mode becomes a dimension, and the sample's
columns together become one. Rows that are certainly not data, such as a repeated header or a total,
are skipped with a warning. Any in doubt is refused. A request that says too little is refused with
a guess at the columns' roles.
"""

import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Callable
from operator import getitem
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from kronmanifold._types import Array
from kronmanifold._warnings import ReadWarning, warn

from .columns import (
    Levels,
    Table,
    as_covariate_column,
    as_label,
    as_levels,
    as_numbers,
    covariate_coordinate,
    distinct,
    is_missing,
    is_word,
    look_alikes,
    row_name,
    shown_mark,
)
from .labels import POSITIONS_ATTRIBUTE, level_texts, some
from .order import is_alphabetical, sorted_labels
from .request import IncompleteRequestError, Request, find, named, unused_name

# An array is refused if it is larger than this and emptier than that.
_SMALL_CELLS = 10**6
_LEAST_FILLED = 0.02
_SUMMARY = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|summe|(ins)?gesamt|mean|average)[.:]?( \(.*\))?"
)
# Summaries are looked for among this many last observations, and in this many of their cells.
_LAST_FEW = 6
_MOST_CELLS = 200
# Summaries are often rounded: a sum by this share of itself, a mean by this share of the SD.
_SUM_TOLERANCE = 1e-3
_MEAN_TOLERANCE = 1e-2
# The guess at the roles reads so many rows, and so many of a column's distinct entries.
_MOST_ROWS = 10**5
_MOST_ENTRIES = 500
# Keys fill at least this share of their cells. Measurements that are taken for keys do not.
_LEAST_FILLED_BY_KEYS = 0.2
_NEED = (
    "A long table needs the names of its sample column, its mode columns and its value columns. "
    "A wide one, with a row for each observation, needs those of two or more value columns."
)


def pivot(table: Table, request: Request) -> xr.DataArray:
    """The table as an array, with a dimension for each key and one for several value columns."""
    if not request.is_complete:
        _ask_for_columns(table, request)
    key_columns, value_columns, covariate_columns = _locate(list(table.body.columns), request)

    table = _without_headers(table, key_columns, value_columns)
    table = _without_units(table, key_columns, value_columns)
    table = _without_margins(table, key_columns)
    marks = {shown_mark(table.column(position)) for position in value_columns}
    assumes_point = "," not in marks and (table.assumes_point or "." in marks)
    table = table._replace(assumes_point=assumes_point)
    values = np.column_stack([as_numbers(table.column(i), table) for i in value_columns])

    count = len(request.samples)
    key_names = [str(name) for name in request.keys] or [unused_name("row", request.covariates)]
    columns = [as_levels(table.column(i), table, at >= count) for at, i in enumerate(key_columns)]
    columns = columns or [_rows_as_observations(table)]
    filled = _filled_rows(table, key_names, columns, values)
    names, keys = key_names, columns  # those of the dimensions
    if count > 1:
        sample = unused_name("_".join(key_names[:count]), [*key_names, *request.covariates])
        names = [sample, *key_names[count:]]
        keys = [_joined(columns[:count], filled), *columns[count:]]
    array = _cells(table, request, names, keys, values, filled)
    if not key_columns or not named(names[:1], request.listed):
        # A wide table with no identifier may have its rows' names in its first column.
        naming = key_columns[:1] or [i for i in [0] if i not in value_columns + covariate_columns]
        totals = _total_rows(table, naming, keys[0], array)
        if totals.any():
            return pivot(_skip(table, totals, "a total is not data"), request)

    for place, name in enumerate(request.keys):
        if not named([name], request.listed) and columns[place].order != "declared":
            _check_spellings(str(name), place, columns, filled, is_mode=place >= count)
    coords: dict[str, Any] = {}
    for axis, (name, key) in enumerate(zip(names, keys, strict=True)):
        order = key.order
        if axis > 0 and order is None and _is_listed_otherwise(keys[0], key, filled):
            order = "unknown"
        attrs = {"order": order} if order else {}
        if axis > 0 and order == "declared":
            attrs |= _coded_positions(table, key_columns[count + axis - 1], key)
        coords[name] = (name, key.labels, attrs)
    for name, position in zip(request.covariates, covariate_columns, strict=True):
        column = table.column(position).rename(str(name))
        typed = as_covariate_column(column, table, name in request.categorical)
        typed = typed.set_axis(column.index).rename(column.name)
        coords[str(name)] = _on_fewest_dimensions(typed, names, keys, filled)
    if count > 1:
        for name, part in zip(key_names[:count], columns, strict=False):
            coords[name] = _sample_coordinate(part, names[0], keys[0], filled)
        coords[key_names[0]].attrs["role"] = "cluster"

    if len(value_columns) == 1:
        return xr.DataArray(array[..., 0], coords, names, str(request.values[0]))
    mode = unused_name("variable", list(coords))
    # The caller listed the value columns, so their order is declared.
    coords[mode] = (mode, np.array(request.values, str), {"order": "declared"})
    return xr.DataArray(array, coords, [*names, mode])


def _locate(header: list[Any], request: Request) -> tuple[list[int], list[int], list[int]]:
    """The positions of the key columns, of the value columns and of the covariates."""
    keys = [find(name, header, "column") for name in request.keys]
    values = [find(name, header, "column") for name in request.values]
    covariates = [find(name, header, "column") for name in request.covariates]
    # Two spellings of one covariate are one role, and each of several sample columns is one anyway.
    parts = keys[: len(request.samples)] if len(request.samples) > 1 else []
    for position, uses in Counter([*keys, *values, *set(covariates) - set(parts)]).items():
        if uses > 1:
            raise ValueError(
                f"Column {header[position]!r} is named {uses} times among the sample, the modes, "
                "the values and the covariates. Give it one role."
            )
    return keys, values, covariates


def _coded_positions(table: Table, position: int, mode: Levels) -> dict[str, str]:
    """The attribute that spaces a mode by its codes, unless they only count or its labels say."""
    value_labels = table.value_labels.get(table.body.columns[position], {})
    code_of = {as_label(label): code for code, label in value_labels.items()}
    texts = level_texts(mode.labels)
    if not code_of.keys() >= set(texts) or sorted_labels(texts)[1]:
        return {}
    positions = {text: float(code_of[text]) for text in texts}
    is_even = len(set(np.diff(list(positions.values())))) < 2
    return {} if is_even else {POSITIONS_ATTRIBUTE: json.dumps(positions)}


# Rows that are not data


def _rows_with(column: pd.Series, is_wanted: Callable[[str], object]) -> Array:
    """A mask of the rows with an entry whose text, in lower case, `is_wanted`."""
    codes, entries = distinct(column)
    wanted = [bool(is_wanted(as_label(entry).casefold())) for entry in entries]
    return np.array([*wanted, bool(is_wanted(""))])[codes]


def _skip(table: Table, rows: Array, reason: str) -> Table:
    if not rows.any():
        return table
    names = [f"row {name!r}" for name in table.body.index[rows].tolist()]
    warn(f"Skipped {some(names, 3)}: {reason}.", ReadWarning)
    return table._replace(body=table.body[~rows])


def _without_headers(table: Table, keys: list[int], values: list[int]) -> Table:
    """The table without the rows in which every key and value is its column's name."""
    columns = [table.column(position) for position in (*values, *keys)]
    named_by_words = [column for column in columns if is_word(as_label(column.name))]
    if not named_by_words or any(column.dtype.kind != "O" for column in named_by_words):
        return table
    rows = np.ones(len(table.body), bool)
    for column in columns:
        if rows.any():
            name = as_label(column.name).casefold()
            # A file that was appended to another may bring its byte-order mark.
            rows[rows] = _rows_with(column[rows], {name, f"\ufeff{name}"}.__contains__)
    return _skip(table, rows, "the header is repeated there")


def _without_units(table: Table, keys: list[int], values: list[int]) -> Table:
    """The table without a first row that has words for values, and no label but in brackets."""
    if table.body.empty:
        return table
    first = _as_texts(table.body.iloc[:1]).iloc[0]
    stated = [text for text in first.iloc[values] if not is_missing(text)]
    # With no keys, only brackets tell units from results such as "ND".
    has_no_label = all(re.fullmatch(r"|\(.*\)|\[.*\]", text) for text in first.iloc[keys or values])
    if not (stated and all(map(is_word, stated)) and has_no_label):
        return table
    return _skip(table, np.arange(len(table.body)) == 0, "it holds units, and no data")


def _without_margins(table: Table, keys: list[int]) -> Table:
    """The table without the rows that one key names as totals, and another leaves unlabelled."""
    for naming, other in itertools.permutations(keys, 2):
        if table.column(naming).dtype.kind == "O":
            rows = _rows_with(table.column(naming), _SUMMARY.fullmatch)
            if _rows_with(table.column(other)[rows], "".__eq__).all():
                table = _skip(table, rows, "a total is not data")
    return table


def _total_rows(table: Table, naming: list[int], sample: Levels, array: Array) -> Array:
    """The rows of an observation that is named as a total and is one. Any in doubt is refused."""
    firsts = np.flatnonzero(~pd.Index(sample.codes).duplicated() & (sample.codes >= 0))
    observations = sample.codes[firsts]
    cells = pd.DataFrame(array.reshape(len(array), -1)[observations, :_MOST_CELLS])
    is_named = np.zeros(len(firsts), bool)
    if naming and table.column(naming[0]).dtype.kind == "O":
        names = table.column(naming[0]).iloc[firsts]
        is_named = _rows_with(names, _SUMMARY.fullmatch) & ~names.duplicated(keep=False).to_numpy()
        is_blank = _rows_with(names, "".__eq__)
        if is_blank[0] and not is_blank[1:].any() and len(names) > 2 and names.is_unique:
            raise ValueError(
                f"The first column names every row but {row_name(names.index, 0)}. Name it, or "
                "delete it if it is a second header."
            )

    is_last = np.arange(len(firsts)) >= len(firsts) - _LAST_FEW
    for place in np.flatnonzero(is_named | is_last):
        own = cells.iloc[place].dropna()
        others = (cells[~is_named] if is_named[place] else cells.iloc[:place])[own.index]
        is_sum = np.isclose(own, others.sum(), rtol=_SUM_TOLERANCE, atol=0)
        is_mean = (own - others.mean()).abs() <= _MEAN_TOLERANCE * others.std()
        # A sum of zeros, or a mean of equal numbers, shows nothing.
        terms = (others.abs() > 0).sum()
        if is_named[place] and is_sum.all() and (terms > 1).any():
            return sample.codes == observations[place]
        is_telling = (terms > 2) & (is_sum | (others.max() > others.min()))
        agrees = (is_sum | is_mean).all() and is_telling.sum() > 1
        if agrees or (is_named[place] and is_last[place]):
            raise ValueError(
                f"The observation in {row_name(table.body.index, firsts[place])} may be a summary "
                "of the others, such as their sum or mean. If it is, delete it. If it is data, "
                "move it to the top, or list the sample's labels in `levels`."
            )
    return np.zeros(len(sample.codes), bool)


# Rows into cells


def _rows_as_observations(table: Table) -> Levels:
    """A data frame's rows keep their index. A file's count from 0, passing over empty ones."""
    if table.is_frame:
        index = table.body.index
        codes = np.arange(len(index))
        is_usable = index.is_unique and index.nlevels == 1
        return Levels(codes, index.to_numpy() if is_usable else codes)
    has_number = table.body.select_dtypes("number").notna().any(axis=1)
    has_text = (_as_texts(table.body.select_dtypes(exclude="number")) != "").any(axis=1)
    is_filled = (has_number | has_text).to_numpy()
    codes = np.where(is_filled, is_filled.cumsum() - 1, -1)
    return Levels(codes, np.arange(is_filled.sum()))


def _joined(parts: list[Levels], rows: Array) -> Levels:
    """The combinations of several columns' levels that occur in these rows, labelled as `P1/3`.

    A part that holds a slash or a quote is quoted as in CSV, so no two combinations share a label.
    """
    frame = pd.DataFrame({place: part.codes[rows] for place, part in enumerate(parts)})
    groups = frame.groupby(list(frame))
    codes = np.full(len(parts[0].codes), -1)
    codes[rows] = groups.ngroup()
    texts = [[_quoted(text) for text in level_texts(part.labels)] for part in parts]
    labels = ["/".join(map(getitem, texts, levels)) for levels in groups.size().index]
    return Levels(codes, np.array(labels, str))


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if "/" in text or '"' in text else text


def _filled_rows(table: Table, names: list[str], keys: list[Levels], values: Array) -> Array:
    """The positions of the rows that are not empty. Each of those must have all its labels."""
    unlabelled = np.array([key.codes < 0 for key in keys])
    empty = unlabelled.all(axis=0) & np.isnan(values).all(axis=1)
    faulty = unlabelled.any(axis=0) & ~empty
    if faulty.any():
        row = faulty.argmax()
        name = names[unlabelled[:, row].argmax()]
        raise ValueError(
            f"In {row_name(table.body.index, row)}, column {name!r} has no label. Fill it in, or "
            "delete the row if it is a note or a total."
        )
    if empty.all():
        raise ValueError("The table has no rows of data below its header.")
    return np.flatnonzero(~empty)


def _cells(
    table: Table, request: Request, names: list[str], keys: list[Levels], values: Array, rows: Array
) -> Array:
    """These rows' values in their places, with an axis for each key and a last for the columns."""
    shape = [len(key.labels) for key in keys]
    size = math.prod(shape)
    if size * values.shape[1] > _SMALL_CELLS and len(rows) < _LEAST_FILLED * size:
        sizes = " x ".join(f"{count:,} {name}" for name, count in zip(names, shape, strict=True))
        raise ValueError(
            f"These columns make a nearly empty array: {sizes} is {size:,} cells, for only "
            f"{len(rows):,} rows. Is one of them a measurement or an identifier, not a mode?"
        )
    cells = np.ravel_multi_index([key.codes[rows] for key in keys], shape)
    values = values[rows]
    if request.duplicates != "error":
        merged = pd.DataFrame(values).groupby(cells).agg(request.duplicates)  # Both skip NaN.
        cells = merged.index.to_numpy()
        values = merged.to_numpy()
    elif request.is_wide and len(cells) >= 2 * size:
        _ask_for_columns(table, request)  # The table is long, and its modes were left out.
    elif np.bincount(cells).max() > 1:
        repeated_cell = cells[pd.Index(cells).duplicated().argmax()]
        first, second, *_ = rows[cells == repeated_cell]
        labels = [level_texts(key.labels)[key.codes[second]] for key in keys]
        pairs = ", ".join(f"{name}={label!r}" for name, label in zip(names, labels, strict=True))
        index = table.body.index
        raise ValueError(
            f"Duplicate keys: {row_name(index, second)} repeats {row_name(index, first)} "
            f"({pairs}). Remove one, add the column that tells them apart to the modes, or pass "
            "duplicates='mean' or duplicates='first'."
        )
    flat = np.full((size, values.shape[1]), np.nan, values.dtype)
    flat[cells] = values
    return flat.reshape(*shape, -1)


def _check_spellings(name: str, place: int, keys: list[Levels], rows: Array, is_mode: bool) -> None:
    """Refuse two labels that look alike, unless two rows differ in nothing else."""
    key = keys[place]
    if key.labels.dtype.kind != "U":
        return
    labels = key.labels.tolist()
    pairs = look_alikes(labels)
    if not pairs:
        return
    codes = [np.zeros(len(rows), int) if other is key else other.codes[rows] for other in keys]
    places = np.ravel_multi_index(codes, [len(other.labels) for other in keys])
    places_of = pd.Series(places).groupby(key.codes[rows])
    for first, second in pairs:
        if not places_of.get_group(first).isin(places_of.get_group(second)).any():
            remedy = "list both in `levels`" if is_mode else "rename one"
            raise ValueError(
                f"In column {name!r}, the labels {labels[first]!r} and {labels[second]!r} look "
                f"alike. If they are one, spell them alike. If they are two, {remedy}."
            )


def _is_listed_otherwise(sample: Levels, mode: Levels, rows: Array) -> bool:
    """Whether all observations list a mode's levels in one order, which contradicts the labels'."""
    observations = sample.codes[rows]
    levels = mode.codes[rows]
    fullest = np.bincount(observations).argmax()
    listing = pd.unique(levels[observations == fullest])
    steps = np.diff(listing)
    if (steps > 0).all():
        return False
    # A table that was sorted as text, or from the latest to the earliest, says nothing of order.
    texts = level_texts(mode.labels[listing])
    # A numbered label such as D-7 may count backwards, but a number or a date cannot.
    may_count_back = mode.labels.dtype.kind == "U" and any(text[0].isalpha() for text in texts)
    if is_alphabetical(texts) or ((steps < 0).all() and not may_count_back):
        return False
    ranks = pd.DataFrame(
        {"observation": observations, "rank": pd.Index(listing).get_indexer(levels)}
    )
    ranks = ranks[ranks["rank"] >= 0].drop_duplicates()
    return not (ranks.groupby("observation")["rank"].diff() < 0).any()


# Columns into coordinates


def _sample_coordinate(part: Levels, name: str, sample: Levels, rows: Array) -> xr.Variable:
    """One of several sample columns, as a coordinate along the observations."""
    codes = np.empty(len(sample.labels), int)
    codes[sample.codes[rows]] = part.codes[rows]
    values = pd.Categorical.from_codes(codes, part.labels) if part.order else part.labels[codes]
    return covariate_coordinate({name: len(codes)}, pd.Series(values))


def _on_fewest_dimensions(
    values: pd.Series, names: list[str], keys: list[Levels], rows: Array
) -> xr.Variable:
    """A covariate along the first of the smallest sets of dimensions that determine it.

    An empty entry states nothing, so another row may give its value.
    """
    codes, distinct_values = pd.factorize(values)
    rows = rows[codes[rows] >= 0]
    for count in range(1, len(keys) + 1):
        for axes in itertools.combinations(range(len(keys)), count):
            sizes = {names[axis]: len(keys[axis].labels) for axis in axes}
            places = np.ravel_multi_index(
                [keys[axis].codes[rows] for axis in axes], [*sizes.values()]
            )
            stated = np.full(math.prod(sizes.values()), -1)
            stated[places] = codes[rows]
            differs = codes[rows] != stated[places]
            if not differs.any():
                entries = distinct_values.array.take(stated, allow_fill=True)
                return covariate_coordinate(sizes, pd.Series(entries))
    place = differs.argmax()
    raise ValueError(
        f"In {row_name(values.index, rows[place])}, the covariate {values.name!r} is "
        f"{values.iloc[rows[place]]}, but another row with the same keys has "
        f"{distinct_values[stated[places[place]]]}. Only values are merged: make the two agree."
    )


# The guess for a request that says too little


def _as_texts(body: pd.DataFrame) -> pd.DataFrame:
    """Each entry as text, which is empty for a null."""
    entries = body.astype(object)
    return entries.where(entries.notna(), "").map(as_label)


def _ask_for_columns(table: Table, request: Request) -> NoReturn:
    """Raise with the table's columns, and a guess at their roles if one fits."""
    names = pd.Index([str(name).strip() for name in table.body.columns])
    texts = _as_texts(table.body.iloc[:_MOST_ROWS]).set_axis(names, axis=1)
    is_data = (texts != "").any(axis=1) & (texts != list(names)).any(axis=1)
    is_repeated = names.duplicated(keep=False) & (names != "")
    texts = texts.loc[is_data.to_numpy(), ~is_repeated & (names != "")]

    contents = []
    for name, column in texts.items():
        kind = "numbers" if _holds_numbers(column) else "labels"
        first = ", ".join(repr(text[:20]) for text in column.unique()[:3])
        contents.append(f"{name} ({column.nunique():,} distinct {kind}: {first})")
    contents += [f"{name} (several columns; rename them)" for name in names[is_repeated].unique()]

    raise IncompleteRequestError(_NEED, contents, _guess(texts, request))


def _holds_numbers(column: pd.Series) -> bool:
    entries = column.unique()[:_MOST_ENTRIES]
    return not all(map(is_missing, entries)) and not any(map(is_word, entries))


def _guess(texts: pd.DataFrame, request: Request) -> Request | None:
    """A request that fits the table's layout, if one does.

    From the left, each column of repeated labels that splits the rows further is a key. If the
    keys tell the rows apart, the table is long, and the first is its sample. Otherwise it is wide.
    """
    taken = named(texts, [*request.keys, *request.values, *request.covariates])
    counts = texts.nunique()
    steps = {name: pd.to_numeric(texts[name], errors="coerce").diff().iloc[1:] for name in texts}
    row_numbers = [name for name in texts if (steps[name] == 1).all()]
    free = [name for name in texts if name not in taken + row_numbers and counts[name] > 1]
    keys = named(texts, request.keys)
    groups = len(texts.drop_duplicates(keys)) if keys else 1
    for name in free:
        if counts[name] < len(texts) and all(texts[name]):
            split = len(texts.drop_duplicates([*keys, name]))
            if split > groups:
                keys.append(name)
                groups = split

    measured = [name for name in free if _holds_numbers(texts[name])]
    is_grid = len(keys) > 1 and groups >= _LEAST_FILLED_BY_KEYS * math.prod(counts[keys].tolist())
    unassigned = [key for key in keys if key not in named(texts, request.modes)]
    if is_grid and unassigned and (groups == len(texts) or request.duplicates != "error"):
        samples = named(texts, request.samples) or unassigned[:1]
        # A column that is constant within each observation is a baseline, not a value.
        varies = texts.groupby(samples).nunique().max() > 1
        values = request.values or [name for name in measured if name not in keys and varies[name]]
        modes = [key for key in keys if key not in samples]
        sample = request.sample if len(samples) > 1 else samples[0]
        return request._replace(sample=sample, modes=modes, values=values) if values else None

    names = [name for name in free if counts[name] == len(texts) and name not in measured]
    samples = named(texts, request.keys) or names or row_numbers
    values = [*request.values, *measured]
    if len(request.samples) > 1 and not request.modes and len(values) > 1:
        return None if texts.duplicated(samples).any() else request._replace(values=values)
    repeats = [name for name in samples[:1] or named(texts, ["id"]) if counts[name] < len(texts)]
    if request.modes or len(values) < 2 or repeats:
        return None
    return request._replace(sample=next(iter(samples), None), values=values)
