"""The result of a fit."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import positive_number, whole_number
from .._data.alignment import align
from .._data.labels import Mode
from .._data.layout import Layout
from .._data.pitfalls import warn_of_unpaired_levels
from .._distributions.correlation import correlation_quantiles
from .._linalg.kronecker import KroneckerMatrix
from .._linalg.roots import correlation_matrix
from .._types import Array, Dims, FilePath, Seed
from . import scoring, storage
from .laws import Law
from .report import Report, Step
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

    def __init__(self, law: Law, layout: Layout, report: Report) -> None:
        self._law, self._layout, self._report = law, layout, report
        self._labels = layout.labels

    @cached_property
    def covariance(self) -> Any:
        """The posterior mean of Σ: a `KroneckerMatrix` whose first factor carries the scale.

        For the exact family it is a Kronecker product plus a matrix of low rank, with the same
        operations but `factors`.
        """
        return self._law.mean._embedded(self._layout.subspace.embeddings)

    @cached_property
    def _centre(self) -> KroneckerMatrix:
        return self._law.centre._embedded(self._layout.subspace.embeddings)

    @property
    def mean(self) -> Any:
        """The mean of each cell; NaN for one that was never observed."""
        return self._labels.arrays(self._layout.mean.copy())

    @property
    def df(self) -> Any:
        """The degrees of freedom: a number, or under mean-field an array of one for each mode."""
        dfs = self._law.dfs
        return float(dfs[0]) if len(dfs) == 1 else np.array(dfs)

    @property
    def family(self) -> str:
        """`"joint"`, `"mean-field"` or `"exact"`."""
        return self._law.family

    @property
    def dims(self) -> Dims:
        """The size of each mode."""
        return self._labels.dims

    @property
    def ranks(self) -> Dims:
        """The dimension that the data span in each mode."""
        return self._layout.subspace.ranks

    @property
    def elbo(self) -> float | None:
        """The bound on the log evidence, or for the exact family the log evidence itself.

        It is None under an improper prior, and with missing cells.
        """
        return self._report.elbo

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

    def _correlation(self, mode: int) -> Array:
        return correlation_matrix(self._centre._matrices[mode])

    def _interval(self, mode: int, level: float) -> Array:
        if positive_number(level, "level") >= 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level}.")
        layout, correlation = self._layout, self._correlation(mode)
        pairs = np.triu_indices(len(correlation), 1)
        bounds = np.array([correlation, correlation])
        if len(correlation) > 1:
            shares = layout.pair_information
            information = 1.0 if shares is None else shares[mode][pairs] / layout.observed_share
            df = self._law.correlation_df(mode, information)
            tails = np.array([1 - level, 1 + level]) / 2
            varies = self._centre._matrices[mode].diagonal() > 0
            quantiles = correlation_quantiles(correlation[pairs], df, tails)
            quantiles *= varies[pairs[0]] & varies[pairs[1]]
            bounds[:, *pairs] = bounds[:, *pairs[::-1]] = quantiles
        return bounds

    def correlation(self, mode: Mode) -> Any:
        """The correlation matrix of a mode's levels. A flat level has 0 with the others."""
        index = self._labels.index(mode)
        return self._labels.matrix(index, self._correlation(index))

    def correlation_interval(self, mode: Mode, level: float = 0.95) -> tuple[Any, Any]:
        """`(lower, upper)`: the central credible interval of each correlation of a mode.

        The quantiles are exact for the family's law. The summary says what that law assumes.
        """
        index = self._labels.index(mode)
        lower, upper = self._interval(index, level)
        return self._labels.matrix(index, lower), self._labels.matrix(index, upper)

    def sample(self, size: int, rng: Seed = None) -> Any:
        """Draws of Σ.

        Returns:
            Under mean-field, a list of `KroneckerMatrix`. Otherwise the draws are not separable,
            and come as an array of shape `(size, p, p)`, which is refused past 2 GB.
        """
        count = whole_number(size, "size", 0)
        warn_of_unpaired_levels(self._layout)
        return self._law.draw(count, self._layout.subspace, np.random.default_rng(rng))

    @property
    def _predictive_scale(self) -> float:
        """The predictive covariance over `covariance`: an estimated mean adds its own error."""
        layout = self._layout
        return 1 + layout.mean_is_estimated / (layout.count * layout.observed_share)

    def sample_predictive(self, size: int, rng: Seed = None) -> Any:
        """New observations, each from a draw of Σ of its own. No p×p matrix is formed."""
        count = whole_number(size, "size", 0)
        residuals = self._law.draw_residuals(count, np.random.default_rng(rng))
        residuals = self._layout.subspace.embed(residuals * math.sqrt(self._predictive_scale))
        return self._labels.arrays(residuals + self._layout.mean)

    def log_predictive(self, Y: Any) -> Any:
        """The log predictive density of each observation's observed cells.

        It is a multivariate t for the joint and exact families. Mean-field has no closed form,
        and uses the normal law with the predictive mean and covariance.
        """
        aligned, scale = align(self._labels, Y), self._predictive_scale
        scores = scoring.score(self._layout, self._law.mean, aligned.values, False)
        logdets = scores.logdets + scores.cells * math.log(scale)
        return aligned.per_observation(
            self._law.log_predictive(scores.distances / scale, logdets, scores.cells)
        )

    def mahalanobis(self, Y: Any) -> Any:
        """The squared distance from `mean` of each observation's observed cells."""
        aligned = align(self._labels, Y)
        return aligned.per_observation(
            scoring.score(self._layout, self._law.mean, aligned.values).distances
        )

    def whiten(self, Y: Any) -> Any:
        """`Y` less `mean`, transformed to unit covariance; its squares sum to `mahalanobis`.

        Each mode is scaled and then whitened by the symmetric root of its correlations, which
        keeps each cell close to its original. A missing cell is first imputed.
        """
        aligned = align(self._labels, Y)
        white = scoring.score(self._layout, self._law.mean, aligned.values).white
        return aligned.like_input(scoring.to_levels(white, self._centre))

    def impute(self, Y: Any) -> tuple[Any, Any]:
        """`(values, standard_deviations)`: each missing cell given its observation's other cells.

        An observed cell keeps its value, with a deviation of 0. A missing cell whose `mean` is
        NaN has NaN for both.
        """
        aligned = align(self._labels, Y)
        values, deviations = scoring.impute(self._layout, self._law.mean, aligned.values)
        return aligned.like_input(values, True), aligned.like_input(deviations, True)

    def save(self, path: FilePath) -> None:
        """Write one `.npz` file, at exactly `path`. If that fails, an old file there is kept."""
        storage.write(path, self._law, self._layout, self._report)

    def __str__(self) -> str:
        return summary(self._law, self._layout, self._report, self._centre)

    def __repr__(self) -> str:
        return f"<Posterior: {self.family} family, dims {self.dims}, converged={self.converged}>"


def load(path: FilePath) -> Posterior:
    """Open a file that `Posterior.save` wrote.

    Raises:
        ValueError: If the file is cut off, damaged or of a newer format version.
    """
    return Posterior(*storage.read(path))
