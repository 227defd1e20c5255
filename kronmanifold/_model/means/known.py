"""A mean that is stated."""

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._data.moments import Moments
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._types import Array

from .base import Mean


class Known(Mean):
    """Every observation has the mean `values`, and nothing is estimated."""

    spent = 0
    share = 0.0

    def __init__(self, count: int, values: Array) -> None:
        super().__init__(count)
        self._values = values

    def start(self, blocks: Blocks, moments: Moments) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            offsets = moments.counts * (moments.mean - self._values) ** 2
        return self._values[None], moments.squares + offsets

    def project(self, change: Array, covariance: Operator) -> Array:
        return np.zeros_like(change)
