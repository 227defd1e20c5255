"""`cluster=` in a fit: its forms, and its errors against refits that leave out each cluster."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._results import standard_errors
from tests.calibration.clusters import STUDIES, rates
from tests.support import heavy_tailed, simulate, with_gaps

RNG = np.random.default_rng(0)
PERSON = RNG.permutation(np.repeat(np.arange(10), [1, 2, 3, 3, 4, 4, 5, 5, 6, 7]))
COUNT = len(PERSON)
ARM = PERSON % 2 * 1.0
DOSE = RNG.normal(size=COUNT)
DESIGN = {"arm": ARM, "dose": DOSE}
X = np.column_stack([np.ones(COUNT), ARM, DOSE])
DIMS = (3, 2)
Y = simulate(DIMS, COUNT) + simulate(DIMS, 10, 1)[PERSON]
GAPPY = with_gaps(Y, 0.2)
WEIGHTS = RNG.normal(size=(2, *DIMS))
NAMES = np.array([f"person {number}" for number in PERSON])
LABELLED = xr.DataArray(
    Y,
    {"trial": 100 + np.arange(COUNT), "person": ("trial", NAMES), "arm": ("trial", ARM)},
    ["trial", "visit", "outcome"],
)
INDEPENDENT_CELLS = ["diagonal", "diagonal"]


def left_out(y, design, contrast, clusters=PERSON):
    """A contrast's standard error and degrees of freedom, from a refit without each cluster."""
    seen = ~np.isnan(y)
    y, design, clusters = y[seen], design[seen], clusters[seen]
    whole = contrast @ np.linalg.pinv(design)
    without = [np.linalg.pinv(design * (clusters != own)[:, None]) for own in set(clusters)]
    moves = whole - contrast @ np.array(without)
    products = moves @ moves.T
    return np.linalg.norm(moves @ y), products.trace() ** 2 / np.square(products).sum()


def assert_left_out(estimate, outcomes, design, contrast):
    expected = [left_out(y, design, contrast) for y in outcomes.reshape(COUNT, -1).T]
    found = np.transpose([estimate.standard_error.ravel(), estimate.df.ravel()])
    assert_allclose(found, expected, rtol=1e-5)


def assert_same(found, expected, rtol=1e-6):
    for name in "value", "standard_error", "df":
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=rtol, err_msg=name)
    if found.joint_test != expected.joint_test:
        assert_allclose(found.joint_test, expected.joint_test, rtol=rtol)


@pytest.mark.parametrize("data", [Y, GAPPY], ids=["complete", "missing"])
def test_errors_are_those_of_leaving_out_each_cluster(data, monkeypatch):
    options = {"cluster": PERSON, "structure": INDEPENDENT_CELLS}
    assert_left_out(km.fit(data, **options).contrast("intercept"), data, X[:, :1], np.ones(1))
    posterior = km.fit(data, design=DESIGN, **options)
    for contrast in np.array([[0, 1, 0], [1, 0, -2]]):
        assert_left_out(posterior.contrast(contrast), data, X, contrast)
        assert_left_out(posterior.contrast(contrast, cells={}), data, X, contrast)
    assert "over 10 clusters" in posterior.contrast("arm").method

    monkeypatch.setattr(standard_errors, "_MOST_COEFFICIENTS", 1)
    by_cell = km.fit(data, design=DESIGN, **options).contrast("arm")
    assert_left_out(by_cell, data, X, np.eye(3)[1])


def test_with_missing_values_errors_are_near_those_of_generalised_least_squares():
    posterior = km.fit(GAPPY, design=DESIGN, cluster=PERSON, structure=["ar1", "full"])
    covariance = np.asarray(posterior.covariance)
    seen = ~np.isnan(GAPPY.reshape(COUNT, -1))
    roots = [np.linalg.cholesky(covariance[np.ix_(own, own)]) for own in seen]
    whitener = np.linalg.inv(scipy.linalg.block_diag(*roots))
    design = whitener @ np.kron(X, np.eye(6))[seen.ravel()]
    y = whitener @ GAPPY.ravel()[seen.ravel()]
    clusters = np.repeat(PERSON, seen.sum(axis=1))
    expected = [left_out(y, design, np.kron([0, 1, 0], one.ravel()), clusters) for one in WEIGHTS]
    found = posterior.contrast("arm", cells=WEIGHTS)
    assert_allclose(np.transpose([found.standard_error, found.df]), expected, rtol=0.1)


def test_a_combination_of_complete_cells_is_a_regression_of_its_own():
    found = km.fit(Y, design=DESIGN, cluster=PERSON).contrast("arm", cells=WEIGHTS)
    assert_left_out(found, np.tensordot(Y, WEIGHTS, ([1, 2], [1, 2])), X, np.eye(3)[1])


@pytest.mark.parametrize("tails", ["normal", 4])
def test_copies_of_each_observation_add_nothing(tails):
    data = heavy_tailed(Y, 4)
    once = km.fit(data, design=DESIGN, tails=tails)
    design = {name: column.repeat(3) for name, column in DESIGN.items()}
    thrice = km.fit(data.repeat(3, axis=0), design=design, tails=tails, cluster=3)
    found, expected = (posterior.contrast("arm", cells=WEIGHTS) for posterior in (thrice, once))
    if tails == "normal":
        assert_same(found, expected)
    assert_allclose(found.standard_error, expected.standard_error, rtol=0.05)
    assert_allclose(thrice.correlation_interval(0), once.correlation_interval(0), atol=0.03)


@pytest.mark.parametrize("data", [Y, GAPPY], ids=["complete", "missing"])
def test_a_contrast_that_rests_on_one_cluster_has_no_error(data):
    is_alone = PERSON == 9
    options = {"cluster": PERSON, "structure": INDEPENDENT_CELLS}
    posterior = km.fit(data, design={"alone": is_alone * 1.0, "dose": DOSE}, **options)
    for cells in None, WEIGHTS:
        alone = posterior.contrast("alone", cells=cells)
        assert np.isfinite(alone.value).all() and np.isnan([alone.standard_error, alone.df]).all()
        assert isinstance(alone.joint_test, km.NoJointTest)
    design = np.column_stack([np.ones(COUNT), is_alone, DOSE])
    assert_left_out(posterior.contrast("dose"), data, design, np.eye(3)[2])


def test_a_cell_that_is_never_observed_leaves_the_intervals_finite():
    data = Y.copy()
    data[:, 0, 0] = np.nan
    posterior = km.fit(data, cluster=PERSON, structure={0: "ar1"}, tol=1e-3)
    assert np.isfinite(posterior.parameters(0)["variance"].interval()).all()


def test_each_cluster_may_have_an_intercept_of_its_own():
    posterior = km.fit(Y, design={"person": NAMES, "dose": DOSE}, cluster=PERSON)
    design = np.column_stack([np.eye(10)[PERSON], DOSE])
    assert_left_out(posterior.contrast("dose"), Y, design, np.eye(11)[-1])
    assert np.isfinite(posterior.correlation_interval(0)).all()


@pytest.mark.parametrize("data", [Y, GAPPY], ids=["complete", "missing"])
def test_blocks_may_cut_through_clusters(data):
    options = {"design": DESIGN, "cluster": PERSON, "structure": ["ar1", "full"], "tol": 1e-5}
    whole = km.fit(data, **options)
    cut = km.fit(dask.array.from_array(data, chunks=(9, -1, -1)), **options)
    assert_same(cut.contrast("arm", cells=WEIGHTS), whole.contrast("arm", cells=WEIGHTS), 1e-3)
    assert_allclose(cut.contrast("arm").standard_error, whole.contrast("arm").standard_error, 1e-3)


@pytest.mark.parametrize(
    ("data", "options"),
    [(Y, {}), (GAPPY, {"design": DESIGN}), (Y, {"design": DESIGN, "pool_mean": 0})],
    ids=["plain", "missing", "pooled"],
)
def test_a_saved_posterior_keeps_the_clusters_but_not_their_labels(data, options):
    labelled = LABELLED.copy(data=data)
    posterior = km.fit(labelled, cluster="person", tol=1e-4, **options)
    posterior.save("fit.npz")
    with np.load("fit.npz") as file:
        assert not any("person " in str(file[name].tolist()) for name in file)
    assert b"person " not in pickle.dumps(posterior)
    loaded = km.load("fit.npz")
    for cells in None, {"visit": "mean"}:
        found = loaded.contrast("intercept", cells=cells, data=labelled[::-1])
        assert_same(found, posterior.contrast("intercept", cells=cells))
    assert_allclose(loaded.correlation_interval(0), posterior.correlation_interval(0))
    with pytest.raises(ValueError, match="not in the same observations"):
        loaded.contrast("intercept", data=data[::-1])


def test_the_jackknife_under_a_formula_is_that_of_the_same_design():
    labelled = LABELLED.assign_coords(visit=list("abc"), outcome=list("xy"))
    for cluster in "person", None:
        by_design = km.fit(labelled, design="arm", cluster=cluster)
        by_formula = km.fit(labelled, formula="arm * visit * outcome", cluster=cluster)
        found, expected = by_formula.correlation_interval(0), by_design.correlation_interval(0)
        assert_allclose(found, expected, atol=0.01)


@pytest.mark.parametrize(
    "cluster",
    [
        "person",
        NAMES.tolist(),
        PERSON / 2,
        np.datetime64("2020-01-01") + PERSON,
        [(number % 2, f"p{number // 2}") for number in PERSON],
        [number if number % 2 else str(number + 1) for number in PERSON.tolist()],
        pd.Categorical(NAMES),
        pd.MultiIndex.from_arrays([PERSON % 2, PERSON // 2]),
        pd.Series(NAMES),
        LABELLED.person.to_series()[::-1],
        LABELLED.person[::-1],
    ],
    ids=lambda cluster: type(cluster).__name__,
)
def test_labels_of_any_type_are_matched_to_the_observations(cluster):
    found = km.fit(LABELLED, cluster=cluster).contrast("intercept")
    expected = km.fit(Y, cluster=PERSON).contrast("intercept")
    assert_allclose(found.standard_error, expected.standard_error)


def test_runs_count_the_observations_that_have_no_cell():
    data = Y.copy()
    data[1] = np.nan
    labels = np.where(np.arange(COUNT) == 1, np.nan, np.arange(COUNT) // 6)
    by_runs, by_labels = (km.fit(data, cluster=one).contrast("intercept") for one in (6, labels))
    assert_same(by_runs, by_labels)


def test_clusters_of_one_are_independent_observations():
    marked = LABELLED.copy()
    marked.person.attrs["role"] = "cluster"
    assert "clusters" in km.fit(marked).contrast("intercept").method
    for cluster in 1, "trial":
        found = km.fit(marked, cluster=cluster, intervals="model").contrast("intercept")
        assert_same(found, km.fit(Y).contrast("intercept"), rtol=1e-12)


@pytest.mark.parametrize(
    ("cluster", "error", "message"),
    [
        (True, TypeError, "whole number, not True"),
        (2.5, TypeError, "whole number, not 2.5"),
        (0, ValueError, "at least 1"),
        (10**30, ValueError, "all 40 observations in one cluster"),
        (["a"] * COUNT, ValueError, "in one cluster"),
        (15, ValueError, "at least 4 clusters.*there are 3"),
        (ARM > 0, ValueError, "at least 4 clusters.*there are 2"),
        ("people", ValueError, "'people', which is not a coordinate.*'person'"),
        (PERSON[1:], ValueError, "39 labels, for 40"),
        (X, TypeError, "one column"),
        ([[1, 2]] * COUNT, TypeError, "single label"),
        ([*NAMES[:-1], None], ValueError, r"no label for observation 39 \(trial=139\)"),
        (np.ma.masked_equal(PERSON, 0), ValueError, "no label"),
        (pd.Series(NAMES, np.arange(COUNT) + 1), ValueError, "index of cluster.*lacks"),
        (LABELLED.visit, ValueError, "'visit', which is a mode"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_clusters_are_refused(cluster, error, message):
    with pytest.raises(error, match=message):
        km.fit(LABELLED, cluster=cluster)


def test_the_models_intervals_are_refused():
    with pytest.raises(ValueError, match="intervals='model' does not go with cluster="):
        km.fit(Y, cluster=PERSON, intervals="model")


def test_clusters_restore_the_level_and_the_coverage():
    found = rates(STUDIES["20 of 5"], 10)
    ignored = rates(STUDIES["20 of 5"], 3, is_clustered=False)
    assert found.cells < 0.1 < ignored.cells
    assert min(found.means, found.correlations, found.autocorrelation) > 0.85
