import json
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymanopt.optimizers import SteepestDescent, TrustRegions

import kronmanifold as km
from tests.support import (
    ALL_FAMILIES,
    FAMILIES,
    PAPER_DIMS,
    ar_factors,
    data_file,
    draw,
    error,
    simulate,
    textbook_flip_flop,
    trade_array,
    wishart_factors,
)

Y = simulate(PAPER_DIMS, 50)


def test_mle_matches_tensr_on_the_trade_data():
    peer = json.loads(data_file("comtrade-mle.json").read_text())["factors"]
    assert error(km.mle(np.nan_to_num(trade_array())), list(map(np.array, peer))) < 1e-7


@pytest.mark.parametrize(
    ("dims", "n"),
    [(PAPER_DIMS, 50), ((1, 4), 9), ((40, 100), 80), ((12, 20, 15), 90), ((4, 3, 2), 5000)],
    ids=["small", "size-1", "float32", "float32-3", "dense"],
)
@pytest.mark.parametrize("make", [wishart_factors, ar_factors])
def test_every_route_gives_the_textbook_mle(dims, n, make):
    data = draw(make(dims), n)
    assert error(km.mle(data), textbook_flip_flop(data, 25)) < 1e-7


def test_ill_conditioning_in_every_mode_costs_the_dense_route_no_accuracy():
    data = draw(ar_factors((4, 3, 3), 0.9999), 4000)
    assert error(km.mle(data), textbook_flip_flop(data, 10)) < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_mean_field_is_quick_and_the_default_priors_are_weak(seed):
    assert km.fit(simulate(PAPER_DIMS, 50, seed), family="mean-field").iterations <= 15
    truth = ar_factors(PAPER_DIMS)
    data = draw(truth, 50, seed)
    for family in FAMILIES:
        assert error(km.fit(data, family=family).covariance, truth) < 1.05 * error(
            km.mle(data), truth
        )


def test_a_million_cells_fit_without_a_dense_matrix():
    data = np.random.default_rng(0).normal(size=(10, 100, 100, 100))
    tracemalloc.start()
    posterior = km.fit(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert posterior.converged and np.isfinite(posterior.elbo)
    assert peak + data.nbytes < 1e9
    exact = km.fit(data, family="exact")
    assert exact.separability > 0.9 and np.isfinite(exact.log_predictive(data[:2])).all()
    with pytest.raises(ValueError, match="sample_predictive"):
        posterior.sample(1)


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_results_follow_the_units_of_each_level(family):
    data = simulate((4, 3, 2), 30)
    units = np.ones((4, 3, 2))
    units[:, 1] = 1e7
    plain = km.fit(data, family=family).covariance.to_dense()
    for scale in units, np.full((4, 3, 2), 1e-13), np.full((4, 3, 2), 1e100):
        scaled = km.fit(data * scale, family=family).covariance.to_dense()
        assert_allclose(scaled / np.outer(scale, scale), plain, atol=1e-7 * plain.max(), rtol=0)


def test_center_is_estimated_absent_or_known():
    mean = np.arange(3.0)
    assert_allclose(km.fit(Y + 1e6).mean, Y.mean(axis=0) + 1e6)
    assert error(km.fit(Y + 1e6).covariance, km.fit(Y).covariance) < 1e-7
    known, zero = km.fit(Y + mean, center=mean), km.fit(Y, center=False)
    assert error(known.covariance, zero.covariance) < 1e-7
    assert known.df == zero.df == pytest.approx(km.fit(Y).df + 1)


def test_any_dtype_or_layout_is_read_and_left_alone():
    counts = np.round(10 * Y)
    expected = km.fit(counts).covariance
    frozen = np.asfortranarray(counts)
    frozen.flags.writeable = False
    for data in frozen, counts.astype(np.int16), counts.astype(">f4"), counts.tolist():
        assert error(km.fit(data).covariance, expected) < 1e-7


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "optimizer",
    ["steepest-descent", "conjugate-gradient", "trust-regions", TrustRegions(verbosity=0)],
    ids=str,
)
def test_any_optimizer_gives_the_same_posterior_with_a_history(family, optimizer):
    posterior = km.fit(Y, family=family, optimizer=optimizer)
    assert error(posterior.covariance, km.fit(Y, family=family).covariance) < 3e-6
    assert posterior.history[-1].elbo == posterior.elbo > posterior.history[0].elbo


def test_stopped_is_not_converged():
    with pytest.warns(
        km.ConvergenceWarning, match=r"residual is .* Raise max_iterations"
    ) as caught:
        assert not km.fit(Y, max_iterations=1).converged
    assert caught[0].filename == __file__
    with pytest.warns(km.ConvergenceWarning):
        assert "NOT CONVERGED" in str(
            km.fit(Y, optimizer=SteepestDescent(min_gradient_norm=1, verbosity=0))
        )
    with pytest.warns(km.ConvergenceWarning, match="rounding"):
        km.fit(Y, tol=1e-30)
    problem = km.VariationalProblem(Y)
    with pytest.warns(km.ConvergenceWarning):
        problem.posterior(problem.initial_point())


def test_progress_shows_only_when_asked_or_in_a_terminal(capsys):
    km.fit(Y)
    assert capsys.readouterr() == ("", "")
    km.fit(Y, progress=True)
    assert "fit" in capsys.readouterr().err


def with_cell(value):
    data = Y.copy()
    data[7, 1, 2, 3, 0] = value
    return data


@pytest.mark.parametrize(
    ("data", "options", "kind", "message"),
    [
        (with_cell(np.inf), {}, ValueError, r"infinite in observation 7, cell \(1, 2, 3, 0\)"),
        (Y * 1j, {}, TypeError, "complex"),
        (Y[:0], {}, ValueError, "empty"),
        (Y.astype(str), {}, TypeError, "numeric"),
        ([[[1, 2]], [[3]]], {}, ValueError, "ragged"),
        (Y[:, :, 0, 0, 0], {}, ValueError, r"Y\[None\].*reshape"),
        (Y[:1], {}, ValueError, "center=False"),
        (Y * np.nan, {}, ValueError, "Every cell"),
        (Y * 0 + 0.1, {}, ValueError, "does not vary"),
        (Y * 1e200, {}, ValueError, "too large"),
        ("data.csv", {}, TypeError, "km.read"),
        (Y, {"center": np.zeros(7)}, ValueError, "center has shape"),
        (Y, {"family": "meanfield"}, ValueError, "'mean-field'"),
        (Y, {"optimizer": "newton"}, ValueError, "'flip-flop'"),
        (Y, {"optimizer": TrustRegions}, TypeError, "instance"),
        (Y, {"tol": -1}, ValueError, "tol"),
        (Y, {"sample": "year"}, ValueError, "DataArray"),
        (Y, {"prior": km.InverseWishart(9, np.eye(4))}, ValueError, "order 360"),
        (Y, {"prior": "empirical-bayes"}, ValueError, "'exact' only"),
        (Y, {"prior": np.eye(360)}, TypeError, "InverseWishart"),
        (Y, {"prior": "sample-covariance", "family": "mean-field"}, ValueError, "'isotropic'"),
        (
            Y,
            {"prior": [km.InverseWishart(9, np.eye(5))], "family": "mean-field"},
            ValueError,
            "orders",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(data, options, kind, message):
    with pytest.raises(kind, match=message):
        km.fit(data, **options)


@pytest.mark.parametrize(("dims", "n"), [((40, 3), 3), ((5, 3), 3), ((7, 5), 3)])
def test_mle_says_where_none_exists(dims, n):
    with pytest.raises(ValueError, match="No maximum-likelihood estimate exists"):
        km.mle(simulate(dims, n))
