"""An estimate as a table, with a row for each entry: as text, as HTML and for pandas."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kronmanifold import _html
from kronmanifold._data.labels import Levels, is_data_array, level_texts, levels_of
from kronmanifold._text import shortened
from kronmanifold._types import Array, Data

if TYPE_CHECKING:
    import pandas

_WIDTH = 79
_LABEL_WIDTH = 24
# A table with more rows than the first shows only the second number at each end.
MOST_ROWS = 30
_END_ROWS = 8
_ELLIPSIS = "..."
_FORMATS = {"p_value": ".3g", "df": ".1f"}
_DEFAULT_FORMAT = ".4g"


class Axis(NamedTuple):
    """One axis of an estimate. Where the data had no labels, its levels are positions."""

    name: str
    levels: Levels


def axes_of(value: Data, names: Sequence[str]) -> list[Axis]:
    """Those of a number or an array. The `names`, if any, serve where it has no labels."""
    shape = np.shape(value)
    if is_data_array(value):
        names = [str(dim) for dim in value.dims]
        labels = [levels_of(value, dim) for dim in value.dims]
    else:
        names = names or [f"axis_{axis}" for axis in range(len(shape))]
        labels = [None] * len(shape)
    return [
        Axis(name, np.arange(size) if levels is None else levels)
        for name, levels, size in zip(names, labels, shape, strict=True)
    ]


class EstimateTable(NamedTuple):
    """The entries of an estimate in C order.

    Attributes:
        axes: Those of the estimate. A single number has none.
        columns: By heading, a flat array with a number for each entry.
        notes: Sentences that go below the table.
    """

    axes: Sequence[Axis]
    columns: Mapping[str, Array]
    notes: Sequence[str]

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(len(axis.levels) for axis in self.axes)

    @property
    def _count(self) -> int:
        return math.prod(self._shape)

    @property
    def _headings(self) -> list[str]:
        return [*(axis.name for axis in self.axes), *self.columns]

    @property
    def _all_notes(self) -> list[str]:
        if self._count <= MOST_ROWS:
            return list(self.notes)
        abridged = f"These are {2 * _END_ROWS} of {self._count:,} rows; to_dataframe() has all."
        return [abridged, *self.notes]

    def _rows_at(self, entries: Sequence[int]) -> list[list[str]]:
        """The labels and then the numbers of some entries."""
        positions = np.unravel_index(np.array(entries, int), self._shape) if self.axes else ()
        by_column = [
            level_texts(axis.levels[own]) for axis, own in zip(self.axes, positions, strict=True)
        ]
        for heading, values in self.columns.items():
            style = _FORMATS.get(heading, _DEFAULT_FORMAT)
            by_column.append([format(values[entry], style) for entry in entries])
        return [list(row) for row in zip(*by_column, strict=True)]

    def _shown_rows(self) -> list[list[str]]:
        count = self._count
        if count <= MOST_ROWS:
            return self._rows_at(range(count))
        rows = self._rows_at([*range(_END_ROWS), *range(count - _END_ROWS, count)])
        rows.insert(_END_ROWS, [_ELLIPSIS] * len(self._headings))
        return rows

    def text(self) -> str:
        rows = [shortened(self._headings, _LABEL_WIDTH), *self._shown_rows()]
        columns = []
        for index, entries in enumerate(zip(*rows, strict=True)):
            cells = [entries[0], *shortened(entries[1:], _LABEL_WIDTH)]
            pad = str.ljust if index < len(self.axes) else str.rjust
            width = max(map(len, cells))
            columns.append([pad(cell, width) for cell in cells])
        lines = ["  ".join(cells) for cells in zip(*columns, strict=True)]
        notes = [textwrap.fill(note, _WIDTH) for note in self._all_notes]
        return "\n".join([*lines, "", *notes])

    def html(self) -> str:
        return _html.table(self._headings, self._shown_rows(), self._all_notes, len(self.axes))

    def frame(self) -> "pandas.DataFrame":
        import pandas

        levels = [pandas.Index(axis.levels, tupleize_cols=False) for axis in self.axes]
        names = [axis.name for axis in self.axes]
        index = None
        if len(levels) == 1:
            index = levels[0].rename(names[0])
        elif levels:
            index = pandas.MultiIndex.from_product(levels, names=names)
        return pandas.DataFrame(self.columns, index)
