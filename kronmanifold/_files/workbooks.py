"""A long table in an Excel workbook."""

import itertools
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from kronmanifold._checks import optional_module
from kronmanifold._data.request import Request, find
from kronmanifold._warnings import foreign_warnings

from .header import HEAD_ROWS, Table, best_header
from .numbers import EMPTY_FORMULA


@contextmanager
def _sheets(path: Path, data_only: bool) -> Iterator[dict[str, Any]]:
    openpyxl = optional_module("openpyxl", "data")
    # Its warnings are about styles and extensions, which are not read.
    with (
        foreign_warnings("ignore", UserWarning),
        closing(openpyxl.load_workbook(path, read_only=True, data_only=data_only)) as book,
    ):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs write a wrong extent.
        yield {sheet.title: sheet for sheet in book.worksheets}


def _shown(cell: Any) -> object:
    """A cell's value, with the leading zeros that its format shows."""
    if cell.value is None and cell.data_type == "str":
        return EMPTY_FORMULA
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _choose(sheets: dict[str, Any], request: Request, name: str | None) -> tuple[str, int]:
    """The title of the sheet that suits the request best, and the position of its header."""
    titles = list(sheets)
    if name is not None:
        titles = [titles[find(name, titles, "sheet")]]
    heads = {title: list(itertools.islice(sheets[title].values, HEAD_ROWS)) for title in titles}
    matches = {title: best_header(head, request) for title, head in heads.items()}
    chosen = max(titles, key=lambda title: (matches[title].found, matches[title].width))
    best = matches[chosen]
    if best.width < 2:
        raise ValueError("It holds no table.")
    rivals = [title for title in titles if matches[title].found == best.found]
    if len(rivals) > 1 and best.found:
        raise ValueError(
            f"The sheets {rivals} all have these columns. Choose one with the option `sheet`."
        )
    return chosen, best.position


def _fill_in_formulas(rows: list[list[object]], path: Path, title: str) -> None:
    """A formula that was never calculated has no value, and must not pass for a gap."""
    with _sheets(path, data_only=False) as sheets:
        for row, formulas in zip(rows, sheets[title].values, strict=True):
            pairs = zip(row, formulas, strict=True)
            row[:] = [formula if value is None else value for value, formula in pairs]


def read_workbook(path: Path, request: Request, decimal: str | None, sheet: str | None) -> Table:
    """The table on the named sheet, or on the one that has the requested columns."""
    with _sheets(path, data_only=True) as sheets:
        title, header_position = _choose(sheets, request, sheet)
        rows = [list(map(_shown, row)) for row in sheets[title].iter_rows()]
    below_header = slice(header_position + 1, None)
    if any(None in row for row in rows[below_header]):
        _fill_in_formulas(rows, path, title)
    header = ["" if name is None else name for name in rows[header_position]]
    width = len(header)
    padding = [None] * width
    padded = [(row + padding)[:width] for row in rows[below_header]]
    body = pd.DataFrame(padded, columns=range(width), dtype=object)
    first_row = header_position + 2  # It follows the header, and a sheet counts from 1.
    return Table(
        header=header,
        body=body,
        row_name=lambda row: f"row {first_row + row}",
        decimal=decimal,
        default_decimal=None,
    )
