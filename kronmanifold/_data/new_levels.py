"""The levels at which a caller wants a prediction: fitted ones by label, and new ones."""

from collections.abc import Iterator, Sized
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._structures.levels import Count, NewLevels
from kronmanifold._types import Array

from .alignment import as_labels, in_kind_of, is_numeric, locate
from .coordinates import read_coordinates
from .labels import Labels, Levels, level_texts, quoted
from .positions import agreed_counts, meanings


class Wanted(NamedTuple):
    """The levels that a caller wants along one mode.

    Attributes:
        fitted: For each, its index among the mode's kept levels, or −1 if it is new.
        new: The new ones, in their order.
        labels: The result's labels, if there are any.
    """

    fitted: Array
    new: NewLevels
    labels: Levels | None


def _counts(own: Levels, new: Levels, kept: Array) -> list[Count]:
    """The positions of kept and new levels. A label's meaning can depend on all the others."""
    if not len(new) or is_numeric(own) != is_numeric(new):
        return []
    if is_numeric(own):
        joined = np.concatenate([own, new])
        codes = np.arange(len(new))
    else:
        import pandas

        codes, distinct = pandas.Index(new, tupleize_cols=False).factorize()
        joined = pandas.Index(own, tupleize_cols=False).append(distinct)
    counts = agreed_counts(meanings(joined, stated=len(own)))
    return [Count(count[kept], count[len(own) + codes]) for count in counts]


def _among_kept(labels: Labels, mode: int, kept: Array, indices: Array) -> Array:
    """From indices among all the levels to those among the kept ones. A new level stays at −1."""
    flat = np.setdiff1d(indices[indices >= 0], kept)
    if len(flat):
        raise ValueError(
            f"In {labels.describe(mode)}, the fit left out the flat "
            f"{labels.describe_levels(mode, flat)}, which at= cannot have."
        )
    return np.where(indices < 0, -1, np.searchsorted(kept, indices))


def _typed_labels(own: Levels, given: Any, name: str) -> Levels:
    subject = f"at= for {name}"
    return in_kind_of(own, as_labels(given, subject), subject)


def _by_labels(labels: Labels, mode: int, kept: Array, given: Any) -> Wanted:
    """Beside labels that are not numbers, numbers are declared positions, or count plain names."""
    name = labels.describe(mode)
    own = labels.or_positions(mode)
    wanted = _typed_labels(own, given, name)
    if wanted.dtype.kind in "fmM" and not np.isfinite(meanings(wanted)[0].positions).all():
        raise ValueError(f"at= has a missing or infinite label for {name}.")
    declared = labels.positions.get(mode)
    are_positions = is_numeric(wanted) and not is_numeric(own)
    if are_positions:
        if declared is None and meanings(own):
            raise ValueError(
                f"at= must give labels like those of {name}, such as {level_texts(own[:1])[0]}, "
                "and not numbers."
            )
        own = np.arange(len(own)) if declared is None else declared
    fitted = _among_kept(labels, mode, kept, locate(own, wanted))
    new = wanted[fitted < 0]
    if len(new) and declared is not None and not are_positions:
        raise ValueError(
            f"The positions of {name} were declared, and the fit has none for {quoted(new)}. With "
            "labels that are text, at= may give positions as numbers."
        )
    return Wanted(fitted, NewLevels(name, len(new), _counts(own, new, kept)), wanted)


def _fitted_labels(labels: Labels, mode: int, kept: Array, given: Any) -> Wanted | None:
    """The levels, if all are given by labels of the fit that cannot be taken for coordinates."""
    name = labels.describe(mode)
    own = labels.or_positions(mode)
    if is_numeric(own) or isinstance(given, dict):
        return None
    try:
        wanted = _typed_labels(own, given, name)
    except ValueError:
        return None
    indices = locate(own, wanted)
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
        result_labels = as_labels(given, f"at= for {name}")
    return Wanted(np.full(size, -1), NewLevels(name, size, coordinates=coordinates), result_labels)


def wanted_levels(
    labels: Labels, mode: int, kept: Array, given: Any, takes_coordinates: bool
) -> Wanted:
    """Read one entry of `at=`.

    Args:
        labels: The fit's labels.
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
