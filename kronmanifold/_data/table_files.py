"""Text files, workbooks, Parquet, statistical packages' files and data frames, as pandas tables."""

import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import narwhals
import pandas as pd
from pandas.io.common import get_handle

from kronmanifold._checks import optional_module
from kronmanifold._warnings import foreign_warnings

from .columns import MISSING, Table, decimal_mark
from .request import Request, find, folded

_TEXT = (".csv", ".tsv", ".tab", ".txt", ".gz", ".bz2", ".xz", ".zip")
_WORKBOOKS = (".xlsx", ".xlsm")
_PARQUET = (".parquet", ".pq")
_PYREADSTAT = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
SUFFIXES = (*_TEXT, *_WORKBOOKS, *_PARQUET, ".dta", *_PYREADSTAT)

_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252"]
_DELIMITERS = ",\t;|"
_HEAD_ROWS = 200
# As pandas' decimal mark, this leaves it only whole numbers to parse.
_NO_MARK = "\x01"
# Before 3.1, pandas' default parser drops the last digits of a long decimal.
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}


def read_table(path: Path, request: Request, decimal: str | None, sheet: str | None) -> Table:
    """The table in a file, by the reader that its extension calls for."""
    suffix = path.suffix.lower()
    if path.is_dir() or suffix in _PARQUET:
        return frame_table(_read_parquet(path), decimal)
    if suffix in _TEXT:
        return _read_text(path, request, decimal)
    if suffix in _WORKBOOKS:
        return _read_workbook(path, request, decimal, sheet)

    # Both libraries turn the codes that a file declares as missing into NaN.
    wanted = set(map(folded, [*request.modes, *request.covariates]))
    if suffix == ".dta":
        frame, value_labels = _read_stata(path, wanted)
    else:
        reader = getattr(optional_module("pyreadstat", "data"), _PYREADSTAT[suffix])
        frame, metadata = reader(str(path))
        value_labels = metadata.variable_value_labels
    frame.index += 1  # These packages count rows from 1.
    value_labels = {name: labels for name, labels in value_labels.items() if folded(name) in wanted}
    factors = {name: as_factor(frame[name], labels) for name, labels in value_labels.items()}
    return frame_table(frame.assign(**factors), decimal)._replace(value_labels=value_labels)


# Data frames


def as_pandas(source: Any) -> pd.DataFrame:
    """A data frame of any library that narwhals knows, as one of pandas."""
    if isinstance(source, pd.DataFrame):
        return source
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


def frame_table(frame: pd.DataFrame, decimal: str | None) -> Table:
    """A data frame as a table, in which the named levels of its index are columns too."""
    index = frame.index
    named = [name for name in index.names if name is not None and name not in frame.columns]
    if named:
        frame = frame.reset_index(named).set_axis(index)
    return Table(frame, decimal, assumes_point=True, is_frame=True)


def as_factor(codes: pd.Series, labels: dict[Any, str]) -> pd.Series:
    """A factor in the order of the codes, if each has a label of its own; else the codes.

    A scale with labels at its ends alone, or an age with a label for "refused", is no factor.
    """
    used = sorted(codes.dropna().unique()) if labels else []
    levels = [labels[code] for code in used if code in labels]
    if not used or len(set(levels)) < len(used):
        return codes
    return codes.map(labels).astype(pd.CategoricalDtype(levels, ordered=True))


def _read_stata(path: Path, wanted: set[str]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The codes of all columns, and the value labels of those whose folded names are wanted."""
    frame = pd.read_stata(path, convert_categoricals=False)
    columns = [name for name in frame.columns if folded(name) in wanted]
    if not columns:
        return frame, {}
    # pandas tells which set of labels a column has only by applying it.
    labelled = pd.read_stata(path, columns=columns)
    value_labels = {}
    for name in labelled.select_dtypes("category"):
        pairs = zip(frame[name], labelled[name], strict=True)
        value_labels[name] = {code: label for code, label in pairs if isinstance(label, str)}
    return frame, value_labels


def is_parquet_folder(path: Path) -> bool:
    """Whether a path is a folder of Parquet files, or of partitions such as `site=a`."""
    if not path.is_dir():
        return False
    return any(part.suffix.lower() in _PARQUET or "=" in part.name for part in path.iterdir())


def _read_parquet(path: Path) -> pd.DataFrame:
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
    return frame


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


class _Text(NamedTuple):
    """A table in UTF-8, whose header is the row at `position`, counted from 0."""

    content: bytes
    delimiter: str
    position: int = 0

    def _reader(self, lines: Iterable[str]) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)

    def rows(self, count: int | None = None) -> Iterator[list[str]]:
        """The rows from the header on."""
        reader = self._reader(io.TextIOWrapper(io.BytesIO(self.content), "utf-8", newline=""))
        stop = None if count is None else self.position + count
        return itertools.islice(reader, self.position, stop)

    def body(self) -> bytes:
        """All that follows the header. pandas' `skiprows` may count the rows above it otherwise."""
        stream = io.BytesIO(self.content)
        reader = self._reader(line.decode() for line in stream)
        for _ in range(self.position + 1):
            next(reader)
        return stream.read()


def _read_text(path: Path, request: Request, decimal: str | None) -> Table:
    with get_handle(path, "rb", compression="infer", is_text=False) as file:
        content = file.handle.read()
    # The first encoding that fits is taken, as a table is too unlike prose to be scored as such.
    matches = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
    match = min(matches, key=lambda match: _ENCODINGS.index(match.encoding), default=None)
    if match is None or "\0" in str(match):
        raise ValueError("It is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
    content = str(match).encode().replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    text = _delimited(content, request)

    header, *head = text.rows(_HEAD_ROWS)
    values = [find(name, header, "column") for name in request.values]
    mark = decimal or ("." if text.delimiter == "," else _shared_mark(head, values))
    keys = [find(name, header, "column") for name in request.keys]
    covariates = [find(name, header, "column") for name in request.covariates]
    texts = covariates if request.is_complete else range(len(header))
    as_text = dict.fromkeys(texts, object) | dict.fromkeys(keys, "category")
    try:
        body = _parse(text, dict.fromkeys(values, float) | as_text, mark)
    except (ValueError, pd.errors.ParserWarning):
        # Read as text, a value that is no plain number can be judged, and a faulty row named.
        _check_widths(text)
        body = _parse(text, dict.fromkeys(values, object) | as_text, mark)
    else:
        # pandas pads a short row with empty fields.
        last = body.iloc[:, -2]
        is_ragged = body.iloc[:, -1].notna().any() or last.isna().any() or (last == "").any()
        spans_lines = content.count(b"\n", 0, -1) > text.position + len(body)
        if is_ragged or spans_lines:
            _check_widths(text)
    for key in keys:  # Sorted categories declare no order.
        body[key] = body[key].cat.reorder_categories(sorted(body[key].cat.categories))
    body = _below_header(body.iloc[:, :-1], header, text.position)
    return Table(body, decimal, assumes_point=mark == ".")


def _delimited(content: bytes, request: Request) -> _Text:
    """The text, split by the delimiter under which a header suits the request best."""
    ranks = {}
    for delimiter in _DELIMITERS:
        try:
            header = _find_header(list(_Text(content, delimiter).rows(_HEAD_ROWS)), request)
        except csv.Error:  # Under the wrong delimiter, a quoted field may never end.
            continue
        if header.width > 1:
            # Decimal commas split the rows into columns too, but only below the header.
            ranks[delimiter, header.position] = header.found, -header.position, header.width
    if not ranks:
        raise ValueError("It holds no table split by commas, tabs, semicolons or bars.")
    return _Text(content, *max(ranks, key=ranks.__getitem__))


def _shared_mark(rows: list[list[str]], columns: list[int]) -> str:
    """The decimal mark that each of these columns shows in these rows."""
    marks = {decimal_mark(row[column] for row in rows if column < len(row)) for column in columns}
    return (marks.pop() if len(marks) == 1 else None) or _NO_MARK


def _parse(text: _Text, dtypes: dict[int, Any], mark: str) -> pd.DataFrame:
    """The rows below the header, with one more column that catches a surplus field."""
    columns = range(len(next(text.rows())) + 1)
    may_be_missing = [column for column in columns if dtypes.get(column, float) is float]
    # Categories are the quickest text to parse. A word above keeps pandas from making 7 of 007.
    words = ["x" if dtypes.get(column) == "category" else "" for column in columns]
    first_row = f"{text.delimiter.join(words)}\n".encode()
    with (
        foreign_warnings("error", pd.errors.ParserWarning),
        foreign_warnings("ignore", pd.errors.DtypeWarning),  # It is about unused columns.
    ):
        frame = pd.read_csv(
            io.BytesIO(first_row + text.body()),
            sep=text.delimiter,
            header=None,
            names=columns,
            index_col=False,
            dtype=dtypes,
            keep_default_na=False,
            na_values=dict.fromkeys(may_be_missing, MISSING),
            decimal=mark,
            skip_blank_lines=False,
            skipinitialspace=b'"' in text.content,  # It is slow, and only a quote needs it.
            **_EXACT_FLOATS,
        )
    return frame.iloc[1:].copy(deep=False)


def _check_widths(text: _Text) -> None:
    """Refuse a row that stops short of the last named column, runs past it, or swallows rows."""
    rows = text.rows()
    header = next(rows)
    width = len(header)
    least = max(count for count, name in enumerate(header, 1) if name.strip())
    for number, row in enumerate(rows, text.position + 2):
        lines = text.delimiter.join(row).strip("\n ").split("\n")
        if sum(line.count(text.delimiter) >= least - 1 for line in lines) > 1:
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


def _choose_sheet(sheets: dict[str, Any], request: Request, name: str | None) -> tuple[str, int]:
    """The title of the sheet that suits the request best, and the position of its header."""
    titles = list(sheets)
    if name is not None:
        titles = [titles[find(name, titles, "sheet")]]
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


def _read_workbook(path: Path, request: Request, decimal: str | None, sheet: str | None) -> Table:
    with _sheets(path, data_only=True) as sheets:
        title, position = _choose_sheet(sheets, request, sheet)
        rows = [list(map(_shown, row)) for row in sheets[title].iter_rows()]
    cells = _padded(rows)
    if any(None in row for row in rows[position + 1 :]):
        with _sheets(path, data_only=False) as sheets:
            formulas = _padded(list(sheets[title].values))
        cells = cells.where(cells.notna(), formulas)
    header = ["" if pd.isna(name) else name for name in cells.iloc[position]]
    return Table(_below_header(cells.iloc[position + 1 :], header, position), decimal)
