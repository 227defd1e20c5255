"""Where the gaps of a stack lie, arranged so that many arrays share each call to NumPy."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kronmanifold._types import Array

# Padding a row to this many entries costs less than another call would.
_LEAST_WIDTH = 4


class Distinct(NamedTuple):
    """The distinct rows of a mask of shape `(n, p)`."""

    patterns: Array  # (g, p)
    of_row: Array  # (n,): the pattern of each row

    @classmethod
    def of(cls, mask: Array) -> "Distinct":
        packed = np.ascontiguousarray(np.packbits(mask, axis=1))
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, firsts, of_row = np.unique(keys, return_index=True, return_inverse=True)
        return cls(mask[firsts], of_row)

    @property
    def is_shared(self) -> bool:
        """Whether a pattern serves two rows or more, on average."""
        return 2 * len(self.patterns) <= len(self.of_row)

    def members(self) -> list[list[int]]:
        """The rows of each pattern that has a true entry, in the order of their first rows."""
        by_pattern = defaultdict(list)
        has_entries = np.take(self.patterns.any(axis=1), self.of_row)
        for row in np.flatnonzero(has_entries).tolist():
            by_pattern[self.of_row[row]].append(row)
        return list(by_pattern.values())

    def sharers(self) -> Array:
        """For each row, the number of rows that have its pattern."""
        return np.bincount(self.of_row)[self.of_row]

    def totals(self, weights: Array) -> Array:
        """The sum of the rows' weights, for each pattern."""
        return np.bincount(self.of_row, weights, len(self.patterns))


class Padded(NamedTuple):
    """The true entries of g rows of a mask, padded to the same number m with other columns."""

    rows: Array  # (g,)
    columns: Array  # (g, m)
    is_real: Array  # (g, m)

    @classmethod
    def of(cls, mask: Array, rows: Array) -> "Padded":
        own = mask[rows]
        width = own.sum(axis=1).max()
        columns = np.argsort(~own, axis=1, kind="stable")[:, :width]
        return cls(rows, columns, np.take_along_axis(own, columns, 1))


def by_width(mask: Array) -> Iterator[Padded]:
    """The rows that have a true entry, in groups that padding makes at most twice as wide."""
    counts = mask.sum(axis=1)
    doublings = np.ceil(np.log2(np.maximum(counts, _LEAST_WIDTH)))
    for doubling in np.unique(doublings[counts > 0]):
        yield Padded.of(mask, np.flatnonzero((doublings == doubling) & (counts > 0)))
