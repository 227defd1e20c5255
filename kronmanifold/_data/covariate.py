"""One covariate, in the same form whatever carried it."""

import numbers
import re
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np

from kronmanifold._checks import is_instance
from kronmanifold._types import Array

from .labels import level_texts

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
