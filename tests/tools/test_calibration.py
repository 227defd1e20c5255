import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit, softmax
from sklearn.metrics import log_loss, roc_auc_score

from kronmanifold._tools.classifier import Examples, fitted_temperature, fold_numbers
from kronmanifold.sklearn import KroneckerDiscriminant
from tests.calibration.classes import Simulation, calibration_error, eeg_splits, forecasts


def test_the_temperature_undoes_a_known_overconfidence():
    rng = np.random.default_rng(0)
    shares = np.array([0.6, 0.3, 0.1])
    honest = rng.normal(size=(3000, 3))
    codes = rng.multinomial(1, softmax(honest + np.log(shares), axis=1)).argmax(axis=1)
    assert fitted_temperature(4 * honest, codes, shares, 3) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("margins", [[3, 5, 4, 8], [-3, -1, 2, -6]])
def test_all_right_or_worse_than_chance_it_is_still_a_posterior_mean(margins):
    def density(d):
        return np.exp(-d) * expit(np.array(margins) * d / 2).prod()

    mean = quad(lambda d: d * density(d), 0, 50)[0] / quad(density, 0, 50)[0]
    scores = np.column_stack([margins, np.zeros(4)])
    found = fitted_temperature(scores, np.zeros(4, int), np.array([0.5, 0.5]), 2)
    assert found == pytest.approx(2 / mean, rel=1e-4)


def test_folds_are_runs_within_each_class_and_spare_a_lone_or_empty_observation():
    values = np.ones((10, 2, 2))
    values[4] = np.nan
    codes = np.array([0, 1, 0, 2, 0, 0, 1, 0, 1, 1])
    examples = Examples.of(values, codes, np.array(list("abc")))
    assert fold_numbers(examples, 2).tolist() == [0, 0, 0, -1, -1, 1, 0, 1, 1, 1]


def test_few_observations_of_classes_that_do_not_differ_give_no_confidence():
    splits = map(Simulation(12, length=0).split, range(6))
    made = forecasts(KroneckerDiscriminant(tol=1e-3), splits)
    excess = log_loss(made.y, made.calibrated) - np.log(2)
    assert excess < 0.1
    assert excess < (log_loss(made.y, made.uncalibrated) - np.log(2)) / 3


def test_probabilities_come_true():
    splits = map(Simulation(90, pattern=(0, 0, 1, 2)).split, range(12))
    made = forecasts(KroneckerDiscriminant(tol=1e-3), splits)
    assert calibration_error(made.calibrated, made.y) < 0.03


def test_a_distant_class_does_not_blunt_the_choice_between_two_close_ones():
    split = Simulation(120, pattern=(0, 1, 2), dims=(3, 4)).split(0, new_count=3000)
    split.X[split.y == 2] += 100
    split.new_X[split.new_y == 2] += 100
    made = forecasts(KroneckerDiscriminant(tails="normal"), [split])
    assert calibration_error(made.calibrated, made.y) < 0.05


@pytest.mark.parametrize("name", ["p300", "n170"])
def test_on_eeg_the_shrunk_means_beat_the_plain_ones(name):
    split = next(eeg_splits(name, 300))
    classifier = KroneckerDiscriminant(folds=None).fit(split.X, split.y)
    posterior = classifier.posterior_
    distances = [posterior.mahalanobis(split.new_X, design={"class": one}) for one in "01"]
    plain_area = roc_auc_score(split.new_y, distances[0] - distances[1])
    assert roc_auc_score(split.new_y, classifier.decision_function(split.new_X)) > plain_area + 0.02
