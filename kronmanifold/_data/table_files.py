"""Text files, workbooks, Parquet, statistical packages' files and data frames, each as a `Table`.

A text file or a sheet may have titles above its table, so the header is the row that names the most
requested columns. Its rows are numbered as a spreadsheet would show them.
"""

import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import narwhals
import pandas as pd
from pandas.io.common import get_handle

from kronmanifold._checks import optional_module
from kronmanifold._warnings import foreign_warnings

from .columns import MISSING, Table, decimal_mark
from .request import Request, find, folded, named

_PARQUET = (".parquet", ".pq")
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252"]
_DELIMITERS = ",\t;|"
_HEAD_ROWS = 200
# As pandas' decimal mark, this leaves it only whole numbers to parse.
_NO_MARK = "\x01"
# Before 3.1, pandas' default parser drops the last digits of a long decimal.
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}


# Data frames, and the files that store them. A code that a file declares as missing becomes NaN.


def _as_pandas(source: Any) -> pd.DataFrame:
    """A data frame of any library that narwhals knows, as one of pandas."""
    frame = narwhals.from_native(source, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise TypeError(f"path must be a file's path or a DataFrame, not {type(source).__name__}.")
    converted = frame.to_pandas()
    if frame.implementation.is_polars():
        # An `Enum` declares its order. A `Categorical` has only that in which its levels were met.
        for name, dtype in frame.schema.items():
            if dtype == narwhals.Categorical:
                converted[name] = converted[name].astype(object).astype("category")
    return converted


def frame_table(source: Any, request: Request) -> Table:
    """A data frame as a table, in which the named levels of its index are columns too."""
    frame = source if isinstance(source, pd.DataFrame) else _as_pandas(source)
    index = frame.index
    levels = [name for name in index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels).set_axis(index)
    return Table(frame, request.decimal, assumes_point=True, is_frame=True)


def as_factor(codes: pd.Series, labels: dict[Any, str]) -> pd.Series:
    """A factor in the order of the codes, if each has a label of its own; else the codes.

    A scale with labels at its ends alone, or an age with a label for "refused", is no factor.
    """
    used = sorted(codes.dropna().unique()) if labels else []
    levels = [labels[code] for code in used if code in labels]
    if not used or len(set(levels)) < len(used):
        return codes
    return codes.map(labels).astype(pd.CategoricalDtype(levels, ordered=True))


def _coded_table(frame: pd.DataFrame, value_labels: dict[str, Any], request: Request) -> Table:
    """A statistical package's table, whose value labels apply to the modes and the covariates."""
    frame.index += 1  # These packages count rows from 1.
    labelled = named(value_labels, [*request.modes, *request.covariates])
    factors = {name: as_factor(frame[name], value_labels[name]) for name in labelled}
    return frame_table(frame.assign(**factors), request)._replace(value_labels=value_labels)


def _read_stata(path: Path, request: Request) -> Table:
    codes = pd.read_stata(path, convert_categoricals=False)
    value_labels = {}
    # pandas tells which set of labels a column has only by applying it.
    if columns := named(codes.columns, [*request.modes, *request.covariates]):
        for name, labels in pd.read_stata(path, columns=columns).select_dtypes("category").items():
            pairs = zip(codes[name], labels, strict=True)
            value_labels[name] = {code: label for code, label in pairs if isinstance(label, str)}
    return _coded_table(codes, value_labels, request)


def _read_with_pyreadstat(function: str, path: Path, request: Request) -> Table:
    codes, metadata = getattr(optional_module("pyreadstat", "data"), function)(str(path))
    return _coded_table(codes, metadata.variable_value_labels, request)


def is_parquet_folder(path: Path) -> bool:
    """Whether a path is a folder of Parquet files, or of partitions such as `site=a`."""
    if not path.is_dir():
        return False
    return any(part.suffix.lower() in _PARQUET or "=" in part.name for part in path.iterdir())


def _read_parquet(path: Path, request: Request) -> Table:
    pyarrow = optional_module("pyarrow", "data")
    datasets = optional_module("pyarrow.dataset", "data")
    path = path.resolve()
    dataset = datasets.dataset(path)
    first_part = Path(dataset.files[0]).relative_to(path)
    partitions = [name.partition("=")[0] for name in first_part.parent.parts if "=" in name]
    # Left to itself, Arrow makes 6 of the partition 006, and a factor in the order of the folders.
    as_text = pyarrow.schema([(name, pyarrow.string()) for name in partitions])
    partitioning = datasets.partitioning(as_text, flavor="hive") if partitions else None
    frame = pd.read_parquet(path, partitioning=partitioning)
    # Parquet gives back a categorical of numbers as numbers, but pandas notes what it was.
    for column in (dataset.schema.pandas_metadata or {}).get("columns", []):
        name = column["name"]
        if column["pandas_type"] == "categorical" and name in frame.columns:
            frame[name] = frame[name].astype("category")
    return frame_table(frame, request)


# The header of a text file or a sheet


class _Header(NamedTuple):
    """The row that is likeliest to be a table's header."""

    found: int  # how many of the requested columns it names
    position: int
    width: int  # the usual number of filled cells in the table's rows


def _find_header(rows: Sequence[Sequence[Any]], request: Request) -> _Header:
    """The row that names the most requested columns or, failing any, the first of full width."""
    filled = [[folded(cell) for cell in row if cell is not None and folded(cell)] for row in rows]
    widths = Counter(len(row) for row in filled if row)
    if not widths:
        return _Header(found=0, position=0, width=0)
    usual = max(widths, key=lambda width: (widths[width], width))
    wanted = request.folded_columns
    # A row of one cell is a title, even if it is a column's name.
    found = [len(wanted.intersection(row)) if len(row) > 1 else 0 for row in filled]
    if any(found):
        position = found.index(max(found))
    else:
        position = next(index for index, row in enumerate(filled) if len(row) >= usual)
    return _Header(max(found), position, usual)


def _below_header(body: pd.DataFrame, header: Sequence[Any], position: int) -> pd.DataFrame:
    """The rows under their header's names, and numbered from the file's top as in a spreadsheet."""
    first_row = position + 2
    numbers = pd.RangeIndex(first_row, first_row + len(body))
    return body.set_axis(numbers).set_axis(pd.Index(header, dtype=object), axis=1)


# Text files


def _rows(lines: io.BytesIO, delimiter: str) -> Iterator[list[str]]:
    """The rows of a text in UTF-8. No line is taken from the stream until a row needs it."""
    return csv.reader(map(bytes.decode, lines), delimiter=delimiter, skipinitialspace=True)


def _head(content: bytes, delimiter: str) -> list[list[str]]:
    return list(itertools.islice(_rows(io.BytesIO(content), delimiter), _HEAD_ROWS))


def _as_utf_8(path: Path) -> bytes:
    """A file's text, decompressed, and with one kind of line ending."""
    with get_handle(path, "rb", compression="infer", is_text=False) as file:
        content = file.handle.read()
    # The first encoding that fits is taken, as a table is too unlike prose to be scored as such.
    matches = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
    match = min(matches, key=lambda match: _ENCODINGS.index(match.encoding), default=None)
    if match is None or "\0" in str(match):
        raise ValueError("It is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
    return str(match).encode().replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _layout(content: bytes, request: Request) -> tuple[str, int]:
    """The delimiter under which a header suits the request best, and that header's position."""
    ranks = {}
    for delimiter in _DELIMITERS:
        with suppress(csv.Error):  # Under the wrong delimiter, a quoted field may never end.
            header = _find_header(_head(content, delimiter), request)
            if header.width > 1:
                # Decimal commas split the rows into columns too, but only below the header.
                ranks[delimiter, header.position] = header.found, -header.position, header.width
    if not ranks:
        raise ValueError("It holds no table split by commas, tabs, semicolons or bars.")
    return max(ranks, key=ranks.__getitem__)


def _read_text(path: Path, request: Request) -> Table:
    """A delimited table. Its values stay text, for `as_numbers`, unless all are plain numbers."""
    content = _as_utf_8(path)
    delimiter, position = _layout(content, request)
    stream = io.BytesIO(content)
    header = next(itertools.islice(_rows(stream, delimiter), position, None))
    content = stream.read()

    values = [find(name, header, "column") for name in request.values]
    keys = [find(name, header, "column") for name in request.keys]
    covariates = [find(name, header, "column") for name in request.covariates]
    shown_mark = "." if delimiter == "," else _shared_mark(content, delimiter, values)
    mark = request.decimal or shown_mark
    texts = covariates if request.is_complete else range(len(header))
    as_text = dict.fromkeys(texts, object) | dict.fromkeys(keys, "category")
    parse = partial(_parse, content, delimiter, len(header), mark)
    check_widths = partial(_check_widths, content, delimiter, header, position)
    try:
        body = parse(dict.fromkeys(values, float) | as_text)
    except (ValueError, pd.errors.ParserWarning):
        check_widths()
        body = parse(dict.fromkeys(values, object) | as_text)
    else:
        # The check is slow, so it waits for a sign. pandas pads a short row with empty fields.
        last = body.iloc[:, -2]
        is_ragged = body.iloc[:, -1].notna().any() or last.isna().any() or (last == "").any()
        if is_ragged or content.count(b"\n", 0, -1) >= len(body):
            check_widths()
    for key in keys:  # Sorted categories declare no order.
        body[key] = body[key].cat.reorder_categories(sorted(body[key].cat.categories))
    body = _below_header(body.iloc[:, :-1], header, position)
    return Table(body, request.decimal, assumes_point=mark == ".")


def _shared_mark(content: bytes, delimiter: str, columns: list[int]) -> str:
    """The decimal mark that each of these columns shows in the first rows."""
    rows = _head(content, delimiter)
    marks = {decimal_mark(row[column] for row in rows if column < len(row)) for column in columns}
    return (marks.pop() if len(marks) == 1 else None) or _NO_MARK


def _parse(
    content: bytes, delimiter: str, width: int, mark: str, dtypes: dict[int, Any]
) -> pd.DataFrame:
    """The rows below a header, with one more column that catches a surplus field."""
    columns = range(width + 1)
    may_be_missing = [column for column in columns if dtypes.get(column, float) is float]
    # Categories are the quickest text to parse. A word above keeps pandas from making 7 of 007.
    words = ["x" if dtypes.get(column) == "category" else "" for column in columns]
    first_row = f"{delimiter.join(words)}\n".encode()
    with (
        foreign_warnings("error", pd.errors.ParserWarning),
        foreign_warnings("ignore", pd.errors.DtypeWarning),  # It is about unused columns.
    ):
        frame = pd.read_csv(
            io.BytesIO(first_row + content),
            sep=delimiter,
            header=None,
            names=columns,
            index_col=False,
            dtype=dtypes,
            keep_default_na=False,
            na_values=dict.fromkeys(may_be_missing, MISSING),
            decimal=mark,
            skip_blank_lines=False,
            skipinitialspace=b'"' in content,  # It is slow, and only a quote needs it.
            **_EXACT_FLOATS,
        )
    return frame.iloc[1:].copy(deep=False)


def _check_widths(content: bytes, delimiter: str, header: list[str], position: int) -> None:
    """Refuse a row that stops short of the last named column, runs past it, or swallows rows."""
    width = len(header)
    least = max(count for count, name in enumerate(header, 1) if name.strip())
    has_quotes = b'"' in content

    def holds_rows(row: list[str]) -> bool:
        lines = delimiter.join(row).strip("\n ").split("\n")
        return len(lines) > 1 and sum(line.count(delimiter) >= least - 1 for line in lines) > 1

    for number, row in enumerate(_rows(io.BytesIO(content), delimiter), position + 2):
        if has_quotes and holds_rows(row):
            raise ValueError(
                f"A quote in row {number} takes in the rows below it. Close it or delete it."
            )
        if len(row) == width:
            continue
        fault = f"The header has {width} fields, and row {number} has {len(row)}."
        if len(row) < least and any(map(str.strip, row)):
            raise ValueError(f"{fault} Is it cut off, or a note?")
        if any(row[width:]) or len(row) > width + 1:
            raise ValueError(f"{fault} Does a number or a label hold an unquoted delimiter?")


# Workbooks. pandas would take a formula that was never calculated for a missing value.


@contextmanager
def _sheets(path: Path, data_only: bool) -> Iterator[dict[str, Any]]:
    openpyxl = optional_module("openpyxl", "data")
    with (
        foreign_warnings("ignore", UserWarning),  # They are about styles, which are not read.
        closing(openpyxl.load_workbook(path, read_only=True, data_only=data_only)) as book,
    ):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs write a wrong extent.
        yield {sheet.title: sheet for sheet in book.worksheets}


def _shown(cell: Any) -> object:
    """A cell's value, with the leading zeros that its format shows."""
    if cell.value is None and cell.data_type == "str":
        return ""  # It is a formula's empty result.
    if isinstance(cell.value, bool):
        return str(cell.value)  # Python takes True for the number 1.
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _choose_sheet(sheets: dict[str, Any], request: Request) -> tuple[str, int]:
    """The title of the sheet that suits the request best, and the position of its header."""
    titles = list(sheets)
    if request.sheet is not None:
        titles = [titles[find(request.sheet, titles, "sheet")]]
    heads = {title: list(itertools.islice(sheets[title].values, _HEAD_ROWS)) for title in titles}
    headers = {title: _find_header(head, request) for title, head in heads.items()}
    chosen = max(titles, key=lambda title: (headers[title].found, headers[title].width))
    best = headers[chosen]
    if best.width < 2:
        raise ValueError("It holds no table.")
    rivals = [title for title in titles if headers[title].found == best.found]
    if len(rivals) > 1 and best.found:
        raise ValueError(
            f"The sheets {rivals} all have these columns. Choose one with the option `sheet`."
        )
    return chosen, best.position


def _padded(rows: Sequence[Sequence[Any]]) -> pd.DataFrame:
    width = max(map(len, rows))
    return pd.DataFrame([[*row, *[None] * (width - len(row))] for row in rows], dtype=object)


def _read_workbook(path: Path, request: Request) -> Table:
    with _sheets(path, data_only=True) as sheets:
        title, position = _choose_sheet(sheets, request)
        rows = [list(map(_shown, row)) for row in sheets[title].iter_rows()]
    cells = _padded(rows)
    if any(None in row for row in rows[position + 1 :]):
        with _sheets(path, data_only=False) as sheets:
            formulas = _padded(list(sheets[title].values))
        cells = cells.where(cells.notna(), formulas)
    header = ["" if pd.isna(name) else name for name in cells.iloc[position]]
    return Table(_below_header(cells.iloc[position + 1 :], header, position), request.decimal)


READERS: dict[str, Callable[[Path, Request], Any]] = {
    **dict.fromkeys([".csv", ".tsv", ".tab", ".txt", ".gz", ".bz2", ".xz", ".zip"], _read_text),
    **dict.fromkeys([".xlsx", ".xlsm"], _read_workbook),
    **dict.fromkeys(_PARQUET, _read_parquet),
    ".dta": _read_stata,
    **dict.fromkeys([".sav", ".zsav"], partial(_read_with_pyreadstat, "read_sav")),
    ".sas7bdat": partial(_read_with_pyreadstat, "read_sas7bdat"),
    ".xpt": partial(_read_with_pyreadstat, "read_xport"),
}
