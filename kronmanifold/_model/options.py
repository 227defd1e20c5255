"""The model that a caller asked for."""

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


class ModelOptions(NamedTuple):
    """The arguments of `fit` that say what the data are, as they were given."""

    center: Center = True
    rank: Mapping[Mode, int] | None = None
    sample: str | None = None
    structure: Structures = None
    design: Design = None
    pool_mean: Modes = None
    tail_df: float = math.inf

    def structures(self, labels: Labels) -> list[Structure]:
        given, order = self.structure, len(labels.dims)
        if given is None or isinstance(given, Mapping):
            by_mode = {labels.index(mode): one for mode, one in (given or {}).items()}
            if len(by_mode) < len(given or {}):
                raise ValueError("structure names a mode twice, by its index and by its name.")
            given = [by_mode.get(mode, "full") for mode in range(order)]
        elif isinstance(given, str | Structure):
            if order > 1:
                raise TypeError(f"structure must say which mode it is for, as in {{0: {given!r}}}.")
            given = [given]
        if len(given := listed(given, "structure")) != order:
            raise ValueError(
                f"structure has {len(given)} entries, and the data have {order} modes."
            )
        for one in (one for one in given if not isinstance(one, Structure)):
            check_choice(one, "A structure, if not an object from km.structures,", NAMED)
        return [one if isinstance(one, Structure) else NAMED[one] for one in given]

    def mean(self, labels: Labels, count: int, rows: Array) -> tuple[Mean, Columns]:
        """The model of the mean, for the observations that have any cell."""
        pooled = (
            []
            if self.pool_mean is None or np.size(self.pool_mean) == 0
            else listed(self.pool_mean, "pool_mean")
        )
        modes, matrix, columns = sorted(set(map(labels.index, pooled))), None, Columns()
        if not (isinstance(self.center, bool | np.bool_) and self.center):
            if modes or self.design is not None:
                option = "pool_mean" if modes else "design"
                raise ValueError(f"{option}= estimates the mean, so it does not go with center=.")
            return Known(len(rows), _known_mean(self.center, labels)), columns
        if self.design is not None:
            coding, given = Coding.of(self.design, labels, count, rows)
            matrix, transform = orthogonalised(given, coding.names)
            columns = Columns(coding, transform)
        if math.prod(labels.dims[mode] for mode in modes) > 1:
            return Pooled(len(rows), matrix, modes, labels.dims), columns
        return Regression(len(rows), matrix), columns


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
