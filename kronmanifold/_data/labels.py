"""Names of modes and levels: for messages and for results.

xarray is optional. An array can be a `DataArray` only if xarray is already imported.
"""

import numbers
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import optional_module
from .._types import Array, Dims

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


def levels_of(data: Any, dim: Any) -> Array | None:
    """A dimension's labels, in a dtype that saves without pickle."""
    if dim not in data.coords:
        return None
    levels = np.array(data.coords[dim].values)
    if levels.dtype.kind in "OT":
        plain = all(isinstance(level, numbers.Real) for level in levels)
        return np.array([level if plain else str(level) for level in levels])
    return levels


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
        levels = tuple(levels_of(data, mode) for mode in modes)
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
