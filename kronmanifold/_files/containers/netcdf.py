"""NetCDF files, with their groups."""

from collections.abc import Hashable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from kronmanifold._checks import optional_module
from kronmanifold._warnings import foreign_warnings

SUFFIXES = (".nc", ".nc4", ".cdf")


def _with_times(dataset: xr.Dataset) -> xr.Dataset:
    """Times that no calendar can decode, such as months since a date, stay numbers."""
    for name, coordinate in dataset.coords.items():
        if " since " in str(coordinate.attrs.get("units")):
            try:
                with foreign_warnings("ignore"):
                    alone = xr.Dataset({name: coordinate.variable})
                    dataset = dataset.assign_coords({name: xr.decode_cf(alone)[name].variable})
            except (ValueError, OverflowError, ImportError):
                continue
    return dataset


def _with_inherited(variable: xr.DataArray, seen: dict[Hashable, xr.DataArray]) -> xr.DataArray:
    """The variable, with the coordinates that its group sees for the dimensions that lack any."""
    inherited = {}
    for dim, size in variable.sizes.items():
        if dim not in variable.coords and dim in seen and seen[dim].shape == (size,):
            inherited[dim] = seen[dim].variable
    return variable.assign_coords(inherited)


@contextmanager
def contents(path: Path) -> Iterator[dict[str, Any]]:
    """Each variable of each group, under a name such as `group.variable`."""
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    with open(path, "rb") as file:
        has_groups = file.read(4) == b"\x89HDF"
    if has_groups:
        optional_module("h5netcdf", "data")
        groups = xr.open_groups(path, engine="h5netcdf", phony_dims="sort", **options)
    else:
        groups = {"/": xr.open_dataset(path, **options)}
    with ExitStack() as stack:
        found = {}
        coordinates: dict[str, dict[Hashable, xr.DataArray]] = {}
        for group, dataset in sorted(groups.items()):
            stack.enter_context(closing(dataset))
            dataset = _with_times(dataset)
            # A group sees the coordinates of the groups above it.
            parent = group.rpartition("/")[0] or "/"
            above = coordinates.get(parent, {})
            coordinates[group] = {**above, **dataset.coords}
            for name, variable in dataset.data_vars.items():
                dotted = f"{group}/{name}".strip("/").replace("/", ".")
                found[dotted] = _with_inherited(variable, coordinates[group])
        yield found
