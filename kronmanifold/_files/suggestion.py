"""A guess at the roles of a table's columns, for a request that says too little."""

from typing import NoReturn

from . import numbers
from .header import Table
from .request import IncompleteRequestError, Request, folded


def ask_for_columns(table: Table, request: Request) -> NoReturn:
    """Raise with the table's columns, and a guess from the fewest that tell its rows apart."""
    body = table.body.head(10**5).astype(object).fillna("").astype(str)
    body = body[(body != "").any(axis=1)]
    names = {
        c: str(name).strip()
        for c, name in zip(body, table.header, strict=False)
        if str(name).strip()
    }
    entries = {column: body[column].str.strip().unique() for column in names}
    is_numeric = {
        column: all(
            numbers.is_missing(text) or numbers.readings(numbers.without_accounting(text)[0])
            for text in texts[:500]
        )
        for column, texts in entries.items()
    }
    contents = [
        f"{name} ({len(entries[c]):,} distinct {'numbers' if is_numeric[c] else 'labels'}: "
        f"{', '.join(repr(text[:20]) for text in entries[c][:3])})"
        for c, name in names.items()
    ]
    keys = [column for column in names if 1 < len(entries[column]) <= len(body) / 2]
    is_keyed = bool(keys) and not body.duplicated(keys).any()
    for column in reversed(keys) if is_keyed else ():
        others = [key for key in keys if key != column]
        if others and not body.duplicated(others).any():
            keys = others
    values = [names[column] for column in names if column not in keys and is_numeric[column]]
    guess = None
    if len(keys) > 1 and values:
        labels = [names[key] for key in sorted(keys, key=lambda key: -len(entries[key]))]
        sample = labels[0] if request.sample is None else request.sample
        modes = [names[key] for key in keys if folded(names[key]) != folded(sample)]
        # A column that is constant within each observation is a baseline, not a value.
        unit = next((c for c in names if folded(names[c]) == folded(sample)), keys[0])
        varying = [names[c] for c in names if len(body.groupby([unit, c])) > len(entries[unit])]
        values = [name for name in values if name in varying] or values
        guess = request._replace(
            sample=sample, modes=request.modes or modes, values=request.values or values
        )
    need = "A table needs the names of its sample column, its mode columns and its value columns."
    raise IncompleteRequestError(need, contents, guess)
