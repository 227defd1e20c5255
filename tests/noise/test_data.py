"""Noise beside each kind of data: units, stores, gaps, flat levels, and any number of modes."""

import warnings

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kronmanifold as km
from kronmanifold._linalg import common_basis as in_basis
from kronmanifold._model import conditioning
from kronmanifold._model import missing_cells as cell_by_cell
from tests.support import ar_factors, draw, error, heavy_tailed, labelled, trade_array, with_gaps

from .dense import NOISES, close, noise_factors, noisy

DIMS = (3, 3, 2)


def check_same_terms(ours, theirs, share=1e-6, unit=1.0):
    assert ours.converged and theirs.converged
    close(ours.signal.to_dense() / unit**2, theirs.signal.to_dense(), share)
    close(ours.noise.to_dense() / unit**2, theirs.noise.to_dense(), share)


@pytest.mark.parametrize("unit", [1e-13, 1e9])
@pytest.mark.parametrize(
    "options",
    [
        *({"noise": kind} for kind in NOISES),
        {"noise": "constant", "intervals": "jackknife"},
        {"noise": "diagonal", "family": "exact", "tails": "t"},
        {"noise": "constant", "structure": {0: km.structures.LowRank(1), 1: "matern"}},
        {"noise": "diagonal", "structure": {0: "antedependent"}, "pool_mean": 1},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")
def test_a_unit_changes_nothing_but_the_scale(options, unit):
    Y = with_gaps(noisy((4, 4, 2), 200, options["noise"]), 0.01)
    options = {"intervals": "model"} | options
    ours, theirs = km.fit(Y * unit, **options), km.fit(Y, **options)
    assert "none is detected" not in str(theirs)
    check_same_terms(ours, theirs, 1e-5, unit)
    close(np.divide(ours.denoise(Y * unit), unit), theirs.denoise(Y), 1e-5)
    for mode in range(3):
        close(ours.correlation_interval(mode), theirs.correlation_interval(mode), 1e-4)


@pytest.mark.parametrize("estimate", [km.fit, km.mle])
@pytest.mark.parametrize("kind", ["diagonal", "separable"])
def test_each_level_may_have_its_own_unit_and_the_order_of_the_modes_is_free(kind, estimate):
    Y = noisy(DIMS, 600, kind)
    units = np.array([1e-13, 1, 1e9])[:, None, None] * np.array([1e3, 1e-3])
    theirs = estimate(Y, noise=kind)
    ours = estimate((Y * units).transpose(0, 3, 1, 2), noise=kind)
    for term in "signal", "noise":
        variances = getattr(ours, term).diagonal().reshape(2, 3, 3).transpose(1, 2, 0)
        expected = getattr(theirs, term).diagonal().reshape(DIMS)
        assert_allclose(variances / units**2, expected, rtol=1e-5)


@pytest.mark.parametrize("store", ["memmap", "dask", "labels"])
@pytest.mark.parametrize("name", ["plain", "gaps", "tails and a design", "pooled", "jackknife"])
def test_every_store_gives_the_fit_of_the_array(store, name):
    Y = noisy((5, 4), 200)
    options = {"noise": "diagonal", "intervals": "model"} | {
        "tails and a design": {"tails": "t", "design": np.arange(200.0)},
        "pooled": {"pool_mean": 1},
        "jackknife": {"intervals": "jackknife", "noise": "constant"},
    }.get(name, {})
    Y = heavy_tailed(Y, 5) if "tails" in options else Y
    Y = with_gaps(Y, 0.05) if name == "gaps" else Y
    np.save("Y.npy", Y)
    stored = {
        "memmap": np.load("Y.npy", mmap_mode="r"),
        "dask": da.from_array(Y, (110, 5, 4)),
        "labels": labelled(Y),
    }[store]
    ours, theirs = km.fit(stored, **options), km.fit(Y, **options)
    check_same_terms(ours, theirs)
    close(ours.correlation_interval(0), theirs.correlation_interval(0), 1e-5)
    close(
        ours.contrast("intercept").standard_error, theirs.contrast("intercept").standard_error, 1e-5
    )


@pytest.mark.parametrize("kind", ["constant", "diagonal"])
def test_a_flat_level_has_neither_signal_nor_noise(kind):
    Y = with_gaps(noisy((4, 4), 400, kind), 0.05)
    padded = np.insert(Y, 2, 7.0, axis=1)
    with pytest.warns(km.RankWarning):
        ours = km.fit(padded, noise=kind)
    theirs = km.fit(Y, noise=kind)
    for whole, part in zip(ours.denoise(padded), theirs.denoise(Y), strict=True):
        close(np.delete(whole, 2, axis=1), part, 1e-6)
    values, deviations = ours.denoise(padded)
    assert (values[:, 2] == 7).all() and not deviations[:, 2].any()
    bounds = np.array(ours.correlation_interval(0))
    assert not np.delete(bounds[:, 2], 2, axis=1).any()
    close(np.delete(np.delete(bounds, 2, 1), 2, 2), theirs.correlation_interval(0), 1e-6)


def test_a_linear_relation_takes_separable_noise_and_refuses_independent_noise():
    Y = noisy((4, 3, 2), 600, "separable")
    Y -= Y.mean(axis=1, keepdims=True)
    with pytest.warns(km.RankWarning):
        ours = km.mle(Y, noise="separable")
        posterior = km.fit(Y, noise="separable")
    theirs = km.mle(Y[:, :3], noise="separable")
    close(ours.signal.to_dense()[:18, :18], theirs.signal.to_dense(), 1e-5)
    assert_allclose(posterior.denoise(Y[:3])[0].sum(axis=1), 0, atol=1e-10)
    for kind in "constant", "diagonal":
        with (
            pytest.warns(km.RankWarning),
            pytest.raises(ValueError, match=r"mode 0 obey a linear relation.*'separable'"),
        ):
            km.fit(Y, noise=kind)


def test_one_long_series_has_its_correlation_back():
    [signal] = draw(ar_factors([600], 0.9), 1)
    Y = (signal + 0.7 * np.random.default_rng(5).normal(size=600) + 3)[None, :, None]
    options = {"structure": {0: "ar1"}, "pool_mean": 0}
    posterior = km.fit(Y, noise="constant", **options)
    lower, upper = posterior.parameters(0)["correlation"].interval()
    assert km.fit(Y, **options).parameters(0)["correlation"].value < 0.7 < lower < 0.9 < upper
    values, _ = posterior.denoise(Y[0])
    assert np.std(values[:, 0] - signal) < 0.7 * np.std(Y[0, :, 0] - signal)


def test_one_field_with_gaps_has_its_parameters_back():
    signal = draw(ar_factors((30, 40), 0.8), 1)
    Y = with_gaps(signal + 0.5 * np.random.default_rng(5).normal(size=signal.shape), 0.05)
    posterior = km.fit(Y, noise="constant", structure=["ar1", "ar1"], pool_mean=[0, 1])
    assert posterior.noise.diagonal().mean() == pytest.approx(0.25, rel=0.2)
    for mode in range(2):
        lower, upper = posterior.parameters(mode)["correlation"].interval()
        assert 0.65 < lower < 0.8 < upper < 0.92


@pytest.mark.parametrize("dims", [(5, 1), (1, 5), (1, 1)], ids=str)
@pytest.mark.parametrize("kind", NOISES)
def test_one_full_mode_already_holds_any_noise(kind, dims):
    Y = noisy(dims, 500)
    with pytest.warns(km.BoundaryWarning, match="cannot tell it from none"):
        posterior = km.fit(Y, noise=kind)
    assert_array_equal(posterior.covariance.to_dense(), km.fit(Y).covariance.to_dense())
    with pytest.warns(km.BoundaryWarning, match="cannot tell it from none"):
        estimate = km.mle(Y, noise=kind)
    close(estimate.to_dense(), km.mle(Y).to_dense(), 1e-6)


@pytest.mark.parametrize("kind", ["constant", "diagonal"])
def test_a_mode_of_one_level_changes_nothing(kind):
    Y = noisy((4, 3), 600, kind)
    check_same_terms(km.mle(Y[:, :, None], noise=kind), km.mle(Y, noise=kind))
    ours, theirs = km.fit(Y[:, :, None], noise=kind), km.fit(Y, noise=kind)
    check_same_terms(ours, theirs)
    close(ours.correlation_interval(2), theirs.correlation_interval(1), 1e-6)


@pytest.mark.parametrize("pattern", ["scattered", "bad channels"])
def test_the_routes_of_large_arrays_give_the_fit_of_small_ones(pattern, monkeypatch):
    Y = with_gaps(noisy((6, 5), 100), 0.1 * (pattern == "scattered"))
    Y[np.arange(60), np.arange(60) % 6] = np.nan
    theirs = km.fit(Y, noise="diagonal")
    monkeypatch.setattr(in_basis, "MOST_DENSE_ORDER", 0)
    monkeypatch.setattr(cell_by_cell, "_MOST_MERGED", 0)
    check_same_terms(km.fit(Y, noise="diagonal"), theirs)


def test_simulated_gaps_give_nearly_the_exact_fit(monkeypatch):
    Y = with_gaps(noisy((10, 12), 20), 0.1)
    exact = km.fit(Y, noise="constant", structure=["ar1", "ar1"])
    monkeypatch.setattr(conditioning, "MOST_EXACT", 0)
    ours = km.fit(Y, noise="constant", structure=["ar1", "ar1"], intervals="model")
    assert ours.converged and "simulated draws" in str(ours)
    truth = km.KroneckerMatrix([2 * ar_factors([10], 0.7)[0], *ar_factors([12], 0.7)])
    assert error(ours.signal, exact.signal) < 0.3 * error(exact.signal, truth)


def test_arrays_too_large_for_a_dense_matrix_are_fitted_with_their_gaps():
    dims = (48, 44)
    whole = noisy(dims, 6, "constant")
    Y = with_gaps(whole, 0.01)
    Y[0, 3] = np.nan
    options = {"noise": "constant", "structure": ["ar1", "ar1"], "center": False}
    ours, complete = km.fit(Y, **options), km.fit(whole, **options)
    assert not ours.covariance.operator.has_cheap_entries
    assert ours.converged and error(ours.signal, complete.signal) < 0.02
    assert error(ours.noise, noise_factors(dims, "constant")) < 0.1


@pytest.mark.parametrize("family", ["joint", "exact"])
@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("name", ["plain", "gaps", "tails", "jackknife"])
def test_data_without_noise_give_the_separable_answer_and_say_so(name, kind, family):
    Y = draw(ar_factors((5, 4), 0.7), 100)
    Y = with_gaps(Y, 0.05) if name == "gaps" else Y
    options = {"tails": {"tails": 5}, "jackknife": {"intervals": "jackknife"}}.get(name, {})
    options = {"intervals": "model"} | options
    with pytest.warns(km.BoundaryWarning, match="left out of the fit"):
        ours = km.fit(Y, noise=kind, family=family, **options)
    theirs = km.fit(Y, family=family, **options)
    assert_array_equal(ours.covariance.to_dense(), theirs.covariance.to_dense())
    assert_array_equal(ours.correlation_interval(0), theirs.correlation_interval(0))
    assert ours.elbo == theirs.elbo and "none is detected" in str(ours)
    values, deviations = ours.denoise(Y[:3])
    is_seen = np.isfinite(Y[:3])
    assert_allclose(values[is_seen], Y[:3][is_seen], atol=1e-12)
    assert deviations[is_seen].max() < 1e-6


def test_the_separable_answer_meets_the_tolerance_that_was_asked_for():
    Y = draw(ar_factors((5, 4), 0.7), 100)
    with pytest.warns(km.BoundaryWarning):
        posterior = km.fit(Y, noise="constant", tol=1e-12)
    assert posterior.history[-1].residual <= 1e-12


def test_too_few_observations_get_advice_that_noise_can_follow():
    Y = noisy((12, 2), 4)
    with warnings.catch_warnings(record=True, action="always") as caught:
        km.fit(Y, noise="diagonal")
    [advice] = [str(one.message) for one in caught if one.category is km.FewObservationsWarning]
    assert "structure=" in advice and "mean-field" not in advice
    with pytest.raises(ValueError, match=r"No maximum-likelihood.*penalty"):
        km.mle(Y, noise="diagonal")


Y = noisy((4, 3), 50)
REFUSALS = {
    "mean-field family.*noise='diagonal'": lambda: km.fit(Y, noise="diagonal", family="mean-field"),
    "mean-field family.*noise='constant'": lambda: km.VariationalProblem(
        Y, noise="constant", family="mean-field"
    ),
    "noise.*'constant'.*'white'": lambda: km.fit(Y, noise="white"),
    "noise.*0.5": lambda: km.mle(Y, noise=0.5),
    "noise.*True": lambda: km.LikelihoodProblem(Y, noise=True),
    "no flip-flop. Leave": lambda: km.fit(Y, noise="diagonal", optimizer="flip-flop"),
    "no flip-flop": lambda: km.mle(Y, noise="diagonal", optimizer=km.FlipFlop()),
    "noise=": lambda: km.FlipFlop().run(km.VariationalProblem(Y, noise="diagonal")),
    "noise= goes with neither df": lambda: km.VariationalProblem(Y, noise="diagonal", df="free"),
    "noise=.*whole manifold": lambda: km.VariationalProblem(
        Y, noise="diagonal", metric=km.KroneckerSPD((4, 3))
    ),
    "noise=, there is no contraction": lambda: km.VariationalProblem(
        Y, noise="diagonal"
    ).contraction(None, 0),
    "no noise to remove": lambda: km.fit(Y).denoise(Y),
    "4,096 levels at most": lambda: km.fit(
        np.random.default_rng(0).normal(size=(2, 5000, 1)), structure={0: "ar1"}, noise="constant"
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_does_not_go_with_noise_is_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()


def test_heavy_tails_and_missing_values_take_the_same_steps_in_any_units():
    Y = with_gaps(heavy_tailed(noisy((4, 3), 60, "diagonal"), 4), 0.2)
    with warnings.catch_warnings(action="ignore", category=km.BoundaryWarning):
        plain, tiny = (km.fit(Y * unit, noise="diagonal", tails="t") for unit in (1, 1e-60))
    assert tiny.converged
    residuals = [[step.residual for step in fit.history[:8]] for fit in (plain, tiny)]
    assert_allclose(*residuals, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::kronmanifold.OutlierWarning")
def test_t_tails_converge_where_each_observation_has_a_high_leverage():
    years = np.nan_to_num(trade_array())[np.arange(10) % 5 != 1]
    posterior = km.fit(years, tails="t", noise="diagonal")
    assert posterior.converged and posterior.iterations < 60
