"""A posterior's answers, against dense algebra on its own covariance and mean."""

import math
import tempfile
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.stats

import kronmanifold as km


def _design_matrix(case):
    columns = [one == "b" if one.dtype.kind == "U" else one for one in case.covariates.values()]
    return np.column_stack([np.ones(len(case.values)), *columns])


def _widenings(case, posterior):
    """What the mean's own error multiplies each observation's predictive covariance by."""
    if not case.options.get("center", True):
        return np.ones(len(case.values))
    weights = np.asarray(posterior.weights)
    is_fitted = ~np.isnan(weights)
    design = _design_matrix(case)
    gram = design[is_fitted].T * weights[is_fitted] @ design[is_fitted]
    leverages = np.einsum("ij,ji->i", design, np.linalg.solve(gram, design.T))
    leverages /= math.prod(case.dims[mode] for mode in case.pooled)
    return 1 + leverages / (1 - np.isnan(case.values[is_fitted]).mean())


def _log_density(posterior, residual, covariance):
    """SciPy's density of the whitened residual, so that units cannot trouble it."""
    root = np.linalg.cholesky(covariance)
    white = scipy.linalg.solve_triangular(root, residual, lower=True)
    unit = np.eye(len(white))
    if math.isfinite(posterior.tail_df):
        law = scipy.stats.multivariate_t(shape=unit, df=posterior.tail_df)
    elif posterior.family == "mean-field":
        law = scipy.stats.multivariate_normal(cov=unit)
    else:
        df = posterior.df - math.prod(posterior.dims) + 1
        law = scipy.stats.multivariate_t(shape=unit * (df - 2) / df, df=df)
    return law.logpdf(white) - np.log(root.diagonal()).sum()


def _check_distances_on_a_subspace(case, posterior, means, rng):
    residuals = km.TensorNormal(posterior.covariance).rvs(len(means), rng)
    distances = posterior.mahalanobis(case.wrap(means + residuals), design=case.design)
    rows = residuals.reshape(len(means), -1)
    precision = np.linalg.pinv(posterior.covariance.to_dense(), 1e-12, hermitian=True)
    expected = np.einsum("ij,ij->i", rows @ precision, rows)
    assert np.allclose(distances, expected, rtol=1e-4), "mahalanobis on a subspace"


def check_constant_cells(case, posterior, rng):
    """A cell that never varies has its value as its mean, and no standard error."""
    if case.pooled or not case.options.get("center", True):
        return
    values = np.ma.masked_invalid(case.values)
    has_freedom = values.count(axis=0) > len(posterior.coefficients)
    is_constant = has_freedom & (values.ptp(axis=0).filled(1) == 0)
    intercept = posterior.contrast("intercept")
    assert np.isnan(np.asarray(intercept.p_value)[is_constant]).all(), "a constant's p-value"
    wrong = np.abs(np.asarray(intercept.value) - values.mean(axis=0).filled(0)) > 1e-9
    assert not wrong[is_constant].any(), "a constant's value"


def check_predictions(case, posterior, rng):
    """New observations with gaps of their own are scored and imputed as dense conditioning does."""
    means = np.tensordot(_design_matrix(case), np.asarray(posterior.coefficients), 1)
    if np.isnan(means).any():
        return
    if posterior.ranks != posterior.dims:
        _check_distances_on_a_subspace(case, posterior, means, rng)
        return
    covariance = posterior.covariance.to_dense()
    new = means + km.TensorNormal(posterior.covariance).rvs(len(means), rng)
    new[rng.random(new.shape) < 0.2] = np.nan
    given = case.wrap(new)
    distances = np.asarray(posterior.mahalanobis(given, design=case.design))
    densities = np.asarray(posterior.log_predictive(given, design=case.design))
    filled = np.asarray(posterior.impute(given, design=case.design)[0])
    widenings = _widenings(case, posterior)

    for row in range(3):
        residual = (new[row] - means[row]).ravel()
        seen = ~np.isnan(residual)
        if not seen.any():
            continue
        block = covariance[np.ix_(seen, seen)]
        pull = np.linalg.solve(block, residual[seen])
        assert np.isclose(distances[row], residual[seen] @ pull, rtol=1e-5), "mahalanobis"
        density = _log_density(posterior, residual[seen], block * widenings[row])
        assert np.isclose(densities[row], density, rtol=1e-5, atol=1e-5), "log_predictive"
        gaps = (filled[row] - means[row]).ravel() - covariance[:, seen] @ pull
        assert (np.abs(gaps) < 1e-5 * np.sqrt(covariance.diagonal())).all(), "impute"


def check_every_answer(case, posterior, rng):
    """Nothing that a posterior can be asked raises, and what comes back is in its range."""
    for mode in range(len(case.dims)):
        correlation = np.asarray(posterior.correlation(mode))
        lower, upper = np.asarray(posterior.correlation_interval(mode))
        if posterior.fitted.is_undetermined(mode):
            assert "noise" in case.options, "a division is open where there is no noise"
            assert np.isnan([correlation, lower, upper])[:, 0, 1:].all(), "an open correlation"
            continue
        assert (np.abs([lower, upper]) <= 1).all(), "an interval leaves [-1, 1]"
        assert (lower <= correlation + 1e-9).all(), "an interval is above its estimate"
        assert (upper >= correlation - 1e-9).all(), "an interval is below its estimate"
        for estimate in posterior.parameters(mode).values():
            low, high = np.asarray(estimate.interval())
            assert not (low > high).any(), "a parameter's interval is reversed"
    assert all(np.isfinite(draw).all() for draw in map(np.asarray, posterior.sample(2, rng)))

    drawn = posterior.sample_predictive(len(case.values), rng, design=case.design)
    assert np.isfinite(posterior.log_predictive(drawn, design=case.design)).all(), "a density"
    assert np.isfinite(posterior.whiten(drawn, design=case.design)).all(), "a whitened value"
    values, _ = np.asarray(posterior.impute(case.wrap(case.values), design=case.design))
    seen = ~np.isnan(case.values)
    assert np.array_equal(values[seen], case.values[seen]), "impute changed an observed cell"


def check_saved_copy(case, posterior, rng):
    with tempfile.TemporaryDirectory() as folder:
        posterior.save(Path(folder) / "posterior.npz")
        loaded = km.load(Path(folder) / "posterior.npz")
    assert str(loaded) == str(posterior), "the summary changes on loading"
    assert np.allclose(loaded.covariance.to_dense(), posterior.covariance.to_dense())
    before, after = (one.contrast("intercept").interval() for one in (posterior, loaded))
    assert np.allclose(before, after, equal_nan=True), "an interval changes on loading"


REFERENCES = [check_predictions, check_constant_cells, check_every_answer, check_saved_copy]
