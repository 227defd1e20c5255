"""Names of modes and levels: for messages and for results.

xarray is optional. An array can be a `DataArray` only if xarray is already imported.
"""

import json
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kronmanifold._checks import is_instance, optional_module
from kronmanifold._types import Array, Dims

from .netcdf import as_given
from .positions import is_longitude

Mode = int | str
# A NumPy array of a plain dtype, or a pandas Index of anything else.
Levels = Any
_LEVELS = "factor_levels"


def is_data_array(value: Any) -> bool:
    return is_instance(value, "xarray", "DataArray")


def some(items: Sequence[Any], most: int = 5) -> str:
    """A list for a message, cut short if it is long."""
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def level_texts(levels: Levels) -> list[str]:
    if isinstance(levels, np.ndarray) and levels.dtype.kind == "M":
        return list(np.datetime_as_string(levels, unit="auto"))
    if levels.dtype.kind == "f":
        return [str(level).removesuffix(".0") for level in levels]
    return [
        level.decode(errors="backslashreplace") if isinstance(level, bytes) else str(level)
        for level in levels
    ]


def levels_of(data: Any, dim: Any) -> Levels | None:
    """A dimension's labels, in a form that aligns with the original."""
    if dim not in data.coords:
        return None
    index, dtype = data.coords[dim].to_index(), data.coords[dim].dtype
    if isinstance(dtype, np.dtype) and dtype.kind not in "OT":
        return np.array(data.coords[dim].values)
    if index.inferred_type == "string" and not index.hasnans:
        return np.array(index, dtype=str)
    return index.copy()


def _has_declared_order(coordinate: Any) -> bool:
    is_ordered_categorical = getattr(coordinate.to_index(), "ordered", False)
    return bool(is_ordered_categorical) or str(coordinate.attrs.get("order")) == "declared"


def factor_attributes(levels: Array) -> dict[str, str]:
    """What marks a coordinate of plain values as a factor with these levels, in this order.

    xarray can neither concatenate nor save a categorical coordinate, and JSON suits every format.
    """
    return {_LEVELS: json.dumps(level_texts(levels))}


def _marked_factor(array: Any) -> Levels | None:
    """A coordinate as the categorical that its attributes describe, if they still apply."""
    try:
        levels = list(json.loads(array.attrs[_LEVELS]))
    except (KeyError, TypeError, ValueError):
        return None
    pandas = optional_module("pandas", "data")
    is_known = ~pandas.isna(array.values)
    texts = np.array(level_texts(array.values), object)
    new = sorted(set(texts[is_known]) - set(levels))
    if new and array.dtype.kind in "fiu":
        return None  # They were computed from the codes, and inherited their attributes.
    texts[~is_known] = None
    return pandas.Categorical(texts, [*levels, *new])


def coordinate_values(array: Any) -> Levels:
    """The values of a `DataArray`. A factor keeps its levels and their order."""
    if array.ndim != 1:
        return array.values
    if array.dtype.name == "category":
        return array.variable.to_index()
    factor = _marked_factor(array)
    return array.values if factor is None else factor


@dataclass(frozen=True)
class Labels:
    """The sizes of the modes and, for labelled data, their names and those of their levels."""

    dims: Dims
    names: tuple[str, ...] | None = None
    levels: tuple[Levels | None, ...] | None = None
    sample: str | None = None
    observations: Levels | None = None
    covariates: Mapping[str, Levels] = field(default_factory=dict)
    longitudes: tuple[int, ...] = ()  # the modes whose levels are degrees around a circle
    declared: tuple[int, ...] = ()  # the modes whose owner has stated the order of their levels

    @classmethod
    def along(cls, data: Any, sample: Any) -> "Labels":
        """Those of the observations alone."""
        own = {
            str(name): coordinate_values(coordinate)
            for name, coordinate in data.coords.items()
            if coordinate.dims == (sample,)
        }
        return cls((), sample=str(sample), observations=levels_of(data, sample), covariates=own)

    @classmethod
    def split(cls, data: Any, sample: str | None) -> tuple[Any, "Labels"]:
        """The bare array of a `DataArray`, observations first, and its labels."""
        sample = data.dims[0] if sample is None else sample
        if sample not in data.dims:
            raise ValueError(f"sample={sample!r} is not among the data's dimensions, {data.dims}.")
        data = as_given(data.transpose(sample, ...))
        modes = data.dims[1:]
        levels = tuple(levels_of(data, mode) for mode in modes)
        names = tuple(map(str, modes))
        labelled = {mode: data[dim] for mode, dim in enumerate(modes) if dim in data.coords}
        longitudes = tuple(mode for mode in labelled if is_longitude(labelled[mode]))
        declared = tuple(mode for mode in labelled if _has_declared_order(labelled[mode]))
        labels = replace(cls.along(data, sample), dims=data.shape[1:], names=names, levels=levels)
        return data.data, replace(labels, longitudes=longitudes, declared=declared)

    def index(self, mode: Mode) -> int:
        order = len(self.dims)
        if isinstance(mode, str) and mode in (self.names or ()):
            return (self.names or ()).index(mode)
        if isinstance(mode, numbers.Integral) and -order <= int(mode) < order:
            return int(mode) % order
        named = f", or one of {', '.join(map(repr, self.names))}" if self.names else ""
        raise ValueError(f"mode must be an index from 0 to {order - 1}{named}, not {mode!r}.")

    def name(self, mode: int) -> str:
        return self.names[mode] if self.names else f"mode_{mode}"

    def texts(self, mode: int) -> list[str]:
        levels = self.levels[mode] if self.levels else None
        return level_texts(np.arange(self.dims[mode]) if levels is None else levels)

    def describe(self, mode: int) -> str:
        return f"mode {self.names[mode]!r}" if self.names else f"mode {mode}"

    def describe_levels(self, mode: int, indices: Sequence[int] | Array) -> str:
        texts, quoted = self.texts(mode), self.levels and self.levels[mode] is not None
        listed = some([repr(texts[index]) if quoted else texts[index] for index in indices])
        return f"level{'s' * (len(indices) > 1)} {listed}"

    def describe_observation(self, row: int) -> str:
        text = str(row) if self.observations is None else level_texts(self.observations[[row]])[0]
        return text if text == str(row) else f"{row} ({self.sample}={text})"

    def describe_cell(self, cell: Sequence[int]) -> str:
        keys = [
            f"{self.name(k)}=" * bool(self.names) + self.texts(k)[i] for k, i in enumerate(cell)
        ]
        return f"cell ({', '.join(keys)})"

    def _label(self, values: Array, axes: dict[str, int | None]) -> Any:
        if self.levels is None:
            return values
        xarray = optional_module("xarray", "data")
        array = xarray.DataArray(values, dims=list(axes))
        for name, mode in axes.items():
            if mode is None or (levels := self.levels[mode]) is None:
                continue
            if getattr(levels, "nlevels", 1) > 1:
                suffix = name.removeprefix(self.name(mode))
                levels = levels.set_names([f"{part}{suffix}" for part in levels.names])
                array = array.assign_coords(xarray.Coordinates.from_pandas_multiindex(levels, name))
            else:
                array = array.assign_coords({name: (name, levels)})
        return array

    def matrix(self, mode: int, values: Array) -> Any:
        """A matrix of one mode, whose second dimension has the suffix `_other`."""
        return self._label(values, {self.name(mode): mode, f"{self.name(mode)}_other": mode})

    def stacked(self, values: Array, name: str, labels: Any) -> Any:
        """Arrays of shape `dims`, or single numbers, along a first dimension with these labels."""
        modes = {self.name(k): k for k in range(len(self.dims) * (values.ndim > 1))}
        array = self._label(values, {name: None, **modes})
        return (
            array
            if self.levels is None or labels is None
            else array.assign_coords({name: (name, labels)})
        )

    def by_level(self, mode: int, values: Array) -> Any:
        """An array whose first axis is a mode's."""
        return self._label(
            values, {self.name(mode): mode, **dict.fromkeys(["component"][: values.ndim - 1])}
        )

    def arrays(self, values: Array) -> Any:
        """One array of shape `dims`, or a stack of new observations."""
        stack: dict[str, int | None] = (
            {str(self.sample): None} if values.ndim > len(self.dims) else {}
        )
        return self._label(values, stack | {self.name(k): k for k in range(len(self.dims))})
