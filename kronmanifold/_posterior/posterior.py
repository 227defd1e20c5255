"""The result of a fit."""

import math
from functools import cached_property

import numpy as np

from .._checks import whole_number
from .._covariances.public import Covariance, public
from .._data.alignment import align
from .._data.labels import Mode
from .._data.pitfalls import warn_of_unpaired_levels
from .._solvers.solve import Step
from .._types import Array, Data, Dims, FilePath, Seed
from . import storage
from .fitted import Fitted
from .imputation import impute
from .scoring import residuals_of, score
from .summary import summary


class Posterior:
    """The posterior of a covariance, as `fit` and `VariationalProblem.posterior` return it.

    A mode is named by its index from 0, not counting the observations, or by its name. New data
    `Y` is a stack of observations or a single one, and may have missing cells. If the fit's data
    had labels, results have them too, and `Y` is aligned by its own. `print` gives a summary.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
        >>> posterior = km.fit(Y, family="mean-field")
        >>> lower, upper = posterior.correlation_interval(0)
        >>> bool((lower <= posterior.correlation(0)).all())
        True
        >>> posterior.log_predictive(Y[:5]).shape
        (5,)
    """

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        self._law, self._metadata, self._report = fitted.law, fitted.metadata, fitted.report
        self._labels = fitted.metadata.labels

    @cached_property
    def covariance(self) -> Covariance:
        """The posterior mean of Σ: a `KroneckerMatrix` whose first factor carries the scale.

        For the exact family it is a Kronecker product plus a matrix of low rank, with the same
        operations but `factors`.
        """
        return public(self._law.mean.embedded(self._metadata.subspace.embeddings))

    @property
    def mean(self) -> Data:
        """The mean of each cell; NaN for one that was never observed."""
        return self._labels.arrays(self.fitted.mean.copy())

    @property
    def df(self) -> float | Array:
        """The degrees of freedom: a number, or under mean-field an array of one for each mode."""
        dfs = self._law.dfs
        return float(dfs[0]) if len(dfs) == 1 else np.array(dfs)

    @property
    def family(self) -> str:
        """`"joint"`, `"mean-field"` or `"exact"`."""
        return self._law.name

    @property
    def dims(self) -> Dims:
        """The size of each mode."""
        return self._labels.dims

    @property
    def ranks(self) -> Dims:
        """The dimension that the data span in each mode."""
        return self._metadata.subspace.ranks

    @property
    def elbo(self) -> float | None:
        """The bound on the log evidence, or for the exact family the log evidence itself.

        It is None under an improper prior, and with missing cells.
        """
        return self._law.elbo

    @property
    def converged(self) -> bool:
        """Whether the residual is within the tolerance, whatever the optimizer said."""
        return self._report.converged

    @property
    def iterations(self) -> int:
        """The optimizer's iterations or, with missing cells, the rounds of EM."""
        return self._report.iterations

    @property
    def history(self) -> list[Step]:
        """A named tuple `(iteration, elbo, residual)` for the start and for each iterate."""
        return list(self._report.history)

    @property
    def separability(self) -> float | None:
        """For the exact family, the weight in [0, 1] on the separable centre; else None."""
        return self._law.separability

    def correlation(self, mode: Mode) -> Data:
        """The correlations among a mode's levels.

        Args:
            mode: Its index or name.

        Returns:
            A d×d matrix. A flat level has 0 with the others.
        """
        index = self._labels.index(mode)
        return self._labels.matrix(index, self.fitted.correlation(index))

    def correlation_interval(self, mode: Mode, level: float = 0.95) -> tuple[Data, Data]:
        """The central interval of each correlation of a mode. The summary says what it assumes.

        Args:
            mode: Its index or name.
            level: The interval's probability.

        Returns:
            `(lower, upper)`, two d×d matrices.
        """
        index = self._labels.index(mode)
        lower, upper = self.fitted.interval(index, level)
        return self._labels.matrix(index, lower), self._labels.matrix(index, upper)

    def sample(self, size: int, rng: Seed = None) -> Array | list[Covariance]:
        """Draws of Σ.

        Args:
            size: How many.
            rng: A seed or a NumPy generator.

        Returns:
            Under mean-field, a list of `KroneckerMatrix`. Otherwise the draws are not separable,
            and come as an array of shape `(size, p, p)`, which is refused past 2 GB.
        """
        count = whole_number(size, "size", 0)
        warn_of_unpaired_levels(self._metadata)
        return self._law.draw(count, self._metadata.subspace, np.random.default_rng(rng))

    @property
    def _predictive_scale(self) -> float:
        """The predictive covariance over `covariance`: an estimated mean adds its own error."""
        metadata = self._metadata
        return 1 + (metadata.count - metadata.n) / (metadata.count * metadata.observed_share)

    def sample_predictive(self, size: int, rng: Seed = None) -> Data:
        count = whole_number(size, "size", 0)
        residuals = self._law.draw_residuals(count, np.random.default_rng(rng))
        residuals = self._metadata.subspace.embed(residuals * math.sqrt(self._predictive_scale))
        return self._labels.arrays(residuals + self.fitted.mean)

    def log_predictive(self, Y: Data) -> Data:
        aligned, scale = align(self._labels, Y), self._predictive_scale
        scores = score(self._metadata, self._law.mean, aligned.values, self.fitted.mean, True)
        logdets = scores.logdets + scores.cells * math.log(scale)
        return aligned.per_observation(
            self._law.log_predictive(scores.distances / scale, logdets, scores.cells)
        )

    def mahalanobis(self, Y: Data) -> Data:
        aligned = align(self._labels, Y)
        scores = score(self._metadata, self._law.mean, aligned.values, self.fitted.mean)
        return aligned.per_observation(scores.distances)

    def whiten(self, Y: Data) -> Data:
        aligned = align(self._labels, Y)
        white = score(self._metadata, self._law.mean, aligned.values, self.fitted.mean).white
        return aligned.like_input(self.fitted.centre.along_modes("to_levels", white))

    def impute(self, Y: Data) -> tuple[Data, Data]:
        aligned, metadata, mean = align(self._labels, Y), self._metadata, self.fitted.mean
        residuals, missing = (
            residuals_of(aligned.values, mean, self._labels),
            np.isnan(aligned.values),
        )
        completed, variances = impute(metadata.subspace, self._law.mean, residuals)
        counts = metadata.count if metadata.cell_counts is None else metadata.cell_counts
        variances *= 1 + (metadata.count - metadata.n) / np.maximum(counts, 1)
        values = np.where(missing, metadata.subspace.embed(completed) + mean, aligned.values)
        deviations = np.where(missing, np.where(np.isnan(values), np.nan, np.sqrt(variances)), 0.0)
        return aligned.like_input(values, True), aligned.like_input(deviations, True)

    def save(self, path: FilePath) -> None:
        """Write one `.npz` file. If that fails, an old file of the same name is kept.

        Args:
            path: Exactly where; no extension is added.
        """
        storage.write(path, self.fitted)

    def __str__(self) -> str:
        return summary(self.fitted)

    def __repr__(self) -> str:
        return f"<Posterior: {self.family} family, dims {self.dims}, converged={self.converged}>"


def load(path: FilePath) -> Posterior:
    """Open a file that `Posterior.save` wrote, in this or any earlier release.

    Args:
        path: The file.

    Returns:
        The posterior.

    Raises:
        ValueError: If the file is cut off, damaged or of a newer format version.

    Example:
        >>> km.fit(np.random.default_rng(0).normal(size=(40, 4, 3))).save("posterior.npz")
        >>> km.load("posterior.npz").dims
        (4, 3)
    """
    return Posterior(storage.read(path))
