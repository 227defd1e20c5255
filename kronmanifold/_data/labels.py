"""The labels of modes, levels and observations: taken from a `DataArray`, and put on results."""

import json
import numbers
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kronmanifold._checks import is_instance
from kronmanifold._structures.places import LONGITUDE_NAMES
from kronmanifold._types import Array, Data, Dims

Mode = int | str
# A NumPy array of a plain dtype, or a pandas Index of anything else.
Levels = Any
# The attribute of a coordinate that lists the levels of a factor.
_LEVELS_ATTRIBUTE = "factor_levels"
# The one that maps the text of each label to its declared position, in JSON.
POSITIONS_ATTRIBUTE = "level_positions"

# NetCDF's default fill value of each type. Bytes have none.
_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
    "u2": 65535,
    "u4": 4294967295,
    "u8": 18446744073709551614,
}
# The types whose default fill value no instrument gives. A saturated one gives 65535 or -32767.
_NEVER_DATA = ("f4", "f8", "i4", "i8")
VALID_RANGE = ("valid_range", "valid_min", "valid_max")
RANGE_ATTRIBUTES = (*VALID_RANGE, "actual_range")


def default_fill(dtype: np.dtype) -> float | None:
    """The value that NetCDF leaves in an unwritten cell of this type."""
    return _DEFAULT_FILLS.get(dtype.str[1:])


def as_given(array: Any) -> Any:
    """A caller's `DataArray`, with NaN for each value that can only be a default fill value."""
    stored = array.encoding.get("dtype")  # xarray records it for an array that it opened.
    if stored is None or array.dtype.kind not in "fi":
        return array
    code = np.dtype(stored).str[1:]
    if code not in _NEVER_DATA:
        return array
    fill = _DEFAULT_FILLS[code]
    if code.startswith("f"):
        # Unpacking scales the fill value, and rounds it in single precision.
        scaled = fill * float(array.encoding.get("scale_factor", 1))
        is_unwritten = abs(array / scaled - 1) < 1e-6
    else:
        is_unwritten = array == fill
    return array.where(~is_unwritten) if array.chunks or is_unwritten.any() else array


def is_data_array(value: object) -> bool:
    return is_instance(value, "xarray", "DataArray")


def some(items: Sequence[object], most: int = 5) -> str:
    """A list for a message, cut short if it is long."""
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def level_texts(levels: Levels) -> list[str]:
    """Each label as text: a date without trailing zeros, and a whole float without its `.0`."""
    if isinstance(levels, np.ndarray) and levels.dtype.kind == "M":
        return list(np.datetime_as_string(levels, unit="auto"))
    if levels.dtype.kind == "f":
        return [str(level).removesuffix(".0") for level in levels]
    return [
        level.decode(errors="backslashreplace") if isinstance(level, bytes) else str(level)
        for level in levels
    ]


def quoted(levels: Levels, most: int = 5) -> str:
    """Some labels for a message, each in quotes."""
    return some([repr(str(text)) for text in level_texts(levels)], most)


def index_labels(index: Any) -> Levels:
    """A pandas Index in the form that the labels of a mode have."""
    if index.inferred_type == "string" and not index.hasnans:
        return np.array(index, dtype=str)
    return np.asarray(index) if index.dtype.kind in "fiu" else index


def levels_of(data: Data, dim: Hashable) -> Levels | None:
    """A dimension's labels, in a form that aligns with the original."""
    if dim not in data.coords:
        return None
    coordinate = data.coords[dim]
    if isinstance(coordinate.dtype, np.dtype) and coordinate.dtype.kind not in "OT":
        return np.array(coordinate.values)
    return index_labels(coordinate.to_index().copy())


def _is_longitude(coordinate: Data) -> bool:
    """Whether a coordinate holds longitudes in degrees, by its CF attributes or its name."""
    if coordinate.dtype.kind not in "fiu":
        return False
    units = str(coordinate.attrs.get("units", "degrees")).strip().lower()
    if re.fullmatch(r"degrees?[_ ]?e(ast)?", units):
        return True
    if not units.startswith(("deg", "°")):
        return False
    if coordinate.attrs.get("standard_name") in ("longitude", "grid_longitude"):
        return True
    is_named = str(coordinate.name).lower() in LONGITUDE_NAMES
    return is_named and bool((np.abs(coordinate.values) <= 720).all())


def factor_attributes(levels: Array) -> dict[str, str]:
    """The attributes that mark a coordinate of plain values as a factor with these levels.

    xarray can neither concatenate nor save a categorical coordinate, and JSON suits every format.
    """
    return {_LEVELS_ATTRIBUTE: json.dumps(level_texts(levels))}


def coordinate_values(array: Data) -> Levels:
    """The values of a `DataArray`. A factor keeps its levels and their order."""
    if array.ndim == 1 and array.dtype.name == "category":
        return array.variable.to_index()
    try:
        levels = list(json.loads(array.attrs[_LEVELS_ATTRIBUTE]))
    except (KeyError, TypeError, ValueError):
        return array.values
    import pandas

    is_known = ~pandas.isna(array.values.ravel())
    texts = np.array(level_texts(array.values.ravel()), object)
    unlisted = sorted(set(texts[is_known]) - set(levels))
    # Numbers that were computed from a factor's codes inherit its attributes.
    if array.ndim != 1 or (unlisted and array.dtype.kind in "fiu"):
        return array.values
    texts[~is_known] = None
    return pandas.Categorical(texts, [*levels, *unlisted])


@dataclass(frozen=True)
class Labels:
    """The sizes of the modes and, for labelled data, their names and those of their levels.

    Attributes:
        dims: The number of levels in each mode.
        names: The name of each mode. None for a plain array.
        levels: The labels of each mode's levels, where it has any. None for a plain array.
        sample: The name of the dimension that holds the observations.
        observations: The labels along that dimension.
        covariates: The coordinates along that dimension, by name.
        cluster: The covariate that is marked as the observations' default cluster, if any.
        longitudes: The modes whose levels are degrees around a circle.
        declared: The modes whose owner has stated the order of their levels.
        unordered: The modes whose order `read` could not tell.
        positions: The declared positions of the levels, for each mode that has any.
    """

    dims: Dims
    names: tuple[str, ...] | None = None
    levels: tuple[Levels | None, ...] | None = None
    sample: str | None = None
    observations: Levels | None = None
    covariates: Mapping[str, Levels] = field(default_factory=dict)
    longitudes: tuple[int, ...] = ()
    declared: tuple[int, ...] = ()
    unordered: tuple[int, ...] = ()
    positions: Mapping[int, Array] = field(default_factory=dict)
    cluster: str | None = None

    @classmethod
    def along(cls, data: Data, sample: Hashable) -> "Labels":
        """The labels of a `DataArray`'s observations alone, which lie along `sample`."""
        own = {
            str(name): coordinate_values(coordinate)
            for name, coordinate in data.coords.items()
            if coordinate.dims == (sample,)
        }
        coordinates = [(name, one) for name, one in data.coords.items() if str(name) in own]
        marked = (str(name) for name, one in coordinates if one.attrs.get("role") == "cluster")
        return cls(
            (),
            sample=str(sample),
            observations=levels_of(data, sample),
            covariates=own,
            cluster=next(marked, None),
        )

    @classmethod
    def split(cls, data: Data, sample: str | None) -> tuple[Data, "Labels"]:
        """The bare array of a `DataArray`, observations first, and its labels."""
        sample = data.dims[0] if sample is None else sample
        if sample not in data.dims:
            raise ValueError(f"sample={sample!r} is not among the data's dimensions, {data.dims}.")
        data = as_given(data.transpose(sample, ...))
        modes = data.dims[1:]
        levels = tuple(levels_of(data, dim) for dim in modes)
        longitudes, declared, unordered = [], [], []
        positions = {}
        for mode, dim in enumerate(modes):
            if levels[mode] is None:
                continue
            coordinate = data[dim]
            order = str(coordinate.attrs.get("order"))
            if order == "declared" or getattr(coordinate.to_index(), "ordered", False):
                declared.append(mode)
            elif order == "unknown":
                unordered.append(mode)
            if _is_longitude(coordinate):
                longitudes.append(mode)
            # Declared positions lapse if the labels have since changed.
            position_of = json.loads(coordinate.attrs.get(POSITIONS_ATTRIBUTE, "{}"))
            if position_of and position_of.keys() >= set(texts := level_texts(levels[mode])):
                positions[mode] = np.array([position_of[text] for text in texts], float)
        labels = replace(
            cls.along(data, sample),
            dims=data.shape[1:],
            names=tuple(map(str, modes)),
            levels=levels,
            longitudes=tuple(longitudes),
            declared=tuple(declared),
            unordered=tuple(unordered),
            positions=positions,
        )
        return data.data, labels

    def index(self, mode: Mode) -> int:
        """The position of a mode that is given by its name, or by an index from either end."""
        order = len(self.dims)
        if isinstance(mode, str) and self.names and mode in self.names:
            return self.names.index(mode)
        if isinstance(mode, numbers.Integral) and -order <= int(mode) < order:
            return int(mode) % order
        named = f", or one of {', '.join(map(repr, self.names))}" if self.names else ""
        raise ValueError(f"mode must be an index from 0 to {order - 1}{named}, not {mode!r}.")

    def name(self, mode: int) -> str:
        """A mode's name in a result."""
        return self.names[mode] if self.names else f"mode_{mode}"

    def of_mode(self, mode: int) -> Levels | None:
        """The labels of a mode's levels, if they have any."""
        return self.levels[mode] if self.levels else None

    def or_positions(self, mode: int) -> Levels:
        """The labels of a mode's levels, or their positions if they have none."""
        levels = self.of_mode(mode)
        return np.arange(self.dims[mode]) if levels is None else levels

    def texts(self, mode: int) -> list[str]:
        """The labels or positions of a mode's levels, as text."""
        return level_texts(self.or_positions(mode))

    def describe(self, mode: int) -> str:
        """A mode in a message, such as `mode 'channel'` or `mode 0`."""
        return f"mode {self.names[mode]!r}" if self.names else f"mode {mode}"

    def describe_levels(self, mode: int, indices: Sequence[int] | Array) -> str:
        """Some levels in a message, such as `levels 'Fz', 'Cz'` or `level 3`."""
        texts = self.texts(mode)
        chosen = [texts[index] for index in indices]
        if self.of_mode(mode) is not None:
            chosen = [repr(text) for text in chosen]
        noun = "levels" if len(chosen) > 1 else "level"
        return f"{noun} {some(chosen)}"

    def describe_observation(self, row: int) -> str:
        """An observation in a message: its position, and its label if that says more."""
        position = str(row)
        if self.observations is None:
            return position
        label = level_texts(self.observations[[row]])[0]
        return position if label == position else f"{position} ({self.sample}={label})"

    def describe_cell(self, cell: Sequence[int]) -> str:
        """A cell in a message, such as `cell (channel=Fz, time=3)` or `cell (0, 3)`."""
        keys = []
        for mode, level in enumerate(cell):
            text = self.texts(mode)[level]
            keys.append(f"{self.name(mode)}={text}" if self.names else text)
        return f"cell ({', '.join(keys)})"

    def _label(self, values: Array, axes: Mapping[str, int | None]) -> Data:
        """`values` as a `DataArray` if the data were one, and otherwise as they are.

        `axes` gives the name of each axis, in order, and the mode whose levels label it, if any.
        """
        if self.levels is None:
            return values
        import xarray

        array = xarray.DataArray(values, dims=list(axes))
        for name, mode in axes.items():
            if mode is None or (levels := self.levels[mode]) is None:
                continue
            if getattr(levels, "nlevels", 1) > 1:
                # A MultiIndex's parts become coordinates, whose names must differ between axes.
                suffix = name.removeprefix(self.name(mode))
                levels = levels.set_names([f"{part}{suffix}" for part in levels.names])
                array = array.assign_coords(xarray.Coordinates.from_pandas_multiindex(levels, name))
            else:
                array = array.assign_coords({name: (name, levels)})
        return array

    def matrix(self, mode: int, values: Array) -> Data:
        """A matrix of one mode, whose second dimension has the suffix `_other`."""
        name = self.name(mode)
        return self._label(values, {name: mode, f"{name}_other": mode})

    def by_level(self, mode: int, values: Array) -> Data:
        """An array whose first axis is a mode's. A second axis is called `component`."""
        components = {"component": None} if values.ndim > 1 else {}
        return self._label(values, {self.name(mode): mode, **components})

    def stacked(self, values: Array, name: str, labels: Levels | None) -> Data:
        """Arrays of shape `dims`, or single numbers, along a first dimension with these labels."""
        modes = {self.name(mode): mode for mode in range(values.ndim - 1)}
        array = self._label(values, {name: None, **modes})
        if self.levels is None or labels is None:
            return array
        return array.assign_coords({name: (name, labels)})

    def arrays(self, values: Array) -> Data:
        """One array of shape `dims`, or a stack of new observations."""
        if values.ndim > len(self.dims):
            return self.stacked(values, str(self.sample), None)
        return self._label(values, {self.name(mode): mode for mode in range(values.ndim)})
