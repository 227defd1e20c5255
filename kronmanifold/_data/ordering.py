"""The orders into which text is sorted when nobody has declared one."""

import re
import unicodedata
from collections.abc import Sequence

NUMBER = re.compile(r"([0-9]{1,50})")
_PUNCTUATION_RANKS = {ord(mark): rank for rank, mark in enumerate(" _-,;:!?.'()[]/&#%+<=>")}


def natural_order(text: str) -> tuple[list[str | int], str]:
    """A key for sorting, under which t2 comes before t10."""
    parts = NUMBER.split(text.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], text


def is_alphabetical(texts: Sequence[str]) -> bool:
    """Whether this is an order that pandas, or R in some locale, gives when none is declared."""
    plain = [unicodedata.normalize("NFKD", text).casefold() for text in texts]
    unaccented = ["".join(c for c in text if not unicodedata.combining(c)) for text in plain]
    # Some locales pass over punctuation, and others put it first, with "_" before "-" and "+".
    unpunctuated = [re.sub(r"[\W_]", "", text) for text in unaccented]
    punctuation_first = [text.translate(_PUNCTUATION_RANKS) for text in unaccented]
    spellings = list(texts), unaccented, unpunctuated, punctuation_first
    return any(spelling == sorted(spelling) for spelling in spellings)
