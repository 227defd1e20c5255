"""A formula's estimates and standard errors, against mmrm, dense algebra and `design=`."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._model import conditioning
from kronmanifold.sklearn import KroneckerCovariance
from tests.calibration.formula import STUDIES, coverage, series, trial
from tests.support import ALL_FAMILIES, ar_factors, data_file, draw, with_gaps

SMALL = "age + dose + arm"


def small_design(data):
    """The design of `SMALL`, of shape `(n, p, 4)`."""
    columns = [xr.ones_like(data), data.age, data.dose, data.arm == "treated"]
    arrays = [column.broadcast_like(data).values.reshape(len(data), -1) for column in columns]
    return np.stack(arrays, axis=-1).astype(float)


def dense_parts(data, covariance):
    """Each observation's `X_i`, `P_i` and `y_i`, with zeros in its missing cells."""
    values = data.values.reshape(len(data), -1)
    precisions = np.zeros((len(data), *covariance.shape))
    for precision, seen in zip(precisions, ~np.isnan(values), strict=True):
        precision[np.ix_(seen, seen)] = np.linalg.inv(covariance[np.ix_(seen, seen)])
    return small_design(data), precisions, np.nan_to_num(values)


def dense_coefficients(data, covariance):
    X, P, y = dense_parts(data, covariance)
    return np.linalg.solve(np.einsum("nai,nab,nbj", X, P, X), np.einsum("nai,nab,nb", X, P, y))


def table(posterior):
    """The values, standard errors and degrees of freedom of all the coefficients."""
    estimates = map(posterior.contrast, posterior.coefficients.coefficient.values)
    return np.array([[one.value, one.standard_error, one.df] for one in estimates]).T


def test_the_trial_agrees_with_mmrm():
    expected = json.loads(data_file("fev-formula.json").read_text())["coefficients"]
    covariates = ["SEX", "FEV1_BL", "ARMCD"]
    data = km.read(
        data_file("fev.csv"),
        sample="USUBJID",
        modes=["AVISIT"],
        value="FEV1",
        covariates=covariates,
    )
    posterior = km.fit(data, formula="SEX + FEV1_BL + ARMCD * AVISIT")
    values, errors, df = table(posterior)
    assert_allclose(values, [one["Estimate"] for one in expected], atol=5e-4)
    assert_allclose(errors, [one["Std. Error"] for one in expected], rtol=1e-3)
    assert_allclose(df, [one["df"] for one in expected], rtol=1e-3)
    assert "ARMCD[TRT]:AVISIT[VIS4]" in str(posterior)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_coefficients_for_each_cell_agree_with_design(missing):
    data = trial(150, (3, 2), missing)
    by_design = km.fit(data, design="arm")
    by_formula = km.fit(data, formula="0 + visit:outcome + visit:outcome:I(1 * (arm == 'treated'))")
    effect = by_design.contrast("arm[treated]")
    expected = [np.ravel(one.T) for one in (effect.value, effect.standard_error, effect.df)]
    values, errors, df = table(by_formula)[:, 6:]
    assert_allclose([values, errors], expected[:2], atol=1e-3 if missing else 1e-7)
    # With missing values, those of `design=` count only each cell's own observations.
    assert_allclose(df, expected[2], rtol=0.2 if missing else 1e-6)
    assert_allclose(by_formula.covariance.to_dense(), by_design.covariance.to_dense(), atol=2e-3)
    assert_allclose(by_formula.mean, by_design.mean, atol=1e-3)


def test_mle_solves_the_likelihood_equations():
    data = trial(40)
    estimate = km.mle(data, formula=SMALL)
    covariance = estimate.to_dense()
    assert_allclose(estimate.coefficients, dense_coefficients(data, covariance), atol=1e-6)
    X, P, y = dense_parts(data, covariance)
    pulls = np.einsum("nab,nb->na", P, y - X @ estimate.coefficients.values)
    assert_allclose(pulls.T @ pulls, P.sum(axis=0), atol=1e-4)
    assert_allclose(km.LikelihoodProblem(data, formula=SMALL).mean, estimate.fitted_mean)


def test_the_sandwich_leaves_out_each_cluster():
    data = trial(120, (3, 1), missing=0)
    posterior = km.fit(data, formula=SMALL, cluster=5)
    covariance = posterior.covariance.to_dense()
    others = [data.drop_isel(subject=range(start, start + 5)) for start in range(0, 120, 5)]
    moves = [
        dense_coefficients(rest, covariance) - posterior.coefficients.values for rest in others
    ]
    assert_allclose(table(posterior)[1], np.linalg.norm(moves, axis=0), rtol=5e-3)
    assert "in 24 clusters" in str(posterior)


def test_a_level_of_one_observation_has_an_error_and_one_of_one_cluster_has_none():
    data = trial(40).assign_coords(site=("subject", ["a"] * 39 + ["b"]))
    assert km.fit(data, formula="site + dose").contrast("site[b]").standard_error > 0.3
    clustered = km.fit(data, formula="site + dose", cluster=2)
    assert np.isnan(clustered.contrast("site[b]").standard_error)
    assert clustered.contrast("dose").standard_error > 0


def test_one_series_has_the_restricted_estimate_and_the_models_errors():
    data = series(80, 0.6)
    options = {"structure": {"visit": "ar1"}}
    constant = km.fit(data, formula="1", **options)
    pooled = km.fit(data, pool_mean="visit", **options)
    assert_allclose(constant.correlation("visit"), pooled.correlation("visit"), atol=5e-3)
    seen = data.notnull().values.ravel()
    precision = np.linalg.inv(constant.covariance.to_dense()[np.ix_(seen, seen)])
    level = constant.contrast("intercept")
    assert_allclose(level.standard_error, precision.sum() ** -0.5, rtol=0.02)
    assert_allclose(level.df, pooled.contrast("intercept").df[0], rtol=0.25)


@pytest.mark.parametrize("family", ALL_FAMILIES)
@pytest.mark.parametrize("options", [{}, {"tails": "t"}, {"structure": {"visit": "ar1"}}])
def test_every_family_finds_the_slope(family, options):
    data = trial(60, (4, 2), tail_df=5)
    slope = km.fit(data + 2 * data.dose, formula=SMALL, family=family, **options).contrast("dose")
    assert abs(slope.value - 2) < 3 * slope.standard_error < 0.25


def test_noise_enters_the_weights():
    data = trial(200, (5, 4), missing=0, correlation=0.95)
    data += np.random.default_rng(1).normal(size=data.shape) / 2
    posterior = km.fit(data, formula=SMALL, noise="constant")
    assert posterior.noise.diagonal().mean() == pytest.approx(0.25, rel=0.1)
    expected = dense_coefficients(data, posterior.covariance.to_dense())
    assert_allclose(posterior.coefficients, expected, atol=1e-6)


def test_simulated_missing_values_give_nearly_the_exact_fit(monkeypatch):
    data = trial(3, (30, 8), missing=0.3)
    options = {"formula": "dose", "structure": ["ar1", "ar1"]}
    exact = table(km.fit(data, **options))
    monkeypatch.setattr(conditioning, "MOST_EXACT", 0)
    posterior = km.fit(data, **options)
    assert "simulated" in str(posterior)
    assert_allclose(table(posterior)[0], exact[0], atol=0.1 * exact[1].min())
    assert_allclose(table(posterior)[1], exact[1], rtol=0.1)


def test_dropout_does_not_bias_the_mean_of_data_that_are_not_separable():
    series = [draw(ar_factors((4,), rho), 3000, seed) for seed, rho in enumerate((0.9, 0.1))]
    data = trial(3000, (4, 2)).copy(data=np.stack(series, axis=-1))
    data.values[data.values[:, 1, 0] > 0, 2:] = np.nan
    assert abs(km.fit(data, formula="visit * outcome", tol=1e-4).mean).max() < 0.1
    assert "assume separability" in str(km.fit(trial(20, (4, 3)), formula=SMALL))


def test_units_and_offsets_change_nothing():
    data = trial(40, (3, 2))
    formula = "0 + outcome + outcome:age"
    expected = table(km.fit(data, formula=formula))[:, 2:]
    moved = (data * [1e-13, 1e-8]).assign_coords(age=data.age + 1e6)
    found = table(km.fit(moved, formula=formula))[:, 2:]
    assert_allclose(found[:2] / [1e-13, 1e-8], expected[:2], rtol=1e-4)


def test_the_problem_and_the_estimator_take_a_formula():
    data = trial(30)
    expected = km.fit(data, formula=SMALL)
    problem = km.VariationalProblem(data, formula=SMALL)
    posterior = problem.posterior(problem.initial_point(), tol=np.finfo(float).max)
    assert_allclose(posterior.coefficients, expected.coefficients, atol=1e-6)
    assert_allclose(KroneckerCovariance(formula=SMALL).fit(data).location_, expected.mean)


def test_a_plain_array_has_numbered_modes():
    Y = with_gaps(draw(ar_factors((3, 2), 0.5), 30), 0.1) + np.arange(3)[:, None]
    assert_allclose(km.fit(Y, formula="mode_0").coefficients, [0, 1], atol=0.3)


def test_errors_allow_for_weights_that_are_poorly_known():
    """Ten visits cost a slope about half of the fibres, which A⁻¹ and the sandwich do not see."""
    data = trial(24, (10, 1), missing=0)
    posterior = km.fit(data, formula=SMALL)
    X, P, _ = dense_parts(data, posterior.covariance.to_dense())
    naive = np.linalg.inv(np.einsum("nai,nab,nbj", X, P, X)).diagonal() ** 0.5
    assert (table(posterior)[1] > 1.3 * naive).all()


def test_intervals_cover_with_few_subjects():
    assert coverage(STUDIES["12 subjects, 4 visits"], 20).mean() > 0.9
