"""Names of modes and levels: in messages, on results, and for aligning new data.

xarray is optional. An array can be a `DataArray` only if xarray is already imported.
"""

import numbers
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._checks import numeric_array, optional_module
from .._types import Array, Dims
from .._warnings import warn

Mode = int | str


def is_data_array(value: Any) -> bool:
    module = sys.modules.get("xarray")
    return module is not None and isinstance(value, module.DataArray)


def some(items: Sequence[Any], most: int = 5) -> str:
    """A list for a message, cut short if it is long."""
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def level_texts(levels: Array) -> list[str]:
    if levels.dtype.kind == "M":
        return list(np.datetime_as_string(levels, unit="auto"))
    if levels.dtype.kind == "f":
        return [str(level).removesuffix(".0") for level in levels]
    return [str(level) for level in levels]


def _levels_of(data: Any, dim: Any) -> Array | None:
    """A dimension's labels, in a dtype that saves without pickle."""
    if dim not in data.coords:
        return None
    levels = np.array(data.coords[dim].values)
    if levels.dtype.kind in "OT":
        plain = all(isinstance(level, numbers.Real) for level in levels)
        return np.array([level if plain else str(level) for level in levels])
    return levels


def _order_of(wanted: Array, given: Array, subject: str) -> Array | slice:
    """Where each wanted label is among the given ones."""
    if wanted.dtype.kind == given.dtype.kind and wanted.dtype.kind in "mM":
        given = given.astype(wanted.dtype)
    keys, offered = wanted.tolist(), given.tolist()
    if keys == offered:
        return slice(None)
    position = {key: index for index, key in enumerate(offered)}
    known = set(keys)
    lacking = [
        repr(t) for t, key in zip(level_texts(wanted), keys, strict=True) if key not in position
    ]
    extra = [
        repr(t) for t, key in zip(level_texts(given), offered, strict=True) if key not in known
    ]
    if lacking or extra:
        faults = [f"lacks {some(lacking)}"] * bool(lacking)
        faults += [f"has {some(extra)}, which the fit did not have"] * bool(extra)
        if (wanted.dtype.kind == "U") != (given.dtype.kind == "U"):
            faults.append("its labels and the fit's differ in type: text against numbers")
        raise ValueError(
            f"{subject} {'; and '.join(faults)}. Select the fit's levels with `sel`, or add "
            "absent ones as missing cells with `reindex`."
        )
    if len(position) < len(offered) or len(known) < len(keys):
        raise ValueError(
            f"{subject} has labels that repeat, so it must list them in the fit's order."
        )
    return np.array([position[key] for key in keys])


class Aligned(NamedTuple):
    """New observations in the fit's order, and the way back to the caller's."""

    values: Array  # (count, *dims)
    single: bool
    source: Any = None  # the DataArray that was given, if any
    axes: Sequence[Any] = ()  # its dimensions, in the fit's order
    orders: Sequence[Array | slice] = ()

    def like_input(self, arrays: Array) -> Any:
        for axis, order in enumerate(self.orders, 1):
            if not isinstance(order, slice):
                arrays = arrays.take(np.argsort(order), axis)
        arrays = arrays[0] if self.single else arrays
        if self.source is None:
            return arrays
        return self.source.transpose(*self.axes).copy(data=arrays).transpose(*self.source.dims)

    def per_observation(self, values: Array) -> Any:
        if self.single:
            return float(values[0])
        if self.source is None:
            return values
        sample = self.axes[0]
        coords = {name: c for name, c in self.source.coords.items() if c.dims == (sample,)}
        return type(self.source)(values, dims=sample, coords=coords)


@dataclass(frozen=True)
class Labels:
    """The sizes of the modes and, for labelled data, their names and those of their levels."""

    dims: Dims
    names: tuple[str, ...] | None = None
    levels: tuple[Array | None, ...] | None = None
    sample: str | None = None

    @classmethod
    def split(cls, data: Any, sample: str | None) -> tuple[Any, "Labels"]:
        """The bare array of a `DataArray`, observations first, and its labels."""
        sample = data.dims[0] if sample is None else sample
        if sample not in data.dims:
            raise ValueError(f"sample={sample!r} is not among the data's dimensions, {data.dims}.")
        data = data.transpose(sample, ...)
        modes = data.dims[1:]
        levels = tuple(_levels_of(data, mode) for mode in modes)
        return data.data, cls(data.shape[1:], tuple(map(str, modes)), levels, str(sample))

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

    def describe_cell(self, cell: Sequence[int]) -> str:
        keys = [
            f"{self.name(k)}=" * bool(self.names) + self.texts(k)[i] for k, i in enumerate(cell)
        ]
        return f"cell ({', '.join(keys)})"

    def _label(self, values: Array, axes: dict[str, int | None]) -> Any:
        if self.levels is None:
            return values
        coords = {name: self.levels[mode] for name, mode in axes.items() if mode is not None}
        coords = {name: levels for name, levels in coords.items() if levels is not None}
        return optional_module("xarray", "data").DataArray(values, dims=list(axes), coords=coords)

    def matrix(self, mode: int, values: Array) -> Any:
        """A matrix of one mode, whose second dimension has the suffix `_other`."""
        return self._label(values, {self.name(mode): mode, f"{self.name(mode)}_other": mode})

    def arrays(self, values: Array) -> Any:
        """One array of shape `dims`, or a stack of new observations."""
        stack: dict[str, int | None] = (
            {str(self.sample): None} if values.ndim > len(self.dims) else {}
        )
        return self._label(values, stack | {self.name(k): k for k in range(len(self.dims))})

    def align(self, data: Any, name: str = "Y") -> Aligned:
        if is_data_array(data) and self.names:
            return self._align_labelled(data, self.names, name)
        if is_data_array(data) or self.names:
            lacking = "Y has" if self.names else "The fit's data had"
            warn(f"{lacking} no labels, so Y's modes and levels are matched by position.")
        values = numeric_array(data, "Y")
        single = values.shape == self.dims
        if not single and values.shape[1:] != self.dims:
            raise ValueError(
                f"Y has shape {values.shape}; it must be observations, first, of shape {self.dims}."
            )
        values = values[None] if single else values
        return Aligned(values, single, *((data, data.dims) if is_data_array(data) else ()))

    def _align_labelled(self, data: Any, names: tuple[str, ...], argument: str) -> Aligned:
        given = {str(dim): dim for dim in data.dims}
        others = [dim for name, dim in given.items() if name not in names]
        if len(others) > 1 or len(given) - len(others) < len(names):
            raise ValueError(
                f"{argument} has dimensions {data.dims}; it must have {names}, and at most one "
                "more for its observations. Use `rename`."
            )
        axes = [*others, *(given[name] for name in names)]
        values = numeric_array(data.transpose(*axes).values, argument)
        values = values if others else values[None]
        orders: list[Array | slice] = []
        for mode, wanted in enumerate(self.levels or ()):
            offered = _levels_of(data, given[names[mode]])
            subject = f"In {self.describe(mode)}, {argument}"
            if wanted is not None and offered is not None:
                orders.append(_order_of(wanted, offered, subject))
            elif (size := values.shape[mode + 1]) != self.dims[mode]:
                raise ValueError(f"{subject} has {size} levels, not {self.dims[mode]}.")
            else:
                orders.append(slice(None))
                if wanted is not offered:
                    warn(f"{subject} or the fit has no labels, so levels are matched by position.")
            values = values[(slice(None),) * (mode + 1) + (orders[-1],)]
        return Aligned(values, not others, data, axes, orders)
