"""The exact family's EM under its own covariance, against the same in dense algebra."""

import dask.array
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.special import multigammaln

import kronmanifold as km
from kronmanifold._model import exact_em as exact_gaps
from tests.support import heavy_tailed, kron, simulate, trial_with_dropout, with_gaps

DIMS, P = (3, 2), 6


def not_separable(n, dims=DIMS):
    rng = np.random.default_rng(5)
    return simulate(dims, n) + np.tensordot(rng.normal(size=(n, 2)), rng.normal(size=(2, *dims)), 1)


def observed_precisions(rows, covariance):
    precisions = np.zeros((len(rows), *covariance.shape))
    for precision, seen in zip(precisions, ~np.isnan(rows), strict=True):
        precision[np.ix_(seen, seen)] = np.linalg.inv(covariance[np.ix_(seen, seen)])
    return precisions


def dense_round(rows, X, covariance, weights):
    """The coefficients by generalised least squares, the filled residuals, and their scatter."""
    precisions = observed_precisions(rows, covariance)
    known = np.nan_to_num(rows)
    matrix = np.einsum("i,ij,ik,iab->jakb", weights, X, X, precisions).reshape(X.shape[1] * P, -1)
    right = np.einsum("i,ij,iab,ib->ja", weights, X, precisions, known)
    coefficients = np.linalg.solve(matrix, right.ravel()).reshape(-1, P)
    filled = np.einsum("iab,ib->ia", covariance @ precisions, known - X @ coefficients)
    unseen = covariance - covariance @ precisions @ covariance
    leverages = weights * np.einsum("ij,ji->i", X, np.linalg.solve(X.T * weights @ X, X.T))
    scatter = filled.T * weights @ filled + np.tensordot(1 - leverages, unseen, 1)
    return coefficients, filled, scatter


def dealt_noise(rows, X, covariance, separable):
    """The package's normal numbers, in the order that the separable fit gives them."""
    _, filled, _ = dense_round(rows, X, separable, np.ones(len(X)))
    distances = np.einsum("ia,ia->i", filled @ np.linalg.inv(separable), filled)
    standardised = filled / np.sqrt(separable.diagonal())
    skewness = distances @ standardised
    ranks = (standardised @ skewness).argsort().argsort()
    order = np.argsort(abs(skewness))
    normals = np.random.default_rng(0).standard_normal(rows.shape)[ranks]
    root = np.linalg.cholesky(covariance[np.ix_(order, order)])
    return (normals * np.sign(skewness[order]) @ root.T)[:, order.argsort()]


def dense_weight(rows, X, covariance, filled, centre, noise):
    """That of the greatest evidence, with the package's normal numbers drawn into the gaps."""
    explained = np.einsum("iab,ib->ia", covariance @ observed_precisions(rows, covariance), noise)
    drawn = filled + noise - explained
    drawn -= X @ np.linalg.lstsq(X, drawn)[0]
    n = len(X) - X.shape[1]

    def loss(log_weight):
        weight = np.exp(log_weight)
        df = P + 1 + weight
        gammas = multigammaln((df + n) / 2, P) - multigammaln(df / 2, P)
        before, after = np.linalg.slogdet([weight * centre, weight * centre + drawn.T @ drawn])[1]
        return (df + n) / 2 * after - df / 2 * before - gammas

    return np.exp(scipy.optimize.minimize_scalar(loss, bracket=(0, 2), tol=1e-10).x)


@pytest.mark.parametrize("has_design", [False, True])
def test_it_is_the_fixed_point_of_a_dense_em(has_design):
    Y = with_gaps(not_separable(50), 0.2)
    age = np.random.default_rng(1).normal(size=50)
    design = {"age": age} if has_design else None
    X = np.column_stack([np.ones(50), age])[:, : 1 + has_design]
    rows, n = Y.reshape(50, P), 49 - has_design
    joint = km.fit(Y, design=design)
    centre = joint.covariance.to_dense()
    filling = kron([factor.matrix for factor in joint.fitted.solution.filling_covariance.factors])
    covariance = centre
    for _ in range(60):
        coefficients, filled, scatter = dense_round(rows, X, covariance, np.ones(50))
        noise = dealt_noise(rows, X, covariance, filling)
        weight = dense_weight(rows, X, covariance, filled, centre, noise)
        covariance = (weight * centre + scatter) / (weight + n)

    posterior = km.fit(Y, family="exact", design=design)
    assert posterior.converged and posterior.separability < 0.5
    assert posterior.separability == pytest.approx(weight / (weight + n), rel=1e-5)
    assert posterior.df == pytest.approx(P + 1 + weight + n * np.isfinite(Y).mean(), rel=1e-5)
    assert_allclose(posterior.covariance.to_dense(), covariance, atol=1e-5)
    assert_allclose(posterior.coefficients.reshape(-1, P), coefficients, atol=1e-5)
    imputed, _ = posterior.impute(Y, design=design)
    assert_allclose(imputed.reshape(50, P), filled + X @ coefficients, atol=1e-5)


@pytest.mark.parametrize("wrap", [km.KroneckerMatrix, kron])
def test_a_given_prior_is_the_one_that_fills_the_gaps(wrap):
    Y = with_gaps(not_separable(30), 0.2)
    factors = [np.eye(3) + 1, 2 * np.eye(2)]
    covariance = np.eye(P)
    for _ in range(200):
        _, _, scatter = dense_round(Y.reshape(30, P), np.ones((30, 1)), covariance, np.ones(30))
        covariance = (kron(factors) + scatter) / (12 + 29 - P - 1)
    posterior = km.fit(Y, family="exact", prior=km.InverseWishart(12, wrap(factors)))
    assert_allclose(posterior.covariance.to_dense(), covariance, atol=1e-6)


def test_t_tails_keep_the_weights_of_the_separable_fit():
    Y = with_gaps(heavy_tailed(not_separable(60), 4), 0.2)
    posterior, joint = km.fit(Y, family="exact", tails="t"), km.fit(Y, tails="t")
    assert_allclose(posterior.weights, joint.weights)
    share, centre = posterior.separability, joint.covariance.to_dense()
    weights = joint.weights / joint.weights.mean()
    covariance = centre
    for _ in range(60):
        mean, _, scatter = dense_round(Y.reshape(60, P), np.ones((60, 1)), covariance, weights)
        covariance = share * centre + (1 - share) * scatter / 59
    found = posterior.covariance.to_dense()  # Its scale is that of the left-out distances.
    assert_allclose(found / found.trace(), covariance / covariance.trace(), atol=1e-6)
    assert_allclose(posterior.mean.ravel(), mean[0], atol=1e-6)


@pytest.mark.parametrize("options", [{"noise": "diagonal"}, {"prior": "weak"}, {"pool_mean": 0}])
def test_with_other_options_it_comes_nearer_to_the_fit_to_all_cells(options, monkeypatch):
    whole = not_separable(300, (4, 3))
    Y = with_gaps(whole, 0.3)
    truth = km.fit(whole, family="exact", **options).covariance.to_dense()

    def distance():
        fit = km.fit(Y, family="exact", tol=1e-4, **options)
        return np.linalg.norm(np.log(scipy.linalg.eigvalsh(fit.covariance.to_dense(), truth)))

    own = distance()
    monkeypatch.setattr(exact_gaps, "MOST_CELLS", 0)
    assert own < distance()


def test_the_standard_errors_are_a_sandwich_under_its_own_covariance():
    _, Y, arm = trial_with_dropout(2000)
    posterior = km.fit(Y, family="exact", design={"arm": arm})
    X, rows = np.column_stack([np.ones(2000), arm]), Y.reshape(2000, 8)
    precisions = observed_precisions(rows, posterior.covariance.to_dense())
    residuals = np.nan_to_num(rows - X @ posterior.coefficients.reshape(2, 8))
    matrix = np.einsum("ij,ik,iab->jakb", X, X, precisions).reshape(16, 16)
    scores = np.einsum("ij,iab,ib->jai", X, precisions, residuals).reshape(16, -1)
    errors = np.linalg.norm(np.linalg.solve(matrix, scores), axis=1)[8:]
    # The package also allows for leverages, which are about 0.001 here.
    assert_allclose(posterior.contrast("arm").standard_error.ravel(), errors, rtol=3e-3)


def test_dropout_does_not_bias_an_effect_unless_the_cells_are_too_many(monkeypatch, tmp_path):
    whole, Y, arm = trial_with_dropout(8000)
    truth = whole[arm == 1, 3, 0].mean() - whole[arm == 0, 3, 0].mean()
    own = km.fit(Y, family="exact", design={"arm": arm})
    monkeypatch.setattr(exact_gaps, "MOST_CELLS", 7)
    drawn = km.fit(Y, family="exact", design={"arm": arm})
    own_error, drawn_error = (abs(one.contrast("arm").value[3, 0] - truth) for one in (own, drawn))
    assert own_error < 0.025 < drawn_error
    for posterior, words in (own, "own covariance"), (drawn, "by one draw"):
        posterior.save(tmp_path / "fit.npz")
        assert words in str(posterior) and words in str(km.load(tmp_path / "fit.npz"))


@pytest.mark.parametrize("options", [{}, {"family": "mean-field"}, {"noise": "diagonal"}])
def test_every_family_estimates_effects_under_it(options):
    whole, Y, arm = trial_with_dropout(8000)
    truth = whole[arm == 1, 3, 0].mean() - whole[arm == 0, 3, 0].mean()
    posterior = km.fit(Y, design={"arm": arm}, tol=1e-4, **options)
    assert posterior.contrast("arm").value[3, 0] == pytest.approx(truth, abs=0.025)


def test_dropout_does_not_bias_a_mean_without_a_design():
    whole, Y, arm = trial_with_dropout(8000)
    treated = arm == 1
    found = km.fit(Y[treated], tol=1e-4).mean[3, 0]
    assert found == pytest.approx(whole[treated, 3, 0].mean(), abs=0.025)


def test_the_default_effects_are_the_exact_familys_up_to_its_limit(monkeypatch):
    _, Y, arm = trial_with_dropout(200)
    expected = km.fit(Y, design={"arm": arm}, family="exact").contrast("arm").to_dataframe()
    posterior = km.fit(Y, design={"arm": arm})
    assert_allclose(posterior.contrast("arm").to_dataframe(), expected, rtol=1e-6)
    assert "assume separability" not in str(posterior)
    monkeypatch.setattr(exact_gaps, "MOST_CELLS", 7)
    assert "assume separability, as the cells are over" in str(km.fit(Y, design={"arm": arm}))


def test_effects_do_not_depend_on_how_the_data_are_arranged():
    _, Y, arm = trial_with_dropout(60)
    expected = km.fit(Y, design={"arm": arm}).contrast("arm").value
    units = np.array([-1e3, 1])
    rearranged = (Y * units)[::-1, ::-1].swapaxes(1, 2)
    found = km.fit(rearranged, design={"arm": arm[::-1]}).contrast("arm").value
    assert_allclose(found.T[::-1] / units, expected, atol=1e-6)


@pytest.mark.parametrize("most_drawn", [0, 2**24])
def test_effects_are_the_same_on_dask_and_nearly_so_without_a_draw(most_drawn, monkeypatch):
    _, Y, arm = trial_with_dropout(1000)
    expected = km.fit(Y, design={"arm": arm}, tol=1e-4).contrast("arm").value
    monkeypatch.setattr(exact_gaps, "_MOST_DRAWN_VALUES", most_drawn)
    posterior = km.fit(dask.array.from_array(Y, (500, -1, -1)), design={"arm": arm}, tol=1e-4)
    assert_allclose(posterior.contrast("arm").value, expected, atol=1e-3 if most_drawn else 5e-3)


def test_its_rounds_count_towards_the_limit():
    Y = with_gaps(not_separable(50), 0.2)
    limit = km.fit(Y).iterations + 3
    with pytest.warns(km.ConvergenceWarning, match="max_iterations"):
        posterior = km.fit(Y, family="exact", max_iterations=limit)
    assert not posterior.converged and posterior.iterations == limit
    assert [step.iteration for step in posterior.history] == list(range(limit + 1))


def test_the_jackknife_refits_only_the_centre(monkeypatch):
    Y = with_gaps(not_separable(20), 0.1)
    runs = []
    start = exact_gaps.ExactEM.__init__
    monkeypatch.setattr(exact_gaps.ExactEM, "__init__", lambda *args: runs.append(start(*args)))
    exact = km.fit(Y, family="exact", intervals="jackknife")
    assert len(runs) == 1
    joint = km.fit(Y, intervals="jackknife")
    assert_allclose(exact.correlation_interval(0), joint.correlation_interval(0))


def test_repeated_observations_do_not_collapse_it():
    datasets = [with_gaps(simulate((8, 6), 12, seed), 0.2) for seed in range(12)]
    fits = [km.fit(np.concatenate([Y, Y]), family="exact", tol=1e-4) for Y in datasets]
    assert np.median([fit.separability for fit in fits]) > 0.7


def test_a_linear_relation_is_reported_through_the_gaps():
    Y = simulate(DIMS, 200)
    Y[:, 0, 0] = Y[:, 1, 1]
    with pytest.warns(km.RankWarning, match="only 5 of their 6"):
        km.fit(with_gaps(Y, 0.1), family="exact")


def test_a_constant_cell_does_not_keep_em_from_converging():
    Y = with_gaps(simulate((4, 3), 200), 0.1)
    Y[:, 0, 0] = Y[:, 0, 0] * 0 + 37.2
    assert km.fit(Y).mean[0, 0] == pytest.approx(37.2)
    with pytest.warns(km.RankWarning):
        assert km.fit(Y, family="exact").converged
