"""Combinations of cells: from a caller's `cells=` to sparse weights, and arithmetic on those.

The weights of r combinations are a matrix with r rows, and a column for each cell in C order.
"""

import math
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csr_array

from kronmanifold._checks import finite_array, is_instance
from kronmanifold._data.alignment import align, is_numeric, locate
from kronmanifold._data.labels import Labels, is_data_array, levels_of, some
from kronmanifold._linalg.operators import Operator
from kronmanifold._model.metadata import Subspace
from kronmanifold._types import Array, Data, Dims
from kronmanifold._warnings import LabelWarning, warn

# Weights on the cells, or for some modes "mean", a level, or weights on the levels.
Cells = ArrayLike | Mapping[Any, object]

_MEAN = "mean"
_STACK_NAME = "combination"


class Combinations(NamedTuple):
    """r combinations of the p cells.

    Attributes:
        weights: A row for each combination.
        shape: The shape of the result, whose entries in C order are the rows.
        names: The name of each of its axes.
        label: A function that gives an array of that shape its labels.
    """

    weights: csr_array
    shape: Dims
    names: Sequence[str]
    label: Callable[[Array], Data]


def along_modes(dims: Dims, matrices: Mapping[int, Array | None]) -> csr_array:
    """The sparse Kronecker product of these modes' matrices, and the identity for the others."""
    factors = [
        sparse.eye_array(size) if matrices.get(mode) is None else csr_array(matrices[mode])
        for mode, size in enumerate(dims)
    ]
    return csr_array(reduce(partial(sparse.kron, format="csr"), factors))


def _position(level: object, labels: Labels, mode: int) -> int:
    """Where a level is: by its label or that label's text, or by position if the mode has none."""
    levels = labels.levels[mode] if labels.levels else None
    size = labels.dims[mode]
    if levels is None:
        if isinstance(level, numbers.Integral) and -size <= int(level) < size:
            return int(level) % size
        raise ValueError(
            f"In cells, {labels.describe(mode)} has no labels, so a level is a position from 0 to "
            f"{size - 1}, not {level!r}. For their average, pass {_MEAN!r}."
        )
    texts = labels.texts(mode)
    import pandas

    index = pandas.Index(levels, tupleize_cols=False)
    matches = np.flatnonzero(np.array(texts) == str(level))
    if is_numeric(levels) and isinstance(level, numbers.Real):
        found = locate(levels, np.array([level]))
        matches = found if found[0] >= 0 else matches
    elif isinstance(level, Hashable) and level in index:
        matches = np.ravel(np.arange(size)[index.get_loc(level)])
    if len(matches) == 1:
        return int(matches[0])
    if len(matches):
        raise ValueError(
            f"In cells, {level!r} stands for {len(matches)} levels of {labels.describe(mode)}. "
            "Name one, or pass an array with a weight for each level."
        )
    raise ValueError(
        f"In cells, {labels.describe(mode)} has no level {level!r}. It has "
        f"{some(list(map(repr, texts)), 20)}. For their average, pass {_MEAN!r}."
    )


def _by_label(levels: Sequence[object], weights: object, labels: Labels, mode: int) -> Array:
    """Weights on the levels that are named, and 0 on the others."""
    positions = [_position(level, labels, mode) for level in levels]
    values = finite_array(weights, f"The weights in cells for {labels.describe(mode)}")
    if values.shape != (len(set(positions)),) or len(values) < len(positions):
        raise ValueError(
            f"In cells, each level of {labels.describe(mode)} must be named at most once, with one "
            "number as its weight."
        )
    by_level = np.zeros(labels.dims[mode])
    by_level[positions] = values
    return by_level


def _in_order(weights: Data, labels: Labels, mode: int) -> Array:
    size = labels.dims[mode]
    values = np.asarray(weights)
    if values.shape != (size,) or values.dtype.kind not in "fiub":
        raise ValueError(
            f"In cells, an array or list for {labels.describe(mode)} must hold a weight for each "
            f"of its {size} levels. To name some levels, pass a dict from levels to weights."
        )
    return finite_array(weights, f"The weights in cells for {labels.describe(mode)}")


def _mode_weights(entry: Data, labels: Labels, mode: int) -> Array:
    """One entry of the dict, as a weight for each of the mode's levels."""
    if isinstance(entry, str) and entry == _MEAN:
        if _MEAN in labels.texts(mode):
            raise ValueError(
                f"In cells, {_MEAN!r} is also a level of {labels.describe(mode)}. Pass "
                f"{{{_MEAN!r}: 1}} for that level, or an array of equal weights for the average."
            )
        return np.full(labels.dims[mode], 1 / labels.dims[mode])
    if isinstance(entry, Mapping):
        return _by_label(list(entry), list(entry.values()), labels, mode)
    if is_instance(entry, "pandas", "Series"):
        return _by_label(list(entry.index), entry.to_numpy(), labels, mode)
    own_levels = levels_of(entry, entry.dims[0]) if is_data_array(entry) and entry.ndim else None
    if own_levels is not None:
        return _by_label(list(own_levels), entry.values, labels, mode)

    levels = labels.levels[mode] if labels.levels else None
    is_tuple_label = isinstance(entry, tuple) and getattr(levels, "nlevels", 1) > 1
    if is_tuple_label or isinstance(entry, str | bytes) or not np.iterable(entry):
        level = entry.values[()] if is_data_array(entry) else entry
        return _by_label([level], [1], labels, mode)
    return _in_order(entry, labels, mode)


def _of_modes(given: Mapping[Any, object], labels: Labels) -> Combinations:
    by_mode = {labels.index(mode): entry for mode, entry in given.items()}
    if len(by_mode) < len(given):
        raise ValueError("cells names a mode twice, by its index and by its name.")
    rows = {mode: _mode_weights(entry, labels, mode)[None] for mode, entry in by_mode.items()}
    kept = [mode for mode in range(len(labels.dims)) if mode not in by_mode]
    remaining = Labels(
        dims=tuple(labels.dims[mode] for mode in kept),
        names=tuple(map(labels.name, kept)),
        levels=tuple(labels.levels[mode] for mode in kept) if labels.levels else None,
    )
    weights = along_modes(labels.dims, rows)
    return Combinations(weights, remaining.dims, remaining.names or (), remaining.arrays)


def _of_array(given: Data, labels: Labels) -> Combinations:
    dims = labels.dims
    name = _STACK_NAME
    levels = None
    if is_data_array(given) and labels.names:
        aligned = align(labels, given, "cells")
        given = aligned.values[0] if aligned.single else aligned.values
        if not aligned.single:
            name = str(aligned.axes[0])
            levels = levels_of(aligned.source, aligned.axes[0])
    elif is_data_array(given):
        warn("The fit's data had no labels, so cells is matched by position.", LabelWarning)
    weights = finite_array(given, "cells")
    is_single = weights.shape == dims
    if not is_single and (weights.shape[1:] != dims or not len(weights)):
        raise ValueError(
            f"cells has shape {weights.shape}. It needs a weight for each cell, in the shape "
            f"{dims}, or a stack of such arrays, or else a dict such as {{0: {_MEAN!r}}}."
        )
    matrix = csr_array(weights.reshape(-1, math.prod(dims)))
    if is_single:
        return Combinations(matrix, (), (), np.asarray)
    stack = Labels((len(weights),), (name,), (levels,) if labels.levels else None)
    return Combinations(matrix, stack.dims, [name], stack.arrays)


def stated_combinations(cells: Cells | Combinations, labels: Labels) -> Combinations:
    """The combinations that a caller's `cells=` stands for, in a fit with these labels."""
    if isinstance(cells, Combinations):
        return cells
    if isinstance(cells, Mapping):
        return _of_modes(cells, labels)
    if isinstance(cells, str):
        mode = labels.names[0] if labels.names else 0
        raise TypeError(f"cells must say which mode it is for, as in {{{mode!r}: {cells!r}}}.")
    if is_instance(cells, "pandas", "Series") or is_instance(cells, "pandas", "DataFrame"):
        raise TypeError(
            "cells is a pandas object, which does not say what mode its labels belong to. Pass a "
            "DataArray, or a dict from a mode to a Series."
        )
    return _of_array(cells, labels)


def pooled_covariance(covariance: Operator, pooled: Sequence[int], subspace: Subspace) -> Operator:
    """The covariance of all cells, with pooled ones as one, from that at the kept levels."""
    of_averages = covariance.of_averages(pooled) if pooled else covariance
    return of_averages.embedded(subspace.embeddings)


def white_weights(weights: csr_array, covariance: Operator) -> Array:
    """`L R` for a root R of the cells' covariance: rows whose products are `L Σ Lᵀ`."""
    arrays = weights.toarray().reshape(-1, *covariance.dims)
    return covariance.colour(arrays, transpose=True).reshape(len(arrays), -1)


def by_cell(weights: csr_array, factors: Array) -> csr_array:
    """The weights times a number for each cell. Zeros are not stored."""
    product = weights.astype(float)
    product.data *= factors[product.indices]
    product.eliminate_zeros()
    return product


def row_shares(weights: csr_array) -> csr_array:
    """The sizes of the weights, scaled to sum to 1 in each row that has any."""
    sizes = abs(weights)
    sizes.data /= np.repeat(sizes.sum(axis=1), np.diff(sizes.indptr))
    return sizes


def reciprocals(values: Array) -> Array:
    """`1 / x`, or 0 where x is."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values != 0)
