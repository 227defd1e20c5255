"""What a fit must remember, so that its errors can be worked out again from the same data.

What a posterior keeps of its data, by which to know them again.

It is each cell's mean and spread, and a *mark* for each observation: one fixed combination of its
standardised cells. The moments show a changed value. The marks show that values have moved between
observations, which changes the covariances and the design's effects, but no cell's moments.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._data.blocks import Moments
from kronmanifold._linalg.operators import Operator
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.expectation import Expectation
from kronmanifold._model.metadata import Subspace
from kronmanifold._types import Array

# Two datasets are the same if they differ by less than this share of each cell's scale.
TOLERANCE = 1e-8
# A cell's scale includes this share of its mean, so that the tolerance is well above rounding.
_OFFSET_SHARE = 1e-5
_SAMPLED_CELLS = 1000


class Marker(NamedTuple):
    """It gives observations their marks, from every `stride`-th cell in C order."""

    stride: int
    mean: Array
    weights: Array

    def __call__(self, block: Array) -> Array:
        """`Σ w (y − mean)` over each observation's observed cells, of shape `(n,)`."""
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN.
            deviations = block.reshape(len(block), -1)[:, :: self.stride] - self.mean
        deviations[np.isnan(deviations)] = 0
        return deviations @ self.weights


def _spreads(squares: Array, count: float) -> Array:
    return np.sqrt(np.maximum(squares, 0) / count)


class CellMoments(NamedTuple):
    """Each cell's mean and its sum of squares around that, and the number of observations."""

    mean: Array
    squares: Array
    observations: float

    def differences(self, other: Moments, tolerance: float = TOLERANCE) -> Array:
        """A mask of the cells in which another dataset differs."""
        spreads = _spreads(self.squares, self.observations)
        of_spreads = np.abs(_spreads(other.squares, self.observations) - spreads)
        distances = np.maximum(np.abs(other.mean - self.mean), of_spreads)
        return ~(distances <= tolerance * (spreads + _OFFSET_SHARE * np.abs(self.mean)))

    def marker(self, is_sampled: bool) -> Marker:
        """Cell k of m has the weight `cos(k) / (√m · scale)`, so no two cells weigh the same.

        Those are all the cells or, if the marks are only a sample, no more than a fixed number.
        """
        stride = math.ceil(self.mean.size / _SAMPLED_CELLS) if is_sampled else 1
        mean = self.mean.ravel()[::stride]
        scales = _spreads(
            self.squares.ravel()[::stride], self.observations
        ) + _OFFSET_SHARE * np.abs(mean)
        pattern = np.cos(np.arange(len(mean))) / math.sqrt(len(mean))
        return Marker(stride, mean, pattern / np.where(scales > 0, scales, np.inf))


def are_among(marks: Array, others: Array, tolerance: float = TOLERANCE) -> bool:
    """Whether each of the marks is one of the others, wherever it stands."""
    ascending = np.sort(others)
    below = np.searchsorted(ascending, marks - tolerance)
    up_to = np.searchsorted(ascending, marks + tolerance, side="right")
    return bool((up_to > below).all())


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
