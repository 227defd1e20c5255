"""Multiple imputations."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import kronmanifold as km
from kronmanifold._results import multiple_imputation
from tests.calibration import imputations as calibration
from tests.support import (
    ALL_FAMILIES,
    ROOT,
    ar_factors,
    data_file,
    draw,
    heavy_tailed,
    labelled,
    simulate,
    with_gaps,
)

COUNT = 60
Y = simulate((3, 2), COUNT)
GAPPY = with_gaps(Y, 0.15)
ARM = {"arm": np.resize(["a", "b"], COUNT)}
MODELS = [
    *({"family": family} for family in ALL_FAMILIES),
    {"tails": 6},
    {"tails": 6, "family": "exact"},
    {"noise": "separable"},
    {"pool_mean": 0, "structure": {0: "ar1"}, "family": "mean-field"},
    {"center": False},
]


@pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")
@pytest.mark.parametrize("are_fitted", [True, False])
@pytest.mark.parametrize("options", MODELS, ids=str)
def test_draws_have_the_means_and_deviations_of_impute(options, are_fitted):
    data = heavy_tailed(GAPPY, 6) if "tails" in options else GAPPY
    posterior = km.fit(data, tol=1e-3, **options)
    given = (data if are_fitted else data[1:]).copy()
    copies = posterior.sample_missing(given, 25, rng=0)
    values, deviations = posterior.impute(given)
    missing = np.isnan(given)
    assert (copies[:, ~missing] == given[~missing]).all()
    scores = (copies - values)[:, missing] / deviations[missing]
    assert scores.std() == pytest.approx(1, abs=0.08)
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / 25**0.5


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_under_dropout_the_spread_is_that_of_bayesian_regression(family):
    """The late visits' average is uncertain mostly because the regression is extrapolated."""
    data = draw(ar_factors((2, 1), 0.7), 200)
    leaves = data[:, 0, 0] > 0
    data[leaves, 1] = np.nan
    copies = km.fit(data, family=family).sample_missing(data, 200, rng=0)
    averages = copies[:, leaves, 1, 0].mean(axis=1)
    design = np.column_stack([np.ones(200), data[:, 0, 0]])
    coefficients, [squares], *_ = np.linalg.lstsq(design[~leaves], data[~leaves, 1, 0])
    at = design[leaves].mean(axis=0)
    leverage = at @ np.linalg.solve(design[~leaves].T @ design[~leaves], at)
    variance = squares / (np.sum(~leaves) - 2) * (leverage + 1 / leaves.sum())
    assert averages.mean() == pytest.approx(at @ coefficients, abs=0.3 * variance**0.5)
    assert averages.std() == pytest.approx(variance**0.5, rel=0.15)


@pytest.mark.parametrize("data", [Y, with_gaps(Y, 0.4)], ids=["complete", "gaps"])
def test_new_observations_share_one_draw_of_the_mean_across_cells(data):
    posterior = km.fit(data, family="mean-field", tol=1e-3)
    covariance = posterior.covariance.to_dense()
    information = np.zeros((6, 6))
    for seen in ~np.isnan(data.reshape(COUNT, -1)):
        information[np.ix_(seen, seen)] += np.linalg.inv(covariance[np.ix_(seen, seen)])
    expected = np.linalg.inv(information) + covariance / 600
    averages = posterior.sample_missing(np.full((600, 3, 2), np.nan), 150, rng=0).mean(axis=1)
    errors = (averages - posterior.mean).reshape(150, -1)
    white = np.linalg.solve(np.linalg.cholesky(expected), errors.T)
    assert_allclose(white @ white.T / 150, np.eye(6), atol=0.35)


def test_each_copy_has_its_own_covariance():
    posterior = km.fit(Y[:25], center=False)
    copies = posterior.sample_missing(np.full((2000, 3, 2), np.nan), 100, rng=0)
    scale = posterior.covariance.to_dense() * (posterior.df - 7)
    law = scipy.stats.invgamma((posterior.df - 5) / 2, scale=scale[0, 0] / 2)
    assert scipy.stats.kstest(copies[:, :, 0, 0].var(axis=1), law.cdf).pvalue > 0.01


def test_a_covariance_too_large_to_draw_has_the_same_effect(monkeypatch):
    data = simulate((6, 5), 12)
    data[:5, -1] = np.nan
    posterior = km.fit(data, tol=1e-3)
    spreads = []
    for limit in 30, 0:
        monkeypatch.setattr(multiple_imputation, "_MOST_DENSE_CELLS", limit)
        gaps = posterior.sample_missing(data, 250, rng=0)[:, :5, -1]
        spreads.append([gaps.std(axis=0).mean(), gaps.mean(axis=1).std(axis=0).mean()])
    assert_allclose(*spreads, rtol=0.08)


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_completions_obey_a_linear_relation(family):
    data = with_gaps(Y - Y.mean(axis=1, keepdims=True), 0.1)
    with pytest.warns(km.RankWarning):
        posterior = km.fit(data, family=family, tol=1e-3)
    copies = posterior.sample_missing(data, 3, rng=0)
    assert_allclose(copies.sum(axis=2), 0, atol=1e-6)
    is_free = np.isnan(data) & (np.isnan(data).sum(axis=1, keepdims=True) > 1)
    assert_array_equal(np.ptp(copies, axis=0) > 1e-6, is_free)


def test_a_constant_cell_stays_so_and_one_never_seen_stays_missing():
    data = GAPPY.copy()
    data[:, 0, 0] = data[:, 0, 0] * 0 + 37.2
    data[:, 1, 1] = np.nan
    copies = km.fit(data, tol=1e-3).sample_missing(data, 3, rng=0)
    assert_allclose(copies[:, :, 0, 0], 37.2)
    assert np.isnan(copies[:, :, 1, 1]).all() and np.isnan(copies).sum() == 3 * COUNT


@pytest.mark.parametrize("design", [None, ARM], ids=["plain", "design"])
def test_rounded_data_are_still_the_fitted_ones_and_changed_data_warn(design):
    posterior = km.fit(GAPPY, design=design, tol=1e-3)
    expected = posterior.sample_missing(GAPPY, 2, rng=0, design=design)
    for rounded in GAPPY.astype("f4"), GAPPY.round(3):
        found = posterior.sample_missing(rounded, 2, rng=0, design=design)
        assert_allclose(found, expected, atol=0.01)
    with pytest.warns(km.ChangedDataWarning, match="taken as new"):
        posterior.sample_missing(2 * GAPPY, 2, rng=0, design=design)


def test_labels_a_design_and_a_seed_are_kept_from_a_file_too():
    data = labelled(GAPPY + 50 * (ARM["arm"] == "b")[:, None, None])
    data = data.assign_coords(arm=("day", ARM["arm"]))
    posterior = km.fit(data, design="arm", tol=1e-3)
    posterior.save("fit.npz")
    expected = posterior.sample_missing(data, 2, rng=0)
    scrambled = data.isel(site=[2, 0, 1]).transpose("hour", "day", "site")
    found = km.load("fit.npz").sample_missing(scrambled, 2, rng=0)
    assert found.dims == ("imputation", "hour", "day", "site")
    xr.testing.assert_allclose(found.sortby("site").transpose(*expected.dims), expected)
    assert scrambled.isnull().any()

    empty = data[0] * np.nan
    assert posterior.sample_missing(empty, 2, rng=0).mean() < 10
    assert posterior.sample_missing(empty, 2, rng=0, design={"arm": ["b"]}).mean() > 40


def test_the_fitted_observations_under_another_design_do_not_refit_the_mean():
    data = GAPPY + 50 * (ARM["arm"] == "b")[:, None, None]
    posterior = km.fit(data, design=ARM, structure=["diagonal", "diagonal"], family="mean-field")
    with pytest.warns(km.ChangedDataWarning):
        copies = posterior.sample_missing(data, 2, rng=0, design={"arm": ARM["arm"][::-1]})
    assert (copies[:, ::2][:, np.isnan(data[::2])] > 40).all()


def test_an_older_file_serves_unless_its_data_had_gaps():
    complete = km.load(ROOT / "tests" / "saved" / "format-1-exact.npz")
    assert np.isfinite(complete.sample_missing(complete.mean * np.nan, 2, rng=0)).all()
    gappy = km.load(ROOT / "tests" / "saved" / "format-3-joint.npz")
    with pytest.raises(ValueError, match="Fit the data again"):
        gappy.sample_missing(gappy.mean, 2, design={"arm": ["b"], "age": [0]})


@pytest.mark.parametrize("size", [0, 2.5])
def test_size_is_a_positive_whole_number(size):
    with pytest.raises((TypeError, ValueError), match="size must be"):
        km.fit(Y).sample_missing(GAPPY, size)


def test_rubins_rules_on_the_fev_trial_give_mmrms_standard_error():
    roles = {"sample": "USUBJID", "modes": "AVISIT", "value": "FEV1"}
    trial = km.read(data_file("fev.csv"), covariates=["ARMCD", "FEV1_BL"], **roles)
    copies = km.fit(trial, design=["ARMCD", "FEV1_BL"]).sample_missing(trial, 100, rng=0)
    design = np.column_stack([np.ones(200), trial.ARMCD == "TRT", trial.FEV1_BL])
    pooled = calibration.rubin(copies.mean("AVISIT").values, design, 1)
    assert pooled.standard_error == pytest.approx(0.717, rel=0.1)
    assert pooled.estimate == pytest.approx(4.417, abs=0.15)


def test_rubins_rules_cover_under_dropout():
    found = calibration.calibration(calibration.STUDIES["joint"], 40)
    assert found.coverage >= scipy.stats.binom.ppf(0.01, 40, 0.95) / 40
    assert found.ratio == pytest.approx(1, abs=0.25)
