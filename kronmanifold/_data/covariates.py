"""Covariates: every `design=` becomes a table of columns, in the observations' order.

The design is taken apart into columns. Each is then matched to the observations by its own index,
and becomes real numbers or a factor.
"""

import numbers
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from kronmanifold._checks import is_instance, optional_module
from kronmanifold._types import Array

from .alignment import RowIndex, is_shuffled_count, order_of
from .labels import Labels, Levels, coordinate_values, is_data_array, level_texts, some

_ERROR_CELL = re.compile(r"#[A-ZÀ-Ý¡¿][A-ZÀ-Ý_/0]+[!?]|#N/?[VBD]|Err:\d{3}")
_TRUTH_VALUES = {"False": 0.0, "True": 1.0}
# Single columns that NumPy would strip of a name, an index or their levels.
_COLUMN_CLASSES = {
    "pandas": ("Series", "Index", "Categorical"),
    "polars": ("Series",),
    "pyarrow": ("Array", "ChunkedArray"),
    "xarray": ("DataArray",),
}


def is_error_cell(text: str) -> bool:
    """Whether a text is a spreadsheet's mark for a formula that gave no number."""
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


def _masked(values: Any) -> np.ma.MaskedArray:
    """The values as an array. A list holds objects, or NumPy would make text of its numbers."""
    array: Any = np.ma.asarray(values, object if isinstance(values, list | tuple) else None)
    return np.ma.array(np.asarray(array.data), mask=np.ma.getmaskarray(array))


def _is_missing(entry: object) -> bool:
    if isinstance(entry, str):
        return is_error_cell(entry) or entry == "#N/A"
    if isinstance(entry, float | np.floating | Decimal):
        return not np.isfinite(float(entry))
    return entry is None or type(entry).__name__ in ("NAType", "NaTType", "MaskedConstant")


def as_covariate(name: str, column: Any) -> Covariate:
    """The covariate in a list, or in a column of NumPy, pandas, polars or Arrow."""
    declared = None
    if is_instance(column, "polars", "Series"):
        if is_instance(column.dtype, "polars", "Enum"):  # Its Categorical has no order.
            declared = tuple(column.dtype.categories)
        column = column.to_list()
    if is_instance(getattr(column, "dtype", None), "pandas", "ArrowDtype"):
        column = getattr(column, "array", column).__arrow_array__()
    if is_instance(column, "pyarrow", "Array", "ChunkedArray"):
        column = column.to_pandas(integer_object_nulls=True)
    if is_instance(column, "pandas", "Series", "Index"):
        column = column.array
    if is_instance(column, "pandas", "Categorical"):
        levels = level_texts(column.categories)
        return Covariate(np.array([*levels, ""])[column.codes], column.codes < 0, tuple(levels))

    subject = f"The design's column {name!r}"
    array = _masked(column)
    if array.ndim != 1:
        raise ValueError(
            f"{subject} has shape {array.shape}. It needs one value for each observation."
        )
    if array.dtype.kind in "fiub":
        return Covariate(array.data, array.mask | ~np.isfinite(array.data))
    if array.dtype.kind not in "OUST":
        raise TypeError(f"{subject} has dtype {array.dtype}. Make it real numbers.")

    entries = array.data.astype(object)
    is_missing = array.mask | np.array([_is_missing(entry) for entry in entries], bool)
    present = entries[~is_missing]
    words = [entry for entry in present if isinstance(entry, str | bytes)]
    if 0 < len(words) < len(present):
        raise ValueError(
            f"{subject} has the text {words[0]!r} among its numbers. Correct it or, if the "
            "numbers are codes, make the column text or a pandas Categorical."
        )
    if words:
        return Covariate(np.array(level_texts(entries)), is_missing, declared)
    for entry in present:
        if not isinstance(entry, numbers.Real | Decimal | np.bool_):
            raise TypeError(
                f"{subject} holds a {type(entry).__name__}. Make it real numbers or text, with "
                "one value for each observation."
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
        learned: For a matrix from patsy or formulaic, the levels, centres and knots of each factor.
    """

    columns: Mapping[str, Covariate]
    origin: Origin
    learned: Mapping[str, Sequence[str]] | None = None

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


def numbered_names(count: int) -> list[str]:
    """The names of a plain matrix's columns."""
    return [f"x{position}" for position in range(count)]


def _coordinate_names(design: Any, labels: Labels) -> list[str] | None:
    """The coordinates that the design names, if it is a name or a list of them."""
    names = [design] if isinstance(design, str) else design
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        return None
    absent = [name for name in names if name not in labels.covariates]
    if not absent:
        return list(names)
    if len(set(names)) < len(names):
        return None  # Names that repeat are a column of text.
    known = some(list(map(repr, labels.covariates)), 20) or "none"
    raise ValueError(
        f"design names {absent[0]!r}, which is not a coordinate along the observations. Those "
        f"are: {known}. In design=, a formula is not evaluated. For one, or for a covariate that "
        "varies within an observation, fit with formula=."
    )


def _refuse_modes(name: object, dimensions: Iterable[Any], labels: Labels) -> None:
    for dimension in dimensions:
        if dimension in (labels.names or ()):
            raise ValueError(
                f"The covariate {str(name)!r} lies along {dimension!r}, which is a mode. A "
                "covariate in design= needs one value for each observation; others need formula=."
            )


def _names_and_columns(design: Any, labels: Labels) -> tuple[Iterable[Any], list[Any], Origin]:
    """A design taken apart. Each column keeps its library's type, and so its index and levels."""
    if (coordinates := _coordinate_names(design, labels)) is not None:
        columns = {name: labels.covariates[name] for name in coordinates}
        return columns, list(columns.values()), Origin.COVARIATES
    if is_instance(design, "formulaic", "ModelMatrix"):
        _, parts, _ = _names_and_columns(design.__wrapped__, labels)
        return design.model_spec.column_names, parts, Origin.FORMULA
    patsy_info = getattr(design, "__dict__", {}).get("design_info")

    if is_instance(design, "pandas", "DataFrame"):
        is_unnamed = list(design) == list(range(design.shape[1]))
        origin = Origin.MATRIX if is_unnamed else Origin.COVARIATES
        parts = [column for _, column in design.items()]
        return design.columns, parts, Origin.FORMULA if patsy_info else origin
    if isinstance(design, Mapping):  # An xarray Dataset is one, and so are its coordinates.
        return design.keys(), list(design.values()), Origin.COVARIATES
    if is_instance(design, "polars", "DataFrame"):
        return design.columns, design.get_columns(), Origin.COVARIATES
    if hasattr(design, "columns") and hasattr(design, "__arrow_c_stream__"):
        table = optional_module("pyarrow", "data").table(design)  # Any other library's table.
        return table.column_names, table.columns, Origin.COVARIATES
    if is_data_array(design) and design.ndim == 2:
        design = design.transpose(..., labels.sample) if labels.sample in design.dims else design.T
        across = design.dims[0]
        _refuse_modes(design.name or "design", [across], labels)
        origin = Origin.COVARIATES if across in design.coords else Origin.MATRIX
        return design[across].values, list(design), origin
    if any(is_instance(design, module, *classes) for module, classes in _COLUMN_CLASSES.items()):
        name = getattr(design, "name", None)
        return [name or "x0"], [design], Origin.COVARIATES if name else Origin.MATRIX

    matrix = _masked(design.toarray() if scipy.sparse.issparse(design) else design)
    if matrix.ndim not in (1, 2):
        raise ValueError(f"design must be an n×q matrix, not of shape {matrix.shape}.")
    parts = list(matrix.T) if matrix.ndim == 2 else [matrix]
    if patsy_info:
        return patsy_info.column_names, parts, Origin.FORMULA
    return numbered_names(len(parts)), parts, Origin.MATRIX


def _leaves(state: Any) -> list[str]:
    """The numbers and texts within a transform's state, each as text."""
    if hasattr(state, "__dict__"):
        state = vars(state)
    if isinstance(state, Mapping):
        state = [state[key] for key in sorted(state, key=str)]
    if isinstance(state, list | tuple):
        return [leaf for part in state for leaf in _leaves(part)]
    return [str(leaf) for leaf in np.ravel(state)]


def _learned(design: Any) -> dict[str, list[str]] | None:
    """The levels, centres and knots that patsy or formulaic took from the data, by factor."""
    if is_instance(design, "formulaic", "ModelMatrix"):
        spec = design.model_spec
        states = {name: own.get("categories") for name, (_, own) in spec.encoder_state.items()}
        states |= spec.transform_state
    elif patsy_info := getattr(design, "__dict__", {}).get("design_info"):
        states = {
            factor.name(): own.categories or own.state.get("transforms")
            for factor, own in patsy_info.factor_infos.items()
        }
    else:
        return None
    return {name: _leaves(state) for name, state in states.items() if state}


def _key(columns: Mapping[str, Any], labels: Labels) -> Levels | None:
    """A column with the observations' name and labels, which serves as an index."""
    column = columns.get(str(labels.sample))
    if column is None or labels.observations is None or np.ndim(column) != 1:
        return None
    key = np.array(np.asarray(column).tolist())
    has_their_labels = sorted(level_texts(key)) == sorted(level_texts(labels.observations))
    return key if has_their_labels and key.dtype.kind in "Uiuf" else None


def _row_labels(name: str, column: Any, labels: Labels) -> Levels | None:
    """The labels of a column's rows, or None if the rows are only counted."""
    index = RowIndex.of(column)
    if is_data_array(column):
        _refuse_modes(name, column.dims, labels)
    if index is None:
        return None
    _refuse_modes(name, [index.name], labels)
    if not index.counts_rows(labels.sample):
        return index.labels
    if is_shuffled_count(labels.observations):
        raise ValueError(
            f"The design's index counts from 0, and the labels of {labels.sample!r} are the "
            "same numbers in another order, so its rows could be meant by position or by "
            f"label. For labels, name the index {labels.sample!r}. For positions, pass the "
            "columns as arrays."
        )
    return None


def _refuse_rival_orders(columns: Mapping[str, Any]) -> None:
    """Refuse columns that list the same labels in different orders, when the data have none."""
    first_with: dict[frozenset[Any], tuple[str, list[Any]]] = {}
    for name, column in columns.items():
        index = RowIndex.of(column)
        order = [] if index is None else index.labels.tolist()
        rival, rival_order = first_with.setdefault(frozenset(order), (name, order))
        if order != rival_order:
            label = next((a for a, b in zip(order, rival_order, strict=False) if a != b), order[-1])
            raise ValueError(
                f"The design's columns {rival!r} and {name!r} have the label {label!r} in "
                "different rows, and the observations have no labels to match them by. Put both "
                "in the order of the observations."
            )


def _repeated_if_single(column: Any, count: int) -> Any:
    if hasattr(column, "ndim"):
        return np.full(count, np.asarray(column)) if column.ndim == 0 else column
    is_single = isinstance(column, str | bytes) or not hasattr(column, "__len__")
    return [column] * count if is_single else column


def covariate_table(
    design: Any, labels: Labels, count: int, needed: Collection[str] | None = None
) -> CovariateTable:
    """The covariates of `count` observations.

    For new observations, pass the names that are `needed`. Other columns are then ignored, one
    value serves for all observations, and a flat list is the row of a single one.
    """
    if isinstance(design, CovariateTable):  # `compare_groups` joins two.
        return design
    is_lone_row = needed is not None and count == 1 and isinstance(design, list | np.ndarray)
    if is_lone_row and np.ndim(design) < 2 and _coordinate_names(design, labels) is None:
        design = [design] if isinstance(design, list) else design.reshape(1, -1)
    given_names, parts, origin = _names_and_columns(design, labels)
    names = list(map(str, given_names))
    if len(set(names)) < len(names):
        raise ValueError(f"design has columns of the same name, among {some(names)}.")
    columns = dict(zip(names, parts, strict=True))
    key = _key(columns, labels)
    if needed is not None:
        is_unnamed = origin is Origin.MATRIX and names == numbered_names(len(names))
        used = needed if set(needed) <= set(names) and not is_unnamed else names
        columns = {name: _repeated_if_single(columns[name], count) for name in used}
    if labels.observations is None:
        _refuse_rival_orders(columns)

    covariates = {}
    for name, column in columns.items():
        index = _row_labels(name, column, labels) if key is None else key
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
    return CovariateTable(covariates, origin, _learned(design))
