"""Standard errors of effects, their degrees of freedom, and what each result says of itself."""

import json
import pickle
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats.multitest import multipletests

import kronmanifold as km
from kronmanifold._cli.main import main
from kronmanifold._results import satterthwaite, standard_errors
from tests.calibration.effects import SMALL_NULLS, p_values
from tests.support import heavy_tailed, labelled, simulate, with_gaps, words

COUNT = 30
ARM = np.repeat([0.0, 1.0], [24, 6])
AGE = np.random.default_rng(0).normal(size=COUNT)
DESIGN = {"arm": ARM, "age": AGE}
X = np.column_stack([np.ones(COUNT), ARM, AGE])
Y = simulate((4, 3), COUNT)


def dense_df(design, contrast):
    """From the eigenvalues of HC3 as a quadratic form in the observations."""
    solver = np.linalg.pinv(design)
    residual_maker = np.eye(len(design)) - design @ solver
    weights = (contrast @ solver / residual_maker.diagonal()) ** 2
    values = np.linalg.eigvalsh(residual_maker * weights @ residual_maker)
    return values.sum() ** 2 / np.square(values).sum()


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("tails", ["normal", 4])
def test_degrees_of_freedom_are_those_of_each_cells_own_observations(share, tails, monkeypatch):
    monkeypatch.setattr(satterthwaite, "_CHUNK_ENTRIES", 5 * X.size)
    data = with_gaps(heavy_tailed(Y, 4), share)
    fitted = km.fit(data, design=DESIGN, tails=tails, tol=1e-4)
    fitted.save("fit.npz")
    weighted = X * np.sqrt(fitted.weights)[:, None]
    for contrast in [0, 1, 0], [0, 0, 1], [1, 1, -2]:
        expected = [dense_df(weighted[~np.isnan(y)], contrast) for y in data.reshape(COUNT, -1).T]
        for posterior in fitted, km.load("fit.npz"):
            assert_allclose(posterior.contrast(contrast).df.ravel(), expected)


def test_a_plain_mean_has_one_degree_of_freedom_less_than_its_count():
    gappy = with_gaps(Y, 0.2)
    assert_array_equal(km.fit(gappy).contrast("intercept").df, (~np.isnan(gappy)).sum(axis=0) - 1)


@pytest.mark.parametrize(
    ("name", "repeats"),
    [
        ("3 against 37, the 3 with three times the spread", 25),
        ("3 against 37, 20% missing", 10),
        ("1 against 39", 25),
        ("2 against 2, pooled along a mode", 10),
    ],
)
def test_small_groups_hold_their_level(name, repeats):
    found = p_values(SMALL_NULLS[name], repeats)
    assert (found < 0.05).mean() < 0.08
    assert (found < 0.001).mean() < 0.003


def test_a_lone_observation_gets_the_classical_error():
    lone = (np.arange(COUNT) == 0).astype(float)
    effect = km.fit(Y, design={"lone": lone}).contrast({"intercept": 1, "lone": 1})
    ols = sm.OLS(Y[:, 0, 0], sm.add_constant(lone)).fit()
    assert_allclose(effect.standard_error[0, 0], ols.t_test([1, 1]).sd.item())
    assert_allclose(effect.df, ols.df_resid)
    assert "leverage 1" in effect.method


def test_among_independent_cells_the_sandwich_is_each_cells_hc3(monkeypatch):
    gappy = with_gaps(Y, 0.3)
    gappy[25:, 0, 0] = np.nan
    gappy[24, 0, 0] = 1.0
    options = {"design": DESIGN, "structure": ["diagonal", "diagonal"]}
    whole = km.fit(gappy, **options).contrast("arm")
    monkeypatch.setattr(standard_errors, "_MOST_COEFFICIENTS", 35)
    by_cell = km.fit(gappy, **options).contrast("arm")
    assert "sandwich across cells" in whole.method and "cells are too many" in by_cell.method
    assert_allclose(whole.standard_error, by_cell.standard_error, rtol=1e-5)
    ols = sm.OLS(gappy[:, 3, 2], X, missing="drop").fit(cov_type="HC3")
    assert_allclose(by_cell.standard_error[3, 2], ols.bse[1])


def test_the_method_does_not_depend_on_the_number_of_observations():
    gappy = with_gaps(simulate((8, 5), 400), 0.3)
    few = km.fit(gappy[:100], tol=1e-4).contrast("intercept")
    many = km.fit(gappy, tol=1e-4).contrast("intercept")
    assert few.method == many.method == "a sandwich across cells"
    assert np.mean(few.standard_error / many.standard_error) == pytest.approx(2, rel=0.05)


def test_a_repeated_level_has_the_errors_of_its_original():
    gappy = with_gaps(Y, 0.05)
    expected = km.fit(gappy, design=DESIGN).contrast("arm").standard_error
    with pytest.warns(km.RankWarning):
        posterior = km.fit(np.concatenate([gappy, 2 * gappy[:, :1]], axis=1), design=DESIGN)
    errors = posterior.contrast("arm").standard_error
    assert_allclose(errors, np.vstack([expected, 2 * expected[:1]]), rtol=1e-3)


def test_too_few_fibres_to_pool_give_no_standard_error():
    posterior = km.fit(simulate((6, 2), 4), pool_mean=0, tol=1e-3, family="mean-field")
    effect = posterior.contrast("intercept")
    assert np.isnan(effect.p_value).all() and "too few" in effect.method


@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("tails", ["normal", 5])
@pytest.mark.parametrize("design", [None, DESIGN], ids=["mean", "design"])
def test_a_cell_without_residuals_has_a_value_and_nothing_else(share, tails, design):
    data = Y.copy()
    data[:, 0] = 37.2
    data[:, 2, 1] = 0.3 + 1.7 * AGE if design else -0.3
    is_constant = np.zeros((4, 3), bool)
    is_constant[0] = is_constant[2, 1] = True
    posterior = km.fit(with_gaps(data, share), design=design, tails=tails, tol=1e-4)
    effect = posterior.contrast("intercept")
    assert_allclose(effect.value[0], 37.2)
    for values in effect.standard_error, effect.p_value, effect.df, *effect.interval():
        assert_array_equal(np.isnan(values), is_constant)


def test_a_group_that_is_constant_in_a_cell_has_no_error_of_its_own():
    data = Y.copy()
    data[ARM == 0, 1, 1] = 37.2
    posterior = km.fit(data, design={"arm": ARM})
    assert np.argwhere(np.isnan(posterior.contrast("intercept").p_value)).tolist() == [[1, 1]]
    assert np.isfinite(posterior.contrast("arm").p_value).all()


def test_a_tie_in_a_small_site_does_not_undo_the_allowance_for_dropout():
    rng = np.random.default_rng(1)
    complete = np.round(8 * rng.normal(size=(600, 1, 1)) + 2 * rng.normal(size=(600, 3, 1)))
    complete[:2, -1] = 1
    arm = np.arange(600) >= 300
    design = {"arm": arm.astype(float), "site": (np.arange(600) < 2).astype(float)}
    data = complete.copy()
    data[arm & (data[:, 1, 0] > 0), -1] = np.nan
    expected = km.fit(complete, design=design).contrast("arm").value[-1, 0]
    found = km.fit(data, design=design).contrast("arm").value[-1, 0]
    assert found == pytest.approx(expected, abs=0.8)


def test_t_tails_resist_an_outlier_beside_a_missing_value():
    data = Y.copy()
    data[-1, 0, 0] = 1e9
    expected = km.fit(data, design={"arm": ARM}, tails="t").contrast("arm").value[0, 0]
    data[0, 3, 2] = np.nan
    found = km.fit(data, design={"arm": ARM}, tails="t").contrast("arm").value[0, 0]
    assert found == pytest.approx(expected, abs=0.1)


def test_standard_errors_are_worked_out_once_and_on_first_use(monkeypatch):
    calls = []
    of_cells = standard_errors.Uncertainty.of_cells

    def counted(*arguments):
        calls.append(arguments)
        return of_cells(*arguments)

    monkeypatch.setattr(standard_errors.Uncertainty, "of_cells", counted)
    posterior = km.fit(with_gaps(Y, 0.1), design=DESIGN, tol=1e-4)
    assert np.isfinite(posterior.mean).all() and not calls
    restored = pickle.loads(pickle.dumps(posterior))
    errors = posterior.contrast("arm").standard_error
    assert_array_equal(restored.contrast("arm").standard_error, errors)
    assert len(calls) == 1


@pytest.mark.parametrize("share", [0, 0.02])
def test_a_wide_design_takes_no_matrix_for_each_observation(share):
    count, sites = 1500, 100
    data = with_gaps(simulate((2, 2), count), share)
    design = {"site": [f"s{row % sites}" for row in range(count)]}
    tracemalloc.start()
    effect = km.fit(data, design=design, tol=1e-3).contrast("site[s1]")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert np.isfinite(effect.p_value).all()
    assert peak < 8 * count * sites**2 / 4


def test_identity_on_the_other_modes_gives_pearsons_correlation():
    data = Y * np.exp(np.random.default_rng(1).normal(size=(4, 3)))
    fibres = (data - data.mean(axis=0)).swapaxes(0, 1).reshape(4, -1)
    posterior = km.fit(data, structure={1: "identity"}, family="mean-field")
    assert_allclose(posterior.correlation(0), np.corrcoef(fibres), atol=0.02)


def test_each_estimate_names_its_method():
    options = {"design": DESIGN, "structure": {0: "ar1"}}
    model = km.fit(Y, intervals="model", **options).parameters(0)["correlation"]
    posterior = km.fit(Y, intervals="jackknife", **options)
    resampled = posterior.parameters(0)["correlation"]
    assert model.method == "the model's information"
    assert (resampled.method, resampled.df) == ("a jackknife of 20 groups", 19)
    assert posterior.contrast("arm").method == "HC3"
    text = words(posterior)
    assert "after whitening the other modes" in text
    assert "intervals from a jackknife of 20 groups" in text
    assert "effects' errors from HC3 " in text


@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
@pytest.mark.parametrize("dims", [(4, 3), (9, 6)])
def test_a_figure_leaves_constant_cells_grey(dims):
    data = simulate(dims, COUNT)
    data[:, 0] = 37.2 + 1e3 * ARM[:, None]
    ax = km.plot.contrast(km.fit(data, design=DESIGN), "arm")
    assert "Grey" in ax.get_title()
    if ax.images:
        assert np.ma.getmaskarray(ax.images[0].get_array()).sum(axis=1).tolist() == [6] + [0] * 8
    else:
        colours = ax.collections[-1].get_facecolors()[:, :3]
        assert (np.ptp(colours, axis=1) == 0).tolist() == [True] * 3 + [False] * 9


def test_the_command_line_shows_degrees_of_freedom_and_method(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)
    data = Y.copy()
    data[:, 0] = 37.2
    labelled(data).assign_coords(arm=("day", ARM)).to_dataframe("value").to_csv("trial.csv")
    command = "fit trial.csv --sample day --modes site hour --value value --design arm"
    command = [*command.split(), "--no-diagnose"]
    assert main(command) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("coefficient") and "effects' errors  from HC3\n" in printed

    table = pd.read_csv("trial-fit/coefficients.csv").query("coefficient == 'arm'")
    assert list(table.columns[-4:]) == ["p_value", "p_fdr", "df", "method"]
    assert table.loc[:, "standard_error":"df"][:3].isna().all(axis=None)
    df = dense_df(X[:, :2], [0, 1])
    assert_allclose(table.df[3:], df)
    assert_allclose(table.p_fdr[3:], multipletests(table.p_value[3:], method="fdr_bh")[1])

    assert main([*command, "--json"]) == 0
    effects = json.loads(capsys.readouterr().out)["effects"]
    assert effects["method"] == "HC3"
    assert_allclose(effects["df"]["arm"], [df, df])
