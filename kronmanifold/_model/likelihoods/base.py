"""What every likelihood can do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

import numpy as np

from kronmanifold._data.blocks import BLOCK_CELLS, Blocks
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.gaps.routes import Gaps
from kronmanifold._types import Array

if TYPE_CHECKING:
    from .e_step import EStep


class Likelihood(ABC):
    """How the cells that are missing follow from those that are observed, under one covariance.

    It travels to workers with each block, so it holds no observations.

    Attributes:
        block_cells: The cells in a block of one pass over the data.
        least_tolerance: A residual below which it is pointless to go.
        needs_em: Whether it changes the scatter, so that even a normal fit takes rounds of EM.
    """

    block_cells = BLOCK_CELLS
    least_tolerance = 0.0
    needs_em = True

    def __init__(self, data: Dataset, like: Operator | None = None, is_exact: bool = False) -> None:
        """Plan for these data.

        Args:
            data: The observations.
            like: A covariance of the kind that it will be put under, if that is not separable.
            is_exact: Whether to simulate nothing that can be worked out, however dearly.
        """
        return

    @classmethod
    @abstractmethod
    def suits(cls, data: Dataset) -> bool:
        """Whether it is the likelihood of these data."""

    @abstractmethod
    def gaps(self, block: Array, rows: slice) -> Gaps:
        """The gaps of a block of observations, conditioned on its other cells."""

    def under(self, covariance: Operator, accuracy: float) -> Self:
        """The same likelihood under another covariance.

        Args:
            covariance: That of one observation.
            accuracy: The error to allow in a filled cell, in conditional standard deviations.
        """
        return self

    def for_rows(self, rows: Array) -> Self:
        """The same likelihood for some of the observations, which are numbered anew from 0."""
        return self

    def blocks_with_gaps(self, blocks: Blocks) -> Iterator[tuple[slice, Gaps]]:
        """The rows and the conditioned gaps of each block, unless the data have none."""
        return iter(())

    def release(self) -> None:
        """Free what is kept of the gaps. It is worked out again if it is needed."""
        return

    def mean_step(self, e_step: "EStep") -> Array:
        """The change of the mean's coefficients that follows an E-step."""
        return e_step.refitted_mean_change()

    def drawn(self, residuals: Array, weights: Array, rng: np.random.Generator) -> Array:
        """The residuals, with a draw from its conditional distribution written into each gap.

        An observation of weight w has the covariance over w.
        """
        return residuals
