"""The likelihood of data with no missing cell, which has nothing to do."""

from kronmanifold._model.gaps.routes import Gaps, NoGaps
from kronmanifold._types import Array

from .base import Likelihood


class Complete(Likelihood):
    def gaps(self, block: Array, rows: slice) -> Gaps:
        return NoGaps(len(block))
