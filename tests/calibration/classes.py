"""Examples to classify, real and simulated, and how far probabilities are from the truth."""

from typing import NamedTuple

import numpy as np

from tests.support import ar_factors, data_file, draw, heavy_tailed, with_gaps

# Epochs overlap, so this many on each side of the training ones are not tested on.
GUARD = 6


class Split(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    new_X: np.ndarray
    new_y: np.ndarray


def eeg_splits(name, count, starts=4):
    """Runs of `count` consecutive epochs, evenly spaced, each with the other epochs to test on."""
    with np.load(data_file(f"{name}.npz")) as file:
        X = file["Y"]
        y = file["labels"]
    positions = np.arange(len(y))
    for start in np.linspace(0, len(y) - count, starts).astype(int):
        run = slice(start, start + count)
        is_apart = (positions < start - GUARD) | (positions >= start + count + GUARD)
        yield Split(X[run], y[run], X[is_apart], y[is_apart])


class Simulation(NamedTuple):
    """Arrays with AR(0.6) factors. Each class's mean is an outer product, `length` long if white.

    Attributes:
        count: The observations to fit.
        pattern: The classes, which repeat in this order.
    """

    count: int
    pattern: tuple = (0, 1)
    length: float = 1.5
    df: float | None = None
    missing: float = 0
    dims: tuple = (6, 10)

    def split(self, seed, new_count=300):
        rng = np.random.default_rng(seed)
        factors = ar_factors(self.dims, 0.6)
        means = np.array([self._mean(factors, rng) for _ in set(self.pattern)])
        y = np.resize(self.pattern, self.count + new_count)
        residuals = draw(factors, len(y), rng)
        if self.df:
            residuals = heavy_tailed(residuals, self.df, rng)
        X = with_gaps(means[y] + residuals, self.missing, rng)
        return Split(X[: self.count], y[: self.count], X[self.count :], y[self.count :])

    def _mean(self, factors, rng):
        sides = []
        for factor in factors:
            white = rng.normal(size=len(factor))
            sides.append(np.linalg.cholesky(factor) @ white / np.linalg.norm(white))
        return self.length * np.outer(*sides)


def calibration_error(probabilities, y):
    """The mean distance of stated probabilities from how often they came true, in ten bins."""
    came_true = y[:, None] == np.arange(probabilities.shape[1])
    bins = np.minimum(10 * probabilities, 9).astype(int)
    surpluses = np.bincount(bins.ravel(), (probabilities - came_true).ravel())
    return np.abs(surpluses).sum() / probabilities.size


class Forecasts(NamedTuple):
    """Probabilities for the new observations of several splits, and their true classes."""

    calibrated: np.ndarray
    uncalibrated: np.ndarray
    priors: np.ndarray
    y: np.ndarray


def forecasts(classifier, splits):
    parts = []
    for split in splits:
        calibrated = classifier.fit(split.X, split.y).predict_proba(split.new_X)
        classifier.temperature_ = 1.0  # As `folds=None` leaves it, without a second fit.
        uncalibrated = classifier.predict_proba(split.new_X)
        priors = np.broadcast_to(classifier.priors_, calibrated.shape)
        parts.append(Forecasts(calibrated, uncalibrated, priors, split.new_y))
    return Forecasts(*map(np.concatenate, zip(*parts, strict=True)))
