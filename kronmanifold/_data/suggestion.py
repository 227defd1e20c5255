"""A guess at the roles of a table's columns, for a request that says too little."""

import math
from collections.abc import Sequence
from typing import Any, NoReturn

import pandas as pd

from .columns import Table, as_label, is_missing, is_word
from .request import IncompleteRequestError, Request, folded

_MOST_ROWS = 10**5
_MOST_ENTRIES = 500
# Keys fill at least this share of their cells. Measurements that are taken for keys do not.
_LEAST_FILLED = 0.2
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

    raise IncompleteRequestError(_NEED, contents, _guess(texts, request))


def _named(texts: pd.DataFrame, wanted: Sequence[Any]) -> list[str]:
    return [name for name in texts if folded(name) in map(folded, wanted)]


def _holds_numbers(column: pd.Series) -> bool:
    entries = column.unique()[:_MOST_ENTRIES]
    return not all(map(is_missing, entries)) and not any(map(is_word, entries))


def _guess(texts: pd.DataFrame, request: Request) -> Request | None:
    """A request that fits the table's layout, if one does.

    From the left, each column of repeated labels that splits the rows further is a key. If the
    keys tell the rows apart, the table is long, and the first is its sample. Otherwise it is wide.
    """
    taken = _named(texts, [*request.keys, *request.values, *request.covariates])
    counts = texts.nunique()
    steps = {name: pd.to_numeric(texts[name], errors="coerce").diff().iloc[1:] for name in texts}
    row_numbers = [name for name in texts if (steps[name] == 1).all()]
    free = [name for name in texts if name not in taken + row_numbers and counts[name] > 1]
    keys = _named(texts, request.keys)
    groups = len(texts.drop_duplicates(keys)) if keys else 1
    for name in free:
        if counts[name] < len(texts) and all(texts[name]):
            split = len(texts.drop_duplicates([*keys, name]))
            if split > groups:
                keys.append(name)
                groups = split

    measured = [name for name in free if _holds_numbers(texts[name])]
    is_grid = len(keys) > 1 and groups >= _LEAST_FILLED * math.prod(counts[keys].tolist())
    unassigned = [key for key in keys if key not in _named(texts, request.modes)]
    if is_grid and unassigned and (groups == len(texts) or request.duplicates != "error"):
        sample, *_ = _named(texts, [request.sample]) or unassigned
        # A column that is constant within each observation is a baseline, not a value.
        varies = texts.groupby(sample).nunique().max() > 1
        values = request.values or [name for name in measured if name not in keys and varies[name]]
        modes = [key for key in keys if key != sample]
        return request._replace(sample=sample, modes=modes, values=values) if values else None

    names = [name for name in free if counts[name] == len(texts) and name not in measured]
    samples = _named(texts, request.keys) or names or row_numbers
    values = [*request.values, *measured]
    repeats = [name for name in samples[:1] or _named(texts, ["id"]) if counts[name] < len(texts)]
    if request.modes or len(values) < 2 or repeats:
        return None
    return request._replace(sample=samples[0] if samples else None, values=values)
