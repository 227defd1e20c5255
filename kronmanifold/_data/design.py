"""A design matrix, from columns of numbers and text. No formula is ever evaluated."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .alignment import order_of
from .labels import Labels, is_data_array, level_texts, levels_of, some

INTERCEPT = "intercept"


def _named(design: Any, labels: Labels) -> dict[str, Any] | None:
    """The coordinates that the design names, if it is a list of names."""
    names = [design] if isinstance(design, str) else design
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        return None
    absent = [name for name in names if name not in labels.covariates]
    if absent and len(set(names)) < len(names):
        return None  # It is a column of text.
    if absent:
        known = some(list(map(repr, labels.covariates)), 20) or "none"
        raise ValueError(
            f"design names {absent[0]!r}, which is not a coordinate along the observations. Those "
            f"are: {known}. A formula is not evaluated: name the columns, or pass a matrix."
        )
    return {name: labels.covariates[name] for name in names}


def _columns(design: Any, labels: Labels, count: int) -> dict[str, Any]:
    """Each column by name, in the order of the observations."""
    columns, index = _named(design, labels), None
    if columns is not None:
        return columns
    if is_data_array(design) and design.ndim in (1, 2):
        design = design.transpose(labels.sample, ...) if labels.sample in design.dims else design
        index, design = levels_of(design, design.dims[0]), design.to_pandas().reset_index(drop=True)
    if hasattr(design, "iloc"):
        design = design.to_frame(design.name or "x0") if design.ndim == 1 else design
        if index is None and not np.array_equal(design.index, range(len(design))):
            index = (
                np.array(design.index, str)
                if design.index.inferred_type == "string"
                else design.index
            )
        columns = {str(name): column.array for name, column in design.items()}
        if len(columns) < design.shape[1]:
            raise ValueError(f"design has columns of the same name, among {some(list(columns))}.")
    elif isinstance(design, Mapping):
        columns = {str(name): np.asanyarray(column) for name, column in design.items()}
    else:
        names, matrix = (
            getattr(getattr(design, "design_info", None), "column_names", None),
            np.ma.asarray(design),
        )
        if matrix.ndim not in (1, 2):
            raise ValueError(f"design must be an n×q matrix, not of shape {matrix.shape}.")
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        columns = {names[j] if names else f"x{j}": column for j, column in enumerate(matrix.T)}
    if index is not None and labels.observations is not None and columns:
        subject = (
            f"The index of the design's column {next(iter(columns))!r}, against the observations,"
        )
        order = order_of(labels.observations, index, subject, "Give it one row for each of them.")
        columns = {name: column[order] for name, column in columns.items()}
    for name, column in columns.items():
        if np.shape(column) != (count,):
            raise ValueError(
                f"The design's column {name!r} has {np.size(column)} values, for {count} "
                "observations."
            )
    return columns


def _values(name: str, column: Any, rows: Array, labels: Labels) -> Array:
    """A column at these rows, as floats or as text."""
    if column.dtype.kind in "mMc":
        raise TypeError(
            f"The design's column {name!r} has dtype {column.dtype}. Make it real numbers."
        )
    entries = column[rows]
    absent = (
        np.asarray(entries.isna())
        if hasattr(entries, "isna")
        else np.ma.getmaskarray(entries).copy()
    )
    values = np.asarray(entries, object if absent.any() or hasattr(column, "categories") else None)
    if values.dtype.kind == "O":
        absent |= [entry is None or absent[i] or entry != entry for i, entry in enumerate(values)]
        is_text = hasattr(column, "categories") or any(isinstance(v, str | bytes) for v in values)
        values = values if is_text or absent.any() else values.astype(float)
    absent |= ~np.isfinite(values) if values.dtype.kind == "f" else False
    if absent.any():
        raise ValueError(
            f"The design's column {name!r} is missing or infinite in observation "
            f"{labels.describe_observation(int(rows[absent.argmax()]))}. Fill it in, or drop that "
            "one."
        )
    return values.astype(float) if values.dtype.kind in "fiub" else np.array(level_texts(values))


class Coding(NamedTuple):
    """How columns become a design matrix.

    Attributes:
        levels: For each column, its levels if it is text, or else None.
        adds_intercept: Whether a column of ones comes first.
    """

    levels: Mapping[str, Sequence[str] | None]
    adds_intercept: bool = True

    @property
    def names(self) -> list[str]:
        names = [INTERCEPT] * self.adds_intercept
        for name, levels in self.levels.items():
            names += [name] if levels is None else [f"{name}[{level}]" for level in levels[1:]]
        return names

    def encoded(self, values: Mapping[str, Array], count: int) -> Array:
        parts = [np.ones((count, int(self.adds_intercept)))]
        for name, levels in self.levels.items():
            column = values[name]
            if levels is None and column.dtype.kind == "U":
                raise ValueError(
                    f"The design's column {name!r} has text, where the fit's had numbers."
                )
            if levels is not None:
                column = column if column.dtype.kind == "U" else np.array(level_texts(column))
                if len(new := np.setdiff1d(column, levels)):
                    raise ValueError(
                        f"The design's column {name!r} has {str(new[0])!r}, which the fit's did "
                        "not."
                    )
            parts.append(
                column[:, None] if levels is None else column[:, None] == np.array(levels[1:])
            )
        return np.hstack(parts)

    @classmethod
    def of(cls, design: Any, labels: Labels, count: int, rows: Array) -> tuple["Coding", Array]:
        """The coding of a fit's design, and its matrix at the observations that have any cell."""
        columns, levels = _columns(design, labels, count), dict[str, Sequence[str] | None]()
        values = {name: _values(name, column, rows, labels) for name, column in columns.items()}
        for name, column in values.items():
            seen = np.unique(column).tolist() if column.dtype.kind == "U" else None
            if seen and hasattr(columns[name], "categories"):
                seen = [level for level in level_texts(columns[name].categories) if level in seen]
            if seen and len(seen) == 1:
                raise ValueError(
                    f"The design lacks rank: its column {name!r} is always {seen[0]!r}."
                )
            levels[name] = seen
        bare = cls(levels, False).encoded(values, len(rows))
        scaled, ones = bare / np.maximum(np.abs(bare).max(axis=0), 1e-300), np.ones(len(rows))
        spans_one = np.abs(scaled @ np.linalg.lstsq(scaled, ones)[0] - 1).max() < 1e-11
        coding = cls(levels, not spans_one)
        return coding, coding.encoded(values, len(rows))

    def matrix(self, design: Any, labels: Labels, count: int) -> Array:
        """The design matrix of new observations. By default, it comes from their coordinates."""
        if design is None and not set(self.levels) <= set(labels.covariates):
            raise ValueError(
                "The fit has a design, so new observations need design=, with "
                f"{some(list(self.levels))}."
            )
        if isinstance(design, Mapping):
            design = {
                name: np.full(count, v) if np.ndim(v) == 0 else v for name, v in design.items()
            }
        elif (
            count == 1 and isinstance(design, list | np.ndarray) and _named(design, labels) is None
        ):
            design = np.reshape(design, (1, -1))
        columns = _columns(list(self.levels) if design is None else design, labels, count)
        if list(columns) == [f"x{j}" for j in range(len(columns))]:
            if len(columns) == len(self.levels):
                columns = dict(zip(self.levels, columns.values(), strict=True))
            elif len(columns) == len(self.names):  # It is coded already.
                return np.column_stack(
                    [_values(n, c, np.arange(count), labels) for n, c in columns.items()]
                )
        if absent := [name for name in self.levels if name not in columns]:
            raise ValueError(
                f"design lacks the column {absent[0]!r}. It has {some(list(columns))}."
            )
        rows = np.arange(count)
        return self.encoded(
            {name: _values(name, columns[name], rows, labels) for name in self.levels}, count
        )


def orthogonalised(matrix: Array, names: Sequence[str]) -> tuple[Array, Array]:
    """A basis of the design's span with `XᵀX = nI`, and the T with `matrix @ T` equal to it."""
    count, columns = matrix.shape
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    basis, upper = np.linalg.qr(matrix / lengths)
    pivots = np.pad(np.abs(upper.diagonal()), (0, max(columns - count, 0)))
    if (pivots < 1e-10).any():
        raise ValueError(
            f"The design lacks rank: among the {count} observations that have any cell, its column "
            f"{names[int((pivots < 1e-10).argmax())]!r} is a combination of those before it. Drop "
            "it."
        )
    return basis * count**0.5, np.linalg.inv(upper) / lengths[:, None] * count**0.5
