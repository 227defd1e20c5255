"""HDF5 files, whose datasets may state fill values and packing as NetCDF's do."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kronmanifold._checks import optional_module
from kronmanifold._data.netcdf import as_read
from kronmanifold._warnings import ReadWarning, foreign_warnings, warn

from . import netcdf

SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
_FILLS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
_RANGE = ("valid_range", "valid_min", "valid_max")


class StoredArray:
    """A dataset that is read and decoded only if it is chosen."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        self.shape: tuple[int, ...] = dataset.shape
        self.ndim: int = dataset.ndim
        self.dtype: np.dtype = dataset.dtype

    @property
    def axis_names(self) -> list[str | None]:
        """What the file calls each axis: its label, or else the name of its dimension scale."""
        if self._dataset.is_scale and self.ndim == 1:
            return [self._dataset.dims[0].label or Path(self._dataset.name).name]
        names: list[str | None] = []
        for axis in self._dataset.dims:
            if axis.label:
                names.append(axis.label)
            elif len(axis):
                names.append(Path(axis[0].name).name)
            else:
                names.append(None)
        return names

    def _numbers(self, name: str) -> Any:
        """An attribute's number or numbers, which some programs write as text."""
        numbers = np.ravel(self._dataset.attrs[name])
        if numbers.dtype.kind not in "fiu":
            try:
                numbers = numbers.astype(float)
            except ValueError:
                raise ValueError(
                    f"The {name} of {self._dataset.name!r} is {numbers.tolist()}, and no number. "
                    "Correct or remove that attribute."
                ) from None
        if name in _FILLS and self.dtype.kind == "f":
            numbers = numbers.astype(self.dtype)  # -999.9 differs between single and double.
        return numbers[0] if numbers.size == 1 else numbers

    def _library_fill(self, values: np.ndarray) -> dict[str, Any]:
        """HDF5's own fill value marks gaps too, unless it is its default of 0."""
        fill = self._dataset.fillvalue
        count = np.count_nonzero(values == fill) if fill else 0
        if not count:
            return {}
        warn(
            f"{count:,} of the {values.size:,} values of {self._dataset.name!r} are its fill "
            f"value, {fill}, and are read as gaps. To keep them, open it with h5py.",
            ReadWarning,
        )
        return {"_FillValue": fill}

    def load(self) -> xr.DataArray:
        """The values, as `stored · scale_factor + add_offset`, with NaN for each gap."""
        values = np.asarray(self._dataset[()])
        if values.dtype.kind not in "fiu":
            return xr.DataArray(values)
        stated = [name for name in (*_FILLS, *_PACKING, *_RANGE) if name in self._dataset.attrs]
        attrs = {name: self._numbers(name) for name in stated}
        if not any(name in attrs for name in _FILLS):
            attrs |= self._library_fill(values)
        for name in _PACKING:
            if name in attrs:
                attrs[name] = np.float64(attrs[name])  # xarray unpacks into the type of these.
        name = self._dataset.name
        with foreign_warnings("ignore"):
            stored = xr.DataArray(values, name=name, attrs=attrs).to_dataset()
            decoded = xr.decode_cf(stored)[name].load()
        valid = as_read(decoded, has_default_fill=False)
        valid.encoding = {}
        return valid


@contextmanager
def contents(path: Path) -> Iterator[dict[str, Any]]:
    """Each dataset by its path. A NetCDF file under this extension is read as NetCDF."""
    h5py = optional_module("h5py", "data")
    found = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            found[name.replace("/", ".")] = StoredArray(item)

    with h5py.File(path) as file:
        if "_NCProperties" not in file.attrs:
            file.visititems(visit)
            yield found
            return
    with netcdf.contents(path) as variables:
        yield variables
