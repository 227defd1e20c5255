"""Delimited text: find its encoding, delimiter and header, then let pandas parse it."""

import codecs
import csv
import io
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import numbers
from .request import Request
from .tables import HEAD_ROWS, Table, header_score, locate

_DELIMITERS = ",\t;|"
_NO_MARK = "\x01"


class _Dialect(NamedTuple):
    delimiter: str
    header: list[str]
    header_line: int  # counted from 1
    head: list[list[str]]  # the first rows below it


def _as_utf8(content: bytes) -> bytes:
    start = content[:2000]
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    elif content.isascii():
        return content
    else:
        try:
            return content.decode("utf-8-sig").encode()
        except UnicodeDecodeError:
            encoding = "cp1252"
    try:
        return content.decode(encoding).encode()
    except UnicodeDecodeError:
        raise ValueError(
            "It is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8."
        ) from None


def _records(content: bytes, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the number of its last line."""
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for record in reader:
            yield reader.line_num, record
    except csv.Error:
        return


def _dialect(content: bytes, request: Request) -> _Dialect:
    candidates = []
    for delimiter in _DELIMITERS:
        records = list(itertools.islice(_records(content, delimiter), HEAD_ROWS))
        rows = [record for _, record in records]
        score, index = header_score(rows, request)
        if rows and score[1] > 1:
            # Decimal commas split the rows into columns too, but not the header.
            fits = sum(len(row) == len(rows[index]) for row in rows[index + 1 :]) > 0 and index < 10
            rank = score[0], fits, -index, score[1]
            candidates.append(
                (rank, _Dialect(delimiter, rows[index], records[index][0], rows[index + 1 :]))
            )
    if not candidates:
        raise ValueError(
            "It holds no table with columns split by commas, tabs, semicolons or bars."
        )
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _parse(body: bytes, dialect: _Dialect, floats: list[int], decimal: str | None) -> pd.DataFrame:
    """All columns but `floats` stay text. One more than the header's catches surplus fields."""
    names = range(len(dialect.header) + 1)
    with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
        return pd.read_csv(
            io.BytesIO(body),
            sep=dialect.delimiter,
            header=None,
            names=names,
            dtype={name: float if name in floats else object for name in names},
            keep_default_na=False,
            na_values=dict.fromkeys(floats, numbers.MISSING),
            decimal=decimal or _NO_MARK,
            skip_blank_lines=False,
            skipinitialspace=True,
        )


def _check_widths(body: bytes, dialect: _Dialect) -> None:
    width = len(dialect.header)
    least = max(index for index, name in enumerate(dialect.header, 1) if name.strip())
    for line, record in _records(body, dialect.delimiter):
        if any(map(str.strip, record)) and (
            len(record) < least or any(record[width:]) or len(record) > width + 1
        ):
            cause = (
                "Is it cut off, or a note?"
                if len(record) < least
                else "Does a number or a label hold an unquoted delimiter?"
            )
            raise ValueError(
                f"The header has {width} fields, and row {dialect.header_line + line} has "
                f"{len(record)}. {cause}"
            )


def _looks_regular(body: bytes, dialect: _Dialect, frame: pd.DataFrame) -> bool:
    """A quick test that every row has the header's width, which pandas does not insist on."""
    last, surplus = frame.iloc[:, -2], frame.iloc[:, -1]
    if not isinstance(frame.index, pd.RangeIndex) or any(surplus.dropna().unique()):
        return False
    if not (last.isna() | (last == "")).any():
        return True
    content = np.frombuffer(body, np.uint8)
    delimiters = np.flatnonzero(content == ord(dialect.delimiter))
    quotes = np.searchsorted(delimiters, np.flatnonzero(content == ord('"')))
    quoted = quotes[1::2].sum() - quotes[::2].sum()
    return len(delimiters) - quoted == (len(dialect.header) - 1) * len(frame)


def _frame(body: bytes, dialect: _Dialect, floats: list[int], decimal: str | None) -> pd.DataFrame:
    try:
        frame = _parse(body, dialect, floats, decimal)
    except (ValueError, pd.errors.ParserWarning) as error:
        if floats:  # Read as text, the entry that is no plain number can be found and judged.
            return _frame(body, dialect, [], decimal)
        _check_widths(body, dialect)
        raise ValueError(f"It cannot be parsed; is a quote left open? ({error})") from error
    if not _looks_regular(body, dialect, frame):
        _check_widths(body, dialect)
    return frame


def _line_of(body: bytes, dialect: _Dialect, row: int) -> int:
    """The line on which a record starts; a quoted field may span several."""
    if b'"' in body and row:
        row = next(itertools.islice(_records(body, dialect.delimiter), row - 1, None), (row,))[0]
    return dialect.header_line + row + 1


def _numeric_columns(dialect: _Dialect, decimal: str | None) -> list[int]:
    rows = [row for row in dialect.head if len(row) >= len(dialect.header)]

    def is_plain(text: str) -> bool:
        plain = numbers.parse(text, decimal or ".") is not None
        return text in numbers.MISSING or (plain and set(text) <= {*"0123456789+-eE", decimal})

    return [c for c in range(len(dialect.header)) if all(is_plain(row[c].strip()) for row in rows)]


def read_delimited(path: Path, request: Request, decimal: str | None) -> Table:
    content = _as_utf8(path.read_bytes())
    if b"\0" in content:
        raise ValueError("It holds NUL bytes, so it is damaged or is not a text file.")
    dialect = _dialect(content, request)
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    body = content[len("".join(itertools.islice(lines, dialect.header_line)).encode()) :].rstrip(
        b"\r\n"
    )
    del content
    if not body.strip():
        raise ValueError("The table has no rows of data below its header.")
    default = "." if dialect.delimiter == "," else None
    floats: list[int] = []
    if request.is_complete:
        positions = locate(dialect.header, request)
        keys, values = positions[: len(request.keys)], positions[len(request.keys) :]
        head = (row[c].strip() for row in dialect.head for c in values if c < len(row))
        decimal = decimal or numbers.decimal_mark(head)
        floats = [c for c in _numeric_columns(dialect, decimal or default) if c not in keys]
        if not set(values) <= set(floats):  # The value columns settle their decimal mark together.
            floats = [c for c in floats if c not in values]
    frame = _frame(body, dialect, floats, decimal or default)
    return Table(
        dialect.header, frame, lambda row: f"row {_line_of(body, dialect, row)}", decimal, default
    )
