"""The classifier that `kronmanifold.sklearn` exports."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Self, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from ._analysis.classification.calibration import log_probabilities
from ._analysis.classification.examples import CLASS, Examples
from ._analysis.classification.rule import Rule
from ._analysis.classification.training import train
from ._analysis.fitting.settings import stated_settings
from ._checks import check_choice, whole_number
from ._data.alignment import align
from ._data.epochs import from_epochs
from ._data.labels import Mode, level_texts
from ._estimator_classes import classes_for, stated_priors
from ._estimator_inputs import TakesArrays, is_multiway
from ._model.families import FAMILIES
from ._model.model import Model
from ._model.noise.kinds import stated_noise
from ._model.options import Structures
from ._model.tails.registry import stated_tails
from ._pickling import reduced
from ._types import Array, Data


class KroneckerDiscriminant(
    TakesArrays, ClassNamePrefixFeaturesOutMixin, ClassifierMixin, TransformerMixin, BaseEstimator
):
    """Discriminant analysis of multiway observations, with shrunk means and one covariance.

    `X` is an array of shape `(n, d_0, …, d_{D-1})`, a `DataArray`, MNE's `Epochs` or, with `dims`,
    flat rows in C order. A `DataArray` of two dimensions has one mode, unless `dims` says
    otherwise. NaN is a missing cell, in fitting and in prediction. Predictions are NumPy arrays, as
    scikit-learn requires, with a row for each observation in the order of `X`.

    Args:
        dims: The shape of one observation, in which one size may be -1. Flat rows need it.
        priors: How common the classes will be: a dict by class, or positive numbers in the order
            of `classes_`. They are scaled to sum to 1. By default, as common as they are in `y`.
        folds: How many refits calibrate the probabilities. Each leaves out a run of consecutive
            observations of each class. None makes no refit, and leaves them uncalibrated.
        family: As for `fit`, and so are the other arguments. The defaults of `family` and `tails`
            differ from those of `fit`.

    Attributes:
        classes_: The classes, sorted.
        priors_: The prior probability of each.
        means_: The shrunk mean of each, shaped and labelled as observations of `X`, along a first
            dimension called `class`. It is NaN in a cell that was never observed.
        temperature_: What calibration divides the log likelihoods by.
        posterior_: The `Posterior`, whose design is the covariate `class`. Its means are unshrunk.
        n_iter_: The iterations that its fit took.

    Example:
        >>> from kronmanifold.sklearn import KroneckerDiscriminant
        >>> y = np.arange(80) % 2
        >>> X = np.random.default_rng(0).normal(size=(80, 4, 6))
        >>> X[y == 1, 0] += 2
        >>> classifier = KroneckerDiscriminant().fit(X[:60], y[:60])
        >>> classifier.predict(X[60:66])
        array([0, 1, 0, 1, 0, 1])
        >>> classifier.means_.shape
        (2, 4, 6)
    """

    def __init__(
        self,
        dims: Sequence[int] | None = None,
        *,
        priors: ArrayLike | Mapping[Hashable, float] | None = None,
        folds: int | None = 5,
        family: str = "exact",
        rank: Mapping[Mode, int] | None = None,
        structure: Structures = None,
        noise: str | None = None,
        tails: str | float = "t",
        tol: float | None = None,
        max_iterations: int = 1000,
    ) -> None:
        self.dims = dims
        self.priors = priors
        self.folds = folds
        self.family = family
        self.rank = rank
        self.structure = structure
        self.noise = noise
        self.tails = tails
        self.tol = tol
        self.max_iterations = max_iterations

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        return reduced(self, "kronmanifold.sklearn", protocol)

    def _model(self) -> Model:
        check_choice(self.family, "family", FAMILIES)
        return Model(
            family=FAMILIES[self.family],
            tails=stated_tails(self.tails),
            structure=self.structure,
            noise=stated_noise(self.noise),
            rank=self.rank,
        )

    def fit(self, X: Data, y: ArrayLike) -> Self:
        """Fit the covariance, shrink the means, and calibrate the probabilities.

        Args:
            X: The observations.
            y: The class of each, in the order of `X`. Labels that show another order are refused.

        Returns:
            The estimator.

        Warns:
            SkippedWarning: If t tails cannot be fitted, so that normal ones are used; or if a refit
                fails, so that calibration rests on fewer folds or none.
        """
        model = self._model()
        settings = stated_settings(None, self.tol, self.max_iterations, model.noise)
        folds = None if self.folds is None else whole_number(self.folds, "folds", least=2)
        X = from_epochs(X)
        arrays = self._arrays(X, self.dims, reset=True)
        classes, codes = np.unique(classes_for(X, y), return_inverse=True)
        examples = Examples.of(arrays, codes, names=np.array(level_texts(classes)))
        priors = stated_priors(self.priors, classes, examples.counts)

        trained = train(examples, model, settings, folds)
        self.classes_ = classes
        self.priors_ = priors
        self.posterior_ = trained.posterior
        self.temperature_ = trained.temperature
        labels = trained.posterior.fitted.metadata.labels
        if is_multiway(X):
            self.means_ = labels.stacked(trained.means, CLASS, classes)
        elif self._has_one_labelled_mode:
            self.means_ = labels.stacked(trained.means, CLASS, classes)[..., 0]
        else:
            self.means_ = trained.means.reshape(len(classes), -1)
        self.n_iter_ = trained.posterior.iterations
        self.n_features_in_ = math.prod(trained.posterior.dims)
        return self

    @property
    def _rule(self) -> Rule:
        means = np.asarray(self.means_).reshape(len(self.classes_), *self.posterior_.dims)
        return Rule(self.posterior_.fitted, means)

    @property
    def _n_features_out(self) -> int:
        """The number of columns that `transform` gives, by which scikit-learn names them."""
        return min(len(self.classes_) - 1, math.prod(self.posterior_.ranks))

    def _new(self, X: Data) -> Array:
        """New observations, in the fit's order of modes and levels."""
        check_is_fitted(self, "posterior_")
        arrays = self._arrays(X, self.posterior_.dims, reset=False)
        return align(self.posterior_.fitted.metadata.labels, arrays, "X").values

    def predict_log_proba(self, X: Data) -> Array:
        """The logarithm of `predict_proba`, which stays finite where that rounds to 0.

        Args:
            X: New observations.

        Returns:
            A row for each, with a column for each of `classes_`.
        """
        values = self._new(X)
        log_likelihoods = self._rule.log_likelihoods(values)
        return log_probabilities(log_likelihoods, self.priors_, self.temperature_)

    def predict_proba(self, X: Data) -> Array:
        """The probability of each class, given an observation's observed cells.

        Args:
            X: New observations. One that has no cell gets `priors_`.

        Returns:
            A row for each, with a column for each of `classes_`.
        """
        return np.exp(self.predict_log_proba(X))

    def decision_function(self, X: Data) -> Array:
        """The scores by which `predict` decides.

        Args:
            X: New observations.

        Returns:
            With two classes, the log odds of the second. With more, `predict_log_proba`.
        """
        logs = self.predict_log_proba(X)
        return logs[:, 1] - logs[:, 0] if len(self.classes_) == 2 else logs

    def predict(self, X: Data) -> Array:
        """The most probable class.

        Args:
            X: New observations.

        Returns:
            One of `classes_` for each.
        """
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def score(self, X: Data, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The accuracy of `predict`.

        Args:
            X: New observations.
            y: Their classes, in the order of `X`.
            sample_weight: A weight for each, in the order of `X`.

        Returns:
            The share that is classed rightly.
        """
        predicted = self.predict(X)
        truth = classes_for(from_epochs(X), y)
        return float(accuracy_score(truth, predicted, sample_weight=sample_weight))

    def transform(self, X: Data) -> Array:
        """Whiten observations, and project them onto the axes that separate the shrunk means.

        Args:
            X: New observations. A gap is filled with its expected value, given the other cells
                and the average of the means.

        Returns:
            A row for each. There is one column fewer than there are classes, unless the cells are
            fewer still. The first column separates the means the most.
        """
        values = self._new(X)
        return self._rule.coordinates(values, self.priors_)
