"""`mle` with noise, against a general optimiser on the dense likelihood."""

import autograd.numpy as anp
import numpy as np
import pytest

import kronmanifold as km
from tests.calibration import noise_checks
from tests.structures.kinds import KINDS
from tests.support import ar_factors, draw, heavy_tailed, kron, scatter_of

from .dense import NOISES, Twin, close, deviance, maximum_likelihood, noisy

# With two modes, only the sum of a signal and a separable noise is determined.
DIMS = {"constant": (4, 3), "diagonal": (4, 3), "separable": (3, 2, 2)}


def with_patterns(Y):
    """A fifth of the cells missing, in few patterns, so that the dense likelihood is quick."""
    patterns = np.random.default_rng(5).random((12, *Y.shape[1:])) < 0.2
    return np.where(patterns[np.arange(len(Y)) % 12], np.nan, Y)


def check_agreement(ours, theirs):
    assert ours.converged
    close(ours.to_dense(), theirs.signal + theirs.noise, 1e-6)
    close(ours.signal.to_dense(), theirs.signal, 1e-6)
    close(ours.noise.to_dense(), theirs.noise, 1e-6)
    close(ours.coefficients.reshape(theirs.coefficients.shape), theirs.coefficients, 1e-6)
    assert ours.tail_df == pytest.approx(theirs.df, rel=1e-6)


@pytest.mark.parametrize("has_missing", [False, True])
@pytest.mark.parametrize("kind", NOISES)
def test_each_kind_has_the_dense_maximum(kind, has_missing):
    Y = noisy(DIMS[kind], 600, kind) + 1
    Y = with_patterns(Y) if has_missing else Y
    check_agreement(km.mle(Y, noise=kind), maximum_likelihood(Y, kind))


def structured(name, kind, n):
    """Data whose first mode has the named structure, with that structure and its twin."""
    structure, matrix, start = KINDS[name]
    twin = Twin(matrix, np.array(start, float))
    signal = [3 * matrix(twin.start), *ar_factors([3], 0.8)]
    return noisy((6, 3), n, kind, signal=signal), structure, twin


@pytest.mark.parametrize("name", [name for name in KINDS if name not in ("identity", "diagonal")])
def test_each_structure_has_the_dense_maximum(name):
    Y, structure, twin = structured(name, "diagonal", 3000)
    ours = km.mle(Y, noise="diagonal", structure={0: structure})
    check_agreement(ours, maximum_likelihood(Y, "diagonal", {0: twin}))


@pytest.mark.parametrize("has_missing", [False, True])
@pytest.mark.parametrize("kind", NOISES)
def test_each_kind_has_the_dense_maximum_with_every_mode_structured(kind, has_missing):
    Y = noisy((4, 3), 600, kind) + 1
    Y = with_patterns(Y) if has_missing else Y
    lags = [np.abs(np.subtract.outer(range(size), range(size))) for size in (4, 3)]
    twins = [Twin(lambda t, lag=lag: anp.exp(t[0]) * anp.tanh(t[1]) ** lag, [0, 1]) for lag in lags]
    ours = km.mle(Y, noise=kind, structure=["ar1", "ar1"])
    check_agreement(ours, maximum_likelihood(Y, kind, dict(enumerate(twins))))


@pytest.mark.parametrize("has_missing", [False, True])
@pytest.mark.parametrize("tails", [4.0, "t"])
def test_t_tails_have_the_dense_maximum(tails, has_missing):
    Y = heavy_tailed(noisy((4, 3), 600), 4) + 1
    Y = with_patterns(Y) if has_missing else Y
    ours = km.mle(Y, noise="diagonal", tails=tails)
    check_agreement(ours, maximum_likelihood(Y, "diagonal", tails=tails))


@pytest.mark.parametrize("has_missing", [False, True])
@pytest.mark.parametrize("pooled", [None, 0, [0, 1]], ids=str)
def test_a_design_and_a_pooled_mean_have_the_dense_maximum(pooled, has_missing):
    design = np.column_stack([np.ones(600), np.random.default_rng(0).normal(size=600)])
    Y = noisy((4, 3), 600) + (design @ [1, 2])[:, None, None]
    Y = with_patterns(Y) if has_missing else Y
    modes = [] if pooled is None else np.ravel(pooled)
    basis = kron([np.ones((1, d)) if k in modes else np.eye(d) for k, d in enumerate((4, 3))])
    ours = km.mle(Y, noise="diagonal", design=design, pool_mean=pooled)
    check_agreement(ours, maximum_likelihood(Y, "diagonal", design=design, cell_basis=basis))


@pytest.mark.parametrize("name", ["full", "identity", "diagonal"])
def test_a_division_that_the_data_leave_open_is_named_and_the_sum_is_the_dense_maximum(name):
    if name == "full":
        kind = "separable"
        Y = noisy((4, 3), 600, kind)
        options, twins = {}, {}
    else:
        kind = "diagonal"
        Y, structure, twin = structured(name, kind, 3000)
        options, twins = {"structure": {0: structure}}, {0: twin}
    with pytest.warns(km.UnidentifiedWarning, match="not how it divides"):
        ours = km.mle(Y, noise=kind, **options)
    theirs = maximum_likelihood(Y, kind, twins)
    close(ours.to_dense(), theirs.signal + theirs.noise, 1e-6)
    with pytest.warns(km.UnidentifiedWarning, match="not how it divides"):
        posterior = km.fit(Y, noise=kind, **options)
    posterior.save("posterior.npz")
    for one in posterior, km.load("posterior.npz"):
        assert np.isnan([one.correlation(1)[0, 1], one.correlation_interval(1)[0][0, 1]]).all()
        assert np.isnan(one.correlation(0)[0, 1]) == (name == "full")
        assert "not determined" in str(one)
        with pytest.raises(ValueError, match="not how it divides"):
            one.denoise(Y)


def test_an_open_division_leaves_the_correlation_of_an_autoregression_but_not_its_variance():
    Y = noisy((6, 3), 2000, "separable", signal=ar_factors((6, 3), 0.8))
    with pytest.warns(km.UnidentifiedWarning, match="not how it divides"):
        posterior = km.fit(Y, noise="separable", structure={0: "ar1"})
    parameters = posterior.parameters(0)
    assert abs(parameters["correlation"].value - 0.8) < 0.05
    assert np.isnan(parameters["variance"].value) and np.isnan(posterior.correlation(1)[0, 1])


@pytest.mark.parametrize("seed", range(3))
def test_a_maximum_with_a_singular_signal_is_reached_and_named(seed):
    smooth = np.ones((5, 5)) + np.outer(np.arange(5), np.arange(5)) / 5 + 1e-9 * np.eye(5)
    Y = noisy((5, 3), 100, "constant", seed, signal=[smooth, *ar_factors([3], 0.7)])
    with pytest.warns(km.BoundaryWarning, match="signal is at its boundary.*mode 0"):
        ours = km.mle(Y, noise="constant")
    theirs = maximum_likelihood(Y, "constant")
    assert ours.converged
    close(ours.to_dense(), theirs.signal + theirs.noise, 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_without_noise_it_says_so_and_is_no_less_likely_than_the_separable_fit(seed):
    Y = draw(ar_factors((4, 3), 0.7), 200, seed)
    with pytest.warns(km.BoundaryWarning, match="cannot tell it from none"):
        ours = km.mle(Y, noise="constant")
    rows = (Y - Y.mean(axis=0)).reshape(200, -1)
    with_noise, separable = (
        deviance(rows, np.isfinite(rows), fit.to_dense()) for fit in (ours, km.mle(Y))
    )
    assert ours.converged and with_noise < separable + 1e-7
    assert np.trace(np.linalg.solve(ours.to_dense(), scatter_of(Y))) == pytest.approx(200 * 12)


def test_its_stages_share_one_limit_on_iterations():
    with pytest.warns(km.ConvergenceWarning, match="Raise max_iterations"):
        estimate = km.mle(noisy((4, 3), 600), noise="diagonal", max_iterations=5)
    assert (estimate.converged, estimate.iterations) == (False, 5)


def test_a_low_rank_signal_with_diagonal_noise_converges():
    options = {"noise": "diagonal", "structure": {0: km.structures.LowRank(2)}}
    Y = noise_checks.noisy(200, 0, dims=(6, 5))
    assert km.fit(Y, intervals="model", max_iterations=200, **options).converged
