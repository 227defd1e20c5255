"""Structures as users meet them: long modes, labels, boundaries, coverage and mistakes."""

import tracemalloc
import warnings

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold.structures import Antedependent, Autoregressive, Exchangeable, LowRank, Matern
from tests.support import ar_factors, draw, error, simulate, with_gaps

Y = draw(ar_factors((6, 3), 0.6), 40)


def series(size, rho=0.9):
    noise = np.random.default_rng(0).normal(size=(4, size + 500, 3))
    return scipy.signal.lfilter([1], [1, -rho], noise, axis=1)[:, 500:]


@pytest.mark.parametrize(
    "structure",
    ["identity", "diagonal", Exchangeable(True), "ar1", Autoregressive(2, True), Antedependent(2)],
    ids=str,
)
def test_a_long_mode_is_never_dense(structure):
    data = series(5000)
    tracemalloc.start()
    posterior = km.fit(data, family="mean-field", structure={0: structure})
    posterior.save("long.npz")
    twin = km.load("long.npz")
    assert np.isfinite(twin.log_predictive(twin.sample_predictive(2, rng=0))).all()
    assert twin.whiten(data).shape == data.shape and "5000" in str(twin)
    assert twin.sample(1, rng=0)[0].trace() > 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert posterior.converged and peak < 5000**2


def test_the_prior_does_not_whiten_a_long_series():
    """A centre shrunk by the mode's size, as a full one is, would be many errors too low."""
    estimate = km.fit(series(20_000, 0.99), structure={0: "ar1"}).parameters(0)["correlation"]
    assert abs(estimate.value - 0.99) < 3 * estimate.standard_error < 0.0015
    with pytest.raises(ValueError, match="dense result"):
        km.fit(series(20_000), structure={0: "ar1"}).correlation(0)


def test_standard_errors_with_gaps_are_those_of_the_observed_information():
    gappy = with_gaps(draw([ar_factors([8], 0.7)[0], np.eye(1)], 300), 0.3)
    options = {"center": False, "structure": ["ar1", "identity"], "intervals": "model"}
    fit = km.fit(gappy, **options).parameters(0)
    rho, lags = fit["correlation"].value, np.abs(np.subtract.outer(range(8), range(8)))
    information = np.zeros((2, 2))
    for seen in ~np.isnan(gappy[:, :, 0]):
        own = lags[seen][:, seen]
        slopes = np.linalg.solve(rho**own, np.array([rho**own, own * rho ** (own - 1.0)]))
        information += np.einsum("aij,bji->ab", slopes, slopes) / 2
    assert fit["correlation"].standard_error == pytest.approx(
        np.linalg.inv(information)[1, 1] ** 0.5, rel=0.02
    )


def test_mean_field_intervals_and_draws_carry_the_parameters_uncertainty():
    posterior = km.fit(Y, family="mean-field", structure={0: "ar1"})
    estimate = posterior.parameters(0)["correlation"]
    assert_allclose([b[0, 1] for b in posterior.correlation_interval(0)], estimate.interval(), 1e-6)
    draws = [one.factors[0] for one in posterior.sample(1000, rng=0)]
    assert np.std([f[0, 1] / f[0, 0] for f in draws]) == pytest.approx(
        estimate.standard_error, rel=0.1
    )


def test_the_mean_field_elbo_of_structures_alone_is_the_likelihood():
    posterior = km.fit(Y, family="mean-field", center=False, structure=["ar1", "exchangeable"])
    assert posterior.elbo == pytest.approx(km.TensorNormal(posterior.covariance).logpdf(Y).sum())
    assert (
        error(posterior.covariance, km.mle(Y, center=False, structure=["ar1", "exchangeable"]))
        < 1e-7
    )


def along(labels):
    return xr.DataArray(Y, {"time": labels}, ["n", "time", "b"])


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020-01-31", periods=6, freq="ME"),
        pd.date_range("2019-01-01", periods=6, freq="YS"),
        pd.date_range("2020-03-27", periods=6, tz="Europe/Paris"),
        pd.period_range("2020Q1", periods=6, freq="Q"),
        ["Nov 2019", "Dec 2019", "Jan 2020", "Feb 2020", "Mar 2020", "Apr 2020"],
        np.arange(6, dtype="f4") / -10,
        list("fabcde"),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_even_levels_are_accepted(labels):
    assert (
        error(km.mle(along(labels), structure={"time": "ar1"}), km.mle(Y, structure={0: "ar1"}))
        < 1e-9
    )


@pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")
def test_uneven_levels_are_refused_and_matern_takes_their_positions():
    days = np.array([0, 1, 2, 4, 8, 9])
    expected = km.fit(Y, structure={0: Matern(coordinates=days)}).parameters(0)["length"].value
    for labels in days, np.datetime64("2020-01-01") + days, [f"day {day}" for day in days]:
        with pytest.raises(ValueError, match=r"evenly spaced.*'matern'"):
            km.fit(along(labels), structure={"time": "ar1"})
        fit = km.fit(along(labels), structure={"time": "matern"})
        assert fit.parameters("time")["length"].value == pytest.approx(expected)


def test_matern_of_any_smoothness_is_scikit_learns_kernel():
    from sklearn.gaussian_process.kernels import Matern as Kernel

    for smoothness in 0.5, 0.8, 2.5:
        fit = km.fit(Y, structure={0: Matern(smoothness, nugget=False)})
        kernel = Kernel(fit.parameters(0)["length"].value, nu=smoothness)
        assert_allclose(fit.correlation(0), kernel(np.arange(6)[:, None]), atol=1e-9)


def test_a_boundary_is_reported():
    with pytest.warns(km.BoundaryWarning, match="nugget"):
        posterior = km.fit(Y.cumsum(axis=1), structure={0: Matern(0.5)})
    assert posterior.converged and "(at its boundary)" in str(posterior)
    assert posterior.parameters(0)["nugget"].interval()[0] == 0


def test_a_flat_level_and_lost_rank_elsewhere_are_left_out():
    data = Y - Y.mean(axis=2, keepdims=True)
    data[:, 0] = 0
    with warnings.catch_warnings(action="ignore", category=km.RankWarning):
        posterior = km.fit(data, structure={0: Autoregressive(1, True)})
    expected = km.fit(data[:, 1:, :2], structure={0: Autoregressive(1, True)})
    assert_allclose(posterior.correlation(0)[1:, 1:], expected.correlation(0), atol=1e-7)
    assert np.isnan(posterior.parameters(0)["variance"].value[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": {0: "ar"}}, "'ar1'"),
        ({"structure": ["ar1"]}, "1 entries"),
        ({"structure": "ar1"}, "which mode"),
        ({"structure": {2: "ar1"}}, "mode must be"),
        ({"structure": {1: Autoregressive(3)}}, "at least 4 levels"),
        ({"structure": {0: LowRank(4)}}, "at least 8 levels"),
        ({"structure": {0: Matern(coordinates=[1, 2])}}, "a row for each"),
        ({"structure": {0: km.structures.Parametric(np.diag, [1.0])}}, "has order 1"),
        ({"structure": {0: "ar1"}, "rank": {0: 3}}, "rank= and structure="),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        km.fit(Y, **options)


def test_gibbs_refuses_a_structure():
    with pytest.raises(ValueError, match="gibbs does not take structure="):
        km.gibbs(simulate((3, 2), 9), structure={0: "ar1"})


def test_a_search_steps_back_from_where_a_function_has_no_derivative():
    apart = np.abs(np.subtract.outer(range(4), range(4)))
    power = km.structures.Parametric(lambda t: (1 + apart) ** -anp.exp(t[0]), [0.0])
    Y = simulate((4, 3), 60)
    assert km.fit(Y, structure={0: power}).converged
