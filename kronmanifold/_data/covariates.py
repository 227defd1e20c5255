"""The one way in for covariates: every `design=` becomes a table, in the observations' order."""

import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from kronmanifold._checks import is_instance, optional_module
from kronmanifold._types import Array

from .alignment import is_shuffled_count, order_of
from .labels import Labels, Levels, coordinate_values, is_data_array, level_texts, levels_of, some

_ERROR_CELL = re.compile(r"#[A-ZÀ-Ý¡¿][A-ZÀ-Ý_/0]+[!?]|#N/?[VBD]|Err:\d{3}")
_TRUTH_VALUES = {"False": 0.0, "True": 1.0}


def is_error_cell(text: str) -> bool:
    """What a spreadsheet shows where a formula gave no number."""
    return text[:1] in "#E" and _ERROR_CELL.fullmatch(text) is not None


def number_in(text: str) -> float | None:
    """The finite number that a level spells, if it spells one."""
    if text in _TRUTH_VALUES:
        return _TRUTH_VALUES[text]
    try:
        number = float(text)
    except ValueError:
        return None
    return number if np.isfinite(number) else None


@dataclass(frozen=True)
class Covariate:
    """A value for each observation.

    Attributes:
        values: Real numbers, or the text of a factor's levels. They mean nothing where missing.
        is_missing: Where there is no value, or an infinite one.
        declared: A factor's levels, if its owner put them in an order.
    """

    values: Array
    is_missing: Array
    declared: tuple[str, ...] | None = None

    @property
    def is_factor(self) -> bool:
        return self.values.dtype.kind == "U"

    def at(self, rows: Array | slice) -> "Covariate":
        return replace(self, values=self.values[rows], is_missing=self.is_missing[rows])

    def levels(self) -> list[str]:
        """A factor's levels that occur, in their declared order or else alphabetically."""
        seen = set(self.values.tolist())
        if self.declared is None:
            return sorted(seen)
        return [level for level in dict.fromkeys(self.declared) if level in seen]


def as_covariate(name: str, column: Any) -> Covariate:
    """A list, or a column of NumPy, pandas, polars or Arrow."""
    if is_instance(column, "pandas", "Series") or is_instance(column, "pandas", "Index"):
        column = column.array
    if is_instance(column, "pandas", "Categorical"):
        return _from_codes(np.asarray(column.codes), level_texts(column.categories))
    if is_instance(getattr(column, "dtype", None), "pandas", "ArrowDtype"):
        column = column.__arrow_array__()
    if is_instance(column, "polars", "Series"):
        return _from_polars(name, column)
    if is_instance(column, "pyarrow", "ChunkedArray"):
        column = column.combine_chunks()
    if is_instance(column, "pyarrow", "Array"):
        return _from_arrow(name, column)
    return _from_array(name, column)


def _from_codes(codes: Array, levels: list[str]) -> Covariate:
    """A factor, from each observation's position among the levels, or -1 if it has none."""
    texts = np.array([*levels, ""])
    return Covariate(texts[codes], codes < 0, tuple(levels))


def _from_polars(name: str, series: Any) -> Covariate:
    covariate = _from_array(name, series.to_list())
    if is_instance(series.dtype, "polars", "Enum"):
        return replace(covariate, declared=tuple(series.dtype.categories))
    return covariate  # A polars Categorical has no order of its own.


def _from_arrow(name: str, array: Any) -> Covariate:
    if not is_instance(array, "pyarrow", "DictionaryArray"):
        return _from_array(name, array.to_pylist())
    codes = array.indices.cast("int64").fill_null(-1).to_numpy()
    return _from_codes(codes, level_texts(array.dictionary.to_numpy(zero_copy_only=False)))


def _from_array(name: str, column: Any) -> Covariate:
    # NumPy would turn the NaN in a list of text into the level "nan".
    array: np.ma.MaskedArray = np.ma.asarray(
        column, object if isinstance(column, list | tuple) else None
    )
    if array.ndim != 1:
        raise ValueError(
            f"The design's column {name!r} has shape {array.shape}. It needs one value for each "
            "observation."
        )
    values = np.asarray(array.data)
    is_masked = np.ma.getmaskarray(array)
    if values.dtype.kind in "fiub":
        return Covariate(values, is_masked | ~np.isfinite(values))
    if values.dtype.kind not in "OUST":
        raise TypeError(
            f"The design's column {name!r} has dtype {values.dtype}. Make it real numbers."
        )
    return _from_objects(name, values.astype(object), is_masked)


def _is_gap(entry: object) -> bool:
    if isinstance(entry, str):
        return is_error_cell(entry) or entry == "#N/A"
    if isinstance(entry, float | np.floating | Decimal):
        return not np.isfinite(float(entry))
    return entry is None or type(entry).__name__ in ("NAType", "NaTType", "MaskedConstant")


def _from_objects(name: str, entries: Array, is_masked: Array) -> Covariate:
    """Text, or else numbers."""
    is_missing = is_masked | np.array([_is_gap(entry) for entry in entries], bool)
    present = entries[~is_missing]
    words = [entry for entry in present if isinstance(entry, str | bytes)]
    if 0 < len(words) < len(present):
        raise ValueError(
            f"The design's column {name!r} has the text {words[0]!r} among its numbers. Correct "
            "it or, if the numbers are codes, make the column text or a pandas Categorical."
        )
    if words:
        return Covariate(np.array(level_texts(entries)), is_missing)
    for entry in present:
        if not isinstance(entry, numbers.Real | Decimal | np.bool_):
            raise TypeError(
                f"The design's column {name!r} holds a {type(entry).__name__}. Make it real "
                "numbers or text, with one value for each observation."
            )
    return Covariate(np.where(is_missing, 0, entries).astype(float), is_missing)


class Origin(Enum):
    """How far the caller has coded the columns."""

    COVARIATES = auto()  # Each has a name and a meaning of its own.
    MATRIX = auto()  # They have no names.
    FORMULA = auto()  # patsy or formulaic coded them.


class CovariateTable(NamedTuple):
    """Covariates by name, each with a value for every observation, in their order.

    Attributes:
        columns: The covariates.
        origin: How far they are coded.
    """

    columns: Mapping[str, Covariate]
    origin: Origin

    def complete_at(self, rows: Array, labels: Labels) -> "CovariateTable":
        """The table at some observations, none of which may lack a value."""
        columns = {name: column.at(rows) for name, column in self.columns.items()}
        for name, column in columns.items():
            if column.is_missing.any():
                observation = labels.describe_observation(int(rows[column.is_missing.argmax()]))
                raise ValueError(
                    f"The design's column {name!r} is missing or infinite in observation "
                    f"{observation}. Fill it in, or drop that one."
                )
        return self._replace(columns=columns)


class _Carried(NamedTuple):
    """A design taken apart into columns, each still of its carrier's type.

    `key` holds each row's observation, if a column says so.
    """

    columns: dict[str, Any]
    origin: Origin = Origin.COVARIATES
    key: Levels | None = None


def numbered_names(count: int) -> list[str]:
    return [f"x{position}" for position in range(count)]


def fitted_table(design: Any, labels: Labels, count: int) -> CovariateTable:
    """The covariates of the `count` observations that are fitted."""
    if isinstance(design, CovariateTable):  # `compare_groups` joins two.
        return design
    return _table(_keyed(_take_apart(design, labels), labels), labels, count)


def new_table(design: Any, labels: Labels, count: int, needed: Collection[str]) -> CovariateTable:
    """The covariates of new observations.

    One value serves for all of them, a flat list is the row of a single one, and columns beside
    the `needed` ones are ignored.
    """
    is_bare = isinstance(design, list | np.ndarray) and np.ndim(design) < 2
    if count == 1 and is_bare and _coordinate_names(design, labels) is None:
        design = [design] if isinstance(design, list) else design.reshape(1, -1)
    carried = _keyed(_take_apart(design, labels), labels)
    columns = carried.columns
    has_no_names = carried.origin is Origin.MATRIX and list(columns) == numbered_names(len(columns))
    if set(needed) <= set(columns) and not has_no_names:
        columns = {name: columns[name] for name in needed}
    columns = {name: _repeated_if_single(column, count) for name, column in columns.items()}
    return _table(carried._replace(columns=columns), labels, count)


def _keyed(carried: _Carried, labels: Labels) -> _Carried:
    """A column that has the observations' name, and holds their labels, serves as an index."""
    column = carried.columns.get(str(labels.sample))
    if column is None or labels.observations is None or np.ndim(column) != 1:
        return carried
    key = np.array(np.asarray(column).tolist())
    has_their_labels = sorted(level_texts(key)) == sorted(level_texts(labels.observations))
    is_key = has_their_labels and key.dtype.kind in "Uiuf"
    return carried._replace(key=key) if is_key else carried


def _repeated_if_single(column: Any, count: int) -> Any:
    if hasattr(column, "ndim"):
        return np.full(count, np.asarray(column)) if column.ndim == 0 else column
    is_single = isinstance(column, str | bytes) or not hasattr(column, "__len__")
    return [column] * count if is_single else column


def _coordinate_names(design: Any, labels: Labels) -> list[str] | None:
    """The coordinates that the design names, if it is a name or a list of them."""
    names = [design] if isinstance(design, str) else design
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        return None
    absent = [name for name in names if name not in labels.covariates]
    if not absent:
        return list(names)
    if len(set(names)) < len(names):
        return None  # It is a column of text.
    known = some(list(map(repr, labels.covariates)), 20) or "none"
    raise ValueError(
        f"design names {absent[0]!r}, which is not a coordinate along the observations. Those "
        f"are: {known}. A formula is not evaluated: name the columns, or pass a matrix."
    )


def _by_name(names: Iterable[Any], columns: Iterable[Any]) -> dict[str, Any]:
    texts = [str(name) for name in names]
    if len(set(texts)) < len(texts):
        raise ValueError(f"design has columns of the same name, among {some(texts)}.")
    return dict(zip(texts, columns, strict=True))


def _take_apart(design: Any, labels: Labels) -> _Carried:
    names = _coordinate_names(design, labels)
    if names is not None:
        return _Carried({name: labels.covariates[name] for name in names})
    if is_instance(design, "formulaic", "ModelMatrix"):
        return _from_formulaic(design)
    if is_instance(design, "pandas", "DataFrame"):
        return _from_frame(design)
    if isinstance(design, Mapping):  # An xarray Dataset is one, and so are its coordinates.
        return _Carried(_by_name(design.keys(), design.values()))
    if is_data_array(design) and design.ndim == 2:
        return _from_labelled_matrix(design, labels)
    if is_instance(design, "polars", "DataFrame"):
        return _Carried(_by_name(design.columns, design.get_columns()))
    if hasattr(design, "columns") and hasattr(design, "__arrow_c_stream__"):
        table = optional_module("pyarrow", "data").table(design)  # Any other library's table.
        return _Carried(_by_name(table.column_names, table.columns))
    if _is_one_column(design):
        name = getattr(design, "name", None)
        origin = Origin.COVARIATES if name else Origin.MATRIX
        return _Carried({str(name or "x0"): design}, origin)
    columns = _matrix_columns(design)
    if hasattr(design, "design_info"):
        return _Carried(_by_name(design.design_info.column_names, columns), Origin.FORMULA)
    return _Carried(_by_name(numbered_names(len(columns)), columns), Origin.MATRIX)


def _is_one_column(design: Any) -> bool:
    """Whether it is a single column that NumPy would strip of a name, an index or its levels."""
    classes = {
        "pandas": ("Series", "Index", "Categorical"),
        "polars": ("Series",),
        "pyarrow": ("Array", "ChunkedArray"),
        "xarray": ("DataArray",),
    }
    return any(is_instance(design, module, name) for module in classes for name in classes[module])


def _from_frame(frame: Any) -> _Carried:
    columns = _by_name(frame.columns, (column for _, column in frame.items()))
    if "design_info" in vars(frame):
        return _Carried(columns, Origin.FORMULA)
    has_no_names = list(frame.columns) == list(range(len(columns)))
    return _Carried(columns, Origin.MATRIX if has_no_names else Origin.COVARIATES)


def _from_formulaic(design: Any) -> _Carried:
    matrix = design.__wrapped__
    if is_instance(matrix, "pandas", "DataFrame"):
        return _from_frame(matrix)._replace(origin=Origin.FORMULA)
    columns = _by_name(design.model_spec.column_names, _matrix_columns(matrix))
    return _Carried(columns, Origin.FORMULA)


def _from_labelled_matrix(design: Any, labels: Labels) -> _Carried:
    if labels.sample in design.dims:
        design = design.transpose(labels.sample, ...)
    across = design.dims[1]
    _refuse_a_mode(str(design.name or "design"), across, labels)
    names = design[across].values
    columns = _by_name(names, (design[:, position] for position in range(len(names))))
    return _Carried(columns, Origin.COVARIATES if across in design.coords else Origin.MATRIX)


def _matrix_columns(design: Any) -> list[Array]:
    if scipy.sparse.issparse(design):
        design = design.toarray()
    # As objects, the numbers in a list of rows stay numbers beside its text.
    matrix: np.ma.MaskedArray = np.ma.asarray(
        design, object if isinstance(design, list | tuple) else None
    )
    if matrix.ndim not in (1, 2):
        raise ValueError(f"design must be an n×q matrix, not of shape {matrix.shape}.")
    if matrix.ndim == 1:
        return [matrix]
    return list(np.ma.array(np.asarray(matrix.data), mask=matrix.mask).T)


def _refuse_a_mode(name: str, dimension: Any, labels: Labels) -> None:
    if dimension in (labels.names or ()):
        raise ValueError(
            f"The covariate {name!r} lies along {dimension!r}, which is a mode. A covariate needs "
            "one value for each observation."
        )


def _index_of(name: str, column: Any, labels: Labels) -> Levels | None:
    """The labels of a column's rows, or None if the rows are only counted."""
    if is_data_array(column):
        for dimension in column.dims:
            _refuse_a_mode(name, dimension, labels)
        return levels_of(column, column.dims[0]) if column.ndim == 1 else None
    if not is_instance(column, "pandas", "Series"):
        return None
    index = column.index
    _refuse_a_mode(name, index.name, labels)
    names_the_observations = index.name is not None and str(index.name) == labels.sample
    if np.array_equal(index, range(len(index))) and not names_the_observations:
        if is_shuffled_count(labels.observations):
            raise ValueError(
                f"The design's index counts from 0, and the labels of {labels.sample!r} are the "
                "same numbers in another order, so its rows could be meant by position or by "
                f"label. For labels, name the index {labels.sample!r}. For positions, pass the "
                "columns as arrays."
            )
        return None
    return np.array(index, str) if index.inferred_type == "string" else index


def _refuse_rival_orders(columns: Mapping[str, Any]) -> None:
    """Refuse columns that list the same labels in different orders, when the data have none."""
    first_with: dict[frozenset[Any], tuple[str, list[Any]]] = {}
    for name, column in columns.items():
        if is_instance(column, "pandas", "Series"):
            order = list(column.index)
        elif is_data_array(column) and column.ndim == 1:
            order = column[column.dims[0]].values.tolist()
        else:
            continue
        rival, rival_order = first_with.setdefault(frozenset(order), (name, order))
        if order != rival_order:
            label = next((a for a, b in zip(order, rival_order, strict=False) if a != b), order[-1])
            raise ValueError(
                f"The design's columns {rival!r} and {name!r} have the label {label!r} in "
                "different rows, and the observations have no labels to match them by. Put both "
                "in the order of the observations."
            )


def _table(carried: _Carried, labels: Labels, count: int) -> CovariateTable:
    if labels.observations is None:
        _refuse_rival_orders(carried.columns)
    covariates = {}
    for name, column in carried.columns.items():
        index = _index_of(name, column, labels) if carried.key is None else carried.key
        values = coordinate_values(column) if is_data_array(column) else column
        covariate = as_covariate(name, values)
        if index is not None and labels.observations is not None:
            subject = f"The index of the design's column {name!r}, against the observations,"
            remedy = "Give it one row for each of them."
            covariate = covariate.at(order_of(labels.observations, index, subject, remedy))
        if len(covariate.values) != count:
            raise ValueError(
                f"The design's column {name!r} has {len(covariate.values)} values, for {count} "
                "observations."
            )
        covariates[name] = covariate
    return CovariateTable(covariates, carried.origin)
