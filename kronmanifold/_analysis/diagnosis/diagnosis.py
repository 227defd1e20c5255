"""The result of `diagnose`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kronmanifold import _html
from kronmanifold._checks import optional_module
from kronmanifold._data.labels import Labels
from kronmanifold._types import Array, Data

from .noise import NoiseFinding
from .outliers import Distances
from .relations import Relations
from .verdicts import in_words
from .whitening import CorrelationShift

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CellVariances(NamedTuple):
    """Each cell's own variance, its degrees of freedom, and the model's variance."""

    own: Array
    dfs: Array
    model: Array

    @property
    def misfit(self) -> float:
        """The root mean square of `own / model − 1`, less the `2 / df` of sampling noise."""
        excess = (self.own / self.model - 1) ** 2 - 2 / self.dfs
        return math.sqrt(max(np.average(excess, weights=self.dfs), 0))


class Details(NamedTuple):
    """What the verdicts and the figure need.

    Attributes:
        labels: Those of the data.
        is_structured: Whether any mode has a structure.
        assumes_normal: Whether the model in question has normal tails.
        most_draws: The simulations that the caller allowed.
        misfit: The spread of the true covariance's eigenvalues, once the model has whitened it.
        distances: The observations' distances, with their distribution.
        variances: The cells' variances.
        constant: The constant cells among the fitted levels, in words.
        relations: What the search for linear relations found.
        shifts: The two kinds of correlation, for each mode in which they can differ.
        assumes_noise: Whether the model in question has noise.
        noise: What a fit with that noise shows or, if it has none, one with independent noise.
    """

    labels: Labels
    is_structured: bool
    assumes_normal: bool
    most_draws: int
    misfit: float
    distances: Distances
    variances: CellVariances
    constant: Sequence[str]
    relations: Relations
    shifts: Sequence[CorrelationShift]
    assumes_noise: bool
    noise: NoiseFinding

    @property
    def widest_shift(self) -> CorrelationShift | None:
        return max(self.shifts, key=lambda shift: shift.size, default=None)


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of `diagnose`. It prints a verdict on each assumption, and the remedy.

    A p-value of 0.05 or less rejects its assumption.

    Attributes:
        covariance_p: The p-value of a separable covariance, in any structures and with any noise
            that were given.
        tails_p: That of normal tails.
        independence_p: That of no correlation between consecutive observations.
        tail_df: The fitted degrees of freedom of the tails, up to 10,000.
        separability: The exact family's weight on the model's covariance, under t tails.
        autocorrelation: The correlation of consecutive observations' whitened residuals.
        distances: Each observation's squared distance under the exact family, with that
            observation left out. They are scaled so that their median is their distribution's.
        outliers: The observations whose distances that distribution rules out, worst first: their
            labels, or else their indices. Data that follow it have any about once in a hundred.
        draws: The simulations that were run.
        volatility_p: The p-value of volatility that does not cluster.
        volatility_autocorrelation: The correlation of consecutive observations' log distances.
        correlation_p: The p-value of no shift between a posterior's `correlation`, which whitens
            the other modes, and the ordinary correlation. It is never below `covariance_p`.
        correlation_shift: The largest such shift, over all modes and pairs of levels.
        relations: The number of linear relations that were found among the cells, beyond those
            of a mode that lacks rank. With fewer complete observations than cells, only the sum
            of all cells is checked.
        noise: The `noise=` that fits better than none, or else None. It is the model's own kind
            if that has one, and otherwise `"constant"` or `"diagonal"`.
    """

    covariance_p: float
    tails_p: float
    independence_p: float
    tail_df: float
    separability: float
    autocorrelation: float
    distances: Data
    outliers: list
    draws: int
    volatility_p: float
    volatility_autocorrelation: float
    correlation_p: float
    correlation_shift: float
    relations: int
    details: Details
    noise: str | None = None

    def __repr__(self) -> str:
        return in_words(self)

    def _repr_html_(self) -> str:
        return _html.preformatted(str(self))

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
        """Draw the observations' distances, the cells' variances and the modes' correlations.

        The distances stand against their distribution, each cell's own variance against the
        model's, and the model's correlations against the ordinary ones.

        Args:
            axes: Three axes to draw on, or two to leave out the correlations. By default the
                three panels make a new figure.

        Returns:
            The axes that were given. Of a new figure, the first two; `axes[0].figure.axes` has
            all three.
        """
        return optional_module("kronmanifold.plot._diagnosis", "plot").diagnosis(self, axes)
