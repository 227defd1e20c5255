"""How a formula becomes a design, what is refused, and what a saved formula may do."""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._data.labels import factor_attributes
from tests.calibration.formula import trial
from tests.support import ROOT

SAVED = ROOT / "tests" / "saved" / "format-4-formula.npz"
CODE = "x)+__import__('pathlib').Path('ran').touch()+("


@pytest.fixture
def data():
    return trial(30, (3, 2), missing=0.1)


def names(data, formula):
    return km.fit(data, formula=formula, tol=1e-2).coefficients.coefficient.values.tolist()


def reloaded(posterior, **changes):
    """The posterior from a file, in which some entries of the formula have been changed."""
    file = io.BytesIO()
    posterior.save(file)
    arrays = dict(np.load(io.BytesIO(file.getvalue())))
    header = json.loads(str(arrays["header"]))
    header["formula"] |= changes
    np.savez("changed.npz", **arrays | {"header": json.dumps(header)})
    return km.load("changed.npz")


def test_declared_orders_are_kept(data):
    data = data.assign_coords(visit=["c", "a", "b"])
    assert names(data, "visit") == ["intercept", "visit[a]", "visit[b]"]
    arm = pd.Categorical(data.arm.values, ["treated", "unused", "placebo"])
    assert names(data.assign_coords(arm=("subject", arm)), "arm")[1] == "arm[placebo]"
    assert names(data, "C(arm, contr.treatment('treated'))")[1].endswith("[placebo]")
    codes = data.dose.dims, 1.0 + (data.dose.values > 0), factor_attributes(np.array([2, 1]))
    assert names(data.assign_coords(code=codes), "code")[1] == "code[1]"


def test_numbers_and_dates_are_slopes_unless_they_are_coded(data):
    days = data.assign_coords(visit=[0, 7, 14])
    assert names(days, "C(visit)") == ["intercept", "C(visit)[7]", "C(visit)[14]"]
    expected = km.fit(days, formula="visit").contrast("visit").value
    dates = pd.date_range("2020-01-01", periods=3, freq="7D")
    for times in dates, dates.tz_localize("Asia/Tokyo"), dates.to_period("D"), dates - dates[0]:
        posterior = km.fit(data.assign_coords(visit=times), formula="visit")
        assert posterior.contrast("visit").value == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*categories")
def test_a_factor_lists_every_level_and_has_the_reference_of_its_coding(data):
    posterior = km.fit(data, formula="C(arm, contr.SAS)")
    assert posterior.differences("arm").value.item() == pytest.approx(
        posterior.coefficients[1].item()
    )
    sites = data.assign_coords(site=("subject", np.arange(30) % 3))
    with pytest.raises(ValueError, match="leave out 2"):
        km.fit(sites, formula="C(site, levels=[0, 1])")


def test_a_term_is_tested_in_all_of_its_columns():
    Y = np.random.default_rng(0).normal(size=(200, 100, 1))
    Y[:, 50] += 5
    options = {"structure": {0: "identity"}}
    pulse = km.fit(Y, formula="I(mode_0 == 50)", **options)
    [test] = pulse.term_tests().itertuples()
    assert test.p_value == pytest.approx(pulse.contrast([0, 1]).p_value, rel=1e-3, abs=0)
    [test] = km.fit(Y, formula="bs(mode_0, df=25)", **options).term_tests().itertuples()
    assert test.numerator_df == 25


def test_a_coordinate_may_have_its_dimensions_in_any_order(data):
    turned = data.transpose("visit", "subject", "outcome")
    found = km.fit(turned, formula="dose", sample="subject")
    assert_allclose(found.coefficients, km.fit(data, formula="dose").coefficients)


def test_a_covariate_may_be_missing_only_with_its_cells(data):
    data[4, 1] = np.nan
    expected = km.fit(data, formula="dose").coefficients
    data.dose.values[4, 1] = np.nan
    assert_allclose(km.fit(data, formula="dose").coefficients, expected)
    data.dose.values[5, 0] = np.nan
    with pytest.raises(ValueError, match=r"'dose' is missing.*observation 5.*visit=V000"):
        km.fit(data, formula="dose")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("age + I(2 * age)", {}, r"lacks rank.*'I\(2 \* age\)'"),
        ("weight", {}, "names 'weight'.*'visit', 'outcome'"),
        ("y ~ age", {}, "right-hand side"),
        ("age + (1 | arm)", {}, "place of random effects"),
        ("age +", {}, "cannot be applied"),
        ("log(dose)", {}, "not finite in observation"),
        ("C(dose) * C(age)", {}, "the limit is"),
        ("I(age / age.max())", {}, "depends on other cells"),
        ("I(dose > dose.median())", {}, "depends on other cells"),
        ("lag(dose)", {}, "depends on other cells"),
        ("age", {"design": "arm"}, "design="),
        ("age", {"pool_mean": 0}, "pool_mean="),
        ("age", {"center": False}, "center="),
        ("age", {"rank": {0: 2}}, "rank="),
    ],
)
def test_refusals_name_their_cause(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        km.fit(data, formula=formula, **options)


@pytest.mark.parametrize("multiple", [0, 2])
def test_a_flat_or_redundant_level_is_refused(multiple):
    data = trial(30, (3, 2), missing=0)
    data[:, 2] = multiple * data[:, 1].values + 5
    with pytest.raises(ValueError, match=r"formula= needs data of full rank.*'visit'"):
        km.fit(data, formula="dose")


def test_a_mean_that_absorbs_an_exchangeable_modes_shared_part_is_refused():
    options = {"formula": "dose", "structure": {"visit": "exchangeable"}}
    with pytest.raises(ValueError, match="exchangeable mode 'visit'"):
        km.fit(trial(1, (30, 1)), **options)
    assert km.fit(trial(6, (30, 1)), **options).converged


def test_too_large_a_design_is_refused_before_it_is_formed():
    data = trial(500, (400, 1), missing=0).assign_coords(site=("subject", np.arange(500) % 4))
    with pytest.raises(ValueError, match=r"1,600 or more columns.*the limit is 1e\+08"):
        km.fit(data, formula="visit * C(site)")


@pytest.mark.parametrize("name", ["a b", CODE, 'a"]', "scale"])
def test_names_and_levels_are_only_data(data, name):
    levels = np.where(data.arm == "treated", CODE, "_quoted_7_")
    odd = data.rename(age=name).assign_coords(arm=("subject", levels))
    posterior = km.fit(odd, formula=f"center(`{name}`) + `{name}`:dose + arm")
    expected = km.fit(data, formula="center(age) + age:dose + arm")
    assert f"arm[{CODE}]" in posterior.coefficients.coefficient
    assert_allclose(reloaded(posterior).mahalanobis(odd), expected.mahalanobis(data))
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    "formula",
    [
        "scale(age) + poly(dose, 2) + visit",
        "bs(age, df=4) + cr(dose, df=3, constraints='center')",
        "np.log(age) + C(dose > 0) + C(arm, contr.sum)",
    ],
)
def test_a_saved_formula_is_applied_as_it_was_fitted(data, formula):
    posterior = km.fit(data, formula=formula)
    expected = posterior.mahalanobis(data)[:2]
    for copy in reloaded(posterior), pickle.loads(pickle.dumps(posterior)):
        assert str(copy) == str(posterior)
        assert_allclose(copy.mahalanobis(data[:2]), expected)


@pytest.mark.parametrize(
    "text",
    [
        "I(open('ran', 'w'))",
        "I(age.to_csv('ran'))",
        "np.savetxt('ran', age)",
        "I([age for _ in [1]][0])",
        """center(age, '"+open("ran","w")+"')""",
        "center(age, _state=1)",
    ],
)
def test_a_file_cannot_run_code(data, text):
    posterior = km.fit(data, formula="age", intervals="model")
    loaded = reloaded(posterior, text=text, is_from_file=False)
    assert loaded.contrast("age").value == posterior.contrast("age").value
    for copy in loaded, pickle.loads(pickle.dumps(loaded)):
        with pytest.raises(ValueError, match="not among the transforms that are run from a file"):
            copy.mahalanobis(data)
    assert not Path("ran").exists()


def test_a_pickle_keeps_a_formula_that_a_file_would_not_run(data):
    posterior = km.fit(data, formula="np.tanh(dose)", intervals="model")
    copy = pickle.loads(pickle.dumps(posterior))
    assert_allclose(copy.mahalanobis(data), posterior.mahalanobis(data))
    with pytest.raises(ValueError, match=r"np\.tanh"):
        reloaded(posterior).mahalanobis(data)


def test_the_kept_file_opens(data):
    """The values are those of the saved fit, of `center(age) + dose + arm + visit`."""
    loaded = km.load(SAVED)
    coefficients = [0.084121, 0.004722, -0.07994, 0.061309, -0.144084, -0.118881]
    assert_allclose(loaded.coefficients, coefficients, atol=1e-5)
    assert_allclose(loaded.contrast("dose").interval(), [-0.234918, 0.075039], rtol=1e-4)
    distances = [
        [1.39974, 4.07273, 7.29662, 2.98752, 1.89155, 1.49325, 6.77743, 4.90584, 6.72944, 4.08558],
        [3.54639, 10.6163, 7.85656, 6.89338, 7.46495, 4.87336, 2.42858, 6.52177, 5.45303, 5.87828],
        [3.54033, 3.67311, 6.95191, 8.61039, 5.1328, 4.28223, 6.24085, 6.78789, 4.09703, 7.07395],
    ]
    assert_allclose(loaded.mahalanobis(data), np.ravel(distances), rtol=1e-4)
