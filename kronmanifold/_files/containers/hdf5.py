"""HDF5 files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..._checks import optional_module
from . import netcdf

SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")


@contextmanager
def contents(path: Path) -> Iterator[dict[str, Any]]:
    h5py, found = optional_module("h5py", "data"), {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            found[name.replace("/", ".")] = item

    with h5py.File(path) as file:
        if "_NCProperties" not in file.attrs:
            file.visititems(visit)
            yield found
            return
    with netcdf.contents(path) as variables:
        yield variables
