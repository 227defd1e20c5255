"""The likelihood of data with no missing cell, which has nothing to do."""

from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.gaps.routes import Gaps, NoGaps
from kronmanifold._types import Array

from .base import Likelihood


class Complete(Likelihood):
    needs_em = False

    @classmethod
    def suits(cls, data: Dataset) -> bool:
        return not data.has_gaps

    def gaps(self, block: Array, rows: slice) -> Gaps:
        return NoGaps(len(block))
