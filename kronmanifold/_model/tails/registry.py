"""The kinds of tails by name, for callers and for saved files."""

import math

from kronmanifold._checks import check_choice, positive_number

from .base import Tails
from .normal import NORMAL
from .student import Student

_FIRST_DF = 8.0
NAMED: dict[str, Tails] = {"normal": NORMAL, "t": Student(_FIRST_DF, is_free=True)}


def stated_tails(tails: str | float | Tails) -> Tails:
    """The tails that a caller's `tails=` stands for."""
    if isinstance(tails, Tails):
        return tails
    if isinstance(tails, str):
        check_choice(tails, "tails, if not a number of degrees of freedom,", NAMED)
        return NAMED[tails]
    return NORMAL if tails == math.inf else Student(positive_number(tails, "tails"))


def saved_tails(df: float | None) -> Tails:
    """Undo `Tails.saved_df`."""
    return NORMAL if df is None else Student(df)
