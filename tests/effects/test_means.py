"""Regression and pooled means, against statsmodels, mmrm, nlme and dense least squares."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold.sklearn import KroneckerCovariance
from kronmanifold.structures import Autoregressive, Exchangeable
from tests.calibration.effects import NULLS, false_discoveries
from tests.support import (
    ALL_FAMILIES,
    data_file,
    error,
    heavy_tailed,
    labelled,
    simulate,
    with_gaps,
)

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"arm": ["control", "treated", "other"] * 14, "age": RNG.normal(50, 9, 42)})
X = np.column_stack([np.ones(42), TABLE.arm == "other", TABLE.arm == "treated", TABLE.age])
Y = simulate((4, 3), 42) + np.tensordot(X, RNG.normal(size=(4, 4, 3)), 1)
MMRM = {
    "us": "full",
    "cs": "exchangeable",
    "csh": Exchangeable(True),
    "ar1": "ar1",
    "ar1h": Autoregressive(1, True),
    "toep": Autoregressive(3),
    "adh": "antedependent",
}


def with_coordinates(values):
    return labelled(values).assign_coords({name: ("day", TABLE[name].tolist()) for name in TABLE})


@pytest.mark.parametrize("name", MMRM)
def test_the_fev_trial_matches_mmrm(name):
    peer = json.loads(data_file("fev-mmrm.json").read_text())[name]
    roles = {"sample": "USUBJID", "modes": "AVISIT", "value": "FEV1"}
    trial = km.read(data_file("fev.csv"), covariates=["ARMCD", "FEV1_BL"], **roles)
    options = {"design": ["ARMCD", "FEV1_BL"], "structure": {"AVISIT": MMRM[name]}}
    assert_allclose(km.mle(trial, **options).to_dense(), peer["ml_covariance"], rtol=1e-3)
    effect = km.fit(trial, **options).contrast("ARMCD[TRT]")
    assert_allclose(effect.value, peer["reml_effect"], atol=0.01)
    assert_allclose(effect.standard_error, peer["jackknife_standard_error"], rtol=0.02)


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("structure", ["ar1", "matern", km.structures.Autoregressive(2)], ids=str)
@pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")
def test_a_short_series_that_wanders_keeps_a_variance_near_its_own(structure, missing):
    steps = np.random.default_rng(3).normal(0.5, 1, size=(1, 20, 1))
    series = with_gaps(steps.cumsum(axis=1), missing)
    posterior = km.fit(series, structure={0: structure}, pool_mean=0)
    assert posterior.converged
    assert 1 < posterior.covariance.diagonal().mean() / np.nanvar(series) < 10


def test_one_series_cannot_be_exchangeable_about_its_own_mean():
    with pytest.raises(ValueError, match="cannot be told from their mean"):
        km.fit(Y[:1, :, :1], structure={0: "exchangeable"}, pool_mean=0)


def test_one_series_matches_nlme():
    series = np.loadtxt(data_file("lh.txt")).reshape(1, -1, 1)
    options = {"structure": {0: "ar1"}, "pool_mean": [0]}
    dense = km.mle(series, **options).to_dense()
    weights = np.linalg.solve(dense, np.ones(48))
    ours = weights @ series.ravel() / weights.sum(), dense[0, 0], dense[0, 1] / dense[0, 0]
    assert_allclose(ours, [2.413286, 0.294492, 0.573925], atol=1e-5)
    reml = km.fit(series, family="mean-field", **options)
    assert_allclose(
        [reml.mean[0, 0], reml.parameters(0)["correlation"].value], [2.415109, 0.606876], atol=1e-5
    )


@pytest.mark.parametrize("family", ALL_FAMILIES)
@pytest.mark.parametrize(
    "design", [TABLE, X, X[:, 1:], ["arm", "age"]], ids=["table", "matrix", "bare", "names"]
)
def test_complete_data_give_least_squares_with_hc3(family, design):
    posterior = km.fit(with_coordinates(Y), design=design, family=family)
    effect = posterior.contrast([0, -1, 1, 0])
    for cell in np.ndindex(4, 3):
        ols = sm.OLS(Y[:, *cell], X).fit(cov_type="HC3", use_t=True)
        test = ols.t_test([0, -1, 1, 0])
        assert_allclose(posterior.coefficients[:, *cell], ols.params)
        assert_allclose(effect.standard_error[cell], test.sd.item())
        law = scipy.stats.t(effect.df[cell], test.effect.item(), test.sd.item())
        assert_allclose(effect.p_value[cell], 2 * min(law.cdf(0), law.sf(0)))
        assert_allclose([bound[cell] for bound in effect.interval()], law.interval(0.95))


@pytest.mark.parametrize("pooled", [(), (0,), (0, 1)])
@pytest.mark.parametrize("share", [0, 0.2])
def test_the_mean_is_generalised_least_squares_with_its_sandwich(pooled, share):
    gappy = with_gaps(Y if not pooled else simulate((4, 3), 42), share)
    posterior = km.fit(
        gappy, design=X, pool_mean=pooled, family="mean-field" if pooled else "exact"
    )
    dense, leverages = posterior.covariance.to_dense(), np.diag(X @ np.linalg.pinv(X))
    free = np.kron(*(np.ones((d, 1)) if k in pooled else np.eye(d) for k, d in enumerate((4, 3))))
    rows, seen = np.nan_to_num(gappy).reshape(42, -1), ~np.isnan(gappy).reshape(42, -1)
    precisions = np.linalg.pinv(dense * seen[:, None] * seen[:, :, None], hermitian=True)
    designs = np.array([np.kron(x, free) for x in X])
    inverse = np.linalg.inv(np.einsum("nai,nab,nbj->ij", designs, precisions, designs))
    best = inverse @ np.einsum("nai,nab,nb->i", designs, precisions, rows)
    assert_allclose(posterior.coefficients.reshape(4, -1), best.reshape(4, -1) @ free.T, atol=1e-6)
    scores = np.einsum("nai,nab,nb->ni", designs, precisions, rows - designs @ best)
    moves = (scores @ inverse).reshape(42, 4, -1)[:, 2]
    leverages = leverages[:, None]
    if not pooled:
        absorbed = np.einsum("nai,ij,naj->na", designs, inverse, designs) / dense.diagonal()
        leverages = np.where(seen, absorbed, leverages)
    errors = np.linalg.norm(moves / (1 - leverages), axis=0)
    for size in [(4, 3)[mode] for mode in pooled]:
        fibres = (42 * 12 / size - 4 * free.shape[1]) * seen.mean()
        errors *= np.sqrt(fibres / (fibres - size + 1) * (fibres - 1) / (fibres - size))
    assert_allclose(posterior.contrast("x2").standard_error.ravel(), free @ errors, rtol=1e-5)


@pytest.mark.parametrize("name", NULLS)
def test_absent_effects_are_seldom_found(name):
    assert 0.025 < false_discoveries(name, 15) < 0.075


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_all_options_combine_with_gaps_labels_files_and_dask(family):
    values = with_gaps(heavy_tailed(simulate((4, 3), 42), 4), 0.1) + X[:, 3, None, None]
    values[5] = np.nan
    data, options = (
        with_coordinates(values),
        {"structure": {1: "ar1"}, "tails": "t", "pool_mean": 1, "family": family},
    )
    posterior = km.fit(data, design=["arm", "age"], **options)
    assert posterior.converged and np.isnan(posterior.weights).values.nonzero()[0].tolist() == [5]
    assert np.abs(posterior.coefficients.sel(coefficient="age") - 1).max() < 0.05
    posterior.save("fit.npz")
    twin = km.load("fit.npz")
    assert twin.weights.identical(posterior.weights) and str(twin) == str(posterior)
    assert twin.contrast("arm[treated]").p_value.identical(
        posterior.contrast("arm[treated]").p_value
    )
    assert_allclose(
        twin.log_predictive(data),
        posterior.log_predictive(data.drop_vars(list(TABLE)), design=TABLE),
    )
    assert_allclose(twin.impute(data[7])[0], posterior.impute(data)[0][7])
    draws = twin.sample_predictive(500, rng=0, design={"arm": "treated", "age": 80})
    assert np.abs(draws.median("day") - 80).max() < 2
    np.save("data.npy", values)
    for source in [np.load("data.npy", mmap_mode="r"), da.from_array(values, (20, 4, 3))][
        : 2 - (family == "exact")
    ]:
        other = km.fit(source, design=TABLE, **options)
        assert_allclose(other.covariance.to_dense(), posterior.covariance.to_dense(), atol=1e-6)
        assert_allclose(
            other.contrast("age").standard_error, posterior.contrast("age").standard_error, 1e-5
        )


def test_a_design_keeps_lost_rank_in_sight():
    for data in (
        Y - Y.mean(axis=1, keepdims=True),
        with_gaps(Y - Y.mean(axis=1, keepdims=True), 0.05),
    ):
        with pytest.warns(km.RankWarning, match="rank 3 of 4"):
            assert np.abs(km.fit(data, design=TABLE).coefficients.sum(axis=1)).max() < 1e-8


def test_an_undetermined_coefficient_is_nan_with_a_warning():
    gappy = Y.copy()
    gappy[TABLE.arm == "treated", 1, 2] = np.nan
    with pytest.warns(km.UnidentifiedWarning, match=r"'arm\[treated\]' in cell \(1, 2\)"):
        posterior = km.fit(gappy, design=TABLE)
    assert np.argwhere(np.isnan(posterior.coefficients)).tolist() == [[2, 1, 2]]
    assert np.isnan(posterior.contrast("arm[treated]").p_value[1, 2])
    assert np.isfinite(posterior.contrast("arm[other]").p_value).all()


def test_a_table_is_aligned_by_its_index_and_the_estimator_takes_one():
    data, shuffled = labelled(Y), TABLE.sample(frac=1, random_state=0)
    expected = km.fit(Y, design=TABLE)
    assert_allclose(km.fit(data, design=shuffled).coefficients, expected.coefficients)
    estimator = KroneckerCovariance(design=["arm", "age"]).fit(with_coordinates(Y))
    assert error(estimator.covariance_, expected.covariance) < 1e-9
    assert KroneckerCovariance().fit(Y, design=X).score(Y, design=X) == pytest.approx(
        estimator.score(with_coordinates(Y))
    )
    with pytest.raises(ValueError, match="need design="):
        expected.mahalanobis(Y)
    with pytest.raises(ValueError, match="'arm' has 'new'"):
        expected.mahalanobis(Y, design=TABLE.assign(arm="new"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": TABLE.assign(months=12 * TABLE.age)}, "'months' is a combination"),
        ({"design": TABLE.assign(age=TABLE.age.mask(TABLE.index == 7))}, "'age' is missing.* 7"),
        ({"design": TABLE.assign(arm=TABLE.arm.mask(TABLE.index == 7))}, "'arm' is missing.* 7"),
        ({"design": TABLE[1:]}, "index of the design's column 'arm'"),
        ({"design": X[1:]}, "'x0' has 41 values"),
        ({"design": "arm + age"}, "formula is not evaluated"),
        ({"design": TABLE, "center": False}, "does not go with center="),
        ({"design": np.eye(42)}, "leave nothing"),
        ({"pool_mean": "week"}, "mode must be"),
    ],
)
def test_a_mistake_names_its_column(options, message):
    with pytest.raises(ValueError, match=message):
        km.fit(labelled(Y), **options)
