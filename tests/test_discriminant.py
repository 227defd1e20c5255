import copy
import pickle

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from scipy.stats import multivariate_normal, multivariate_t
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, ShuffleSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import kronmanifold as km
from kronmanifold.sklearn import KroneckerCovariance, KroneckerDiscriminant

from .calibration.classes import Simulation
from .support import labelled, with_gaps
from .test_pickles import private_names, through_joblib, through_pickle

X, Y, NEW_X, NEW_Y = Simulation(60, pattern=(0, 1, 2, 0), length=3, dims=(4, 3)).split(0, 40)
NAMES = np.array(["ant", "bee", "cat"])
OPTIONS = {
    "default": {},
    "joint": {"family": "joint", "tails": "normal"},
    "mean-field": {"family": "mean-field", "tails": 5},
    "structure": {"structure": {1: "ar1"}},
    "noise": {"noise": "constant", "tails": "normal"},
}


def quick(dims=None, **options):
    return KroneckerDiscriminant(dims, **{"folds": 2, "tails": "normal"} | options)


def dense_probabilities(classifier, arrays):
    """From SciPy's densities of each observation's observed cells."""
    covariance = classifier.posterior_.covariance.to_dense()
    df = classifier.posterior_.tail_df
    means = classifier.means_.reshape(len(classifier.classes_), -1)
    logs = []
    for row in arrays.reshape(len(arrays), -1):
        seen = ~np.isnan(row + means[0])
        block = covariance[np.ix_(seen, seen)]
        if np.isinf(df):
            logs.append([multivariate_normal.logpdf(row[seen], m[seen], block) for m in means])
        else:
            logs.append([multivariate_t.logpdf(row[seen], m[seen], block, df) for m in means])
    return softmax(np.array(logs) / classifier.temperature_ + np.log(classifier.priors_), axis=1)


@pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")
@pytest.mark.parametrize("case", OPTIONS)
def test_with_gaps_each_model_gives_dense_probabilities_and_classes_well(case):
    gappy = with_gaps(X, 0.03)
    new = with_gaps(NEW_X, 0.2)
    options = {"family": "exact", "tails": "t", "tol": 1e-4} | OPTIONS[case]
    classifier = quick(**options).fit(gappy, Y)
    posterior = km.fit(gappy, design={"class": NAMES[Y]}, **options)
    assert_allclose(classifier.posterior_.covariance, posterior.covariance)
    assert_allclose(classifier.predict_proba(new), dense_probabilities(classifier, new), atol=1e-9)
    assert classifier.score(new, NEW_Y) > 0.8


def test_with_many_observations_it_is_linear_discriminant_analysis():
    split = Simulation(6000, pattern=(0, 1, 2, 0), dims=(3, 2)).split(1)
    rows = split.X.reshape(-1, 6)
    ours = quick((3, 2), folds=None).fit(rows, split.y)
    theirs = LinearDiscriminantAnalysis().fit(rows, split.y)
    assert_allclose(ours.means_, theirs.means_, atol=0.02)
    assert np.abs(ours.predict_proba(rows) - theirs.predict_proba(rows)).mean() < 0.01
    assert np.abs(np.abs(ours.transform(rows)) - np.abs(theirs.transform(rows))).mean() < 0.03


def test_gaps_do_not_pass_for_a_difference_between_classes():
    noise = with_gaps(np.random.default_rng(1).normal(size=(40, 12, 12)), 0.5)
    classifier = quick(structure=["identity"] * 2, family="joint", folds=None)
    classifier.fit(noise, np.arange(40) % 2)
    plain_difference = classifier.posterior_.coefficients[1]
    # Counting the missing cells as observed would keep half of it.
    assert np.diff(classifier.means_, axis=0).std() < 0.3 * plain_difference.std()


@pytest.mark.filterwarnings("ignore::kronmanifold.UnidentifiedWarning")
def test_cells_and_observations_that_are_wholly_missing():
    gappy = X.copy()
    gappy[:, 0, 0] = np.nan
    gappy[Y == 1, 2, 1] = np.nan
    gappy[5] = np.nan
    classifier = quick(tol=1e-4).fit(gappy, Y)
    assert np.isnan(classifier.means_).sum() == np.isnan(classifier.means_[:, 0, 0]).sum() == 3
    assert_allclose(classifier.predict_proba(NEW_X), dense_probabilities(classifier, NEW_X))
    assert_allclose(classifier.predict_proba(gappy)[5], np.bincount(np.delete(Y, 5)) / 59)
    assert np.isfinite(classifier.transform(gappy)).all()


def test_units_and_offsets_change_nothing():
    plain = KroneckerDiscriminant(folds=2).fit(X, Y)
    units = 1e-13 * np.array([1, 10, 1e3, 0.1])[:, None]
    rescaled = KroneckerDiscriminant(folds=2).fit((X + 5) * units, Y)
    new = (NEW_X + 5) * units
    assert_allclose(rescaled.predict_proba(new), plain.predict_proba(NEW_X), atol=1e-5)
    assert_allclose(rescaled.transform(new), plain.transform(NEW_X), atol=1e-5)


@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
@pytest.mark.parametrize("rank", [None, {0: 4}])
def test_a_redundant_level_changes_nothing(rank):
    def extended(arrays):
        return np.concatenate([arrays, -arrays.sum(axis=1, keepdims=True)], axis=1)

    classifier = quick(rank=rank, family="joint").fit(extended(X), Y)
    expected = quick(family="joint").fit(X, Y).predict_proba(NEW_X)
    assert_allclose(classifier.predict_proba(extended(NEW_X)), expected, atol=1e-3)
    assert_allclose(classifier.means_.sum(axis=1), 0, atol=1e-10)


def test_priors_multiply_the_odds_and_are_matched_by_class():
    plain = quick().fit(X, NAMES[Y])
    expected = plain.predict_proba(NEW_X) / plain.priors_ * [1, 2, 7]
    expected /= expected.sum(axis=1, keepdims=True)
    by_name = {"cat": 0.7, "ant": 0.1, "bee": 0.2}
    for priors in [1, 2, 7], by_name, pd.Series(by_name):
        assert_allclose(quick(priors=priors).fit(X, NAMES[Y]).predict_proba(NEW_X), expected)


def test_labels_match_levels_and_classes_and_name_the_means():
    data = labelled(X)
    plain = quick().fit(X, NAMES[Y])
    ordered = xr.DataArray(NAMES[Y], {"day": data.day})
    new = labelled(NEW_X).transpose("day", "hour", "site").isel(site=[2, 0, 3, 1])
    for y in ordered, ordered.to_series(), ordered.to_series().rename_axis(None):
        classifier = quick().fit(data, y)
        assert_allclose(classifier.predict_proba(new), plain.predict_proba(NEW_X))
        assert classifier.score(data, y) == plain.score(X, NAMES[Y])
    assert classifier.means_.dims == ("class", "site", "hour")
    assert_allclose(classifier.means_.sel({"class": "bee", "site": "site c"}), plain.means_[1, 2])


def with_ids(ids):
    return labelled(X).assign_coords(day=ids)


@pytest.mark.parametrize("cv", [2, ShuffleSplit(2, random_state=0)])
def test_a_series_of_row_numbers_goes_through_splits_by_position(cv):
    data = with_ids(np.arange(len(X)) + 1)
    expected = cross_val_score(quick(), X, Y, cv=cv)
    found = cross_val_score(quick(), data, pd.Series(Y), cv=cv, error_score="raise")
    assert_array_equal(found, expected)


def test_classes_in_another_order_never_pass_in_silence():
    frame = pd.DataFrame(X.reshape(len(X), -1))
    shuffled = pd.Series(Y).sample(frac=1, random_state=0)
    for data in frame, labelled(X):
        with pytest.raises(ValueError, match="in another order"):
            quick(dims=X.shape[1:]).fit(data, shuffled)
        # A split hides that the labels are the same ones.
        with pytest.warns(km.LabelWarning, match="by position"):
            quick(dims=X.shape[1:]).fit(data[:20], shuffled[:20])
    with pytest.raises(ValueError, match="other labels"):
        quick().fit(labelled(X)[:20], shuffled.rename_axis("day")[:20])
    names = np.array([f"p{row}" for row in range(len(X))])
    with pytest.raises(ValueError, match="other labels"):
        quick().fit(with_ids(names)[:20], pd.Series(Y, names)[1:21])


@pytest.mark.parametrize("dims", [None, (-1,), (2, -1)])
def test_the_columns_of_a_data_array_are_matched_by_label(dims):
    data = labelled(X).isel(hour=0, drop=True)
    backwards = data.isel(site=[3, 1, 2, 0])
    classifier = quick(dims=dims).fit(data, Y)
    expected = quick(dims=dims or (-1,)).fit(data.values, Y).predict_proba(data.values)
    assert_allclose(classifier.predict_proba(backwards), expected)
    with pytest.raises(ValueError, match="lacks 'site a'"):
        classifier.predict(data.assign_coords(site=["x", *data.site.values[1:]]))
    if dims != (2, -1):
        assert classifier.means_.dims == ("class", "site")

    covariance = KroneckerCovariance(dims).fit(data)
    plain = KroneckerCovariance(dims or (-1,)).fit(data.values)
    distances = covariance.mahalanobis(backwards)
    assert_allclose(distances, plain.mahalanobis(data.values))
    results = [distances, covariance.transform(data), covariance.location_]
    assert {type(result) for result in results} == {np.ndarray}
    assert_allclose(covariance.transform(data), plain.transform(data.values))


def test_epochs_go_through_cross_validation_without_their_bad_channels():
    info = mne.create_info(["Fz", "Cz", "Pz", "Oz"], 100, "eeg")
    info["bads"] = ["Oz"]
    epochs = mne.EpochsArray(X * 1e-6, info, verbose="error")
    expected = cross_val_score(quick(), X[:, :3], Y, cv=2)
    assert_array_equal(cross_val_score(quick(), epochs, Y, cv=2), expected)
    assert list(quick().fit(epochs, Y).means_.channel) == ["Fz", "Cz", "Pz"]


def test_it_works_in_a_pipeline_and_a_grid_search():
    pipeline = make_pipeline(quick(), LogisticRegression()).set_output(transform="pandas")
    assert pipeline.fit(X, Y).score(NEW_X, NEW_Y) > 0.8
    assert list(pipeline[-1].feature_names_in_) == [f"kroneckerdiscriminant{k}" for k in (0, 1)]
    split = Simulation(60, length=2).split(0)
    grid = {"dims": [(4, 15), (6, 10), (15, 4)]}
    search = GridSearchCV(quick(folds=None, family="joint"), grid, scoring="neg_log_loss", cv=3)
    assert search.fit(split.X.reshape(60, -1), split.y).best_params_["dims"] == (6, 10)


def test_it_beats_shrinkage_lda_on_few_arrays():
    split = Simulation(30, length=2).split(0)
    ours = KroneckerDiscriminant(folds=None).fit(split.X, split.y).decision_function(split.new_X)
    peer = LinearDiscriminantAnalysis("lsqr", shrinkage="auto").fit(
        split.X.reshape(30, -1), split.y
    )
    theirs = peer.decision_function(split.new_X.reshape(300, -1))
    assert roc_auc_score(split.new_y, ours) > roc_auc_score(split.new_y, theirs) + 0.03


@pytest.mark.parametrize("family", ["exact", "joint"])
@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
def test_images_with_blank_edges_fall_back_to_normal_tails(family):
    rows, digits = load_digits(return_X_y=True)
    options = {"family": family, "folds": None, "max_iterations": 300}
    with pytest.warns(km.SkippedWarning, match="normal tails are used"):
        classifier = KroneckerDiscriminant((8, 8), **options).fit(rows[:400], digits[:400])
    normal = quick((8, 8), **options).fit(rows[:400], digits[:400])
    assert_allclose(classifier.predict_proba(rows), normal.predict_proba(rows))


def test_a_fit_that_is_cut_short_keeps_its_tails_and_warns_once():
    with pytest.warns(km.ConvergenceWarning) as caught:
        classifier = KroneckerDiscriminant(max_iterations=1).fit(X, Y)
    assert len(caught) == 1 and np.isfinite(classifier.posterior_.tail_df)


@pytest.mark.filterwarnings("ignore::kronmanifold.FewObservationsWarning")
@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
def test_too_few_observations_to_leave_any_out_are_named():
    with pytest.warns(km.SkippedWarning, match="are not calibrated"):
        assert quick(family="mean-field").fit(X[:4], [0, 1, 0, 1]).temperature_ == 1


@pytest.mark.parametrize(
    ("options", "arrays", "y", "message"),
    [
        ({}, X, np.zeros(60), "only one class"),
        ({}, X, Y[:-1], "59 classes, for 60"),
        ({}, X, [None, *NAMES[Y][1:]], "missing .* position 0"),
        ({}, X, np.ma.masked_equal(Y, 2), "missing .* position 2"),
        ({}, X[:3], Y[:3], "one observation"),
        ({}, np.where(Y[:, None, None] == 1, np.nan, X), Y, "missing in the class '1'"),
        ({}, X.reshape(60, 12), Y, "needs dims="),
        ({"priors": [1, 1]}, X, Y, "positive number for each class"),
        ({"priors": [1, 0, 1]}, X, Y, "positive number for each class"),
        ({"priors": {0: 1, 1: 1}}, X, Y, "must name the classes"),
        ({}, labelled(X).rename(site="class"), Y, "mode named 'class'"),
        ({"folds": 1}, X, Y, "folds"),
        ({"family": "mean-field", "noise": "constant", "tails": "t"}, X, Y, "noise"),
    ],
)
def test_mistakes_are_named(options, arrays, y, message):
    with pytest.raises(ValueError, match=message):
        quick(**options).fit(arrays, y)


@pytest.mark.parametrize("data", [X, labelled(X)], ids=["array", "labelled"])
def test_a_pickle_names_nothing_private_and_answers_alike(data):
    classifier = quick(tails="t", structure={1: km.structures.Autoregressive(1)})
    assert not private_names(pickle.dumps(classifier))
    classifier.fit(data, NAMES[Y])
    assert not private_names(pickle.dumps(classifier))
    for copier in through_pickle, through_joblib, copy.deepcopy:
        twin = copier(classifier)
        assert_allclose(twin.predict_proba(data), classifier.predict_proba(data), atol=1e-12)
        assert_allclose(twin.transform(data), classifier.transform(data), atol=1e-10)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_passes_scikit_learns_own_checks():
    classifier = KroneckerDiscriminant((-1, 1), folds=2, tol=1e-3)
    results = check_estimator(classifier, on_fail=None, on_skip=None)
    failed = {r["check_name"]: str(r["exception"]) for r in results if r["status"] == "failed"}
    assert len(results) > 50 and not failed
