"""Jackknife intervals, against plain refits and by their coverage."""

import dask.array as da
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.calibration.correlations import resampled_coverage
from tests.support import ALL_FAMILIES, ar_factors, draw, serology, simulate, with_gaps

Y = draw(ar_factors((5, 3), 0.5), 30)


def by_refits(data, groups, measure, design=None, **options):
    def z(rows):
        return np.arctanh(
            measure(km.fit(data[rows], design=None if design is None else design[rows], **options))
        )

    spread = np.sqrt(19 * np.var([z(groups != g) for g in range(20)], axis=0))
    return np.tanh(z(slice(None)) + np.array([-1, 1]) * scipy.stats.t(19).ppf(0.975) * spread)


@pytest.mark.parametrize("family", ALL_FAMILIES)
@pytest.mark.parametrize("share", [0, 0.1])
def test_it_is_the_jackknife_of_plain_refits_and_is_saved(family, share):
    data = with_gaps(Y, share)
    km.fit(data, family=family, intervals="jackknife").save("fit.npz")
    posterior = km.load("fit.npz")
    expected = by_refits(
        data, np.arange(30) * 20 // 30, lambda fit: fit.correlation(0)[0, 1], family=family
    )
    assert_allclose(
        [bound[0, 1] for bound in posterior.correlation_interval(0)], expected, atol=1e-5
    )
    assert "jackknife of 20 groups" in str(posterior)


def test_it_serves_parameters_designs_tails_and_dask():
    options = {"structure": {0: "ar1"}, "design": np.arange(30) // 15, "tails": "t"}
    posterior = km.fit(da.from_array(Y, 30), intervals="jackknife", **options)
    expected = by_refits(Y, np.arange(30) % 20, lambda fit: fit.correlation(0)[0, 1], **options)
    assert_allclose(posterior.parameters(0)["correlation"].interval(), expected, atol=1e-5)
    assert_allclose(
        [bound[0, 1] for bound in posterior.correlation_interval(0)], expected, atol=1e-5
    )


def test_the_shortcuts_for_large_data_change_little():
    data = simulate((16, 24), 800)
    bounds = np.array(km.fit(data, intervals="jackknife").correlation_interval(0))[:, 0, 1]
    expected = by_refits(data, np.arange(800) // 40, lambda fit: fit.correlation(0)[0, 1])
    assert np.ptp(bounds) == pytest.approx(np.ptp(expected), rel=0.01)


def test_it_covers_on_real_data_where_mean_field_does_not():
    jackknife, mean_field = resampled_coverage(serology(), 12)
    assert mean_field < 0.85 < jackknife


def test_too_few_observations_are_refused():
    with pytest.raises(ValueError, match="at least 4 observations"):
        km.fit(Y[:3], intervals="jackknife")


@pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")
def test_a_parameter_at_its_bound_keeps_the_interval_of_the_model():
    Y = np.random.default_rng(4).normal(size=(40, 6, 3))
    estimates = km.fit(Y, structure={0: "matern"}, intervals="jackknife").parameters(0)
    lower, upper = estimates["length"].interval()
    assert lower < 1 < upper
    assert estimates["length"].method == "the model's information"
    assert estimates["variance"].method == "a jackknife of 20 groups"
