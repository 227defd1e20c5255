"""A table's header: finding it, and the columns that a request names."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from kronmanifold._data.request import Request, find, folded

HEAD_ROWS = 200
# From a position among the rows to the words that lead a user to it.
RowName = Callable[[int], str]


class Table(NamedTuple):
    """The rows below a header.

    Attributes:
        header: The columns' names.
        body: The rows.
        row_name: Names a row in a message.
        decimal: The decimal mark, if it is known.
        default_decimal: The mark to assume if no number shows one.
        frame_index: The labels of the rows, if the table was a data frame.
    """

    header: Sequence[Any]
    body: pd.DataFrame
    row_name: RowName
    decimal: str | None = None
    default_decimal: str | None = "."
    frame_index: pd.Index | None = None

    @property
    def has_types(self) -> bool:
        """Whether the columns' types are their owner's. Those of a text file are the parser's."""
        return self.frame_index is not None


class HeaderMatch(NamedTuple):
    """A row that may be the header."""

    found: int  # how many of the requested columns it names
    width: int  # the usual number of filled cells in the table's rows
    position: int


def _filled_cells(row: Sequence[object]) -> list[str]:
    return [folded(cell) for cell in row if cell is not None and str(cell).strip()]


def best_header(rows: Sequence[Sequence[Any]], request: Request) -> HeaderMatch:
    """The likeliest header among these rows.

    It names the most columns that were asked for or, failing any, is the first full-width row.
    """
    wanted = request.folded_columns
    cells = [_filled_cells(row) for row in rows]
    widths = Counter(len(row) for row in cells if row)
    if not widths:
        return HeaderMatch(found=0, width=0, position=0)
    usual = max(widths, key=lambda width: (widths[width], width))
    # A row of one cell is a title, even if it is a column's name.
    found = [len(wanted.intersection(row)) if len(row) > 1 else 0 for row in cells]
    most_found = max(found)
    if most_found:
        position = found.index(most_found)
    else:
        position = next(index for index, row in enumerate(cells) if len(row) >= usual)
    return HeaderMatch(most_found, usual, position)


def locate(header: Sequence[Any], request: Request) -> list[int]:
    """The positions of the key columns, then of the values and the covariates."""
    names = (*request.keys, *request.values, *request.covariates)
    positions = [find(name, header, "column") for name in names]
    first_covariate = len(request.keys) + len(request.values)
    # Two spellings of one covariate are one role.
    roles = [*positions[:first_covariate], *set(positions[first_covariate:])]
    for position, uses in Counter(roles).items():
        if uses > 1:
            raise ValueError(
                f"Column {header[position]!r} is named {uses} times among the sample, the modes, "
                "the values and the covariates. Give it one role."
            )
    return positions
