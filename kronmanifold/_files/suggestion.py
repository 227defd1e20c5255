"""A guess at the roles of a table's columns, for a request that says too little."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NoReturn

import pandas as pd

from kronmanifold._data.request import IncompleteRequestError, Request, folded

from . import numbers
from .header import Table

_MOST_ROWS = 10**5
_MOST_ENTRIES = 500
_LEAST_FILLED = 0.2
_IDENTIFIER = re.compile(r"(.*[ _.])?(id|subject|patient|participant|index|row)")
_NEED = (
    "A long table needs the names of its sample column, its mode columns and its value columns. "
    "A wide one, with a row for each observation, needs those of two or more value columns."
)


def as_texts(body: pd.DataFrame) -> pd.DataFrame:
    """Each entry as text, which is empty for a null."""
    entries = body.astype(object)
    return entries.where(entries.notna(), "").map(lambda entry: str(entry).strip())


def _are_numbers(texts: Sequence[str]) -> bool:
    stated = [text for text in texts[:_MOST_ENTRIES] if not numbers.is_gap(text)]
    return bool(stated) and all(map(numbers.is_number, stated))


def _is_named_as_identifier(name: str) -> bool:
    return _IDENTIFIER.fullmatch(folded(name)) is not None


class _Columns:
    """The first rows of a table as text, under the names of its columns."""

    def __init__(self, table: Table) -> None:
        names = [str(name).strip() for name in table.header]
        first_rows = table.body.iloc[:_MOST_ROWS, : len(names)]
        body = as_texts(first_rows).set_axis(names, axis=1)
        is_filled = (body != "").any(axis=1)
        differs_from_header = (body != names).any(axis=1)
        body = body[is_filled & differs_from_header]
        self.repeated = [name for name, uses in Counter(names).items() if name and uses > 1]
        self.names = [name for name in names if name and name not in self.repeated]
        self.body = body[self.names]
        self.entries = {name: self.body[name].unique() for name in self.names}
        self.numeric = [name for name in self.names if _are_numbers(self.entries[name])]

    def describe(self) -> list[str]:
        lines = []
        for name, entries in self.entries.items():
            kind = "numbers" if name in self.numeric else "labels"
            first = ", ".join(repr(text[:20]) for text in entries[:3])
            lines.append(f"{name} ({len(entries):,} distinct {kind}: {first})")
        return lines + [f"{name} (several columns; rename them)" for name in self.repeated]

    def named(self, wanted: Sequence[Any]) -> list[str]:
        folded_names = {folded(name) for name in wanted}
        return [name for name in self.names if folded(name) in folded_names]

    def without_role(self, request: Request) -> list[str]:
        """Those that the request does not name."""
        taken = self.named([*request.keys, *request.values, *request.covariates])
        return [name for name in self.names if name not in taken]

    def count(self, name: str) -> int:
        return len(self.entries[name])

    def tell_rows_apart(self, names: Sequence[str]) -> bool:
        return bool(names) and not self.body.duplicated(names).any()

    def varies_within(self, name: str, sample: str) -> bool:
        return len(self.body.drop_duplicates([sample, name])) > self.count(sample)

    def is_labelled(self, name: str) -> bool:
        return "" not in self.entries[name]

    def may_be_key(self, name: str) -> bool:
        """Whether every row has a label, and the labels vary and repeat."""
        return self.is_labelled(name) and 1 < self.count(name) < len(self.body)

    def is_identifier(self, name: str) -> bool:
        """Whether a column looks like the names of the rows, and not like a measurement."""
        if self.count(name) < len(self.body) or not self.is_labelled(name):
            return False
        if name not in self.numeric or _is_named_as_identifier(name):
            return True
        steps = pd.to_numeric(self.body[name], errors="coerce").diff().iloc[1:]
        return bool((steps == 1).all())


def _long_keys(
    columns: _Columns, request: Request, candidates: list[str], identifiers: list[str]
) -> list[str] | None:
    """The keys that were given, and the fewest of the candidates that tell the rows apart."""
    often_repeated = [name for name in candidates if columns.count(name) <= len(columns.body) / 2]
    optional = [name for name in candidates if name in often_repeated or name in identifiers]
    keys = [*columns.named(request.keys), *optional]
    if not columns.tell_rows_apart(keys) and request.duplicates == "error":
        return None
    # Of two columns that would do, an identifier is kept, or else the earlier.
    ordinary = [name for name in optional if name not in identifiers]
    for name in reversed([*identifiers, *ordinary]):
        others = [key for key in keys if key != name]
        if columns.tell_rows_apart(others):
            keys = others
    if len(keys) < 2 or not _is_a_grid(columns, keys):
        return None
    return keys


def _long_values(columns: _Columns, unused: list[str], sample: str) -> list[str]:
    """The unused columns of numbers that are likeliest to be values."""
    measured = [name for name in unused if name in columns.numeric]
    # A column that is constant within each observation is a baseline, not a value.
    varying = [name for name in measured if columns.varies_within(name, sample)]
    likeliest = [name for name in varying if not columns.is_identifier(name)]
    return likeliest or varying or measured


def _long_guess(columns: _Columns, request: Request) -> Request | None:
    """A request for a table with a row for each cell, if one fits.

    Unless it was given, the sample is the key named as an identifier, or that with the most levels.
    """
    free = columns.without_role(request)
    candidates = [name for name in free if columns.may_be_key(name)]
    identifiers = [name for name in candidates if _is_named_as_identifier(name)]
    keys = _long_keys(columns, request, candidates, identifiers)
    if keys is None:
        return None

    if request.sample is None:
        samples = [key for key in keys if key not in columns.named(request.modes)]
    else:
        samples = columns.named([request.sample])
    if not samples:
        return None
    sample = max(samples, key=lambda name: (name in identifiers, columns.count(name)))

    unused = [name for name in free if name not in keys]
    values = request.values or _long_values(columns, unused, sample)
    if not values:
        return None
    modes = [key for key in keys if key != sample]
    return request._replace(sample=sample, modes=modes, values=values)


def _is_a_grid(columns: _Columns, keys: Sequence[str]) -> bool:
    """Whether the rows fill a fair share of the cells. Measurements taken for keys do not."""
    cells = math.prod(columns.count(key) for key in keys)
    return len(columns.body) >= _LEAST_FILLED * cells


def _wide_guess(columns: _Columns, request: Request) -> Request | None:
    """A request for a table with a row for each observation, if one fits."""
    given = columns.named(request.keys)
    if request.modes or (given and not columns.tell_rows_apart(given)):
        return None
    free = columns.without_role(request)
    identifiers = [name for name in free if columns.is_identifier(name)]
    is_long = any(_is_named_as_identifier(name) for name in free) and not identifiers
    if is_long and not given:  # Its identifier repeats.
        return None
    measured = [name for name in free if name in columns.numeric and name not in identifiers]
    varying = [name for name in measured if columns.count(name) > 1]
    values = [*request.values, *varying]
    if len(values) < 2:
        return None
    sample = next(iter([*given, *identifiers]), None)
    return request._replace(sample=sample, values=values)


def ask_for_columns(table: Table, request: Request) -> NoReturn:
    """Raise with the table's columns, and a guess at their roles if one fits."""
    columns = _Columns(table)
    guess = _long_guess(columns, request) or _wide_guess(columns, request)
    raise IncompleteRequestError(_NEED, columns.describe(), guess)
