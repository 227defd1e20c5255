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
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from kronmanifold._checks import finite_array, is_instance, whole_number
from kronmanifold._data.alignment import align, match_keys
from kronmanifold._data.covariates import as_covariate
from kronmanifold._data.epochs import from_epochs
from kronmanifold._data.labels import Levels, Mode, is_data_array, level_texts, levels_of, some
from kronmanifold._fit import stated_settings
from kronmanifold._model.model import Model, Structures
from kronmanifold._pickling import reduced
from kronmanifold._results.posterior import Posterior
from kronmanifold._types import Array, Data
from kronmanifold._warnings import LabelWarning, warn

from .classifier import CLASS, Examples, Rule, log_probabilities, train
from .estimator_inputs import TakesArrays, is_multiway

_REMEDY = (
    "Classes are taken by position, as in scikit-learn's splitters. Put y in the order of X or, if "
    "it is in that order, pass np.asarray(y)."
)


def _row_labels(data: Data) -> tuple[Levels | None, Hashable]:
    """The labels of the observations, if any, and the name of their dimension or index."""
    if is_data_array(data):
        recorded = data.attrs.get("sample")
        sample = recorded if recorded in data.dims else data.dims[0]
        return levels_of(data, sample), sample
    if not (is_instance(data, "pandas", "Series") or is_instance(data, "pandas", "DataFrame")):
        return None, None
    index = data.index
    return np.array(index, str) if index.inferred_type == "string" else index, index.name


def _check_order(X: Data, y: Data) -> None:
    """Refuse, or warn of, labels which show that `y` is not in the order of `X`."""
    of_x, x_name = _row_labels(X)
    of_y, y_name = _row_labels(y)
    if of_x is None or of_y is None or len(of_x) != len(of_y):
        return
    x_keys, y_keys = match_keys(of_x, of_y)
    if x_keys == y_keys:
        return
    if set(x_keys) == set(y_keys):
        raise ValueError(f"y has the labels of the observations in X, in another order. {_REMEDY}")
    are_numbers = [labels.dtype.kind in "iuf" for labels in (of_x, of_y)]
    if (x_name is not None and x_name == y_name) or not any(are_numbers):
        raise ValueError(f"y has other labels than the observations in X. {_REMEDY}")

    # What is left may be a table's row numbers, of which a split takes some in any order.
    if not all(are_numbers) or np.array_equal(of_y, range(len(of_y))):
        return
    if not np.array_equal(np.argsort(x_keys, kind="stable"), np.argsort(y_keys, kind="stable")):
        warn(f"The index of y does not rise and fall with the labels of X. {_REMEDY}", LabelWarning)


def _checked_classes(X: Data, y: ArrayLike) -> Array:
    """The checked class of each observation of `X`, by position."""
    if y is None:
        raise ValueError("The classifier requires y to be passed, but the target y is None.")
    classes = column_or_1d(y, warn=True)
    is_missing = np.ma.getmaskarray(y).ravel() if np.ma.isMaskedArray(y) else False
    if classes.dtype.kind in "fO":
        is_missing = is_missing | as_covariate("y", classes).is_missing
    if np.any(is_missing):
        raise ValueError(
            f"y is missing (NaN) or infinite at position {np.argmax(is_missing)}. Give that "
            "observation its class, or drop it."
        )
    check_classification_targets(classes)
    _check_order(X, y)
    return classes


def _stated_priors(
    priors: ArrayLike | Mapping[Hashable, float] | None, classes: Array, counts: Array
) -> Array:
    """A probability for each class. By default they follow the classes' `counts`."""
    if priors is None:
        return counts / counts.sum()
    known = classes.tolist()
    listing = some([repr(one) for one in known], 20)
    stated: Data = priors
    if is_data_array(stated):
        stated = stated.to_series()
    if isinstance(stated, Mapping) or is_instance(stated, "pandas", "Series"):
        by_class = dict(stated.items())
        if set(by_class) != set(known):
            named = some([repr(one) for one in by_class], 20)
            raise ValueError(f"priors names {named}. It must name the classes in y: {listing}.")
        stated = [by_class[one] for one in known]
    weights = finite_array(stated, "priors")
    if weights.shape != classes.shape or (weights <= 0).any():
        raise ValueError(f"priors needs a positive number for each class in y: {listing}.")
    return weights / weights.sum()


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
            observations of each class, or whole clusters if the data carry default ones. None
            makes no refit, and leaves them uncalibrated.
        family: As for `fit`, and so are the other arguments. The defaults of `family` and `tails`
            differ from those of `fit`.

    Attributes:
        classes_: The classes, sorted.
        priors_: The prior probability of each.
        means_: The shrunk mean of each, shaped and labelled as observations of `X`, along a first
            dimension called `class`. It is NaN in a cell that was never observed.
        temperature_: The number by which calibration divides the log likelihoods.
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

    def fit(self, X: Data, y: ArrayLike) -> Self:
        """Fit the covariance, shrink the means, and calibrate the probabilities.

        Args:
            X: The observations.
            y: The class of each, in the order of `X`. Labels that show another order are refused;
                pass `np.asarray(y)` to have them ignored.

        Returns:
            The estimator.

        Warns:
            LabelWarning: If the labels of `y` suggest that it is in another order than `X`.
            SkippedWarning: If t tails cannot be fitted, as when most observations share a value in
                some cells, so that normal ones are used; or if a refit fails, so that calibration
                rests on fewer folds or none.
        """
        model = Model.of(
            family=self.family,
            tails=self.tails,
            structure=self.structure,
            noise=self.noise,
            rank=self.rank,
        )
        settings = stated_settings(None, self.tol, self.max_iterations, model.noise)
        folds = None if self.folds is None else whole_number(self.folds, "folds", least=2)
        X = from_epochs(X)
        arrays = self._arrays(X, self.dims, reset=True)
        classes, codes = np.unique(_checked_classes(X, y), return_inverse=True)
        examples = Examples.of(arrays, codes, names=np.array(level_texts(classes)))
        priors = _stated_priors(self.priors, classes, examples.counts)

        rule, self.temperature_ = train(examples, model, settings, folds)
        self.classes_ = classes
        self.priors_ = priors
        self.posterior_ = Posterior(rule.fitted)
        means = rule.fitted.metadata.labels.stacked(rule.means, CLASS, classes)
        if is_multiway(X):
            self.means_ = means
        elif self._has_one_labelled_mode:
            self.means_ = means[..., 0]
        else:
            self.means_ = rule.means.reshape(len(classes), -1)
        self.n_iter_ = self.posterior_.iterations
        self.n_features_in_ = math.prod(self.posterior_.dims)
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
        truth = _checked_classes(from_epochs(X), y)
        return float(accuracy_score(truth, predicted, sample_weight=sample_weight))

    def transform(self, X: Data) -> Array:
        """Whiten observations, and project them onto the axes that separate the shrunk means.

        Args:
            X: New observations. A missing cell takes its expected value, given the other cells
                and the average of the means.

        Returns:
            A row for each. There is one column fewer than there are classes, unless the cells are
            fewer still. The first column separates the means the most. The fitted observations
            look better separated than new ones will be.
        """
        values = self._new(X)
        return self._rule.coordinates(values, self.priors_)
