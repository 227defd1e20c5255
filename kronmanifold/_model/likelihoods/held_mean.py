"""The likelihood of the observed cells as a function of their covariance alone.

For each observation, let δ be its squared distance on the observed cells and V the conditional
covariance of its gaps. The covariance of the observed cells has the determinant `|Σ| / |V|`, so

    −2 log likelihood = count · log|Σ| + deviance(δ) − Σ log|V|.

By Fisher's identity, its gradient is that of a normal likelihood on the scatter `Σ w r rᵀ + Σ V`
that is expected under the same Σ.
"""

from typing import NamedTuple

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.means.base import Mean
from kronmanifold._model.scatter.reading import Reading, Sums
from kronmanifold._model.tails.base import Tails
from kronmanifold._types import Array

from .base import Likelihood
from .totals import Conditions, Pass


class Measured(NamedTuple):
    """What one pass shows under one covariance."""

    sums: Sums  # what the reading takes of the expected scatter
    deviance: float  # −2 times the log likelihood, less `count · log|Σ|` and a constant
    distances: Array  # each observation's δ
    cells: Array  # the number of its observed cells


class HeldMean(NamedTuple):
    """Some observations, with a mean and tails that do not change.

    Attributes:
        blocks: The observations, at the kept levels.
        likelihood: It must condition the gaps exactly.
        mean: The model of their mean.
        coefficients: Its coefficients, at the kept levels.
        tails: Their tails. A distance must not include the leverage.
        weight: How many times each observation counts.
    """

    blocks: Blocks
    likelihood: Likelihood
    mean: Mean
    coefficients: Array
    tails: Tails
    weight: float = 1.0

    def measured(self, covariance: Operator, reading: Reading) -> Measured:
        """Take one pass. The reading must belong to the covariance."""
        given = Conditions(
            covariance=covariance,
            coefficients=self.coefficients,
            gram=np.eye(len(self.coefficients)),  # It serves only the leverages, which are unused.
            tails=self.tails,
            is_restricted=False,
        )
        likelihood = self.likelihood.under(covariance, accuracy=0.0)
        totals = Pass(likelihood, self.mean, given, reading).over(self.blocks)
        each = totals.by_observation()
        pairs = zip(totals.completed.sums, totals.unseen.sums, strict=True)
        deviance = self.tails.deviance(each.distances, each.cells) - totals.unseen.logdet
        return Measured(
            sums=[(seen + unseen) * self.weight for seen, unseen in pairs],
            deviance=deviance * self.weight,
            distances=each.distances,
            cells=each.cells,
        )

    def of_rows(self, data: Dataset, rows: Array, weight: float) -> "HeldMean":
        """Some of the observations of `data`, from which these came."""
        return self._replace(
            blocks=data.source.subset(rows).restricted(data.metadata.subspace.kept),
            likelihood=self.likelihood.for_rows(rows),
            mean=self.mean.subset(rows),
            weight=weight,
        )
