"""The order of a mode's levels, which is known or is not, and how a caller states it."""

import json
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kronmanifold._checks import finite_array
from kronmanifold._structures.levels import Coordinates, LevelLabels
from kronmanifold._types import Array, Data

from .alignment import as_labels, in_kind_of, is_numeric, is_text, locate
from .coordinates import matched_coordinates
from .labels import POSITIONS_ATTRIBUTE, Labels, Levels, level_texts, levels_of, quoted
from .positions import Meaning, agreed_counts, agreed_order, is_monotonic, meanings
from .request import find

_MOST_SHOWN = 12
_PUNCTUATION_RANKS = {ord(mark): rank for rank, mark in enumerate(" _-,;:!?.'()[]/&#%+<=>")}


def is_alphabetical(texts: Sequence[str]) -> bool:
    """Whether this is an order that pandas, or R in some locale, gives when none is declared."""
    plain = [unicodedata.normalize("NFKD", text).casefold() for text in texts]
    unaccented = ["".join(c for c in text if not unicodedata.combining(c)) for text in plain]
    # Some locales pass over punctuation, and others put it first, with "_" before "-" and "+".
    unpunctuated = [re.sub(r"[\W_]", "", text) for text in unaccented]
    punctuation_first = [text.translate(_PUNCTUATION_RANKS) for text in unaccented]
    spellings = list(texts), unaccented, unpunctuated, punctuation_first
    return any(spelling == sorted(spelling) for spelling in spellings)


def _naturally_sorted(texts: Sequence[str]) -> list[str]:
    """The texts in the order in which t2 comes before t10, whatever their case."""
    import natsort

    return natsort.natsorted(sorted(texts), alg=natsort.ns.IGNORECASE)


def sorted_labels(labels: Sequence[str]) -> tuple[list[str], bool]:
    """Distinct text labels in their known order, with True, or else in natural order with False."""
    texts = _naturally_sorted(labels)
    order = agreed_order(meanings(np.array(texts, object))) if texts else None
    if order is None:
        return texts, False
    return [texts[index] for index in order], True


def _with_order(array: Data, mode: str, listed: Any) -> Data:
    """The array with one mode's levels as listed: labels in order, or a dict to their positions."""
    if isinstance(listed, str | set | frozenset) or not np.iterable(listed):
        raise TypeError(
            f"levels= must give {mode!r} a list of its labels in order, or a dict from its labels "
            f"to their positions, not {listed!r}."
        )
    subject = f"levels= for {mode!r}"
    position_of = dict(listed) if hasattr(listed, "keys") else None
    given = as_labels(list(position_of or listed), subject)
    if mode not in array.coords:
        if len(given) != array.sizes[mode]:
            raise ValueError(f"{subject} must label each of its {array.sizes[mode]} levels.")
        array = array.assign_coords({mode: given})
    own: Levels = levels_of(array, mode)
    places = locate(in_kind_of(own, given, subject), own)
    if (places < 0).any():
        raise ValueError(
            f"{subject} must list each label of the data once, and lacks or repeats "
            f"{quoted(own[places < 0])}. It lists {quoted(given, _MOST_SHOWN)}."
        )

    attrs = {**array[mode].attrs, "order": "declared"}
    attrs.pop(POSITIONS_ATTRIBUTE, None)
    if position_of:
        places = finite_array(list(position_of.values()), f"The positions in {subject}")[places]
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
    for name, listed in levels.items():
        mode = array.dims[find(name, array.dims, "dimension")]
        array = _with_order(array, mode, listed)
    return array


@dataclass(frozen=True)
class ModeLabels(LevelLabels):
    """The order and spacing of one mode's levels. Labels are parsed only if a structure asks."""

    labels: Labels
    mode: int

    @property
    def _levels(self) -> Levels | None:
        return self.labels.of_mode(self.mode)

    def _meanings(self, stated: int = 0) -> list[Meaning]:
        if self.mode in self.labels.positions:
            return [Meaning([self.labels.positions[self.mode]])]
        if self._levels is None:
            return [Meaning([np.arange(self.labels.dims[self.mode], dtype=float)])]
        if self.mode in self.labels.longitudes:
            degrees = np.asarray(self._levels, float)
            return [Meaning([degrees, np.unwrap(degrees, period=360)])]
        return meanings(self._levels, stated)

    @cached_property
    def _follows_labels(self) -> bool | None:
        """Whether the levels rise or fall with their labels; None if those have no known order."""
        found = self._meanings()
        if self.mode in self.labels.longitudes:
            return any(map(is_monotonic, found[0].counts))
        if len(found) == 1:
            return is_monotonic(found[0].positions)
        order = agreed_order(found)
        return None if order is None else is_monotonic(order)

    @cached_property
    def _is_stated(self) -> bool:
        """Whether someone chose the order: by declaring it, or by one that no sorting gives."""
        if self._levels is None or self.mode in self.labels.positions:
            return False
        texts = self.labels.texts(self.mode)
        if self.mode in self.labels.declared:
            # A factor declares t1, t10, t2 when nobody has stated its levels.
            return self._follows_labels is not False or not is_alphabetical(texts)
        if self._follows_labels or (self._follows_labels is False and not is_text(self._levels)):
            return False
        # To reverse the order that `read` fell back on is not to choose one.
        orders = [texts, texts[::-1]] if self.mode in self.labels.unordered else [texts]
        return not any(is_alphabetical(one) or one == _naturally_sorted(one) for one in orders)

    @property
    def _is_marked_unknown(self) -> bool:
        """Whether `read` could not tell the order, and nobody has stated it since."""
        is_marked = self.mode in self.labels.unordered and self.labels.dims[self.mode] > 2
        return is_marked and not self._is_stated

    def _unknown(self, what: str, structure: object) -> str:
        """The start of a refusal, which shows the labels."""
        return (
            f"{structure} depends on the {what} of the levels of "
            f"{self.labels.describe(self.mode)}, which is not known from their labels, "
            f"{quoted(self._levels, _MOST_SHOWN)}."
        )

    def check_order(self, structure: object) -> None:
        if self.labels.dims[self.mode] < 3 or self._is_stated:
            return
        if self._follows_labels and not self._is_marked_unknown:
            return
        name = self.labels.name(self.mode)
        if self._follows_labels is False:
            raise ValueError(
                f"{structure} depends on the order of the levels of mode {name!r}, and "
                f"{quoted(self._levels, _MOST_SHOWN)} are not in that of their numbers or dates. "
                "Put them in that order with `sel`. If this order is the true one, pass "
                f"`km.read` their positions, as in levels={{{name!r}: {{label: position}}}}."
            )
        raise ValueError(
            f"{self._unknown('order', structure)} Pass `km.read` "
            f"levels={{{name!r}: [...]}}, and list the labels there in their true order. "
            f"For a DataArray, order them with `sel`, and set data[{name!r}].attrs['order'] = "
            "'declared'."
        )

    def counts(self, structure: object, names_are_steps: bool) -> Sequence[Array]:
        size = self.labels.dims[self.mode]
        found = self._meanings(size if self._is_stated else 0)
        counts = agreed_counts(found)
        is_declared = self.mode in self.labels.declared
        is_ordered = self._is_stated or (is_declared and is_numeric(self._levels))
        is_contradicted = is_ordered and not any(map(is_monotonic, counts))
        is_doubted = self._is_marked_unknown and self.mode not in self.labels.longitudes
        if counts and not is_contradicted and not is_doubted:
            return counts
        if names_are_steps and (not found or size < 3 or (is_declared and is_text(self._levels))):
            return [np.arange(size, dtype=float)]
        cause = ""
        if found and not counts:
            doubts = np.ptp([np.abs(np.diff(one.positions)) for one in found], axis=0)
            first = int(doubts.argmax())
            start, end = map(str, self.labels.texts(self.mode)[first : first + 2])
            cause = f" The step from {start!r} to {end!r} can be read in several ways."
        elif found and is_contradicted:
            cause = " Their stated order is not that of their numbers or dates."
        texts = self.labels.texts(self.mode)[:2]
        keys = texts if is_numeric(self._levels) else [repr(str(text)) for text in texts]
        blanks = ", ".join(f"{key}: ..." for key in keys)
        raise ValueError(
            f"{self._unknown('spacing', structure)}{cause} Pass `km.read` their positions, as in "
            f"levels={{{self.labels.name(self.mode)!r}: {{{blanks}}}}}. For a "
            "DataArray, label the levels with their positions or their dates"
            + ("." if names_are_steps else ", or give the structure `coordinates`.")
        )

    def matched(self, coordinates: Any) -> Coordinates:
        return matched_coordinates(self.labels, self.mode, coordinates)
