"""The value columns of a long table, as numbers."""

import numbers as abstract
from typing import Any

import numpy as np
import pandas as pd

from kronmanifold._data.covariate import is_error_cell
from kronmanifold._types import Array
from kronmanifold._warnings import ReadWarning, warn

from . import numbers
from .header import Table


def distinct(column: pd.Series) -> tuple[Array, list[Any]]:
    """Codes, with -1 for a null, and the distinct entries in order of first appearance."""
    codes, entries = pd.factorize(column)
    return codes, [entry.strip() if isinstance(entry, str) else entry for entry in entries]


def _number(entry: Any, decimal: str | None) -> float | str:
    """The entry's value, or else what is wrong with it."""
    if isinstance(entry, abstract.Real) or type(entry).__name__ == "Decimal":
        return float(entry)
    text = str(entry)
    if numbers.is_missing(text) or is_error_cell(text):
        return np.nan
    number = numbers.parse(text, decimal) if decimal else None
    if number is not None:
        return number
    meanings = numbers.readings(text)
    if not meanings:
        return (
            f"the text {text[:40]!r} where a number belongs. Correct it, write NA, or delete the "
            "row if it holds units or a note"
        )
    if decimal:
        return f"{text!r}, where the decimal mark is {decimal!r}. Use one style of number"
    if len(meanings) == 1:
        return meanings.pop()
    return (
        f"{text!r}, which is ambiguous: no number shows whether its mark is a decimal or a "
        "thousands separator. State the decimal mark with the option `decimal`"
    )


class _TextColumn:
    """The distinct entries of a column that is not numeric, and the decimal mark that they show."""

    def __init__(self, name: Any, column: pd.Series, table: Table) -> None:
        self.name = name
        self.table = table
        self.codes, self.entries = distinct(column)
        currencies: dict[str, int] = {}  # the code of the first entry in each
        for code, entry in enumerate(self.entries):
            if isinstance(entry, str):
                plain, currency = numbers.without_accounting(entry)
                self.entries[code] = plain
                currencies.setdefault(currency, code)
        currencies.pop("", None)
        if len(currencies) > 1:
            first, second, *_ = currencies
            raise ValueError(
                f"{self._place(currencies[second])} has an amount in {second}, after others in "
                f"{first}. Convert them to one currency."
            )
        self.texts = [entry for entry in self.entries if isinstance(entry, str)]
        self.mark = table.decimal or numbers.decimal_mark(self.texts)

    def _place(self, code: int) -> str:
        row = self.table.row_name(int((self.codes == code).argmax()))
        return f"In {row}, column {self.name!r}"

    def values(self, shown_elsewhere: str | None) -> Array:
        """The column as floats. If it shows no decimal mark, another column's is used."""
        has_comma = any("," in text for text in self.texts)
        default_mark = None if has_comma else self.table.default_decimal
        mark = self.mark or shown_elsewhere or default_mark
        parsed = [_number(entry, mark) for entry in self.entries]
        for code, fault in enumerate(parsed):
            if isinstance(fault, str):
                raise ValueError(f"{self._place(code)} has {fault}.")
        if not self.mark and shown_elsewhere and (has_comma or mark == ","):
            self._warn_of_borrowed_mark(shown_elsewhere, parsed)
        self._warn_of_error_cells()
        # The code of a null is -1, which picks the NaN at the end.
        return np.array([*parsed, np.nan])[self.codes]

    def _warn_of_borrowed_mark(self, mark: str, parsed: list[float | str]) -> None:
        for code, entry in enumerate(self.entries):
            if len(numbers.readings(str(entry))) > 1:
                warn(
                    f"{self._place(code)} has {entry!r}, which is read as {parsed[code]:g} "
                    f"because another column's decimal mark is {mark!r}. To confirm that, "
                    "state it with the option `decimal`.",
                    ReadWarning,
                )
                return

    def _warn_of_error_cells(self) -> None:
        failed = [code for code, entry in enumerate(self.entries) if is_error_cell(str(entry))]
        if not failed:
            return
        entry = self.entries[failed[0]]
        what = "a formula with an empty result" if entry == numbers.EMPTY_FORMULA else entry
        warn(
            f"{self._place(failed[0])} has {what}. Such cells, "
            f"{np.isin(self.codes, failed).sum():,} in all, are read as gaps.",
            ReadWarning,
        )


def value_columns(columns: dict[Any, pd.Series], table: Table) -> tuple[list[Array], str | None]:
    """Each column as floats, and the first decimal mark that any showed."""
    texts = {
        name: _TextColumn(name, column, table)
        for name, column in columns.items()
        if column.dtype.kind not in "fiub"
    }
    mark = next((text.mark for text in texts.values() if text.mark), table.decimal)
    arrays = []
    for name, column in columns.items():
        if name in texts:
            values = texts[name].values(mark)
        else:
            dtype = np.float32 if column.dtype == np.float32 else float
            values = column.to_numpy(dtype, copy=False, na_value=np.nan)
        infinite = np.isinf(values)
        if infinite.any():
            raise ValueError(
                f"In {table.row_name(int(infinite.argmax()))}, column {name!r} has an infinite "
                "value. Correct it, or leave it empty."
            )
        arrays.append(values)
    return arrays, mark
