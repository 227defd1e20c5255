"""Marginal means, their differences and the tests of terms, against dense algebra and emmeans."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.calibration.terms import Trial, p_values
from tests.support import data_file, simulate, with_gaps

RNG = np.random.default_rng(0)
ARMS = np.repeat(["a", "b", "c"], [10, 14, 24])
AGES = RNG.normal(50, 9, 48)
SEXES = RNG.choice(["f", "m"], 48, p=[0.7, 0.3])
DESIGN = ["arm", "sex", "age"]
COORDINATES = {
    "eye": ["left", "right"],
    "visit": ["V1", "V2", "V3"],
    "arm": ("subject", ARMS),
    "sex": ("subject", SEXES),
    "age": ("subject", AGES),
}
Y = xr.DataArray(simulate((2, 3), 48), COORDINATES, ["subject", "eye", "visit"])
GAPPY = Y.copy(data=with_gaps(Y.values, 0.15))


def assert_same(first, second, rtol=1e-7):
    for part in "value", "standard_error", "df":
        assert_allclose(getattr(first, part), getattr(second, part), rtol=rtol)


@pytest.mark.parametrize("data", [Y, GAPPY], ids=["complete", "missing"])
def test_the_tables_after_a_design_are_its_contrasts(data):
    posterior = km.fit(data, design=DESIGN)
    age = np.average(AGES, weights=data.count(["eye", "visit"]))
    means = posterior.marginal_means("arm", by="visit").to_dataframe()
    weights = {"intercept": 1, "arm[b]": 1, "sex[m]": 0.5, "age": age}
    expected = posterior.contrast(weights, cells={"eye": "mean"}).to_dataframe()
    assert_allclose(means.xs("b", level="arm"), expected)

    changes = posterior.differences("visit", by=["eye", "arm"]).to_dataframe()
    expected = posterior.contrast(weights, cells={"visit": {"V3": 1, "V1": -1}}).to_dataframe()
    assert_allclose(changes.xs(("b", "V3"), level=["arm", "visit"]), expected)

    in_cells = posterior.differences("arm", by=["visit", "eye"]).value
    assert in_cells.dims == ("visit", "eye", "arm")
    assert_allclose(in_cells.sel(arm="c").T, posterior.contrast("arm[c]").value)


def test_the_fev_trial_matches_emmeans():
    peer = json.loads(data_file("fev-formula.json").read_text())
    roles = {"sample": "USUBJID", "modes": "AVISIT", "value": "FEV1"}
    trial = km.read(data_file("fev.csv"), covariates=["ARMCD", "SEX", "FEV1_BL"], **roles)
    posterior = km.fit(trial, formula="SEX + FEV1_BL + ARMCD * AVISIT")
    for name, column in ("marginal_means", "emmean"), ("differences", "estimate"):
        found = getattr(posterior, name)("ARMCD", by="AVISIT").to_dataframe()
        expected = pd.DataFrame(peer[name])
        assert_allclose(found.estimate, expected[column], atol=0.002)
        assert_allclose(found[["standard_error", "df"]], expected[["SE", "df"]], rtol=0.01)
    found = posterior.term_tests()
    expected = pd.DataFrame(peer["terms"])
    assert list(found.index) == list(expected["model term"])
    assert_allclose(found.numerator_df, expected.df1)
    assert_allclose(found.F, expected["F.ratio"], rtol=0.02, atol=5e-4)


def test_a_formula_with_coefficients_for_each_cell_agrees_with_a_design():
    by_design = km.fit(Y, design=DESIGN)
    by_formula = km.fit(Y, formula="(arm + sex + age) * eye * visit")
    for method in km.Posterior.marginal_means, km.Posterior.differences:
        assert_same(method(by_formula, "arm", "visit"), method(by_design, "arm", "visit"), 1e-5)
    expected = by_design.term_tests()
    found = by_formula.term_tests().loc[expected.index]
    assert_allclose(found.numerator_df, expected.numerator_df)
    assert_allclose(found.F, expected.F, rtol=0.1)


@pytest.mark.parametrize(
    "formula",
    ["scale(age) + C(arm, contr.sum) * visit", "age + 0 + arm:visit", "age + visit + arm:visit"],
)
def test_no_table_depends_on_how_a_formula_is_coded(formula):
    plain = km.fit(GAPPY, formula="age + arm * visit")
    other = km.fit(GAPPY, formula=formula)
    assert_same(other.differences("arm", "visit"), plain.differences("arm", "visit"), 1e-4)
    found = other.term_tests().rename({"visit:arm": "arm:visit"}).sort_index()
    assert_allclose(found, plain.term_tests().sort_index(), rtol=1e-3)


def test_a_curve_is_tested_as_a_whole_and_a_slope_is_shown_along_its_mode(tmp_path):
    data = Y.assign_coords(visit=[0, 4, 12])
    km.fit(data, formula="bs(age, df=3) + arm * visit").save(tmp_path / "fit")
    posterior = km.load(tmp_path / "fit")
    assert posterior.term_tests().numerator_df.to_dict() == {
        "age": 3,
        "arm": 2,
        "visit": 1,
        "arm:visit": 2,
    }
    expected = posterior.contrast({"arm[c]": 1, "arm[c]:visit": 12}).to_dataframe()
    found = posterior.differences("arm", by="visit").to_dataframe()
    assert_allclose(found.loc[[(12, "c")]], expected)


def test_the_statistic_of_a_term_is_walds_with_hc3():
    X = np.column_stack([np.ones(48), ARMS == "b", ARMS == "c", SEXES == "m", AGES])
    changes = np.diff(Y.mean("eye").values, axis=1)
    solver = np.linalg.pinv(X)
    residuals = (changes - X @ solver @ changes) / (1 - np.diag(X @ solver))[:, None]
    parts = np.einsum("ji,ik->ijk", solver[1:3], residuals).reshape(48, 4)
    values = (solver[1:3] @ changes).ravel()
    wald = values @ np.linalg.solve(parts.T @ parts, values)
    test = km.fit(Y, design=DESIGN).term_tests().loc["arm:visit"]
    assert test.numerator_df == 4
    assert_allclose(test.F, wald / 4 * test.denominator_df / (test.denominator_df + 3))


def test_a_factor_within_clusters_keeps_the_covariances_between_its_levels():
    data = Y.isel(eye=0).assign_coords(arm=("subject", np.repeat(["a", "b", "c"], 16)))
    data = data.copy()
    data[:16, 1] = data[16:32, 2].values
    options = {"sample": "subject", "cluster": np.tile(np.arange(16), 3)}
    by_design = km.fit(data, design="arm", **options).term_tests()
    assert_allclose(by_design, km.fit(data, formula="arm * visit", **options).term_tests(), 1e-5)


def test_no_test_depends_on_a_reference_level_or_on_units():
    table = {"arm": pd.Categorical(ARMS, ["c", "a", "b"]), "sex": SEXES, "age": AGES * 1e6}
    other = km.fit(1e-13 * Y.isel(visit=[2, 0, 1]), design=table)
    assert_allclose(other.term_tests(), km.fit(Y, design=DESIGN).term_tests(), rtol=1e-6)


def test_a_table_prints_its_levels_and_what_was_held():
    posterior = km.fit(Y.values, design={"arm": ARMS, "age": AGES})
    differences = posterior.differences("arm", by=1)
    assert isinstance(differences.value, np.ndarray)
    lines = str(differences).splitlines()
    assert [line.split()[:2] for line in lines[:3]] == [["mode_1", "arm"], ["0", "b"], ["0", "c"]]
    assert f"from arm = a. Averaged over mode_0. At age = {AGES.mean():g}." in str(differences)
    assert differences.joint_test.numerator_df == 6


def test_a_loaded_posterior_needs_its_data_only_to_combine_cells(tmp_path):
    posterior = km.fit(GAPPY, design=DESIGN)
    posterior.save(tmp_path / "fit")
    loaded = km.load(tmp_path / "fit")
    by = ["eye", "visit"]
    assert_same(loaded.marginal_means("arm", by), posterior.marginal_means("arm", by))
    assert_same(loaded.differences("arm", data=GAPPY), posterior.differences("arm"))
    assert_allclose(loaded.term_tests(data=GAPPY), posterior.term_tests())
    with pytest.raises(ValueError, match="combining cells needs data="):
        loaded.differences("arm")


def test_a_term_that_is_too_large_is_not_tested():
    with pytest.warns(km.JointTestWarning, match="term mode_0.* has no test: .* too many"):
        tests = km.fit(simulate((12, 3), 10)).term_tests()
    assert tests.isna().all(axis=1).tolist() == [True, False, True]


def test_a_pooled_mode_is_no_factor():
    tests = km.fit(Y, design=["arm"], pool_mean="eye").term_tests()
    assert list(tests.dropna().index) == ["arm", "visit", "arm:visit"]


@pytest.mark.parametrize(
    ("factor", "by", "message"),
    [
        ("age", None, "'age' is numeric"),
        ("arm", "site", "'site' is not a factor.*'arm', 'sex', 'eye', 'visit'"),
        ("visit", 1, "named twice"),
    ],
)
def test_only_factors_can_be_named(factor, by, message):
    with pytest.raises(ValueError, match=message):
        km.fit(Y, design=DESIGN).marginal_means(factor, by)


def test_further_factors_belong_in_by():
    with pytest.raises(TypeError, match="others in by="):
        km.fit(Y, design=DESIGN).marginal_means(["arm", "visit"])


def test_a_coded_design_has_no_known_factors():
    with pytest.raises(ValueError, match="coded already"):
        km.fit(Y, design=np.column_stack([np.ones(48), ARMS == "b"])).term_tests()


@pytest.mark.parametrize("mean", ["design", "formula"])
def test_small_trials_seldom_reject(mean):
    rejected = p_values(Trial((6, 6, 6)), mean, 20) < 0.05
    assert rejected.mean(axis=None) <= 0.08


def test_a_tiny_group_gives_one_answer_by_every_route():
    data = Trial((52, 25, 33, 30, 2)).data(0)
    found = []
    for mean in {"design": "arm"}, {"formula": "arm * visit"}:
        posterior = km.fit(data, sample="subject", **mean)
        with pytest.warns(km.JointTestWarning, match="has no test"):
            tests = posterior.term_tests()
        assert tests.loc["arm:visit"].isna().all()
        assert isinstance(posterior.differences("arm", by="visit").joint_test, km.NoJointTest)
        found += [tests.p_value["arm"], posterior.differences("arm").joint_p_value]
    assert_allclose(found, found[0], rtol=1e-5)


def test_a_joint_test_holds_its_level_with_a_tiny_group():
    trial = Trial((52, 25, 33, 30, 2), visits=2)
    fits = (km.fit(trial.data(seed), sample="subject", formula="arm * visit") for seed in range(80))
    found = np.array([fit.differences("arm").joint_p_value for fit in fits])
    for level in 0.05, 0.01:
        assert np.sum(found < level) <= scipy.stats.binom.ppf(0.95, len(found), level)
