"""The cost, the ELBO and the optimum of `fit` with noise, against their dense formulas."""

import math

import autograd.numpy as anp
import numpy as np
import pytest
from scipy.special import digamma, multigammaln

import kronmanifold as km
from tests.support import kron, scatter_of, wishart_factors

from .dense import NOISES, close, full, minimum, noise_twins, noisy

DIMS = (3, 2, 2)
CELLS = 12
COUNT = 400
SCALE = wishart_factors(DIMS, 4)
DENSE_SCALE = kron(SCALE) + 0.1 * np.ones((CELLS, CELLS))


def prior_of(name, Y):
    """A prior as `fit` takes it, with its degrees of freedom and its dense scale."""
    S = scatter_of(Y)
    return {
        "isotropic": (name, CELLS + 2, np.trace(S) / (COUNT - 1) / CELLS * np.eye(CELLS)),
        "sample-covariance": (name, CELLS + 2, S / (COUNT - 1)),
        "kronecker": (km.InverseWishart(20, km.KroneckerMatrix(SCALE)), 20, kron(SCALE)),
        "dense": (km.InverseWishart(20, DENSE_SCALE), 20, DENSE_SCALE),
    }[name]


PRIORS = ["isotropic", "sample-covariance", "kronecker", "dense"]


def dense_elbo(S, n, prior_df, prior_scale, df, scale):
    """That of the approximation `IW(df, scale)`."""
    total = n + prior_df
    return (
        -n * CELLS / 2 * math.log(math.pi)
        + prior_df / 2 * np.linalg.slogdet(prior_scale)[1]
        - multigammaln(prior_df / 2, CELLS)
        + multigammaln(df / 2, CELLS)
        - total / 2 * np.linalg.slogdet(scale)[1]
        + (total - df) / 2 * digamma((df - np.arange(CELLS)) / 2).sum()
        - df / 2 * (np.trace(np.linalg.solve(scale, S + prior_scale)) - CELLS)
    )


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("kind", NOISES)
def test_the_elbo_is_the_dense_one_and_lies_between_the_separable_one_and_the_evidence(kind, name):
    Y = noisy(DIMS, COUNT, kind)
    prior, prior_df, prior_scale = prior_of(name, Y)
    posterior = km.fit(Y, noise=kind, prior=prior)
    scale = posterior.covariance.to_dense() * (posterior.df - CELLS - 1)
    expected = dense_elbo(scatter_of(Y), COUNT - 1, prior_df, prior_scale, posterior.df, scale)
    assert posterior.df == prior_df + COUNT - 1
    assert posterior.elbo == pytest.approx(expected, rel=1e-11)
    assert f"{expected:,.2f}" in str(posterior)
    evidence = km.fit(Y, noise=kind, prior=prior, family="exact").elbo
    assert km.fit(Y, prior=prior).elbo < posterior.elbo < evidence


def penalty(factor, centre):
    size = len(centre)
    logdet = anp.linalg.slogdet(factor)[1]
    of_shape = size * anp.log(anp.trace(anp.linalg.solve(factor, centre))) + logdet
    return max(size, 10) * of_shape - logdet / size


@pytest.mark.parametrize("kind", NOISES)
def test_the_fit_is_the_dense_optimum_of_the_penalised_bound(kind):
    Y = noisy(DIMS, COUNT, kind)
    prior, prior_df, prior_scale = prior_of("kronecker", Y)
    separable = km.fit(Y, prior=prior).covariance.factors
    precisions = [np.linalg.inv(factor).diagonal() for factor in separable]
    if kind == "constant":
        precisions = list(map(np.ones_like, precisions))
    centres = [*separable, *(np.diag(1 / own) for own in precisions)]
    twins = [*map(full, separable), *noise_twins(DIMS, kind)]
    ends = np.cumsum([0, *(len(twin.start) for twin in twins)])
    weight = COUNT - 1 + prior_df - CELLS - 1
    mean_scatter = (scatter_of(Y) + prior_scale) / weight

    def factors_of(values):
        return [twin.matrix(values[ends[i] : ends[i + 1]]) for i, twin in enumerate(twins)]

    def cost(values):
        a, b, c, d, e, f = factors = factors_of(values)
        total = anp.kron(a, anp.kron(b, c)) + anp.kron(d, anp.kron(e, f))
        of_data = anp.linalg.slogdet(total)[1] + anp.trace(anp.linalg.solve(total, mean_scatter))
        return of_data + sum(map(penalty, factors, centres)) / weight

    best = factors_of(minimum(cost, np.concatenate([twin.start for twin in twins])))
    posterior = km.fit(Y, noise=kind, prior=prior)
    close(posterior.signal.to_dense(), kron(best[:3]), 1e-6)
    close(posterior.noise.to_dense(), kron(best[3:]), 1e-6)
    close(posterior.covariance.to_dense(), kron(best[:3]) + kron(best[3:]), 1e-6)
