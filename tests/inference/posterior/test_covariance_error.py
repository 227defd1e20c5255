"""The deviations of `impute` allow for the error of the fitted covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.calibration.gap_intervals import coverage
from tests.support import ar_factors, draw, with_gaps


def test_intervals_cover_with_few_observations():
    """With the covariance taken as known, both shares are under 85%."""
    of_fitted, of_new = coverage((20, 4), 0.2, count=15, repeats=8)
    assert 0.92 < of_fitted < 0.97 and 0.9 < of_new < 0.97


def test_with_one_mode_the_deviation_is_nearly_that_of_a_regression():
    Y = draw(ar_factors((8, 1), 0.7), 41)
    new = Y[:1].copy()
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
