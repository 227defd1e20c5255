"""The deviations of `impute` allow for the error of the fitted covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.benchmarks import prediction
from tests.calibration.gap_intervals import coverage
from tests.support import ALL_FAMILIES, ar_factors, draw, with_gaps


@pytest.mark.parametrize("family", ALL_FAMILIES)
@pytest.mark.parametrize(("dims", "count"), [((30, 3), 12), ((8, 6), 10)])
def test_intervals_cover_with_few_observations(dims, count, family):
    assert (coverage(dims, 0.15, count, repeats=8, family=family) > 0.9).all()


def test_intervals_are_no_wider_than_needed_with_ample_observations():
    assert_allclose(coverage((8, 6), 0.2, count=100, repeats=2), 0.95, atol=0.015)


def test_the_forecast_of_one_short_series_covers():
    """With the covariance taken as known, 88% of such intervals cover."""
    setting = prediction.Setting("ar1", count=1, size=10, fibres=1, is_pooled=True)
    assert np.mean([prediction.covered(setting, seed) for seed in range(40)]) > 0.9


def test_a_complete_fit_with_as_many_fibres_as_levels_is_not_trusted():
    """With the covariance taken as known, under half of these intervals cover."""
    Y = draw(ar_factors((40, 3), 0.7), 115)
    new = with_gaps(Y[15:], 0.2)
    values, deviations = km.fit(Y[:15]).impute(new)
    assert np.mean((np.abs(values - Y[15:]) < 1.96 * deviations)[np.isnan(new)]) > 0.9


def test_with_one_mode_the_deviation_is_nearly_that_of_a_regression():
    Y = draw(ar_factors((8, 1), 0.7), 41)
    new = Y.mean(axis=0, keepdims=True)
    new[0, 0] = np.nan
    _, deviations = km.fit(Y).impute(new)
    design = np.column_stack([np.ones(41), Y[:, 1:, 0]])
    _, [squares], *_ = np.linalg.lstsq(design, Y[:, 0, 0])
    # The mean squared error of prediction, over normal regressors.
    expected = squares / (41 - 8) * (1 + 1 / 41) * (41 - 2) / (41 - 9)
    assert deviations[0, 0, 0] ** 2 == pytest.approx(expected, rel=0.01)


def test_an_observation_with_no_cell_has_no_regression_to_allow_for():
    posterior = km.fit(draw(ar_factors((4, 3), 0.7), 15))
    _, deviations = posterior.impute(np.full((1, 4, 3), np.nan))
    assert_allclose(deviations.ravel() ** 2, posterior.covariance.to_dense().diagonal() * 16 / 15)


def test_a_prior_that_fixes_the_covariance_leaves_no_error():
    factors = ar_factors((4, 3), 0.7)
    Y = draw(factors, 15)
    prior = km.InverseWishart(1e7, km.KroneckerMatrix([1e7 * factors[0], factors[1]]))
    new = with_gaps(Y[:1], 0.3)
    _, deviations = km.fit(Y, prior=prior, center=False).impute(new)
    gaps = np.isnan(new).ravel()
    precision = np.linalg.inv(np.kron(*factors))[np.ix_(gaps, gaps)]
    assert_allclose(deviations.ravel()[gaps] ** 2, np.linalg.inv(precision).diagonal(), rtol=1e-4)
