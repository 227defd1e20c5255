"""A checked dataset, confined to the subspace that it spans."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from kronmanifold._data.blocks import Blocks, Moments, cell_moments
from kronmanifold._linalg.modes import mode_product, outer
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._types import Array
from kronmanifold._variational.pilot import Pilot
from kronmanifold._variational.scatter import Scatter

from .mean import Columns, Mean
from .metadata import Metadata
from .observations import ObservationScatter

# Two passes over the same observations agree to this, in whatever blocks they are summed.
_SAME = 1e-6
_TOO_LATE = (
    "so its intervals and standard errors cannot be worked out. Restore them, or fit again. To "
    "keep a posterior beyond its data on disk or on Dask, call its remove_data() beforehand."
)


@dataclass(frozen=True)
class Dataset:
    """Observations, with what one pass or two have shown of them.

    Attributes:
        metadata: The labels, subspace, structures and missing values.
        source: The observations that have any cell, at all their levels.
        rows: Their positions among those that were given.
        moments: Their raw moments.
        mean: The model of their mean.
        coefficients: The mean's least-squares fit, at all levels.
        constant: Whether each cell's residuals from that fit are no more than rounding.
        squares: Each cell's sum of squared residuals, at all levels.
        variances: The diagonal fit of the residuals, at the kept levels.
        scatter: Their scatter, if no cell is missing.
        pilot: The scatter's pilot estimate.
        offsets: With missing values, the shift of `coefficients` that obeys a mode's relations.
        columns: How the caller's design became the mean's.
        clusters: Each observation's cluster, numbered from 0, or None if they are independent.
        checksum: The `source`'s checksum when it was fitted.
    """

    metadata: Metadata
    source: Blocks
    rows: Array
    moments: Moments
    mean: Mean
    coefficients: Array
    constant: Array
    squares: Array = field(default_factory=partial(np.zeros, 0))
    variances: Sequence[Array] = ()
    scatter: Scatter | None = None
    pilot: Pilot | None = None
    offsets: Mapping[int, Array] = field(default_factory=dict)
    columns: Columns = field(default_factory=Columns)
    clusters: Array | None = None
    checksum: int = 0

    @property
    def has_missing(self) -> bool:
        return self.metadata.cell_counts is not None

    @property
    def blocks(self) -> Blocks:
        """The observations at the kept levels."""
        return self.source.restricted(self.metadata.subspace.kept)

    @property
    def given_count(self) -> int:
        """The number of observations that the caller gave, with or without any cell."""
        return len(self.rows) + len(self.moments.empty)

    def cell_spreads(self) -> Array:
        """Each kept cell's standard deviation under the diagonal fit."""
        return outer(list(map(np.sqrt, self.variances)))

    @contextmanager
    def read_again(self) -> Iterator[None]:
        """A context for passes over the observations after the call that fitted them has ended.

        It refuses observations on disk or on Dask that have changed, or are gone.
        """
        with serial_blas():
            try:
                is_same = self.source.in_memory or self._is_unchanged()
            except OSError as error:
                raise ValueError(f"The observations cannot be read again, {_TOO_LATE}") from error
            if not is_same:
                raise ValueError(f"The observations have changed since the fit, {_TOO_LATE}")
            yield

    def _is_unchanged(self) -> bool:
        """Whether each cell has the moments that it had, and a few observations their places."""
        now = cell_moments(self.source)
        then = self.moments
        spreads = np.sqrt(np.abs(then.squares) / self.mean.count)
        has_same_means = np.allclose(now.mean, then.mean, rtol=_SAME, atol=_SAME * spreads)
        has_same_squares = np.allclose(now.squares, then.squares, rtol=_SAME, atol=0)
        return has_same_means and has_same_squares and self.source.checksum() == self.checksum

    def for_every_row(self, values: Array) -> Array:
        """A value for each observation that was given, with NaN for one that has no cell."""
        spread = np.full(self.given_count, np.nan)
        spread[self.rows] = values
        return spread

    def residual_scatter(self) -> ObservationScatter:
        """The scatter of complete data about their least-squares mean."""
        blocks = self.blocks
        statistic_types = self.metadata.statistic_types
        coefficients = self.metadata.subspace.select(self.coefficients)
        if self.mean.design is None:
            return ObservationScatter(blocks, coefficients[0], statistic_types)
        blocks = blocks.mapped(partial(self.mean.residuals, coefficients))
        blocks = Blocks(blocks.load()) if blocks.in_memory else blocks
        return ObservationScatter(blocks, np.zeros(blocks.dims), statistic_types)

    def at_all_levels(self, kept_coefficients: Array) -> Array:
        """The coefficients of every cell, from those of the kept ones."""
        subspace = self.metadata.subspace
        if subspace.is_full:
            return kept_coefficients
        coefficients = self.coefficients.copy()
        coefficients[np.ix_(np.arange(len(coefficients)), *subspace.kept)] = kept_coefficients
        for mode, embedding in enumerate(subspace.embeddings):
            if embedding is not None:
                related = self.coefficients + self.offsets.get(mode, 0)
                shift = (coefficients - related).take(subspace.kept[mode], mode + 1)
                coefficients = related + mode_product(shift, embedding, mode + 1)
        return coefficients
