"""Delimited text, parsed by pandas with nothing left to its guesses."""

import io
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from kronmanifold._data.request import Request, find
from kronmanifold._warnings import foreign_warnings

from . import numbers
from .header import HEAD_ROWS, Table, locate
from .text import Text, as_utf8, decompressed

_NO_MARK = "\x01"
_COUNT_BYTES = 2**20
_TAIL_BYTES = 1000


@cache
def _exact_floats() -> dict[str, str]:
    """Before 3.1, pandas' default parser drops the last digits of a long decimal."""
    hard = ["0.00012345678901234567", "0.30000000000000004", "123456.78901234567"]
    parsed = pd.read_csv(io.StringIO("\n".join(hard)), header=None)[0].tolist()
    return {} if parsed == list(map(float, hard)) else {"float_precision": "round_trip"}


def _parse(text: Text, floats: list[int], decimal: str | None) -> pd.DataFrame:
    """All columns but `floats` stay text. One more than the header's catches surplus fields.

    The header is parsed as a row: its words keep pandas from making 7 of a category `007`.
    """
    stream = io.BytesIO(text.content)
    stream.seek(text.header_offset())
    names = [*text.header, "surplus"]
    dtypes: dict[int, type | str] = {}
    for column, name in enumerate(names):
        if column in floats:
            dtypes[column] = float
        else:
            dtypes[column] = "category" if _is_word(name) else object
    # In a column of floats, the header's own row has to pass for a gap.
    gaps = {column: [*numbers.MISSING, names[column]] for column in floats}
    with foreign_warnings("error", pd.errors.ParserWarning):
        frame = pd.read_csv(
            stream,
            sep=text.delimiter,
            header=None,
            names=range(len(names)),
            dtype=dtypes,
            keep_default_na=False,
            na_values=gaps,
            decimal=decimal or _NO_MARK,
            skip_blank_lines=False,
            skipinitialspace=b'"' in text.content,  # It is slow, and only a quote needs it.
            **_exact_floats(),
        )
    return frame.iloc[1:]


def _is_word(name: str) -> bool:
    word = name.strip().casefold()
    return word[:1].isalpha() and word not in ("true", "false", "inf", "infinity", "nan")


def _check_widths(text: Text) -> None:
    """Refuse a row that stops short of the last named column, or runs past the header."""
    width = len(text.header)
    least = max(index for index, name in enumerate(text.header, 1) if name.strip())
    for line, row in text.rows():
        if len(row) < least and any(map(str.strip, row)):
            cause = "Is it cut off, or a note?"
        elif any(row[width:]) or len(row) > width + 1:
            cause = "Does a number or a label hold an unquoted delimiter?"
        else:
            continue
        raise ValueError(f"The header has {width} fields, and row {line} has {len(row)}. {cause}")


def _count_delimiters(text: Text) -> int:
    """Those outside quotes, from the header on."""
    content = np.frombuffer(text.content, np.uint8)
    count = 0
    inside = False  # whether the last part ended inside quotes
    for start in range(text.header_offset(), len(content), _COUNT_BYTES):
        part = content[start : start + _COUNT_BYTES]
        delimiters = part == ord(text.delimiter)
        quotes = part == ord('"')
        if inside or quotes.any():
            quoted = np.logical_xor.accumulate(quotes) ^ inside
            delimiters &= ~quoted
            inside = quoted[-1]
        count += int(np.count_nonzero(delimiters))
    return count


def _looks_regular(text: Text, frame: pd.DataFrame) -> bool:
    """A quick test that every row has the header's width, which pandas does not insist on."""
    last = frame.iloc[:, -2]
    surplus = frame.iloc[:, -1]
    if any(map(str, surplus.dropna().unique())):
        return False
    if not (last.isna() | (last == "")).any():
        return True
    tail = text.content[-_TAIL_BYTES:]
    line_ends = tail.removeprefix(tail.rstrip(b"\r\n"))
    blank_lines = max(line_ends.count(b"\n") - 1, 0)
    lines = 1 + len(frame) - blank_lines
    return _count_delimiters(text) == (len(text.header) - 1) * lines


def _frame(text: Text, floats: list[int], decimal: str | None) -> pd.DataFrame:
    try:
        frame = _parse(text, floats, decimal)
    except (ValueError, pd.errors.ParserWarning) as error:
        if floats:  # Read as text, the entry that is no plain number can be found and judged.
            return _frame(text, [], decimal)
        _check_widths(text)
        raise ValueError(f"It cannot be parsed; is a quote left open? ({error})") from error
    if not _looks_regular(text, frame):
        _check_widths(text)
    return frame


def _plain_columns(text: Text, head: list[list[str]], decimal: str | None) -> list[int]:
    """The columns whose first rows are numbers that pandas can parse, which it does fastest."""

    def is_plain(entry: str) -> bool:
        is_number = numbers.parse(entry, decimal or ".") is not None
        has_plain_characters = set(entry) <= {*"0123456789+-eE", decimal}
        return entry in numbers.MISSING or (is_number and has_plain_characters)

    columns = []
    for column, name in enumerate(text.header):
        if name and not _is_word(name):
            continue
        if all(is_plain(row[column].strip()) for row in head):
            columns.append(column)
    return columns


class _FloatColumns(NamedTuple):
    """The columns that pandas may parse as numbers itself.

    Attributes:
        positions: Their positions.
        mark: The decimal mark that was stated, or that all value columns show.
        values: The value columns among them, which are all of those or none.
    """

    positions: list[int]
    mark: str | None
    values: list[int]


def _float_columns(
    text: Text, request: Request, decimal: str | None, default_mark: str | None
) -> _FloatColumns:
    """Judge by the first rows. Keys and covariates stay text, whatever they look like."""
    if not request.is_complete:
        return _FloatColumns([], decimal, [])
    named = locate(text.header, request)
    values = [find(name, text.header, "column") for name in request.values]
    head = [row for _, row in text.rows(0, HEAD_ROWS) if len(row) >= len(text.header)]
    marks = set()
    for column in values:
        entries = [row[column].strip() for row in head]
        marks.add(decimal or numbers.decimal_mark(entries))
    # pandas takes one mark for all columns, so each must have shown it.
    mark = marks.pop() if len(marks) == 1 else None
    plain = _plain_columns(text, head, mark or default_mark)
    plain_values = values if set(values) <= set(plain) else []
    positions = [column for column in plain if column in plain_values or column not in named]
    return _FloatColumns(positions, mark, plain_values)


def read_delimited(path: Path, request: Request, decimal: str | None) -> Table:
    """The table in a text file, which may be compressed."""
    content = as_utf8(decompressed(path))
    if b"\0" in content:
        raise ValueError("It holds NUL bytes, so it is damaged or is not a text file.")
    text = Text.sniff(content, request)
    default_mark = "." if text.delimiter == "," else None
    floats = _float_columns(text, request, decimal, default_mark)
    frame = _frame(text, floats.positions, floats.mark or default_mark)
    are_values_parsed = any(frame[column].dtype.kind == "f" for column in floats.values)
    return Table(
        header=text.header,
        body=frame,
        row_name=lambda row: f"row {text.line_of(row)}",
        decimal=floats.mark if are_values_parsed else decimal,
        default_decimal=default_mark,
    )
