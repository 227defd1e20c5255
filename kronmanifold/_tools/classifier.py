"""Linear discriminant analysis with one covariance, shrunk means and calibrated probabilities.

The probabilities are `softmax(ℓ / T + log π)`, for the classes' log likelihoods ℓ and priors π. The
temperature T is fitted by cross-validation.

The classes' whitened means are shrunk by empirical Bayes, under a Kronecker prior.

Let M be the K whitened means less their average, and `Z_c = √n_c M_c`. The noise in Z has unit
variance, and the signal's is on average `s = Σ Z² / ((K − 1) p) − 1`. Each mode has a profile f of
mean 1, which says how the signal is spread over its principal directions. In their basis the signal
has the variances `g = s · ⊗f`, and each coordinate of M is multiplied by `g / (1 + g)`.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial.distance import pdist
from scipy.special import log_softmax, softmax

from kronmanifold._checks import numeric_array
from kronmanifold._data.clusters import cluster_numbers
from kronmanifold._data.epochs import from_epochs
from kronmanifold._data.inputs import as_blocks
from kronmanifold._data.labels import Labels, is_data_array, some
from kronmanifold._fit import posterior_at
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.modes import mode_products, outer
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.model import Model
from kronmanifold._model.preparation import from_observations
from kronmanifold._model.solution import Settings
from kronmanifold._model.solve import solve
from kronmanifold._model.tails import NORMAL
from kronmanifold._results.fitted import Fitted, for_prediction
from kronmanifold._results.prediction import Scores, score
from kronmanifold._types import Array, Data
from kronmanifold._warnings import RankWarning, SkippedWarning, once_each, warn, withheld

# The signal's variance is taken to be at least this share of the noise's, so that means differ.
_LEAST_STRENGTH = 0.01
# Every direction of a mode is given at least this share of the signal's average variance.
_LEAST_SHARE = 0.05
# The name of the covariate, and of the dimension, that holds the classes.
CLASS = "class"
# Means that are closer than this many standard deviations are taken to be this far apart.
_LEAST_SEPARATION = 0.01
# The temperature's posterior is summed over these separations, which are in standard deviations.
_SEPARATIONS = np.geomspace(1e-6, 50, 600)
# A fit whose next iteration would still change it by this share is not on its way to an optimum.
_ADRIFT = 0.01
# The fold of an observation that is never left out.
_NO_FOLD = -1
_NORMAL_INSTEAD = (
    "The fit with t tails broke down, as it does where most observations share a value in some "
    "cells, so normal tails are used. Pass tails='normal' to skip the attempt."
)


def _spikes(eigenvalues: Array, aspect: float) -> Array:
    """The signal's variance along each eigenvector of the Gram matrix of signal and white noise.

    With γ the ratio of levels to fibres, noise alone gives eigenvalues up to `(1 + √γ)²`, and
    those get 0. A larger one, e, comes from a spike `θ = (b + √(b² − 4γ))/2`, where
    `b = e − 1 − γ`. Its eigenvector is off the spike's, and holds `(θ² − γ)/(θ + γ)` of it.
    """
    stands_out = eigenvalues > (1 + math.sqrt(aspect)) ** 2
    excess = eigenvalues[stands_out] - 1 - aspect
    sizes = (excess + np.sqrt(np.maximum(excess**2 - 4 * aspect, 0))) / 2
    variances = np.zeros(len(eigenvalues))
    variances[stands_out] = (sizes**2 - aspect) / (sizes + aspect)
    return variances


def shrunk(deviations: Array, counts: Array) -> Array:
    """The posterior mean of M, of shape `(K, *dims)`, whose rows have the weights `counts`."""
    standardised = deviations * along(np.sqrt(counts), 0, deviations.ndim)
    free_values = (len(deviations) - 1) * deviations[0].size
    strength = max(np.square(standardised).sum() / free_values - 1, _LEAST_STRENGTH)
    bases = []
    profiles = []
    for axis, levels in enumerate(deviations.shape[1:], 1):
        fibres = free_values / levels
        unfolded = np.moveaxis(standardised, axis, 0).reshape(levels, -1)
        # A thin decomposition forms no d×d matrix for a long mode.
        directions, singular, _ = np.linalg.svd(unfolded, full_matrices=False)
        spikes = _spikes(singular**2 / fibres, aspect=levels / fibres)
        in_spikes = spikes.sum() / levels
        spread_evenly = max(strength - in_spikes, _LEAST_SHARE * strength)
        bases.append(directions)
        profiles.append((spikes + spread_evenly) / (in_spikes + spread_evenly))
    signal = strength * outer(profiles)
    coordinates = mode_products(deviations, [basis.T for basis in bases])
    return mode_products(coordinates * signal / (1 + signal), bases)


class Examples(NamedTuple):
    """Observations in memory, each with its class.

    Attributes:
        data: The observations as `fit` takes them, along the first dimension.
        values: Their bare array, of shape `(n, *dims)`.
        codes: The position of each one's class among the `names`, of shape `(n,)`.
        names: The K classes, as text.
    """

    data: Data
    values: Array
    codes: Array
    names: Array

    @classmethod
    def of(cls, data: Data, codes: Array, names: Array) -> Self:
        """The examples, if they are enough to tell the classes apart."""
        data = from_epochs(data)
        blocks, labels = as_blocks(data, None)
        if CLASS in (labels.names or ()):
            raise ValueError(
                f"X has a mode named {CLASS!r}, which results need for the classes. Use `rename`."
            )
        values = numeric_array(blocks.array, "X")
        if len(codes) != len(values):
            raise ValueError(f"y has {len(codes)} classes, for {len(values)} observations in X.")
        in_memory = data.transpose(labels.sample, ...).compute() if is_data_array(data) else values
        examples = cls(in_memory, values, codes, names)
        examples._check_counts()
        return examples

    def _check_counts(self) -> None:
        if len(self.names) < 2:
            raise ValueError(
                f"y has only one class, {str(self.names[0])!r}. Give observations of two or more."
            )
        counts = self.counts
        if not counts.all():
            unseen = [repr(str(name)) for name in self.names[counts == 0]]
            raise ValueError(
                f"Every cell of X is missing in the class {some(unseen)}. Drop those observations."
            )
        if counts.max() == 1:
            raise ValueError(
                "Each class in y has one observation, so nothing shows how they vary within a "
                "class. Give more observations."
            )

    @property
    def observed_cells(self) -> Array:
        """The number of cells that each observation has, of shape `(n,)`."""
        return (~np.isnan(self.values)).reshape(len(self.values), -1).sum(axis=1)

    @property
    def counts(self) -> Array:
        """Each class's number of observations that have any cell, of shape `(K,)`."""
        return np.bincount(self.codes[self.observed_cells > 0], minlength=len(self.names))

    def dataset(self, model: Model) -> Dataset:
        """The observations, with a design that gives each class a mean of its own."""
        design = {CLASS: self.names[self.codes]}
        # Clusters matter only to the folds, since a rule has no intervals.
        return from_observations(self.data, replace(model, design=design, cluster=1))

    def at(self, rows: Array) -> Self:
        """Some of the examples, by position."""
        return self._replace(data=self.data[rows], values=self.values[rows], codes=self.codes[rows])


def _scores(fitted: Fitted, values: Array, mean: Array) -> Scores:
    """The whitened `values − mean`, with each missing value at its conditional mean."""
    return score(fitted.metadata, fitted.distribution.covariance, values, mean)


def _effective_counts(fitted: Fitted, examples: Examples) -> Array:
    """Each class's sum of weights, each times its observation's share of observed cells."""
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


def log_probabilities(log_likelihoods: Array, priors: Array, temperature: float) -> Array:
    """`log softmax(ℓ / T + log π)` for each row ℓ of an array of shape `(n, K)`."""
    return log_softmax(log_likelihoods / temperature + np.log(priors), axis=1)


def fitted_temperature(
    log_likelihoods: Array, codes: Array, shares: Array, claimed_separation: float
) -> float:
    """The T under which left-out observations' own classes are as likely as they are said to be.

    Where a rule puts two means Δ apart, dividing its log likelihoods by T credits them with a
    separation of `d = Δ / T`. Here d is its posterior mean, under an exponential prior with mean 1.
    The most likely d would be infinite where every observation is classed rightly, and 0 where the
    rule does no better than chance. Both are common with few observations.

    Args:
        log_likelihoods: Of shape `(n, K)`, each from a rule that has not seen the observation.
        codes: The position of each observation's class, of shape `(n,)`.
        shares: Each class's share of the examples, of shape `(K,)`.
        claimed_separation: Δ, for the two closest means of the rule that is to be tempered.
    """
    rows = np.arange(len(codes))
    evidence = [
        log_probabilities(log_likelihoods, shares, temperature)[rows, codes].sum()
        for temperature in claimed_separation / _SEPARATIONS
    ]
    # The grid is even in log d, so each point's prior mass is d exp(−d).
    log_prior = np.log(_SEPARATIONS) - _SEPARATIONS
    posterior = softmax(log_prior + evidence)
    return float(claimed_separation / (posterior @ _SEPARATIONS))


def _with_tails_that_fit(fit: Callable[[Model], Fitted], model: Model) -> Fitted:
    """`fit(model)` or, if that breaks down and normal tails do not, the fit with those.

    Where most observations share a value in some cells, as at the blank edge of an image, a t
    likelihood grows without bound as the covariance collapses onto those observations.
    """
    if not model.tails.has_weights:
        return fit(model)
    fitted = None
    # A collapse may overflow before it is refused. Any other error recurs in the normal fit.
    with withheld() as warnings, np.errstate(all="ignore"), suppress(ValueError):
        fitted = fit(model)
    if fitted is None or not (fitted.report.converged or fitted.report.residual < _ADRIFT):
        with withheld() as normal_warnings:
            normal = fit(replace(model, tails=NORMAL))
        if fitted is None or normal.report.converged:
            fitted = normal
            warnings = [*normal_warnings, SkippedWarning(_NORMAL_INSTEAD)]
    for warning in warnings:
        warn(str(warning), type(warning))
    return fitted


def fold_numbers(examples: Examples, folds: int) -> Array:
    """The fold of each observation: each class is cut into runs of consecutive ones.

    Runs keep most neighbours together, which matters where they overlap or drift. An observation
    is in no fold if it has no cell, or is the only one of its class.

    If the data carry two default clusters or more, those are dealt whole, class by class.
    """
    numbers = np.full(len(examples.codes), _NO_FOLD)
    has_cells = examples.observed_cells > 0
    for code in np.flatnonzero(examples.counts > 1):
        members = np.flatnonzero(has_cells & (examples.codes == code))
        numbers[members] = np.arange(len(members)) * folds // len(members)

    data: Any = examples.data
    _, labels = as_blocks(data, None)
    rows = np.flatnonzero(numbers != _NO_FOLD)
    if labels.cluster is None or len(set(data[labels.cluster].values[rows])) < 2:
        return numbers
    rows = rows[np.argsort(examples.codes[rows], kind="stable")]
    clusters = cluster_numbers(None, labels, len(numbers), rows)
    if clusters is not None:
        numbers[rows] = clusters % folds
    return numbers


def _temperature(
    whole: Rule, examples: Examples, model: Model, settings: Settings, folds: int
) -> float:
    """The temperature, from scoring each fold by a rule that is fitted to the others alone."""

    def refit(others: Examples, model: Model) -> Fitted:
        return for_prediction(solve(others.dataset(model), model, settings))

    numbers = fold_numbers(examples, folds)
    log_likelihoods = []
    codes = []
    failures = []
    for number in np.setdiff1d(numbers, [_NO_FOLD]):
        is_left_out = numbers == number
        others = examples.at(np.flatnonzero(~is_left_out))
        try:
            with withheld():  # The fit to all the examples has said what there is to say.
                fitted = _with_tails_that_fit(partial(refit, others), model)
                rule = Rule.of(fitted, others)
                log_likelihoods.append(rule.log_likelihoods(examples.values[is_left_out]))
        except ValueError as failure:
            failures.append(failure)
        else:
            codes.append(examples.codes[is_left_out])
    if failures:
        outcome = "are calibrated on the other folds alone" if codes else "are not calibrated"
        warn(
            f"{len(failures)} of the {len(failures) + len(codes)} refits that leave out a fold "
            f"failed, so the probabilities {outcome}. Give more observations, or raise folds=. "
            f"The first failure was: {failures[0]}",
            SkippedWarning,
        )
    if not codes:
        return 1.0
    shares = examples.counts / examples.counts.sum()
    return fitted_temperature(
        np.concatenate(log_likelihoods), np.concatenate(codes), shares, whole.least_separation()
    )


def train(
    examples: Examples, model: Model, settings: Settings, folds: int | None
) -> tuple[Rule, float]:
    """The rule under `model`, and its temperature, which is 1 if there are no `folds`."""

    def fit(model: Model) -> Fitted:
        posterior = posterior_at(examples.dataset(model), model, settings, "model", progress=None)
        return posterior.fitted.without_data()

    with serial_blas():
        fitted = _with_tails_that_fit(fit, model)
        rule = Rule.of(fitted, examples)
        if not fitted.distribution.tails.has_weights:
            model = replace(model, tails=NORMAL)  # The refits must follow a fit that fell back.
        return rule, 1.0 if folds is None else _temperature(rule, examples, model, settings, folds)
