"""The result of `diagnose`."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._checks import optional_module
from .._types import Array, Data

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL = 0.05
MOST_SHOWN = 5


class Details(NamedTuple):
    """What the verdicts and the figure need.

    Attributes:
        is_structured: Whether any mode has a structure.
        assumes_normal: Whether the model in question has normal tails.
        distances: Those of the observations that have any cell.
        cells: The dimension of an observation.
        df: The distances over `cells` should follow the F law with `cells` and this many.
        cutoff: The distance past which an observation is an outlier.
        notes: A line on each of the worst outliers.
        own_variances: Each cell's.
        model_variances: The model's.
    """

    is_structured: bool
    assumes_normal: bool
    distances: Array
    cells: int
    df: float
    cutoff: float
    notes: Sequence[str]
    own_variances: Array
    model_variances: Array


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of `diagnose`. It prints a verdict on each assumption, and the remedy.

    Attributes:
        covariance_p: The p-value of a separable covariance, in any structures that were given.
        tails_p: That of normal tails.
        independence_p: That of no correlation between consecutive observations.
        tail_df: The fitted degrees of freedom of the tails, up to 10,000.
        separability: The exact family's weight on the model's covariance, under t tails.
        autocorrelation: The correlation of consecutive observations' whitened residuals.
        distances: Each observation's squared distance under the exact family, with that
            observation left out. They are scaled so that their median is their law's.
        outliers: The observations whose distances that law rules out, worst first: their labels,
            or else their indices. Data that follow it have any about once in a hundred.
        draws: The simulations that were run.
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
    details: Details

    def _covariance(self) -> str:
        ratios = self.details.own_variances / self.details.model_variances
        low, high = np.quantile(ratios, [0.05, 0.95])
        model = "separable with these structures" if self.details.is_structured else "separable"
        size = (
            f"Separability is {self.separability:.2f} of 1, and most cells' own variances are "
            f"{low:.2f} to {high:.2f} times the model's."
        )
        if self.covariance_p >= _LEVEL:
            return f"no sign that it is not {model} (p = {self.covariance_p:.3f}). {size}"
        other = " Compare other choices of structure= with km.select." * self.details.is_structured
        return (
            f"NOT {model} (p = {self.covariance_p:.3f}). {size} Use intervals='jackknife' for "
            f"honest intervals, and family='exact' to predict.{other}"
        )

    def _tails(self) -> str:
        df = "over 1,000" if self.tail_df > 1000 else f"{self.tail_df:,.1f}"
        size = f"(p = {self.tails_p:.3f}). A t law fits with {df} degrees of freedom."
        if self.tails_p >= _LEVEL:
            return f"no sign that they are heavier than normal {size}"
        remedy = "Use tails='t'." if self.details.assumes_normal else "The model allows for that."
        return f"HEAVIER than normal {size} {remedy}"

    def _independence(self) -> str:
        size = f"(p = {self.independence_p:.3f}). Their correlation is {self.autocorrelation:+.3f}."
        if self.independence_p >= _LEVEL:
            return f"no sign that consecutive observations are related {size}"
        return (
            f"consecutive observations are RELATED {size} Put a trend or their groups in design=, "
            "or make their order a mode with a structure= such as 'ar1'."
        )

    def _outliers(self) -> str:
        if not (count := len(self.outliers)):
            return "none."
        found = f"{count:,} of {len(self.details.distances):,} observations"
        return f"{found}; the worst {MOST_SHOWN} are:" if count > MOST_SHOWN else f"{found}:"

    def __repr__(self) -> str:
        def paragraph(name: str, text: str) -> str:
            return textwrap.fill(
                text, 79, initial_indent=name.ljust(14), subsequent_indent=" " * 14
            )

        lines = [
            f"Diagnosis, from {self.draws} simulations",
            paragraph("covariance", self._covariance()),
            paragraph("tails", self._tails()),
            paragraph("independence", self._independence()),
            paragraph("outliers", self._outliers()),
            *(paragraph("", note) for note in self.details.notes),
        ]
        return "\n".join(lines)

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
        """Draw the distances against their law, and each cell's own variance against the model's.

        Args:
            axes: Two axes to draw on; by default those of a new figure.

        Returns:
            The two axes.
        """
        return optional_module("kronmanifold.plot._diagnosis", "plot").diagnosis(self, axes)
