"""Which of an array's dimensions a request means, and a request that would suit the array."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kronmanifold._data.request import Request, find, folded

from .containers.hdf5 import StoredArray


def dimensions_of(item: Any) -> list[Any]:
    if isinstance(item, xr.DataArray):
        return list(item.dims)
    return [f"dim_{axis}" for axis in range(item.ndim)]


def _is_unnamed(dim: Any) -> bool:
    return re.fullmatch(r"(phony_)?dim_\d+", str(dim)) is not None


def declared_names(item: Any) -> list[Any]:
    """The name that the file gives each axis, or None."""
    if isinstance(item, StoredArray):
        return item.axis_names
    dims = [item.index.name] if isinstance(item, pd.Series) else dimensions_of(item)
    return [None if _is_unnamed(dim) else dim for dim in dims]


def sample_dimension(dims: Sequence[Any], sample: Any) -> Any:
    """The dimension with that name or axis number."""
    if sample in dims or not re.fullmatch(r"-?\d+", str(sample)):
        return dims[find(sample, dims, "dimension")]
    if not -len(dims) <= int(sample) < len(dims):
        raise ValueError(f"The sample axis must be from 0 to {len(dims) - 1}, not {sample}.")
    return dims[int(sample)]


def mode_names(dims: Sequence[Any], sample: Any, modes: Sequence[Any]) -> dict[Any, Any]:
    """Each dimension but the sample, in the order of `modes`, and the name that it is to have.

    Names that the array does not have go to its unnamed dimensions, in order.
    """
    others = [dim for dim in dims if dim != sample]
    modes = list(modes) or others
    are_distinct = len({sample, *modes}) == 1 + len(modes)
    if len(modes) != len(others) or not are_distinct:
        raise ValueError(
            f"The modes must be {len(others)} distinct names, one for each of {others}, "
            f"not {modes}."
        )
    known = {folded(dim) for dim in others}
    new = [mode for mode in modes if folded(mode) not in known]
    unnamed = [dim for dim in others if _is_unnamed(dim) and dim not in modes]
    renamed = dict(zip(unnamed, new, strict=True)) if len(new) == len(unnamed) else {}
    names = [renamed.get(dim, dim) for dim in others]
    order = [find(mode, names, "dimension") for mode in modes]
    return {others[axis]: names[axis] for axis in order}


def _has_observations_last(item: Any) -> bool:
    """R and MATLAB, whose arrays are in Fortran order, stack matrices along a last axis."""
    is_on_disk = isinstance(item, StoredArray) or bool(getattr(item, "encoding", None))
    return item.ndim > 2 and not is_on_disk and np.asarray(item).flags.f_contiguous


def _suits(dims: Sequence[Any], sample: Any, modes: Sequence[Any]) -> bool:
    try:
        mode_names(dims, sample_dimension(dims, sample), modes)
    except ValueError:
        return False
    return True


def suggested_request(item: Any, request: Request, counts: Sequence[int] = ()) -> Request:
    """A request that reads the array, and keeps as much of the given one as can hold.

    Args:
        item: The array.
        request: What was asked.
        counts: The lengths of the covariates, which tell how many observations there are.
    """
    dims = dimensions_of(item)
    sizes = dict(zip(dims, item.shape, strict=True))
    likely_first = dims[::-1] if _has_observations_last(item) else dims
    # A dimension as long as a covariate comes first, and one of a single level last.
    samples = sorted(likely_first, key=lambda dim: (sizes[dim] not in counts, sizes[dim] == 1))
    if request.sample is not None and _suits(dims, request.sample, []):
        samples = [request.sample]
    for sample in samples:
        if _suits(dims, sample, request.modes):
            return request._replace(sample=sample)
    return request._replace(sample=samples[0], modes=[])
