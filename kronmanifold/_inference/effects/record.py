"""What a fit must remember, so that its errors can be worked out again from the same data."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.subspace import Subspace
from kronmanifold._model.likelihoods.expectation import Expectation
from kronmanifold._types import Array

from .fingerprint import CellMoments, Marker

# A fit that keeps nothing else of each observation marks only this many, which spares it a pass.
_SAMPLED_MARKS = 4


@dataclass(frozen=True)
class GapRecord:
    """What ties the cells together in a fit with gaps.

    Attributes:
        seen: A row for each observation with a bit for each cell, as `np.packbits` packs rows.
        covariance: The one under which the mean was fitted, on the kept levels.
    """

    seen: Array
    covariance: Operator

    def missing(self, subspace: Subspace, rows: slice) -> Array:
        """The mask of these observations' gaps at the kept levels, of shape `(n, *ranks)`."""
        is_seen = np.unpackbits(self.seen[rows], axis=1, count=math.prod(subspace.dims))
        return subspace.select((is_seen == 0).reshape(-1, *subspace.dims))


@dataclass(frozen=True)
class Record:
    """Its rows are those of the n observations that have any cell.

    Attributes:
        moments: Those of the cells.
        marks: Each observation's or, if their order does not matter, those of a few.
        design: The basis of the design, of shape `(n, q)`, or None for a column of ones.
        constant: The mask of the cells that do not vary around their mean, of shape `dims`.
        equation_slope: That of the mean's estimating equation, over that with fixed weights.
        gaps: None for complete data.
    """

    moments: CellMoments
    marks: Array
    design: Array | None
    constant: Array
    equation_slope: float
    gaps: GapRecord | None

    @property
    def is_sampled(self) -> bool:
        """Whether the marks are only a few, because the order of observations does not matter."""
        return len(self.marks) < self.moments.observations

    def marker(self) -> Marker:
        return self.moments.marker(self.is_sampled)

    def reordered(self, order: Array) -> "Record":
        """The record of the same observations in another order, given as their old positions."""
        return replace(
            self,
            marks=self.marks if self.is_sampled else self.marks[order],
            design=None if self.design is None else self.design[order],
            gaps=replace(self.gaps, seen=self.gaps.seen[order]) if self.gaps else None,
        )


def marks_and_bits(marker: Marker, has_gaps: bool, block: Array, _: slice) -> list[Array]:
    """A block's marks and, if there are gaps, its rows of `GapRecord.seen`."""
    if not has_gaps:
        return [marker(block)]
    is_seen = ~np.isnan(block).reshape(len(block), -1)
    return [marker(block), np.packbits(is_seen, axis=1)]


def _sampled_marks(data: Dataset, marker: Marker) -> Array:
    """Those of a few complete observations, which are always fewer than all of them."""
    sample = data.moments.sample[:_SAMPLED_MARKS]
    is_empty = np.isnan(sample.reshape(len(sample), -1)[:, 0])
    return marker(sample)[~is_empty][: data.mean.count - 1]


def record_of(expectation: Expectation) -> Record:
    """The record of a fit's observations."""
    data = expectation.data
    moments = CellMoments(data.moments.mean, data.moments.squares, data.mean.count)
    is_ordered = data.has_gaps or data.mean.design is not None or expectation.tails.has_weights
    marker = moments.marker(is_sampled=not is_ordered)
    gaps = None
    if data.has_gaps:
        marks, seen = data.source.gather(partial(marks_and_bits, marker, True))
        gaps = GapRecord(seen, expectation.covariance)
    elif is_ordered:
        [marks] = data.source.gather(partial(marks_and_bits, marker, False))
    else:
        marks = _sampled_marks(data, marker)
    return Record(
        moments=moments,
        marks=marks,
        design=data.mean.design,
        constant=data.constant,
        equation_slope=float(expectation.equation_slope()),
        gaps=gaps,
    )
