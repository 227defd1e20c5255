"""A table's columns as numbers, as the labels of levels, and as covariates.

Text is parsed once for each distinct entry. A number may have either decimal mark, and a column
uses one throughout. A label becomes a number only if nothing is lost, as the zeros of `007` would.
"""

import datetime
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from kronmanifold._types import Array
from kronmanifold._warnings import ReadWarning, warn

from .covariates import is_error_cell
from .labels import coordinate_values, factor_attributes, level_texts, some
from .order import is_alphabetical, sorted_labels

MISSING = ["", ".", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "#N/A", "NULL", "null", "None"]
_FOLDED_MISSING = {text.casefold() for text in MISSING}
_CURRENCY = re.compile(r"(?:[A-Z]{1,2})?[$¢-¥₠-⃀]")
# For each decimal mark, the signs that may separate thousands. A number uses only one of them.
_SEPARATORS = {".": ", '’", ",": ". '’"}
_PATTERNS = {
    mark: re.compile(
        rf"""[-+−]?
        (?: (?: \d+ | [1-9]\d{{0,2}} ([{separators}]) \d{{3}} (?:\1\d{{3}})* ) (?:[{mark}]\d*)?
          | [{mark}]\d+ )
        (?:[eE][-+]?\d+)?""",
        re.ASCII | re.VERBOSE,
    )
    for mark, separators in _SEPARATORS.items()
}
_TO_PLAIN = {mark: str.maketrans(f"{mark}−", ".-", signs) for mark, signs in _SEPARATORS.items()}
_STRAIGHT = str.maketrans("‘’“”–—", "''\"\"--")
_DATE = re.compile(r"\d{4}([-/.]\d\d?){2}|\w+[-/. ]\w+[-/., ]+\d{4}")
_SPREADSHEET_DAY_ZERO = datetime.datetime(1899, 12, 31)


class Table(NamedTuple):
    """The rows below a header, and the facts from their source that say how to read them.

    Attributes:
        body: The rows. Its index names them in messages.
        decimal: The decimal mark, if the caller stated it.
        assumes_point: Whether `1.234` has a decimal point, in a column that shows no mark.
        is_frame: Whether the index is the owner's, and not a count of a file's rows.
        value_labels: For each column of labelled codes, the label of each code.
    """

    body: pd.DataFrame
    decimal: str | None = None
    assumes_point: bool = False
    is_frame: bool = False
    value_labels: Mapping[Any, dict[Any, str]] = {}

    def column(self, position: int) -> pd.Series:
        """A column in pandas' ordinary types, with each period as the time at which it starts."""
        column = self.body.iloc[:, position]
        if isinstance(column.dtype, pd.ArrowDtype):
            converted = column.array.__arrow_array__().to_pandas()
            column = converted.set_axis(column.index).rename(column.name)
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        return column


def row_name(index: pd.Index, position: Any) -> str:
    return f"row {index[[position]].tolist()[0]!r}"


def _first_place(column: pd.Series, rows: Array) -> str:
    """The start of a message about the first of these rows."""
    return f"In {row_name(column.index, rows.argmax())}, column {column.name!r}"


def as_label(entry: Any) -> str:
    """An entry as text, without differences that no reader could see."""
    if isinstance(entry, bytes):
        entry = entry.decode(errors="backslashreplace")
    if isinstance(entry, float) and entry.is_integer():
        entry = int(entry)
    return " ".join(unicodedata.normalize("NFC", str(entry)).split())


def distinct(column: pd.Series) -> tuple[Array, list[Any]]:
    """A code for each row, and the distinct entries. A null's code of -1 picks a list's last."""
    codes, entries = pd.factorize(column)
    return codes, list(entries)


# Numbers


def _meanings(text: str, marks: str = ".,") -> set[float]:
    """The numbers that a text could be under these decimal marks."""
    possible = (mark for mark in marks if _PATTERNS[mark].fullmatch(text))
    return {float(text.translate(_TO_PLAIN[mark])) for mark in possible}


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark of the first text that is a number under only one, if any is."""
    for text in texts:
        marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
        if len(marks) == 1:
            return marks[0]
    return None


def _possible_marks(texts: Sequence[str], table: Table) -> str:
    """The decimal mark of a column's texts, or both marks if nothing settles it."""
    mark = table.decimal or decimal_mark(texts)
    if mark:
        return mark
    has_comma = any("," in text for text in texts)
    return "." if table.assumes_point and not has_comma else ".,"


def _without_accounting(text: str) -> tuple[str, str]:
    """An amount such as `($1.50)` or `1.50-` as a plain signed number, and its currency sign."""
    if text[:1].isdigit() and text[-1].isdigit():
        return text, ""
    sign = _CURRENCY.search(text)
    plain = _CURRENCY.sub("", text, count=1).strip()
    negative = re.fullmatch(r"\((.+)\)|(.+)[-−]|[-−]\s+(.+)", plain)
    if negative:
        plain = "-" + (negative[1] or negative[2] or negative[3]).strip()
    if not _meanings(plain):
        return text, ""
    return plain, sign[0] if sign else ""


def is_missing(text: str) -> bool:
    return text.casefold() in _FOLDED_MISSING or is_error_cell(text)


def is_word(text: str) -> bool:
    """Whether a text is neither a number, nor an amount, nor a missing value."""
    plain, _ = _without_accounting(text)
    return not is_missing(text) and not _meanings(plain)


def _fault(text: str, marks: str) -> str:
    """The reason why a text is not one number under these decimal marks."""
    if is_word(text):
        return (
            f"the text {text[:40]!r} where a number belongs. Correct it, write NA, or delete the "
            "row if it holds units or a note."
        )
    if len(marks) == 1:
        return f"{text!r}, where the decimal mark is {marks!r}. Use one style of number."
    return (
        f"{text!r}, which is ambiguous: no number in the column shows whether its mark is a "
        "decimal or a thousands separator. State the decimal mark with the option `decimal`."
    )


def shown_mark(column: pd.Series) -> str | None:
    """The decimal mark that a column's text shows."""
    if column.dtype.kind != "O":
        return None
    return decimal_mark(entry.strip() for entry in column.unique() if isinstance(entry, str))


def as_numbers(column: pd.Series, table: Table) -> Array:
    """A column as floats, with NaN for a missing value."""
    if column.dtype.kind in "fiub":
        dtype = np.float32 if column.dtype == np.float32 else float
        values = column.to_numpy(dtype, na_value=np.nan)
    else:
        values = _parsed_numbers(column, table)
    if np.isinf(values).any():
        place = _first_place(column, np.isinf(values))
        raise ValueError(f"{place} has an infinite value. Correct it, or leave it empty.")
    return values


def _parsed_numbers(column: pd.Series, table: Table) -> Array:
    """A column of text, or of text and numbers, as floats."""
    codes, entries = distinct(column)
    numerals = {}  # the entries that are not stored as numbers, by their codes
    currency = ""
    for code, entry in enumerate(entries):
        if not isinstance(entry, Real | Decimal):
            numerals[code], sign = _without_accounting(as_label(entry))
            currency = currency or sign
            if sign and sign != currency:
                raise ValueError(
                    f"{_first_place(column, codes == code)} has an amount in {sign}, after others "
                    f"in {currency}. Convert them to one currency."
                )
    marks = _possible_marks(list(numerals.values()), table)
    for code, text in numerals.items():
        meanings = {np.nan} if is_missing(text) else _meanings(text, marks)
        if len(meanings) != 1:
            raise ValueError(f"{_first_place(column, codes == code)} has {_fault(text, marks)}")
        entries[code] = meanings.pop()
    errors = [code for code, text in numerals.items() if is_error_cell(text)]
    if errors:
        rows = np.isin(codes, errors)
        warn(
            f"{_first_place(column, rows)} has {numerals[errors[0]]}. Such cells, {rows.sum():,} "
            "in all, are read as missing values.",
            ReadWarning,
        )
    return np.array([*entries, np.nan], float)[codes]


# Labels


class Levels(NamedTuple):
    """The levels of a key column."""

    codes: Array  # for each row; -1 where it has no label
    labels: Array
    order: str | None = None  # "declared" or "unknown", unless the labels spell their order


def as_levels(column: pd.Series, table: Table, is_mode: bool) -> Levels:
    """The levels of a key column, in the order that it declares or that its labels spell."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return _sorted_levels(column, table, is_mode)
    is_declared = is_mode and not is_alphabetical(level_texts(column.cat.categories))
    if not column.cat.ordered and not is_declared:
        return _sorted_levels(column, table, is_mode)
    factor = column.cat.remove_unused_categories().cat
    codes = factor.codes.to_numpy()
    if factor.ordered and factor.categories.inferred_type in ("string", "bytes"):
        labels = np.array([as_label(entry) for entry in factor.categories])
        if len(set(labels)) == len(labels):
            return Levels(codes, labels, "declared")
    # Tidying may merge two categories, or empty one.
    tidy = _sorted_levels(column, table, is_mode)
    by_category = tidy.codes[np.argsort(codes)]
    declared = pd.unique(by_category[by_category >= 0])
    places = np.append(np.argsort(declared), -1)
    return Levels(places[tidy.codes], tidy.labels[declared], "declared")


def _duration(entry: Any) -> datetime.timedelta | None:
    """A spreadsheet gives a duration as such, as a time of day, or as a date early in 1900."""
    if isinstance(entry, datetime.time):
        entry = datetime.datetime.combine(_SPREADSHEET_DAY_ZERO, entry)
    if isinstance(entry, datetime.datetime) and entry.year <= 1900 and entry.tzinfo is None:
        return entry - _SPREADSHEET_DAY_ZERO
    return entry if isinstance(entry, datetime.timedelta) else None


def _as_times(entries: list[Any]) -> pd.Index | None:
    """Entries that are all dates or all durations. Times of day alone stay labels."""
    if all(isinstance(entry, datetime.time) for entry in entries):
        return None
    if all(isinstance(entry, pd.Period) for entry in entries):
        return pd.PeriodIndex(entries).to_timestamp()
    if all(isinstance(entry, datetime.date) for entry in entries):
        return pd.to_datetime(entries)
    if all(_duration(entry) is not None for entry in entries):
        return pd.to_timedelta([_duration(entry) for entry in entries])
    return None


def _sorted_levels(column: pd.Series, table: Table, is_mode: bool) -> Levels:
    """The levels as times, as numbers or else as texts, in the order that they spell."""
    if column.dtype.kind in "fiubmM":
        codes, labels = pd.factorize(column, sort=True)
        return Levels(codes, labels.to_numpy())
    codes, entries = distinct(column)
    keys = _as_times(entries)
    if keys is None:
        keys = _numeric_labels(column, codes, entries, table, is_mode)
    if keys is not None:
        places, labels = pd.factorize(keys, sort=True)
        return Levels(np.append(places, -1)[codes], np.asarray(labels))
    texts = [as_label(entry) for entry in entries]
    ordered, is_known = sorted_labels(sorted(set(texts) - {""}))
    places = pd.Index(ordered).get_indexer(texts)
    order = "unknown" if is_mode and not is_known else None
    return Levels(np.append(places, -1)[codes], np.array(ordered, str), order)


def _has_meaningful_zero(texts: list[str], mark: str) -> bool:
    """Whether a last zero counts, as in 2023.10 or in 1.10 beside 1.9, and is not just padding."""
    parts = [text.split(mark) for text in texts]
    fractions = [part[1] for part in parts if len(part) == 2 and part[1].strip("0")]
    has_year = any(re.fullmatch(r"(19|20)\d\d", digits) for part in parts for digits in part)
    is_padded = len(set(map(len, fractions))) == 1 and not has_year
    return any(fraction.endswith("0") for fraction in fractions) and not is_padded


def _numeric_labels(
    column: pd.Series, codes: Array, entries: list[Any], table: Table, is_mode: bool
) -> pd.Index | None:
    """The number that each entry is, unless one is none or would lose something as a number."""
    texts = [as_label(entry) for entry in entries]
    stated = [text for text in texts if text]
    # A number that a workbook or a frame stores is spelt with a point, whatever `decimal` says.
    is_stored = any(isinstance(entry, Real) for entry in entries)
    marks = "." if is_stored else _possible_marks(stated, table)
    if not all(_meanings(text, marks) for text in stated):
        marks = "."
    meanings = {text: _meanings(text, marks) for text in stated}
    has_code = any(re.search(r"^\+|^-?0\d|\d[eE]\d", text) for text in stated)
    if has_code or not all(meanings.values()):
        return None
    if len(marks) == 1 and _has_meaningful_zero(stated, marks):
        return None
    ambiguous = [text for text in stated if len(meanings[text]) > 1]
    if ambiguous and is_mode:
        place = _first_place(column, codes == texts.index(ambiguous[0]))
        raise ValueError(f"{place} has {_fault(ambiguous[0], marks)}")
    if ambiguous:
        return None

    numbers = pd.Index([min(meanings[text]) if text else np.nan for text in texts], dtype=float)
    # 1 and 1.0 are one number, but 1.1 and 1.10 may be two sections.
    spellings = {re.sub(rf"[{marks}]0*$", "", text) for text in stated}
    if numbers.nunique() < len(spellings) or (abs(numbers) >= 2**53).any():
        return None
    return numbers.astype("Int64") if (numbers.dropna() % 1 == 0).all() else numbers


def _likeness(label: str) -> Hashable:
    """A key that labels share if they differ only in case, spacing or a number's style."""
    numbers = _meanings(label, ".")
    if numbers and len(label) < 16:  # A float cannot tell longer numbers apart.
        return numbers.pop()
    if _DATE.fullmatch(label):
        date = pd.to_datetime(label, format="mixed", errors="coerce")
        if pd.notna(date):
            return date
    if not label.isascii():
        label = unicodedata.normalize("NFKC", label).translate(_STRAIGHT)
        label = "".join(letter for letter in label if unicodedata.category(letter) != "Cf")
    return "".join(label.split()).casefold().rstrip(".")


def look_alikes(labels: Sequence[str]) -> list[tuple[int, int]]:
    """The positions of the pairs of labels that may be two spellings of one."""
    first_spelling: dict[Hashable, int] = {}
    firsts = [first_spelling.setdefault(_likeness(label), i) for i, label in enumerate(labels)]
    return [(first, other) for other, first in enumerate(firsts) if first != other]


# Covariates


def as_covariate_column(column: pd.Series, table: Table, is_factor: bool) -> pd.Series:
    """Each row's entry as a level, a time, a number or a text. `is_factor` is the caller's word."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories()
        _check_spellings(column.name, level_texts(used.cat.categories), is_factor=True)
        return used
    if column.dtype.kind in "mM":
        return column
    if column.dtype.kind in ("f" if is_factor else "fiu"):
        return pd.Series(as_numbers(column, table), dtype=float)

    codes, entries = distinct(column)
    if entries and all(isinstance(entry, datetime.date) for entry in entries):
        return pd.to_datetime(column)
    texts = [as_label(entry) for entry in entries]
    # Among levels, "None" is one, as of a treatment.
    absent = {text for text in texts if text in MISSING or is_error_cell(text)} - {"None"}
    stated = {text for text in texts if not is_missing(text)}
    words = [text for text in dict.fromkeys(texts) if is_word(text)]
    if is_factor:
        levels = [entry for entry in entries if as_label(entry) not in absent]
        is_numeric = _numeric_labels(column, codes, levels, table, is_mode=False) is not None
    else:
        is_numeric = not words and not any(re.fullmatch(r"0\d+", text) for text in stated)
    if is_numeric:
        return pd.Series(as_numbers(column, table), dtype=float)
    if 0 < len(words) <= len(stated) / 2 and not is_factor:
        raise ValueError(
            f"{_first_place(column, codes == texts.index(words[0]))} has text among numbers: "
            f"{some(list(map(repr, words)), 3)}. Write NA for a missing number. If these are "
            f"levels, pass categorical={column.name!r}."
        )

    _check_spellings(column.name, sorted(set(texts) - absent), is_factor)
    labels = [np.nan if text in absent else text for text in texts]
    return pd.Series(np.array([*labels, np.nan], object)[codes], dtype=object)


def _check_spellings(name: Hashable, levels: list[str], is_factor: bool) -> None:
    """Refuse levels that look alike, unless the covariate was declared to be a factor."""
    pairs = [f"{levels[first]!r} and {levels[other]!r}" for first, other in look_alikes(levels)]
    if not pairs:
        return
    fault = f"In column {name!r}, the labels {some(pairs, 3)} look alike."
    if not is_factor:
        raise ValueError(f"{fault} Spell them alike or, if they differ, pass categorical={name!r}.")
    warn(f"{fault} They are separate levels of the factor.", ReadWarning)


def as_plain(entries: Any) -> Array:
    """A vector of numbers, dates or text. Text is NumPy's own, or objects if any is missing."""
    values = np.asarray(entries)
    if values.dtype.kind not in "SO":
        return values
    texts = np.array(level_texts(values), str)
    is_null = pd.isna(values)
    return np.where(is_null, np.array(np.nan, object), texts) if is_null.any() else texts


def covariate_coordinate(sizes: Mapping[Any, int], values: pd.Series) -> xr.Variable:
    """A coordinate from its entries in C order. A factor's is plain, and lists its levels."""
    if values.dtype.kind in "mM" and len(sizes) == 1:  # Only an index keeps a time zone.
        return xr.Variable(list(sizes), pd.Index(values.array))
    attrs = {}
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.remove_unused_categories()
        attrs = factor_attributes(as_plain(values.cat.categories))
    return xr.Variable(list(sizes), as_plain(values.values).reshape(*sizes.values()), attrs)


def with_factors(array: xr.DataArray, names: Sequence[Any]) -> xr.DataArray:
    """The array, with these coordinates as factors."""
    for name in map(str, names):
        coordinate = array[name].variable
        if name in array.dims or not coordinate.ndim:
            raise ValueError(
                f"categorical= names {name!r}, which is no covariate: it must lie along the "
                "observations or the modes, and not be their labels."
            )
        flat = (
            coordinate
            if coordinate.ndim == 1
            else xr.Variable("entry", coordinate.values.ravel(), coordinate.attrs)
        )
        if isinstance(coordinate_values(xr.DataArray(flat)), pd.Categorical):
            continue
        values = flat.to_index()
        levels = values.dropna().unique().sort_values()
        if levels.inferred_type == "string":
            levels, _ = sorted_labels(list(levels))
        elif levels.dtype.kind == "f" and (levels % 1 == 0).all() and (abs(levels) < 2**63).all():
            levels = levels.astype(np.int64)
        factor = covariate_coordinate(coordinate.sizes, pd.Series(pd.Categorical(values, levels)))
        factor.attrs = coordinate.attrs | factor.attrs
        array = array.assign_coords({name: factor})
    return array
