"""A guess at the roles of a table's columns, for a request that says too little."""

import math
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import pandas as pd

from .columns import Table, as_label, is_missing, is_word
from .request import IncompleteRequestError, Request, folded

_MOST_ROWS = 10**5
_MOST_ENTRIES = 500
# Keys fill at least this share of their cells. Measurements that are taken for keys do not.
_LEAST_FILLED = 0.2
_IDENTIFIER = re.compile(r"(.*[ _.])?(id|subject|patient|participant|index|row)")
_NEED = (
    "A long table needs the names of its sample column, its mode columns and its value columns. "
    "A wide one, with a row for each observation, needs those of two or more value columns."
)


def as_texts(body: pd.DataFrame) -> pd.DataFrame:
    """Each entry as text, which is empty for a null."""
    entries = body.astype(object)
    return entries.where(entries.notna(), "").map(as_label)


def ask_for_columns(table: Table, request: Request) -> NoReturn:
    """Raise with the table's columns, and a guess at their roles if one fits."""
    names = pd.Index([str(name).strip() for name in table.body.columns])
    texts = as_texts(table.body.iloc[:_MOST_ROWS]).set_axis(names, axis=1)
    is_data = (texts != "").any(axis=1) & (texts != list(names)).any(axis=1)
    is_repeated = names.duplicated(keep=False) & (names != "")
    texts = texts.loc[is_data.to_numpy(), ~is_repeated & (names != "")]

    contents = []
    for name, column in texts.items():
        kind = "numbers" if _holds_numbers(column) else "labels"
        first = ", ".join(repr(text[:20]) for text in column.unique()[:3])
        contents.append(f"{name} ({column.nunique():,} distinct {kind}: {first})")
    contents += [f"{name} (several columns; rename them)" for name in names[is_repeated].unique()]

    taken = _named(texts, [*request.keys, *request.values, *request.covariates])
    free = [name for name in texts if name not in taken]
    guess = _long_guess(texts, request, free) or _wide_guess(texts, request, free)
    raise IncompleteRequestError(_NEED, contents, guess)


def _named(texts: pd.DataFrame, wanted: Sequence[Any]) -> list[str]:
    return [name for name in texts if folded(name) in map(folded, wanted)]


def _holds_numbers(column: pd.Series) -> bool:
    entries = column.unique()[:_MOST_ENTRIES]
    return not all(map(is_missing, entries)) and not any(map(is_word, entries))


def _is_named_as_identifier(name: Any) -> bool:
    return _IDENTIFIER.fullmatch(folded(name)) is not None


def _names_rows(column: pd.Series) -> bool:
    """Whether a column looks like the names of the rows, and not like a measurement."""
    if not column.is_unique or (column == "").any():
        return False
    if not _holds_numbers(column) or _is_named_as_identifier(column.name):
        return True
    steps = pd.to_numeric(column, errors="coerce").diff().iloc[1:]
    return bool((steps == 1).all())


def _tell_rows_apart(texts: pd.DataFrame, names: Sequence[str]) -> bool:
    return bool(names) and not texts.duplicated(names).any()


def _long_guess(texts: pd.DataFrame, request: Request, free: list[str]) -> Request | None:
    """A request for a table with a row for each cell, if one fits.

    Its keys are those given and the fewest others that tell the rows apart. Unless it was given,
    the sample is the key that is named as an identifier, or else the one with the most levels.
    """
    counts = texts.nunique()
    labelled = [name for name in free if 1 < counts[name] < len(texts) and all(texts[name])]
    identifiers = [name for name in labelled if _is_named_as_identifier(name)]
    optional = [name for name in labelled if name in identifiers or counts[name] <= len(texts) / 2]
    keys = [*_named(texts, request.keys), *optional]
    if not _tell_rows_apart(texts, keys) and request.duplicates == "error":
        return None
    # Of two columns that would do, an identifier is kept, or else the earlier.
    ordinary = [name for name in optional if name not in identifiers]
    for name in reversed([*identifiers, *ordinary]):
        others = [key for key in keys if key != name]
        if _tell_rows_apart(texts, others):
            keys = others
    if len(keys) < 2 or len(texts) < _LEAST_FILLED * math.prod(counts[keys].tolist()):
        return None

    unassigned = [key for key in keys if key not in _named(texts, request.modes)]
    samples = unassigned if request.sample is None else _named(texts, [request.sample])
    if not samples:
        return None
    sample = max(samples, key=lambda name: (name in identifiers, counts[name]))
    measured = [name for name in free if name not in keys and _holds_numbers(texts[name])]
    # A column that is constant within each observation is a baseline, not a value.
    varying = [name for name in measured if texts.groupby(sample)[name].nunique().max() > 1]
    likeliest = [name for name in varying if not _names_rows(texts[name])]
    values = request.values or likeliest or varying or measured
    modes = [key for key in keys if key != sample]
    return request._replace(sample=sample, modes=modes, values=values) if values else None


def _wide_guess(texts: pd.DataFrame, request: Request, free: list[str]) -> Request | None:
    """A request for a table with a row for each observation, if one fits."""
    given = _named(texts, request.keys)
    if request.modes or (given and not _tell_rows_apart(texts, given)):
        return None
    identifiers = [name for name in free if _names_rows(texts[name])]
    samples = [*given, *identifiers]
    if not samples and any(map(_is_named_as_identifier, free)):  # Its identifier repeats.
        return None
    measured = [name for name in free if name not in identifiers and _holds_numbers(texts[name])]
    values = [*request.values, *(name for name in measured if texts[name].nunique() > 1)]
    if len(values) < 2:
        return None
    return request._replace(sample=samples[0] if samples else None, values=values)
