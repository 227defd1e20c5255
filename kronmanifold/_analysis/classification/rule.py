"""The classes' shrunk means under one covariance, and what they say of new observations."""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import pdist

from kronmanifold._data.labels import Labels
from kronmanifold._inference.posterior.fitted import Fitted
from kronmanifold._inference.posterior.scoring import Scores, score
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._types import Array
from kronmanifold._warnings import RankWarning, once_each, withheld

from .examples import CLASS, Examples
from .shrinkage import shrunk

# Means that are closer than this many standard deviations are taken to be this far apart.
_LEAST_SEPARATION = 0.01


def _scores(fitted: Fitted, values: Array, mean: Array) -> Scores:
    """The whitened `values − mean`, with each gap at its conditional mean."""
    return score(fitted.metadata, fitted.distribution.covariance, values, mean)


def _effective_counts(fitted: Fitted, examples: Examples) -> Array:
    """What each class's mean is worth: its weights, each times its share of observed cells."""
    cells = examples.observed_cells
    ever_observed = (~np.isnan(examples.values)).any(axis=0).sum()
    weights = fitted.weights / np.nanmean(fitted.weights)
    worths = np.where(cells > 0, weights * cells / ever_observed, 0)
    return np.bincount(examples.codes, worths)


def _average(means: Array, weights: Array) -> Array:
    """In each cell, the weighted average of the classes that have a mean there, or else NaN."""
    by_cell = along(weights, 0, means.ndim) * ~np.isnan(means)
    with np.errstate(invalid="ignore"):
        return np.nansum(by_cell * means, axis=0) / by_cell.sum(axis=0)


class Rule(NamedTuple):
    """A distribution for each class. They differ only in their means.

    Attributes:
        fitted: The fit, whose design was the classes.
        means: The shrunk means, of shape `(K, *dims)`. A cell that no class has is NaN in all.
    """

    fitted: Fitted
    means: Array

    @classmethod
    def of(cls, fitted: Fitted, examples: Examples) -> Self:
        """The rule from a fit to these examples."""
        rows = fitted.mean.rows_of({CLASS: examples.names}, Labels(()), len(examples.names))
        plain_means = fitted.mean.at(rows)
        counts = _effective_counts(fitted, examples)
        average = _average(plain_means, counts)
        with withheld(RankWarning):  # The fit has warned of its subspace.
            white = _scores(fitted, plain_means, average).white
        # Filling the cells that a class lacks moves the average.
        shift = np.average(white, axis=0, weights=counts)
        white_means = shift + shrunk(white - shift, counts)
        deviations = fitted.distribution.covariance.colour(white_means)
        return cls(fitted, average + fitted.metadata.subspace.embed(deviations))

    def _white_means(self, centre: Array) -> Array:
        """The whitened `means − centre`, as the rows of a matrix."""
        with withheld(RankWarning):
            return _scores(self.fitted, self.means, centre).white.reshape(len(self.means), -1)

    def least_separation(self) -> float:
        """The Mahalanobis distance between the two closest means, or `_LEAST_SEPARATION`."""
        distances = pdist(self._white_means(self.means[0]))
        return max(float(distances.min()), _LEAST_SEPARATION)

    @once_each(RankWarning)
    def log_likelihoods(self, values: Array) -> Array:
        """Of shape `(n, K)`, the log density of each observation's observed cells in each class.

        Each row lacks a term that is the same for all classes. Under t tails, an observation that
        is far from every mean says little about its class.
        """
        tails = self.fitted.distribution.tails
        columns = []
        for mean in self.means:
            scores = _scores(self.fitted, values, mean)
            columns.append(tails.log_density(scores.distances, 0.0, scores.cells))
        return np.column_stack(columns)

    def coordinates(self, values: Array, priors: Array) -> Array:
        """Of shape `(n, min(K − 1, p))`, the observations along the axes that separate the means.

        Let W hold, as rows, the whitened means less their average under the priors π. The axes are
        the leading right singular vectors of `diag(√π) W`. Each points towards the last class.
        """
        centre = np.average(self.means, axis=0, weights=priors)
        white_means = self._white_means(centre)
        _, _, axes = np.linalg.svd(np.sqrt(priors)[:, None] * white_means, full_matrices=False)
        axes = axes[: len(priors) - 1]
        signs = np.where(axes @ white_means[-1] < 0, -1, 1)
        white = _scores(self.fitted, values, centre).white
        return white.reshape(len(white), axes.shape[1]) @ axes.T * signs
