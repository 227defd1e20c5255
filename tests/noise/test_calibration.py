"""Short runs of the simulations in `tests/benchmarks/noise.py`."""

import math

import numpy as np
import pytest

import kronmanifold as km
from tests.benchmarks.timing import peak_bytes
from tests.calibration.noise import Setting, coverage, detections
from tests.support import serology

from .dense import noisy


def test_noise_hides_the_correlation_from_a_separable_fit_and_not_from_one_with_noise():
    found = coverage(Setting(200), 20)
    assert found.estimate == pytest.approx(0.8, abs=0.03)
    assert found.covered >= 0.88 and found.width < 0.15
    assert coverage(Setting(200, noise=None), 3).estimate < 0.5


@pytest.mark.parametrize(
    "setting",
    [
        Setting(1000, "constant"),
        Setting(200, "constant", df=4),
        Setting(30, "constant", structure="ar1"),
    ],
    ids=["n = 1,000", "t tails", "AR(1)"],
)
def test_the_width_of_an_interval_matches_the_spread_of_the_estimates(setting):
    fits = [setting.fit(seed) for seed in range(25)]
    errors = np.array([np.diag(fit.correlation(0), 1) - 0.8 for fit in fits])
    widths = np.array([np.diag(np.ptp(fit.correlation_interval(0), axis=0), 1) for fit in fits])
    assert widths.mean() / (2 * 1.96) == pytest.approx(math.sqrt(np.mean(errors**2)), rel=0.3)


def test_the_jackknife_of_a_structured_signal_agrees_with_the_model():
    setting = Setting(100, "constant", structure="ar1")
    by_model, by_jackknife = (
        coverage(setting._replace(intervals=one), 2) for one in ("model", None)
    )
    assert by_jackknife.width == pytest.approx(by_model.width, rel=0.2)


def test_the_default_intervals_allow_for_the_penalty_s_pull_on_few_observations():
    found = coverage(Setting(30, "constant", intervals=None), 6)
    assert found.estimate < 0.72 and found.covered > 0.85


@pytest.mark.parametrize("kind", ["constant", "diagonal", "separable"])
def test_noise_is_detected_where_there_is_some_and_seldom_elsewhere(kind):
    assert detections(Setting(200, kind, deviation=0), 10) == 0
    assert detections(Setting(200, kind), 3) == 1


def test_diagonal_noise_improves_the_exact_family_s_predictions_of_serology():
    gains = []
    for seed in range(4):
        train, test = np.split(np.random.default_rng(seed).permutation(serology()), [30])
        fits = [km.fit(train, family="exact", tails="t", noise=one) for one in (None, "diagonal")]
        without, with_noise = (fit.log_predictive(test).mean() for fit in fits)
        gains.append(with_noise - without)
    assert np.mean(gains) > 1


def test_no_matrix_on_all_the_cells_is_formed():
    Y = noisy((20, 20, 20), 10)
    peak = peak_bytes(lambda: km.fit(Y, noise="diagonal").denoise(Y))
    assert peak < 8 * Y[0].size ** 2 / 20
