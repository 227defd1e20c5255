"""The model that a caller asked for."""

from typing import Any, NamedTuple

import numpy as np

from .._distributions.tensor_normal import cell_means
from .._means.base import Mean
from .._means.known import Known
from .._means.regression import Regression
from .._structures.base import Structure
from .._structures.full import Full
from .._types import Array
from .alignment import align
from .labels import Labels, is_data_array


class ModelOptions(NamedTuple):
    """The arguments of `fit` that say what the data are, as they were given."""

    center: Any = True
    rank: Any = None
    sample: str | None = None

    def structures(self, labels: Labels) -> list[Structure]:
        return [Full()] * len(labels.dims)

    def mean(self, labels: Labels, rows: Array) -> Mean:
        """The model of the mean, for the observations that have any cell."""
        if isinstance(self.center, bool | np.bool_) and self.center:
            return Regression(len(rows))
        return Known(len(rows), _known_mean(self.center, labels))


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
