"""The classifier beside its peers, and whether its probabilities come true."""

import warnings

import numpy as np
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import StratifiedShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from kronmanifold.sklearn import KroneckerDiscriminant
from tests.calibration.classes import Simulation, Split, calibration_error, eeg_splits, forecasts

from .timing import heading, row

# The number of training epochs, and of evenly spaced starts.
EEG_RUNS = {24: 12, 96: 4, 300: 4}
REPEATS = 30
SIMULATIONS = {
    "2 classes, 10 observations": Simulation(10),
    "2 classes, 30": Simulation(30),
    "2 classes, 200": Simulation(200),
    "2 classes that do not differ, 30": Simulation(30, length=0),
    "one in five is of the second class, 40": Simulation(40, pattern=(0, 0, 0, 0, 1)),
    "4 classes, 40": Simulation(40, pattern=(0, 1, 2, 3)),
    "t(3) tails, 30": Simulation(30, df=3),
    "10% missing, 30": Simulation(30, missing=0.1),
}


def _shrinkage_lda():
    flatten = FunctionTransformer(lambda X: X.reshape(len(X), -1))
    return make_pipeline(flatten, LinearDiscriminantAnalysis("lsqr", shrinkage="auto"))


def _xdawn():
    from pyriemann.estimation import XdawnCovariances
    from pyriemann.tangentspace import TangentSpace

    covariances = XdawnCovariances(nfilter=2, estimator="oas")
    in_float64 = FunctionTransformer(lambda X: X.astype(float))
    return make_pipeline(in_float64, covariances, TangentSpace(), LogisticRegression())


def _area(classifier, split):
    return roc_auc_score(split.new_y, classifier.decision_function(split.new_X))


def _accuracy(classifier, split):
    return classifier.score(split.new_X, split.new_y)


def _compare(name, splits, measure):
    means = []
    splits = list(splits)
    # Calibration changes neither the order of scores, nor a choice among equally common classes.
    for classifier in KroneckerDiscriminant(folds=None), _shrinkage_lda(), _xdawn():
        scores = [measure(clone(classifier).fit(split.X, split.y), split) for split in splits]
        means.append(f"{np.mean(scores):.3f}")
    row(name, *means)


def _digit_splits(count):
    rows, y = load_digits(return_X_y=True)
    X = rows.reshape(-1, 8, 8)
    splitter = StratifiedShuffleSplit(4, train_size=count, random_state=0)
    for train, test in splitter.split(X, y):
        yield Split(X[train], y[train], X[test], y[test])


def _louder_splits(count):
    """The classes have one mean, and a level of the first mode is 1.5 times as large in one."""
    for seed in range(4):
        split = Simulation(count, length=0, dims=(4, 50)).split(seed)
        split.X[split.y == 1, 0] *= 1.5
        split.new_X[split.new_y == 1, 0] *= 1.5
        yield split


def against_peers():
    peers = "KroneckerDiscriminant", "shrinkage LDA", "Xdawn"
    with warnings.catch_warnings(action="ignore"):
        heading("Area under the ROC curve", "data", *peers)
        for name in "p300", "n170":
            for count, starts in EEG_RUNS.items():
                _compare(f"{name}, {count} epochs", eeg_splits(name, count, starts), _area)
        _compare("classes that differ in variance, 100", _louder_splits(100), _area)
        heading("Accuracy", "data", *peers)
        for count in 50, 500:
            _compare(f"digits, {count} images", _digit_splits(count), _accuracy)


def _calibration(name, splits):
    made = forecasts(KroneckerDiscriminant(), splits)
    errors = [calibration_error(one, made.y) for one in (made.calibrated, made.uncalibrated)]
    losses = [log_loss(made.y, one) for one in (made.calibrated, made.uncalibrated, made.priors)]
    row(name, *(f"{figure:.3f}" for figure in errors + losses))


def probabilities():
    columns = "error", "error, uncalibrated", "loss", "loss, uncalibrated", "loss of the priors"
    heading("Probabilities of new observations' classes", "data", *columns)
    with warnings.catch_warnings(action="ignore"):
        for name, simulation in SIMULATIONS.items():
            _calibration(name, map(simulation.split, range(REPEATS)))
        for name in "p300", "n170":
            for count, starts in EEG_RUNS.items():
                _calibration(f"{name}, {count} epochs", eeg_splits(name, count, starts))
