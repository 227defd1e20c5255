"""`cluster=` and `formula=` in `select`, `diagnose`, `compare_groups` and the other tools."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._tools.classifier import Examples, fold_numbers
from tests.calibration import groups
from tests.calibration.diagnoses import in_clusters, with_a_covariate, with_a_level_for_each_person
from tests.support import heavy_tailed, words

PEOPLE = np.arange(100) // 5
Y = in_clusters(PEOPLE, dims=(4, 3))
TRIALS = xr.DataArray(Y, {"person": ("trial", PEOPLE, {"role": "cluster"})}, ["trial", "a", "b"])


def next_call(diagnosis):
    return str(diagnosis).splitlines()[-1].removeprefix("next").strip()


def test_select_holds_out_whole_clusters_and_its_error_is_over_them():
    structures = [{}, {0: "exchangeable"}]
    selection = km.select(Y, structure=structures, cluster=5, folds=2, rng=0)
    folds = (np.random.default_rng(0).permutation(100)[::5].argsort().argsort() % 2)[PEOPLE]
    densities = np.empty((2, 100))
    for own, structure in zip(densities, structures, strict=True):
        for fold in range(2):
            fit = km.fit(Y[folds != fold], family="mean-field", structure=structure)
            own[folds == fold] = fit.log_predictive(Y[folds == fold])
    by_person = np.diff(densities, axis=0).reshape(20, 5).mean(axis=1)
    best, other = selection.rows
    assert_allclose(best.log_density, densities.mean(axis=1).max(), rtol=1e-4)
    assert_allclose(other.standard_error, scipy.stats.sem(by_person), rtol=1e-2)
    assert np.isnan(best.aic)
    expected = km.fit(Y, cluster=5, **selection.options).contrast("intercept")
    assert_allclose(selection.best.contrast("intercept").standard_error, expected.standard_error)
    assert str(selection).startswith("family      tails   structure       log density  less")


def test_a_mean_for_each_cluster_is_refused():
    design = {"who": PEOPLE.astype(str)}
    with pytest.raises(ValueError, match="Take the clusters out of design="):
        km.select(TRIALS, design=design, tails="normal", rng=0)
    with pytest.raises(ValueError, match="one observation from each cluster"):
        km.diagnose(TRIALS, design=design, rng=0)


def test_select_with_a_formula_scores_plain_fits_and_counts_its_columns():
    data = with_a_covariate(0)
    options = {"formula": "arm + site", "family": "mean-field"}
    [row] = km.select(data, folds=2, rng=0, **options).rows
    folds = np.random.default_rng(0).permutation(30) % 2
    fits = [km.fit(data[folds != fold], **options) for fold in range(2)]
    densities = [fit.log_predictive(data[folds == fold]) for fold, fit in enumerate(fits)]
    assert row.log_density == pytest.approx(np.concatenate(densities).mean(), abs=1e-3)
    assert row.parameters == 15 + 5


def test_diagnose_sees_a_dependence_that_whitening_hides():
    diagnosis = km.diagnose(with_a_level_for_each_person(3), draws=19, rng=0)
    assert diagnosis.independence_p == 0.05
    assert abs(diagnosis.autocorrelation) < 0.01
    assert next_call(diagnosis) == "km.diagnose(data, cluster=...)"


def test_diagnose_judges_between_clusters():
    related = km.diagnose(TRIALS, cluster=1, draws=19, rng=0)
    assert related.independence_p == related.covariance_p == 0.05
    between = km.diagnose(TRIALS, draws=19, rng=0)
    assert min(between.independence_p, between.covariance_p) > 0.05
    assert len(between.distances) == 100
    drifting = km.diagnose(TRIALS + 0.3 * TRIALS.person, draws=19, rng=0)
    assert "consecutive clusters are RELATED" in str(drifting)


def test_the_recommended_call_keeps_the_model_and_runs():
    data = with_a_covariate(0)
    data += heavy_tailed(np.random.default_rng(1).normal(size=data.shape), 2)
    diagnosis = km.diagnose(data, formula="x", center=True, draws=19, rng=0)
    assert str(diagnosis).startswith("The model FAILS in: ")
    call = next_call(diagnosis)
    assert call.startswith("km.fit(data, formula='x', ") and call.endswith("tails='t')")
    assert eval(call).converged
    by_name = km.diagnose(Y, design=np.arange(100.0), cluster=5, draws=1, rng=0)
    assert next_call(by_name) == "km.diagnose(data, design=design, cluster=5)"


@pytest.mark.parametrize(
    "case",
    ["4 and 16 clusters of 5", "20 pairs that share 90%, 20×5 cells"],
    ids=["whole", "pairs"],
)
def test_groups_of_clusters_hold_their_level(case):
    assert max(groups.rejections(groups.CLUSTERED[case], 30).values()) <= 4 / 30


def test_ignored_clusters_feign_a_difference_and_pairs_show_a_true_one():
    assert groups.rejections(groups.Clustered(ignored=True), 20)["overall"] >= 0.4
    pairs = groups.Clustered(sizes=(2,), matched=True, correlation=0.7)
    assert groups.rejections(pairs, 5)["pairs 0"] == 1


def test_the_groups_decide_how_the_default_clusters_are_shuffled():
    def compared(codes, data=TRIALS, **options):
        return words(km.compare_groups(data, codes, draws=39, rng=0, **options))

    assert "39 shuffles of 20 clusters" in compared(PEOPLE % 2)
    assert "39 shuffles within 20 clusters" in compared(np.arange(100) % 2)
    assert "39 shuffles overall" in compared(PEOPLE % 2, cluster=1)
    assert "TOO FEW clusters for" in compared(PEOPLE[:30] % 2, TRIALS[:30])
    four_pairs = compared(np.arange(8) % 2, Y[::5][:8], cluster=2)
    assert "TOO FEW clusters with more than one group" in four_pairs
    with pytest.raises(ValueError, match="at least 3 clusters"):
        compared(PEOPLE < 2)
    with pytest.raises(ValueError, match="cannot be shuffled"):
        compared(PEOPLE % 2, design=np.random.default_rng(0).normal(size=(20, 5))[PEOPLE])


def test_a_few_clusters_that_span_the_groups_do_not_decide_the_shuffles():
    is_later = np.arange(100) > 51
    series = np.random.default_rng(0).normal(size=Y.shape)
    series[is_later] *= 2
    found = km.compare_groups(series, is_later, cluster=5, draws=99, rng=0)
    assert "99 shuffles of 21 clusters" in words(found)
    assert found.p_value == 0.01
    with pytest.raises(ValueError, match="some clusters that span groups"):
        km.compare_groups(series, is_later, cluster=PEOPLE)
    rows = np.delete(np.arange(100), [0, 7, 12])
    pairs = km.compare_groups(series[rows], rows % 2, cluster=rows // 2, draws=39, rng=0)
    assert "39 shuffles within 50 clusters" in words(pairs)


def test_few_clusters_give_no_clean_bill_and_the_misfit_of_all_the_observations():
    data = np.random.default_rng(0).normal(size=(160, 4, 4))
    data[:, range(4), range(4)] += 1.5 * data[:, :1, 0]
    alone, clustered = (km.diagnose(data, cluster=k, draws=19, rng=0) for k in (1, 20))
    assert clustered.details.misfit == pytest.approx(alone.details.misfit, rel=0.1)
    assert "can miss a fault" in words(clustered)
    assert "passed" not in str(clustered) and "nearly separable" not in str(clustered)
    assert "family='exact'" in str(km.fit(data, cluster=20))
    assert "family='exact'" in next_call(clustered)


def test_the_classifier_keeps_a_default_cluster_in_one_fold():
    names = np.array(["a", "b"])
    codes = PEOPLE % 2
    folds = fold_numbers(Examples.of(TRIALS, codes, names), 2)
    assert not np.ptp(folds.reshape(20, 5), axis=1).any()
    assert np.bincount(2 * folds + codes).tolist() == [25] * 4
    one_person = TRIALS.assign_coords(person=TRIALS.person.copy(data=np.zeros(100, int)))
    assert set(fold_numbers(Examples.of(one_person, codes, names), 2)) == {0, 1}


def test_gibbs_refuses_a_default_cluster():
    data = TRIALS.copy()
    with pytest.raises(ValueError, match="clusters of 'person'"):
        km.gibbs(data)
    del data["person"].attrs["role"]
    assert km.gibbs(data, draws=2, warmup=0, rng=0)["a"].shape == (2, 2, 4, 4)
