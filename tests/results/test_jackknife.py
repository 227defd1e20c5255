"""The default intervals, against plain refits and by their coverage."""

import copy
import os
import pickle
import weakref

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.signal
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import kronmanifold as km
from tests.calibration.correlations import pairs, resampled_coverage
from tests.support import (
    ALL_FAMILIES,
    FAMILIES,
    ar_factors,
    draw,
    heavy_tailed,
    serology,
    simulate,
    with_gaps,
)

Y = draw(ar_factors((5, 3), 0.5), 60)
ARM = np.arange(60) // 30


def first_pair(posterior):
    return np.array(posterior.correlation_interval(0))[:, 0, 1]


def by_refits(posterior, residuals, columns=1, **options):
    """The interval of the first pair, from plain fits of the residuals without each of 20 runs."""
    count = len(residuals)
    runs = np.arange(count) * 20 // count
    refits = [km.fit(residuals[runs != run], center=False, **options) for run in range(20)]
    z = np.arctanh(pairs([np.array([refit.correlation(0) for refit in refits])]))
    variance = 19 * np.var(z[:, 0]) * (count - 1) / (count - columns - 1)
    kurtosis = scipy.stats.kurtosis(z, fisher=False).mean() * 21 / 19
    df = 19 if "structure" in options else 19 / (1 + max(kurtosis - 3, 0) / 2)
    reach = scipy.stats.t(df).ppf(0.975) * np.sqrt(variance)
    return np.tanh(np.arctanh(posterior.correlation(0)[0, 1]) + np.array([-reach, reach]))


def assert_same_interval(found, expected):
    """The prior's pull adds a little to the width."""
    assert_allclose(found, expected, atol=0.005 * np.ptp(expected))


def neighbours_covered(posteriors, truth):
    bounds = np.array([posterior.correlation_interval(0) for posterior in posteriors])
    lower, upper = np.moveaxis(bounds.diagonal(1, -2, -1), 1, 0)
    return np.mean((lower < truth) & (truth < upper))


@pytest.mark.parametrize("family", ALL_FAMILIES)
@pytest.mark.parametrize("share", [0, 0.1])
def test_the_default_is_the_jackknife_of_plain_refits_and_is_saved(family, share):
    data = with_gaps(Y, share)
    km.fit(data, family=family).save("fit.npz")
    posterior = km.load("fit.npz")
    expected = by_refits(posterior, data - posterior.mean, family=family)
    assert_same_interval(first_pair(posterior), expected)
    assert "jackknife of 20 groups" in str(posterior)


def test_it_serves_parameters_designs_tails_and_dask():
    options = {"structure": {0: "ar1"}, "tails": "t"}
    posterior = km.fit(da.from_array(Y, 30), design=ARM, **options)
    intercept, slope = posterior.coefficients
    expected = by_refits(posterior, Y - intercept - ARM[:, None, None] * slope, 2, **options)
    assert_same_interval(posterior.parameters(0)["correlation"].interval(), expected)
    assert_same_interval(first_pair(posterior), expected)


def test_the_shortcuts_for_large_data_change_little():
    data = simulate((16, 24), 800)
    posterior = km.fit(data)
    expected = by_refits(posterior, data - posterior.mean)
    assert np.ptp(first_pair(posterior)) == pytest.approx(np.ptp(expected), rel=0.01)


def test_it_covers_on_real_data_where_mean_field_s_own_intervals_do_not():
    by_model = resampled_coverage(serology(), 12, family="mean-field", intervals="model")
    assert by_model.mean() < 0.85 < resampled_coverage(serology(), 12, family="mean-field").mean()


def test_it_covers_under_heavy_tails_and_is_as_wide_as_the_error():
    truth = ar_factors((4, 6), 0.5)
    posteriors = [km.fit(heavy_tailed(draw(truth, 100, seed), 5, seed + 99)) for seed in range(50)]
    assert neighbours_covered(posteriors, 0.5) > 0.9
    spread = np.std([posterior.correlation(0)[0, 1] for posterior in posteriors])
    width = np.mean([np.ptp(first_pair(posterior)) for posterior in posteriors])
    assert width / (2 * 1.96 * spread) == pytest.approx(1, abs=0.3)


def test_a_covariate_does_not_spoil_it_on_a_time_series():
    posteriors = []
    for seed in range(40):
        series = scipy.signal.lfilter([1], [1, -0.8], draw(ar_factors((3, 2), 0.5), 400, seed), 0)
        posteriors.append(km.fit(series, design={"day": np.cos(np.arange(400))}))
    assert neighbours_covered(posteriors, 0.5) > 0.88


def test_it_covers_when_the_design_takes_most_of_few_observations():
    design = np.random.default_rng(0).normal(size=(8, 4))
    truth = ar_factors((4, 6), 0.5)
    posteriors = [km.fit(draw(truth, 8, seed), design=design) for seed in range(60)]
    assert neighbours_covered(posteriors, 0.5) > 0.91


def test_it_allows_for_the_pull_of_a_prior_on_few_fibres():
    truth = ar_factors((20, 3), 0.9)
    posteriors = [km.fit(draw(truth, 10, seed), family="mean-field") for seed in range(10)]
    assert neighbours_covered(posteriors, 0.9) > 0.9


@pytest.mark.parametrize("family", FAMILIES)
def test_a_level_that_only_one_run_observed_keeps_the_model_s_width(family):
    data = draw(ar_factors((3, 10), 0.0), 100)
    data[5:, 0] = np.nan
    lower, upper = np.arctanh(first_pair(km.fit(data, family=family)))
    assert upper - lower > 2 * 1.96 / np.sqrt(50)


@pytest.mark.filterwarnings("ignore::kronmanifold.UnidentifiedWarning")
def test_levels_that_are_never_observed_together_have_no_correlation():
    data = Y.copy()
    data[:30, 0] = np.nan
    data[30:, 1] = np.nan
    posterior = km.fit(data)
    assert np.argwhere(np.isnan(posterior.correlation(0))).tolist() == [[0, 1], [1, 0]]
    assert_allclose(first_pair(posterior), [-1, 1], atol=1e-3)
    assert np.isnan(posterior.correlation(0, partial=True)[2, 3])
    assert np.array(posterior.correlation_interval(0, partial=True))[:, 2, 3].tolist() == [-1, 1]
    assert "nan" not in str(posterior)


def test_independent_sparse_counts_are_not_found_correlated():
    counts = np.random.default_rng(0).poisson(0.03, (15, 300, 5, 4))
    assert neighbours_covered(map(km.fit, counts), 0) > 0.9


def test_a_level_that_varies_in_one_run_alone_does_not_stop_the_refits():
    data = Y.copy()
    data[2:, 0] = 0
    assert np.ptp(first_pair(km.fit(data, center=False))) > 0.1


def test_too_few_observations_have_the_model_s_intervals_or_are_refused():
    assert_array_equal(first_pair(km.fit(Y[:3])), first_pair(km.fit(Y[:3], intervals="model")))
    assert "the model's own" in str(km.fit(Y[:3]))
    with pytest.raises(ValueError, match="at least 4 observations"):
        km.fit(Y[:3], intervals="jackknife")


@pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")
def test_a_parameter_at_its_bound_keeps_the_interval_of_the_model():
    Y = np.random.default_rng(4).normal(size=(40, 6, 3))
    estimates = km.fit(Y, structure={0: "matern"}).parameters(0)
    lower, upper = estimates["length"].interval()
    assert lower < 1 < upper
    assert estimates["length"].method == "the model's information"
    assert estimates["variance"].method == "a jackknife of 20 groups"


def answers(posterior):
    errors = posterior.contrast("x0").standard_error
    return [*first_pair(posterior), *errors.ravel(), str(posterior)]


def selected(data, design):
    return km.select(data, design=design, tails=["t"], rng=0).best


@pytest.mark.parametrize("fit", [km.fit, selected])
def test_a_later_change_to_the_array_changes_no_answer(fit):
    data = with_gaps(Y, 0.1)
    posterior = fit(data, design=ARM)
    expected = answers(fit(data.copy(), design=ARM))
    data[:30] *= 5
    assert answers(posterior) == expected


def test_the_observations_can_be_let_go_and_are_never_stored():
    data = simulate((4, 3), 5000)
    posterior = km.fit(data)
    assert len(pickle.dumps(posterior)) < data.nbytes / 5
    expected = first_pair(posterior)
    posterior = km.fit(data)
    observations = weakref.ref(posterior.fitted.solution.data.source.array)
    posterior.remove_data()
    assert observations() is None
    assert_array_equal(first_pair(posterior), expected)


def test_a_closed_file_is_opened_again_and_a_changed_one_is_refused():
    with h5py.File("data.h5", "w") as file:
        file["Y"] = Y
        kept, spoilt = (km.fit(file["Y"], design=ARM) for _ in range(2))
    assert_same_interval(first_pair(kept), first_pair(km.fit(Y, design=ARM)))
    with h5py.File("data.h5", "r+") as file:
        file["Y"][:] = Y[::-1]
    with pytest.raises(ValueError, match="have changed since the fit"):
        spoilt.correlation_interval(0)
    with pytest.raises(ValueError, match="have changed since the fit"):
        spoilt.contrast("x0")
    os.remove("data.h5")
    with pytest.raises(ValueError, match="cannot be read again"):
        spoilt.correlation_interval(0)


def test_neither_does_a_parameter_s_pickle_hold_them_nor_a_copy_lose_them():
    data = simulate((4, 3), 2000)
    posterior = km.fit(data, structure={0: "diagonal"}, design=np.arange(2000) % 2)
    assert len(pickle.dumps(posterior.parameters(0)["variance"])) < data.nbytes / 10
    effects = [
        one.contrast("x0", cells={0: "mean"}).standard_error
        for one in (posterior, copy.copy(posterior), copy.deepcopy(posterior))
    ]
    assert_array_equal(effects[1:], effects[:2])
