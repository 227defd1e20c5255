"""The levels at which a caller wants a prediction: fitted ones by label, and new ones."""

from collections.abc import Iterator, Sized
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._checks import is_instance, optional_module
from kronmanifold._matrices.structures.extension import Count, NewLevels
from kronmanifold._types import Array

from .alignment import comparable
from .coordinates import as_levels, read_coordinates
from .labels import Labels, Levels, is_data_array, level_texts, some
from .positions import positions_of

# Labels such as 0.3 and 3 × 0.1 differ by no more than this many roundings.
_ROUNDINGS = 4


class Wanted(NamedTuple):
    """The levels that a caller wants along one mode.

    Attributes:
        fitted: For each, its index among the mode's kept levels, or −1 if it is new.
        new: The new ones, in their order.
        labels: Those of the result, if there are any.
    """

    fitted: Array
    new: NewLevels
    labels: Levels | None


def _is_numeric(levels: Levels) -> bool:
    return levels.dtype.kind in "fiu"


def _as_labels(given: Any, mode: str) -> Levels:
    """One label or several, in the form that the labels of a mode have."""
    if is_data_array(given):
        given = given.to_index() if given.ndim == 1 else given.values
    if is_instance(given, "pandas", "MultiIndex"):
        return given.to_flat_index()
    if isinstance(given, str) or not np.iterable(given):
        given = np.atleast_1d(given)
    if not hasattr(given, "shape"):
        given = list(given)
    is_of_tuples = isinstance(given, list) and any(isinstance(one, tuple) for one in given)
    if not is_of_tuples:
        array = np.asarray(given)
        if array.ndim != 1:
            raise ValueError(f"at= must give a list of labels for {mode}, not shape {array.shape}.")
        if array.dtype.kind in "fiuU":
            return array.copy()
    return as_levels(optional_module("pandas", "data").Index(given, tupleize_cols=False))


def _in_kind_of(own: Levels, given: Levels, mode: str) -> Levels:
    """Text and dates as the kind of time that the mode's `own` labels are, if they are times."""
    is_period = hasattr(own, "to_timestamp")
    if _is_numeric(given) or not (is_period or own.dtype.kind in "mM"):
        return given
    pandas = optional_module("pandas", "data")
    try:
        if is_period:
            return pandas.PeriodIndex(given, freq=own.freq)
        if own.dtype.kind == "m":
            return pandas.TimedeltaIndex(given)
        dates = pandas.DatetimeIndex(pandas.to_datetime(given, format="ISO8601"))
        zone = getattr(own, "tz", None)
        if dates.tz is None:
            return dates.tz_localize(zone)
        if zone is not None:
            return dates.tz_convert(zone)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"at= must give labels like those of {mode}, such as {level_texts(own[:1])[0]}, and not "
        f"{some(level_texts(given), 3)}."
    )


def _snapped(given: Array, own: Array) -> Array:
    """The numbers, with each that is one of `own` but for rounding made equal to it."""
    if given.dtype != own.dtype:
        return given
    ascending = np.sort(own)
    slack = _ROUNDINGS * np.spacing(np.abs(own).max())
    nearest = ascending[np.searchsorted(ascending, given - slack).clip(max=len(own) - 1)]
    return np.where(np.abs(nearest - given) <= slack, nearest, given)


def _indices(own: Levels, given: Levels) -> Array:
    """Where each given label is among the mode's `own`; −1 unless it is there just once."""
    if _is_numeric(own) != _is_numeric(given):
        return np.full(len(given), -1)
    if own.dtype == np.float64:
        given = _snapped(given, own)
    if _is_numeric(own) and own.dtype.kind != "f":  # Plain arrays must not need pandas.
        own_keys = own.tolist()
        given_keys = given.tolist()
    else:
        own_keys, given_keys = map(list, comparable(own, given))
    index_of: dict[object, int] = {}
    for index, key in enumerate(own_keys):
        index_of[key] = -1 if key in index_of else index
    return np.array([index_of.get(key, -1) for key in given_keys])


def _joined(own: Levels, new: Levels) -> tuple[Levels, Array]:
    """The mode's labels and then the distinct new ones, with where each new one is in those."""
    if _is_numeric(own):
        return np.concatenate([own, new]), len(own) + np.arange(len(new))
    pandas = optional_module("pandas", "data")
    codes, distinct = pandas.Index(new, tupleize_cols=False).factorize()
    return pandas.Index(own, tupleize_cols=False).append(distinct), len(own) + codes


def _counts(own: Levels, new: Levels, kept: Array) -> list[Count]:
    """The labels are read together, since what they mean can depend on all of them."""
    if not len(new) or _is_numeric(own) != _is_numeric(new):
        return []
    joined, places = _joined(own, new)
    return [Count(count[kept], count[places]) for count in positions_of(joined).counts]


def _among_kept(labels: Labels, mode: int, kept: Array, indices: Array) -> Array:
    """From indices among all the levels to those among the kept ones. A new level stays at −1."""
    flat = np.setdiff1d(indices[indices >= 0], kept)
    if len(flat):
        raise ValueError(
            f"In {labels.describe(mode)}, the fit left out the flat "
            f"{labels.describe_levels(mode, flat)}, which at= cannot have."
        )
    return np.where(indices < 0, -1, np.searchsorted(kept, indices))


def _own_labels(labels: Labels, mode: int) -> Levels:
    own = labels.levels[mode] if labels.levels else None
    return np.arange(labels.dims[mode]) if own is None else own


def _by_labels(labels: Labels, mode: int, kept: Array, given: Any) -> Wanted:
    """Numbers count the levels from 0 if the mode has no labels, or has only plain names."""
    name = labels.describe(mode)
    own = _own_labels(labels, mode)
    wanted = _in_kind_of(own, _as_labels(given, name), name)
    if wanted.dtype.kind in "fmM" and not np.isfinite(positions_of(wanted).counts[0]).all():
        raise ValueError(f"at= has a missing or infinite label for {name}.")
    if _is_numeric(wanted) and not _is_numeric(own):
        if positions_of(own).counts:
            raise ValueError(
                f"at= must give labels like those of {name}, such as {level_texts(own[:1])[0]}, "
                "and not numbers."
            )
        own = np.arange(len(own))
    fitted = _among_kept(labels, mode, kept, _indices(own, wanted))
    new = wanted[fitted < 0]
    return Wanted(fitted, NewLevels(name, len(new), _counts(own, new, kept)), wanted)


def _fitted_labels(labels: Labels, mode: int, kept: Array, given: Any) -> Wanted | None:
    """The levels, if all are given by labels of the fit that cannot be taken for coordinates."""
    name = labels.describe(mode)
    own = _own_labels(labels, mode)
    if _is_numeric(own) or isinstance(given, dict):
        return None
    try:
        wanted = _in_kind_of(own, _as_labels(given, name), name)
    except ValueError:
        return None
    indices = _indices(own, wanted)
    if (indices < 0).any():
        return None
    return Wanted(_among_kept(labels, mode, kept, indices), NewLevels(name, 0), wanted)


def _by_coordinates(labels: Labels, mode: int, given: Any) -> Wanted:
    """All the levels are new. They are labelled by their index, or else by a single coordinate."""
    name = labels.describe(mode)
    if isinstance(given, str) or not np.iterable(given):
        given = np.atleast_1d(given)
    try:
        coordinates, index = read_coordinates(given, labels.name(mode))
    except TypeError as error:
        raise TypeError(
            f"The structure of {name} was given coordinates, so at= must give those of the new "
            f"levels, or else only labels of the fit. Its {error}"
        ) from None
    size = len(coordinates.values)
    result_labels = None
    if index is not None:
        result_labels = index.labels
    elif coordinates.values.ndim == 1:
        result_labels = _as_labels(given, name)
    return Wanted(np.full(size, -1), NewLevels(name, size, coordinates=coordinates), result_labels)


def wanted_levels(
    labels: Labels, mode: int, kept: Array, given: Any, takes_coordinates: bool
) -> Wanted:
    """Read one entry of `at=`.

    Args:
        labels: Those of the fit.
        mode: The entry's mode.
        kept: The indices of its levels that were fitted.
        given: The entry.
        takes_coordinates: Whether the mode's structure places new levels by their coordinates.
    """
    if isinstance(given, Iterator):
        given = list(given)
    if np.iterable(given) and isinstance(given, Sized) and not len(given):
        raise ValueError(f"at= has no level for {labels.describe(mode)}; give at least one.")
    if not takes_coordinates:
        return _by_labels(labels, mode, kept, given)
    return _fitted_labels(labels, mode, kept, given) or _by_coordinates(labels, mode, given)
