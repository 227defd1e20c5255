"""Levels that are never observed, and labels that are absent, are gaps in a structure."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._structures.autoregressive import AutoregressiveMode
from kronmanifold.structures import Autoregressive, Exchangeable, Matern
from tests.support import ALL_FAMILIES, ar_factors, draw, error, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")

SIZE = 20
ABSENT = [3, 9, 10, 12]
STEPS = np.delete(np.arange(SIZE), ABSENT)
WHOLE = draw(ar_factors((SIZE, 3), 0.7), 30) + 2


def without_levels(Y):
    Y = Y.copy()
    Y[:, ABSENT] = np.nan
    return Y


def along(Y, labels):
    return xr.DataArray(Y, {"t": labels}, ["id", "t", "b"])


def test_a_single_series_with_a_gap_has_the_dense_likelihoods_maximum():
    series = draw(ar_factors((48, 1), 0.6), 1) + 2
    series[0, 20] = np.nan
    seen = np.delete(np.arange(48), 20)
    lags = np.abs(seen[:, None] - seen)

    def cost(point):
        mean, log_variance, z = point
        covariance = np.exp(log_variance) * np.tanh(z) ** lags
        return -scipy.stats.multivariate_normal(np.full(47, mean), covariance).logpdf(
            series[0, seen, 0]
        )

    best = scipy.optimize.minimize(cost, [2, 0, 0.5], method="BFGS", jac="3-point", tol=1e-9).x
    for data in series, along(series[:, seen], seen):
        estimate = km.mle(data, structure={0: "ar1"}, pool_mean=0)
        variance, beside = estimate.to_dense()[0, :2]
        mean = np.asarray(estimate.fitted_mean)[0, 0]
        assert_allclose([mean, np.log(variance), np.arctanh(beside / variance)], best, atol=1e-6)
    values, deviations = km.fit(series, structure={0: "ar1"}, pool_mean=0).impute(series)
    assert np.isfinite(values).all() and deviations[0, 20, 0] > 0


@pytest.mark.parametrize(
    "options", [{}, {"center": 2.0}, {"pool_mean": 0}, {"pool_mean": 1}], ids=str
)
@pytest.mark.parametrize(
    "structure", ["ar1", Autoregressive(3), "matern", "exchangeable", "identity"], ids=str
)
def test_a_level_that_is_never_observed_is_as_if_its_label_were_absent(structure, options):
    with_nans = km.mle(without_levels(WHOLE), structure={0: structure}, **options)
    dropped = km.mle(along(WHOLE[:, STEPS], STEPS), structure={0: structure}, **options)
    first, second = with_nans.factors
    assert error([first[np.ix_(STEPS, STEPS)], second], dropped) < 1e-6
    assert_allclose(with_nans.fitted_mean[STEPS], dropped.fitted_mean, atol=1e-6)


@pytest.mark.parametrize("heterogeneous", [False, True])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_an_autoregression_with_absent_steps_is_a_block_of_the_whole(order, heterogeneous):
    rng = np.random.default_rng(0)
    own = AutoregressiveMode(len(STEPS), order, heterogeneous, STEPS)
    whole = AutoregressiveMode(SIZE, order, False)
    point = rng.normal(size=own.count) / 2

    def block(parameters):
        spreads = np.exp(parameters[:-order] / 2) * np.ones(len(STEPS))
        correlations = whole.factor(np.append(0, parameters[-order:])).matrix[np.ix_(STEPS, STEPS)]
        return correlations * np.outer(spreads, spreads)

    at = own.factor(point)
    assert_allclose(at.matrix, block(point), atol=1e-12)
    assert_allclose(at.entries(*np.indices(at.matrix.shape)), block(point), atol=1e-12)
    changes = 1e-6 * np.eye(len(point))
    slopes = np.array(
        [at.precision @ (block(point + h) - block(point - h)) / 2e-6 for h in changes]
    )
    information = np.einsum("aij,bji->ab", slopes, slopes)
    assert_allclose(own.information(point).dense(), information, atol=1e-6)
    U = np.cov(WHOLE[:, STEPS, 0].T)
    _, gradient = own.loss(own.statistic.of_matrix(U, at), at, point)
    misfit = np.eye(len(STEPS)) - at.precision @ U
    assert_allclose(gradient, np.einsum("aij,ji->a", slopes, misfit), atol=1e-6)


@pytest.mark.parametrize(
    "labels",
    [
        np.round(np.arange(SIZE) / 256, 3),
        -np.arange(SIZE),
        pd.date_range("2023-02-24", periods=SIZE),
        pd.bdate_range("2024-01-03", periods=SIZE),
        pd.date_range("2020-01-01", periods=SIZE, freq="MS"),
        pd.Index([f"visit {number}" for number in range(SIZE)]),
    ],
    ids=lambda labels: str(labels[1]),
)
def test_absent_labels_are_found_in_any_count(labels):
    Y = WHOLE[:, STEPS]
    expected = km.mle(along(Y, STEPS), structure={0: "ar1"})
    assert error(km.mle(along(Y, labels[STEPS]), structure={0: "ar1"}), expected) < 1e-12


@pytest.mark.parametrize("family", ALL_FAMILIES)
@pytest.mark.parametrize("are_absent", [False, True])
def test_results_and_files_keep_the_callers_levels(family, are_absent):
    data = along(with_gaps(without_levels(WHOLE), 0.05), np.arange(SIZE))
    data = data.sel(t=STEPS) if are_absent else data
    design = {"age": np.arange(30.0)}
    options = {"structure": {"t": Autoregressive(2)}, "pool_mean": "t", "design": design}
    intervals = "jackknife" if family == "mean-field" else "model"
    posterior = km.fit(data, family=family, tails=8, intervals=intervals, **options)
    assert posterior.converged and posterior.ranks == posterior.dims == data.shape[1:]
    assert list(posterior.correlation("t").t) == list(data.t)
    posterior.save("fit.npz")
    loaded = km.load("fit.npz")
    assert str(loaded) == str(posterior)
    assert np.isfinite(loaded.correlation_interval("t")).all()
    assert_allclose(loaded.impute(data, design=design), posterior.impute(data, design=design))
    assert np.isfinite(loaded.impute(data, design=design)).all()


@pytest.mark.parametrize("are_absent", [False, True])
def test_the_other_entry_points_take_them(are_absent):
    data = along(without_levels(WHOLE), np.arange(SIZE))[:, :8]
    data = data.dropna("t") if are_absent else data
    options = {"structure": {0: "ar1"}}
    posterior = km.fit(data, intervals="jackknife", **options)
    lower, upper = posterior.parameters(0)["correlation"].interval()
    assert lower < 0.7 < upper
    lazy = data.copy(data=da.from_array(data.values, (10, -1, -1)))
    assert error(km.fit(lazy, **options).covariance, posterior.covariance) < 1e-6
    assert km.diagnose(data, draws=19, rng=0, **options).covariance_p > 0.05
    selection = km.select(data, structure=[{0: "exchangeable"}, {0: "ar1"}], folds=2, rng=0)
    assert selection.options["structure"] == {0: "ar1"}


def test_a_level_seen_once_has_a_mean_and_no_variance_of_its_own():
    Y = WHOLE.copy()
    Y[1:, 4] = np.nan
    posterior = km.fit(Y, structure={0: "ar1"})
    assert posterior.ranks == (SIZE, 3) and np.isfinite(posterior.mean).all()


@pytest.mark.parametrize(
    "structure",
    ["full", "diagonal", "antedependent", Autoregressive(1, True), Exchangeable(True)],
    ids=str,
)
def test_a_structure_that_cannot_bridge_a_level_refuses_it(structure):
    with pytest.raises(ValueError, match="levels 3, 9, 10, 12 are never observed"):
        km.fit(without_levels(WHOLE), structure={0: structure})


@pytest.mark.parametrize(
    ("structure", "seen", "message"),
    [
        ("ar1", slice(None, None, 2), "at a lag of 1"),
        ("exchangeable", [4], "at least 2 levels"),
        (Matern(coordinates=np.arange(SIZE) // 5), slice(5), "at least two places"),
    ],
    ids=str,
)
def test_the_observed_levels_must_determine_the_structure(structure, seen, message):
    Y = np.full(WHOLE.shape, np.nan)
    Y[:, seen] = WHOLE[:, seen]
    with pytest.raises(ValueError, match=message):
        km.fit(Y, structure={0: structure})


def test_an_exact_recursion_is_seen_across_absent_labels():
    phases = np.random.default_rng(0).uniform(0, 7, (30, 1, 3))
    waves = np.cos(0.5 * STEPS[:, None] + phases)
    with pytest.raises(ValueError, match="exact recursion"):
        km.fit(along(waves, STEPS), structure={0: Autoregressive(2)})
