"""The order of a mode's levels, which is known or is not, and how a caller states it."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kronmanifold._checks import finite_array, optional_module
from kronmanifold._types import Data

from .alignment import as_labels, in_kind_of, locate
from .labels import POSITIONS_ATTRIBUTE, level_texts, levels_of, quoted
from .spacing import agreed_order, readings


def _naturally_sorted(texts: Sequence[str]) -> list[str]:
    """The texts in the order in which t2 comes before t10, whatever their case."""
    natsort = optional_module("natsort", "data")
    return natsort.natsorted(sorted(texts), alg=natsort.ns.IGNORECASE)


def sorted_labels(labels: Sequence[str]) -> tuple[list[str], bool]:
    """Distinct text labels in their known order, with True, or else in natural order with False."""
    texts = _naturally_sorted(labels)
    order = agreed_order(readings(np.array(texts, object))) if texts else None
    if order is None:
        return texts, False
    return [texts[index] for index in order], True


def _with_order(array: Data, mode: str, listed: Any) -> Data:
    """The array with one mode's levels as listed: labels in order, or a dict to their positions."""
    own = levels_of(array, mode)
    if own is None:
        raise ValueError(f"levels= orders {mode!r} by its labels, and it has none.")
    if isinstance(listed, str | set | frozenset) or not np.iterable(listed):
        raise TypeError(
            f"levels= must give {mode!r} a list of its labels in order, or a dict from its labels "
            f"to their positions, not {listed!r}."
        )
    subject = f"levels= for {mode!r}"
    has_positions = hasattr(listed, "keys")
    given = as_labels(list(listed.keys() if has_positions else listed), subject)
    places = locate(in_kind_of(own, given, subject), own)
    if (places < 0).any():
        raise ValueError(
            f"{subject} must list each label of the data once, and does not list "
            f"{quoted(own[places < 0])} once. It has {quoted(given, 12)}."
        )

    attrs = {**array[mode].attrs, "order": "declared"}
    attrs.pop(POSITIONS_ATTRIBUTE, None)
    if has_positions:
        positions = [position for _, position in listed.items()]
        places = finite_array(positions, f"The positions in {subject}")[places]
        if places.ndim != 1 or len(set(places)) < len(places):
            raise ValueError(f"{subject} must give each label one number, and no two the same.")
        by_label = dict(zip(level_texts(own), places.tolist(), strict=True))
        attrs[POSITIONS_ATTRIBUTE] = json.dumps(by_label)
    ordered = array.isel({mode: np.argsort(places)}).copy(deep=False)
    ordered[mode].attrs = attrs
    return ordered


def with_levels(array: Data, levels: Mapping[str, Any]) -> Data:
    """A `DataArray` with the order, and any positions, that `read`'s `levels=` declares.

    A listed label that the data do not have is passed over.
    """
    if not isinstance(levels, Mapping):
        raise TypeError(f"levels must be a dict from a mode to its labels, not {levels!r}.")
    for mode, listed in levels.items():
        if mode not in array.dims:
            raise ValueError(f"levels= names {mode!r}, and the dimensions are {array.dims}.")
        array = _with_order(array, mode, listed)
    return array
