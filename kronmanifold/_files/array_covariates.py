"""A vector of a file as a covariate of the array beside it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from kronmanifold._data.labels import level_texts, some

from .covariates import covariate_coordinate
from .dimensions import declared_names


class Vector(NamedTuple):
    values: np.ndarray | pd.Categorical
    dimension: Any  # the name that the file gives it, or None
    labels: list[str] | None


def _labels(array: xr.DataArray, dim: Any) -> list[str] | None:
    return level_texts(array[dim].values) if dim in array.coords else None


def _decoded(values: np.ndarray) -> np.ndarray:
    """Text as NumPy's strings, unless some is missing."""
    if values.dtype.kind not in "SO":
        return values
    entries = [entry.decode() if isinstance(entry, bytes) else entry for entry in values]
    is_text = all(isinstance(entry, str) for entry in entries)
    return np.array(entries, str if is_text else object)


def vector_of_series(series: pd.Series) -> Vector:
    is_factor = isinstance(series.dtype, pd.CategoricalDtype)
    values = series.array if is_factor else _decoded(series.to_numpy())
    labels = None if isinstance(series.index, pd.RangeIndex) else list(series.index)
    return Vector(values, declared_names(series)[0], labels)


def vector_of_array(name: str, array: xr.DataArray, axis_names: list[Any]) -> Vector:
    """A vector, or a matrix of one row or column."""
    if not array.ndim or array.size != max(array.shape):
        raise ValueError(
            f"The covariate {name!r} has shape {array.shape}, and needs to be a vector with one "
            "value for each observation."
        )
    axis = int(np.argmax(array.shape))
    values = _decoded(array.values.ravel())
    labels = _labels(array, array.dims[axis])
    return Vector(values, axis_names[axis], labels)


def along_another_dimension(name: str, dimension: Any, sample: Any) -> ValueError:
    return ValueError(
        f"The covariate {name!r} lies along {dimension!r}, but the observations lie along "
        f"{sample!r}. A covariate has one value for each observation: leave it out, or choose "
        "another sample."
    )


def _check_dimension(name: str, vector: Vector, array: xr.DataArray, axis_names: list[Any]) -> None:
    """Its dimension's name, or else its labels, must not be those of a mode."""
    sample, *modes = array.dims
    sample_name, *mode_names = axis_names
    if vector.dimension is not None:
        if vector.dimension == sample_name:
            return
        if sample_name is not None or vector.dimension in mode_names:
            raise along_another_dimension(name, vector.dimension, sample_name or sample)
    if vector.labels is None or set(vector.labels) == set(_labels(array, sample) or ()):
        return
    for mode in modes:
        if set(vector.labels) == set(_labels(array, mode) or ()):
            raise along_another_dimension(name, mode, sample)


def _matched(
    name: str, vector: Vector, observations: list[str] | None
) -> np.ndarray | pd.Categorical:
    """Its values in the order of the observations, by label if both have labels."""
    if observations is None or vector.labels is None or vector.labels == observations:
        return vector.values
    labels = pd.Index(vector.labels)
    if not labels.is_unique:
        if not labels.isin(observations).any():
            return vector.values  # R leaves such names on `doses[group]`. They identify nothing.
        repeated = labels[labels.duplicated()][0]
        raise ValueError(
            f"The covariate {name!r} has the label {repeated!r} more than once, so it must list "
            "the observations in the array's order."
        )
    positions = labels.get_indexer(observations)
    lacking = [repr(observations[index]) for index in np.flatnonzero(positions < 0)]
    if lacking:
        raise ValueError(
            f"The covariate {name!r} is matched to the observations by its labels, and lacks "
            f"{some(lacking)}. Correct its labels, or remove them to match it by position."
        )
    return vector.values[positions]


def with_covariate(
    array: xr.DataArray, axis_names: list[Any], name: str, vector: Vector
) -> xr.DataArray:
    """The array, whose observations come first, with the vector as a coordinate along them.

    `axis_names` has the name that the file gives each of the array's dimensions, or None.
    """
    sample = array.dims[0]
    _check_dimension(name, vector, array, axis_names)
    values = _matched(name, vector, _labels(array, sample))
    if len(values) != len(array):
        raise ValueError(
            f"The covariate {name!r} has shape {values.shape}, and needs one value for each of "
            f"the {len(array)} observations."
        )
    return array.assign_coords({name: covariate_coordinate(sample, values)})
