"""What a posterior needs to remember about its data."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._types import Array
from .labels import Labels
from .subspace import Subspace


@dataclass(frozen=True)
class Layout:
    """The labels, subspace, mean and gaps of a dataset, without its values.

    Attributes:
        labels: The sizes and names of the modes and levels.
        subspace: What the data span.
        count: The number of observations.
        mean: The mean of each cell; NaN where it was to be estimated and nothing was observed.
        mean_is_estimated: Whether the mean came from the data.
        cell_counts: How often each cell was observed. None for complete data.
        pair_information: For each mode, the information on each correlation, as a share of
            what complete data would hold. None for complete data.
    """

    labels: Labels
    subspace: Subspace
    count: float
    mean: Array
    mean_is_estimated: bool
    cell_counts: Array | None = None
    pair_information: Sequence[Array] | None = None

    @property
    def n(self) -> float:
        """The degrees of freedom of the scatter."""
        return self.count - self.mean_is_estimated

    @property
    def observed_share(self) -> float:
        return 1.0 if self.cell_counts is None else float(self.cell_counts.mean()) / self.count

    def starved_modes(self) -> list[str]:
        """A sentence for each mode that has fewer fibres than levels."""
        ranks, cells = self.subspace.ranks, self.subspace.select(self.mean).size
        return [
            f"{self.labels.describe(mode)} has {rank} levels, and the data hold only "
            f"{self.n * cells / rank:g} independent fibres along it"
            for mode, rank in enumerate(ranks)
            if self.n * cells / rank < rank
        ]
