"""The design matrix of a table of covariates: slopes, treatment contrasts and an intercept.

No formula, label or column name is ever evaluated.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._types import Array

from .covariates import Covariate, Origin, covariate_table, number_in, numbered_names
from .labels import Labels, level_texts, some

INTERCEPT = "intercept"
# The usual names of a column of ones, in lower case and without punctuation.
_NAMES_OF_ONES = ("intercept", "const", "constant", "cons", "bias", "one", "ones", "1", "x0")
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
        possible_codes: The slopes whose values are a few whole numbers.
        learned: For a matrix from patsy or formulaic, the levels, centres and knots of each factor.
    """

    levels: Mapping[str, Sequence[str] | None]
    adds_intercept: bool = True
    possible_codes: Sequence[str] = ()
    learned: Mapping[str, Sequence[str]] | None = None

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
        table = covariate_table(design, labels, count).complete_at(rows, labels)
        levels = {name: _levels(name, column) for name, column in table.columns.items()}
        codes = [name for name, column in table.columns.items() if _may_be_codes(column)]
        coding = cls(levels, False, [] if table.origin is Origin.FORMULA else codes, table.learned)
        matrix = coding._encoded(table.columns, len(rows))
        if _has_intercept(matrix, coding, table.origin):
            return coding, matrix
        return coding._replace(adds_intercept=True), np.insert(matrix, 0, 1, axis=1)

    @classmethod
    def from_header(cls, header: Mapping[str, Any]) -> "Coding":
        """The coding of a saved posterior, whose header may have further keys."""
        return cls(**{key: header[key] for key in cls._fields if key in header})

    def weights(self, by_name: Mapping[str, float]) -> list[float]:
        """A contrast's weight for each column, from its weights by name.

        A reference level has no column, since its coefficient is zero. It can be named in a
        comparison of its factor's levels, whose value does not depend on the choice of reference.
        """
        names = self.names
        unknown = [name for name in by_name if name not in names]
        for factor, levels in self.levels.items():
            if levels is None:
                continue
            indicators = [indicator_name(factor, level) for level in levels]
            remedy = f"Ask for {some(list(map(repr, indicators[1:])), 20)}"
            if factor in unknown:
                raise ValueError(
                    f"The design has no column {factor!r}: it is a factor, whose levels are "
                    f"compared with {levels[0]!r}. {remedy} or, for one slope, fit it as numbers."
                )
            if indicators[0] in unknown:
                unknown.remove(indicators[0])
                on_reference, *on_others = (by_name.get(name, 0) for name in indicators)
                if on_reference and not math.isclose(-on_reference, sum(on_others)):
                    raise ValueError(
                        f"The design has no column {indicators[0]!r}: that is the reference level. "
                        f"{remedy}, or give the levels of {factor!r} weights that add up to zero."
                    )
        if unknown:
            raise ValueError(
                f"The design has no column {unknown[0]!r}. It has "
                f"{some(list(map(repr, names)), 20)}."
            )
        return [by_name.get(name, 0) for name in names]

    def matrix(self, design: object, labels: Labels, count: int) -> Array:
        """The design matrix of new observations. By default, it comes from their coordinates."""
        needed = list(self.levels)
        if design is None and not set(needed) <= set(labels.covariates):
            raise ValueError(
                f"The fit has a design, so new observations need design=, with {some(needed)}."
            )
        table = covariate_table(needed if design is None else design, labels, count, needed)
        if self.learned and table.learned is not None:
            _refuse_other_coding(self.learned, table.learned)
        columns = table.complete_at(np.arange(count), labels).columns
        if list(columns) == numbered_names(len(columns)):  # It has no names to go by.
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


def _is_same(first: str, second: str) -> bool:
    """Whether two texts are equal, or are the same number but for rounding."""
    numbers = [number for text in (first, second) if (number := number_in(text)) is not None]
    return first == second or (len(numbers) == 2 and math.isclose(*numbers, rel_tol=1e-12))


def _refuse_other_coding(
    fitted: Mapping[str, Sequence[str]], given: Mapping[str, Sequence[str]]
) -> None:
    """Columns of the same names mean something else under other levels, centres or knots."""
    for name, own in fitted.items():
        other = given.get(name, ())
        if len(own) != len(other) or not all(map(_is_same, own, other)):
            raise ValueError(
                f"design codes {name!r} with other levels, centres or knots than the fit's did. "
                "Build it from the fit's matrix, by formulaic's model_spec.get_model_matrix or "
                "patsy's build_design_matrices, or fit with formula=."
            )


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
    words = [level for level in levels if number_in(level) is None]
    is_mostly_numbers = len(levels) - len(words) > max(_MOST_CODES, len(words))
    if words and is_mostly_numbers and column.declared is None:
        raise ValueError(
            f"The design's column {name!r} has {words[0]!r} among many numbers. Correct it and "
            "make the column numbers or, if they are codes, make it a pandas Categorical."
        )
    if len(levels) == count or len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"The design's column {name!r} has {len(levels):,} levels among {count:,} "
            "observations, so it looks like an identifier. Drop it or, if it is a quantity, make "
            "it numbers."
        )
    return levels


def _has_intercept(matrix: Array, coding: Coding, origin: Origin) -> bool:
    """Whether the coded covariates bring their own intercept.

    A covariate that took its place by accident would be credited with the whole mean, so it is
    refused.
    """
    names = coding.names
    constants = np.flatnonzero(np.ptp(matrix, axis=0) == 0)
    for position in constants:
        value = matrix[0, position]
        plain_name = "".join(filter(str.isalnum, names[position].lower()))
        is_ones = value == 1 and (origin is Origin.MATRIX or plain_name in _NAMES_OF_ONES)
        if not (is_ones or (origin is Origin.FORMULA and value != 0)):
            raise ValueError(
                f"The design lacks rank: its column {names[position]!r} is always {value:g}, so "
                "its effect cannot be told from the intercept. Drop it; an intercept is added for "
                "you."
            )
    if len(constants):
        return True

    scaled = matrix / np.abs(matrix).max(axis=0)
    weights = np.linalg.lstsq(scaled, np.ones(len(matrix)))[0]
    spans_a_constant = np.abs(scaled @ weights - 1).max() < 1e-11
    if not spans_a_constant:
        return False
    leaves_nothing = matrix.shape[1] >= len(matrix)  # That has an error of its own.
    if origin is Origin.FORMULA or leaves_nothing:
        return True
    positions = np.flatnonzero(np.abs(weights) > 1e-8).tolist()
    used = [names[position] for position in positions]
    shares = matrix[:, positions]
    are_indicators = np.isin(shares, (0, 1)).all() and set(used) <= set(coding.levels)
    # In a bare matrix, shares of one are a basis such as B-splines.
    if np.allclose(shares.sum(axis=1), 1) and (are_indicators or origin is Origin.MATRIX):
        return True
    raise ValueError(
        f"The design lacks rank: a combination of its columns {some(list(map(repr, used)), 20)} is "
        "constant, so their effects cannot be told from the intercept. Drop one of them."
    )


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
    """Each value's index among a factor's levels. A number finds the one level that spells it."""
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
