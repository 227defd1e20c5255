"""A design matrix, from a table of covariates. No formula is ever evaluated."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._types import Array

from .covariate import Covariate, number_in
from .covariate_table import CovariateTable, Origin, fitted_table, new_table, numbered_names
from .intercept import own_intercept
from .labels import Labels, level_texts, some

INTERCEPT = "intercept"
# A factor with more levels is taken for an identifier: each cell would keep a q×q covariance.
_MOST_LEVELS = 1000
# Whole numbers with no more distinct values than this may be codes.
_MOST_CODES = 12
# A column of zeros is divided by this in place of its length.
_LEAST_LENGTH = 1e-300
# A column with less than this share of its length outside the earlier ones' span depends on them.
_LEAST_PIVOT = 1e-10


def indicator_name(factor: str, level: str) -> str:
    return f"{factor}[{level}]"


class Coding(NamedTuple):
    """How covariates become a design matrix. Its fields are those of a saved posterior.

    Attributes:
        levels: For each covariate, None if it is a slope, or else its levels. The first is the
            reference, and each other one has an indicator.
        adds_intercept: Whether a column of ones comes first.
        own_intercept: Otherwise, the covariates that add up to one.
        possible_codes: The slopes whose values are a few whole numbers.
        numbered: Whether the covariates also answer to x0, x1 and so on.
    """

    levels: Mapping[str, Sequence[str] | None]
    adds_intercept: bool = True
    own_intercept: Sequence[str] = ()
    possible_codes: Sequence[str] = ()
    numbered: bool = False

    @property
    def names(self) -> list[str]:
        """The names of the matrix's columns."""
        names = [INTERCEPT] if self.adds_intercept else []
        for name, levels in self.levels.items():
            if levels is None:
                names.append(name)
            else:
                names.extend(indicator_name(name, level) for level in levels[1:])
        return names

    @classmethod
    def of(cls, design: object, labels: Labels, count: int, rows: Array) -> tuple["Coding", Array]:
        """The coding of a fit's design, and its matrix at the observations that have any cell."""
        table = fitted_table(design, labels, count).complete_at(rows, labels)
        levels = {name: _levels(name, column) for name, column in table.columns.items()}
        # A column of ones is added only if the covariates do not already make one.
        bare = cls(levels, adds_intercept=False)
        slopes = [name for name in levels if levels[name] is None]
        matrix = bare._encoded(table.columns, len(rows))
        intercept = own_intercept(matrix, bare.names, slopes, table.origin)
        coding = cls(
            levels,
            adds_intercept=not intercept,
            own_intercept=intercept,
            possible_codes=_possible_codes(table),
            numbered=table.numbered,
        )
        return coding, coding._encoded(table.columns, len(rows))

    def matrix(self, design: object, labels: Labels, count: int) -> Array:
        """The design matrix of new observations. By default, it comes from their coordinates."""
        needed = list(self.levels)
        if design is None and not set(needed) <= set(labels.covariates):
            raise ValueError(
                f"The fit has a design, so new observations need design=, with {some(needed)}."
            )
        table = new_table(needed if design is None else design, labels, count, needed)
        columns = table.complete_at(np.arange(count), labels).columns
        if self._matches_by_position(table):
            if len(columns) == len(needed):
                columns = dict(zip(needed, columns.values(), strict=True))
            elif len(columns) == len(self.names):  # It is coded already.
                coded = [_numbers(name, column) for name, column in columns.items()]
                return np.column_stack(coded)
        absent = [name for name in needed if name not in columns]
        if absent:
            raise ValueError(
                f"design lacks the column {absent[0]!r}. It has {some(list(columns))}."
            )
        return self._encoded(columns, count)

    def _matches_by_position(self, table: CovariateTable) -> bool:
        """Whether the new table, or the fit's, has no names to go by."""
        if list(table.columns) == numbered_names(len(table.columns)):
            return True
        return table.numbered and list(self.levels) == numbered_names(len(self.levels))

    def _encoded(self, columns: Mapping[str, Covariate], count: int) -> Array:
        """The matrix, of shape `(count, len(self.names))`."""
        parts = [np.ones((count, 1 if self.adds_intercept else 0))]
        for name, levels in self.levels.items():
            if levels is None:
                parts.append(_numbers(name, columns[name])[:, None])
            else:
                positions = _positions(name, columns[name], levels)
                indicators = positions[:, None] == np.arange(1, len(levels))
                parts.append(indicators)
        return np.hstack(parts)


def _levels(name: str, column: Covariate) -> list[str] | None:
    """The levels of a factor that can be fitted, or None for numbers."""
    if not column.is_factor:
        return None
    levels = column.levels()
    count = len(column.values)
    if len(levels) == 1:
        raise ValueError(
            f"The design lacks rank: its column {name!r} is always {levels[0]!r}. Drop it."
        )
    if len(levels) == count or len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"The design's column {name!r} has {len(levels):,} levels among {count:,} "
            "observations, so it looks like an identifier. Drop it or, if it is a quantity, make "
            "it numbers."
        )
    return levels


def _possible_codes(table: CovariateTable) -> list[str]:
    if table.origin is Origin.FORMULA:
        return []
    return [name for name, column in table.columns.items() if _may_be_codes(column)]


def _may_be_codes(column: Covariate) -> bool:
    """Whether a slope repeats a few whole numbers, which may stand for groups."""
    if column.is_factor:
        return False
    distinct = np.unique(column.values.astype(float))
    are_few = len(distinct) <= _MOST_CODES and len(distinct) < len(column.values)
    are_whole = bool((distinct == distinct.round()).all())
    is_indicator = set(distinct) <= {0, 1}
    return are_few and are_whole and not is_indicator


def _numbers(name: str, column: Covariate) -> Array:
    """The values of a slope. In new data they may come as levels that spell numbers."""
    if not column.is_factor:
        return column.values.astype(float)
    numbers = [number_in(text) for text in column.values.tolist()]
    if None in numbers:
        raise ValueError(f"The design's column {name!r} has text, where the fit's had numbers.")
    return np.array(numbers, float)


def _positions(name: str, column: Covariate, levels: Sequence[str]) -> Array:
    """Where each value is among a factor's levels. A number finds the one level that spells it."""
    distinct, inverse = np.unique(column.values, return_inverse=True)
    position_of = {level: position for position, level in enumerate(levels)}
    spelled = [number_in(level) for level in levels]
    positions = []
    for value, text in zip(distinct.tolist(), level_texts(distinct), strict=True):
        if text in position_of:
            positions.append(position_of[text])
        elif spelled.count(value) == 1:
            positions.append(spelled.index(value))
        else:
            raise ValueError(f"The design's column {name!r} has {text!r}, which the fit's did not.")
    return np.array(positions, int)[inverse]


def orthogonalised(matrix: Array, names: Sequence[str]) -> tuple[Array, Array]:
    """A basis of the design's span with `XᵀX = nI`, and the T with `matrix @ T` equal to it.

    With D the lengths of the n×q matrix's columns and `matrix D⁻¹ = QR`, the basis is `√n Q` and
    T is `√n D⁻¹R⁻¹`.
    """
    count, columns = matrix.shape
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), _LEAST_LENGTH)
    basis, upper = np.linalg.qr(matrix / lengths)
    # Columns beyond the number of observations have no pivot, and are always dependent.
    surplus = max(columns - count, 0)
    pivots = np.pad(np.abs(upper.diagonal()), (0, surplus))
    is_dependent = pivots < _LEAST_PIVOT
    if is_dependent.any():
        first_dependent = names[int(is_dependent.argmax())]
        raise ValueError(
            f"The design lacks rank: among the {count} observations that have any cell, its column "
            f"{first_dependent!r} is a combination of those before it. Drop it."
        )
    root_count = count**0.5
    transform = np.linalg.inv(upper) / lengths[:, None] * root_count
    return basis * root_count, transform
