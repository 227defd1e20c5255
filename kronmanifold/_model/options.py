"""From a caller's options to the structures and the mean that they state."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold._checks import check_choice, listed
from kronmanifold._data.alignment import align
from kronmanifold._data.design import Coding, orthogonalised
from kronmanifold._data.labels import Labels, Mode, is_data_array
from kronmanifold._matrices.distributions.tensor_normal import cell_means
from kronmanifold._matrices.structures.base import Structure
from kronmanifold._matrices.structures.registry import NAMED
from kronmanifold._types import Array

from .means.base import Mean
from .means.known import Known
from .means.pooled import Pooled
from .means.regression import Regression

Center = bool | ArrayLike
Structures = Mapping[Any, str | Structure] | Sequence[str | Structure] | None
# Names of coordinates, a matrix, or any table that `covariate_table` takes apart.
Design = str | Sequence[str] | ArrayLike | Mapping[str, Any] | None
Modes = Mode | Sequence[Mode] | None


class Columns(NamedTuple):
    """A design's coding, and the T that takes its matrix X to the mean's own, `X @ T`."""

    coding: Coding | None = None
    transform: Array = np.ones((1, 1))


def _structure_entries(given: Structures, labels: Labels) -> list[str | Structure]:
    """A caller's `structure=` as a list, which should have an entry for each mode."""
    modes = range(len(labels.dims))
    if given is None:
        return ["full" for _ in modes]
    if isinstance(given, Mapping):
        by_mode = {labels.index(mode): entry for mode, entry in given.items()}
        if len(by_mode) < len(given):
            raise ValueError("structure names a mode twice, by its index and by its name.")
        return [by_mode.get(mode, "full") for mode in modes]
    if isinstance(given, str | Structure):
        if len(modes) > 1:
            raise TypeError(f"structure must say which mode it is for, as in {{0: {given!r}}}.")
        return [given]
    return listed(given, "structure")


def stated_structures(given: Structures, labels: Labels) -> list[Structure]:
    """The structure of each mode."""
    entries = _structure_entries(given, labels)
    if len(entries) != len(labels.dims):
        raise ValueError(
            f"structure has {len(entries)} entries, and the data have {len(labels.dims)} modes."
        )
    structures = []
    for entry in entries:
        if not isinstance(entry, Structure):
            check_choice(entry, "A structure, if not an object from km.structures,", NAMED)
            entry = NAMED[entry]
        structures.append(entry)
    return structures


def _pooled_modes(given: Modes, labels: Labels) -> list[int]:
    if given is None or np.size(given) == 0:
        return []
    return sorted({labels.index(mode) for mode in listed(given, "pool_mean")})


def stated_mean(
    center: Center, design: Design, pool_mean: Modes, labels: Labels, count: int, rows: Array
) -> tuple[Mean, Columns]:
    """The model of the mean, for the `rows` of the `count` observations that have any cell."""
    pooled = _pooled_modes(pool_mean, labels)
    is_estimated = isinstance(center, bool | np.bool_) and center
    if not is_estimated:
        if pooled or design is not None:
            option = "pool_mean" if pooled else "design"
            raise ValueError(f"{option}= estimates the mean, so it does not go with center=.")
        return Known(len(rows), _known_mean(center, labels)), Columns()

    basis = None
    columns = Columns()
    if design is not None:
        coding, matrix = Coding.of(design, labels, count, rows)
        basis, transform = orthogonalised(matrix, coding.names)
        columns = Columns(coding, transform)
    if math.prod(labels.dims[mode] for mode in pooled) > 1:
        return Pooled(len(rows), basis, pooled, labels.dims), columns
    return Regression(len(rows), basis), columns


def _known_mean(center: Any, labels: Labels) -> Array:
    if is_data_array(center) and center.ndim and labels.names:
        everywhere = labels.arrays(np.zeros(labels.dims))
        absent = [dim for dim in everywhere.dims if dim not in center.dims]
        spread = center.expand_dims(
            {dim: everywhere.coords.get(dim, everywhere.sizes[dim]) for dim in absent}
        )
        aligned = align(labels, spread, "center")
        center = aligned.values[0] if aligned.single else aligned.values
    return cell_means(center, labels.dims, "center")
