"""What every kind of tails must do, and that one defined in the tests is really used."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._model.tails import NORMAL, Student, Tails
from tests.support import ALL_FAMILIES, error, simulate, wishart_factors, with_gaps

from .own_tails import Contaminated

KINDS = {"normal": NORMAL, "t": Student(5.0), "contaminated": Contaminated()}
every_kind = pytest.mark.parametrize("tails", KINDS.values(), ids=list(KINDS))
DISTANCES = np.array([0.5, 4.0, 12.0, 30.0])
CELLS = np.array([3, 6, 6, 2])


def slope(function, step=1e-5):
    return (function(DISTANCES + step) - function(DISTANCES - step)) / (2 * step)


@every_kind
def test_the_weights_are_the_slope_of_the_log_density(tails):
    expected = -2 * slope(lambda distances: tails.log_density(distances, 0.0, CELLS))
    assert_allclose(tails.weights(DISTANCES, CELLS), expected, rtol=1e-7)


@every_kind
def test_the_weights_have_their_stated_slopes(tails):
    expected = slope(lambda distances: tails.weights(distances, CELLS))
    assert_allclose(tails.weight_slopes(DISTANCES, CELLS), expected, rtol=1e-4, atol=1e-8)


@every_kind
def test_the_density_is_the_normal_one_averaged_over_the_drawn_multipliers(tails):
    multipliers = tails.draw_multipliers(400_000, np.random.default_rng(0))[:, None]
    logdet = 0.7
    normal = np.exp(-(DISTANCES / multipliers + CELLS * np.log(2 * np.pi * multipliers)) / 2)
    expected = np.log(normal.mean(axis=0)) - logdet / 2
    assert_allclose(tails.log_density(DISTANCES, logdet, CELLS), expected, atol=0.03)


@every_kind
def test_the_deviance_follows_the_log_density(tails):
    rise = tails.deviance(2 * DISTANCES, CELLS) - tails.deviance(DISTANCES, CELLS)
    fall = tails.log_density(DISTANCES, 0.0, CELLS) - tails.log_density(2 * DISTANCES, 0.0, CELLS)
    assert_allclose(rise, 2 * fall.sum())


def contaminated(dims, count):
    multipliers = Contaminated().draw_multipliers(count, np.random.default_rng(5))
    return simulate(dims, count) * np.sqrt(multipliers)[:, None, None]


def dense_log_densities(Y, mean, covariance):
    densities = []
    for residual in (Y - mean).reshape(len(Y), -1):
        seen = ~np.isnan(residual)
        block = covariance[np.ix_(seen, seen)]
        usual, wide = (scipy.stats.multivariate_normal(cov=c * block) for c in (1, 9))
        densities.append(np.log(0.9 * usual.pdf(residual[seen]) + 0.1 * wide.pdf(residual[seen])))
    return np.array(densities)


def test_tails_of_ones_own_reach_their_own_maximum_likelihood():
    Y = contaminated((2, 2), 80)
    rows = Y.reshape(80, 4)

    def covariance_of(parameters):
        a, b, c, d, e = parameters
        root = np.kron([[np.exp(a), 0], [b, np.exp(c)]], [[1, 0], [d, np.exp(e)]])
        return root @ root.T

    def loss(parameters):
        mean, covariance = parameters[:4], covariance_of(parameters[4:])
        usual, wide = (scipy.stats.multivariate_normal(mean, c * covariance) for c in (1, 9))
        return -np.log(0.9 * usual.pdf(rows) + 0.1 * wide.pdf(rows)).mean()

    best = scipy.optimize.minimize(loss, np.zeros(9), jac="3-point", tol=1e-10).x
    estimate = km.mle(Y, tails=Contaminated())
    assert estimate.converged
    assert_allclose(estimate.to_dense(), covariance_of(best[4:]), atol=1e-6)
    assert_allclose(estimate.fitted_mean.ravel(), best[:4], atol=1e-6)


@pytest.mark.parametrize("family", ALL_FAMILIES)
@pytest.mark.parametrize("share", [0, 0.1])
def test_tails_of_ones_own_fit_and_score(family, share):
    Y = with_gaps(contaminated((3, 2), 300), share)
    posterior = km.fit(Y, family=family, tails=Contaminated(), center=False)
    expected = dense_log_densities(Y[:8], 0, posterior.covariance.to_dense())
    assert_allclose(posterior.log_predictive(Y[:8]), expected, rtol=1e-8)
    if family != "exact":
        truth = wishart_factors((3, 2))
        normal = km.fit(Y, family=family, center=False)
        assert error(posterior.covariance, truth) < error(normal.covariance, truth) / 2


@dataclass
class PlainT(Tails):
    """t(4) tails with only the three methods. As a dataclass it cannot be hashed."""

    def weights(self, distances, cells):
        return Student(4.0).weights(distances, cells)

    def log_density(self, distances, logdets, cells):
        return Student(4.0).log_density(distances, logdets, cells)

    def draw_multipliers(self, count, rng):
        return Student(4.0).draw_multipliers(count, rng)


@pytest.mark.parametrize("family", ["joint", "mean-field"])
def test_three_methods_get_the_scale_right_with_many_cells(family):
    Y = simulate((16, 24), 20)
    own, built_in = (km.fit(Y, family=family, tails=tails) for tails in (PlainT(), 4))
    assert own.converged
    assert error(own.covariance, built_in.covariance) < 0.01


def test_select_takes_tails_of_ones_own():
    selection = km.select(contaminated((3, 2), 200), family=["joint"], tails=["normal", PlainT()])
    assert selection.options["tails"] == PlainT()


def test_tails_of_ones_own_are_refused_where_they_would_be_lost():
    class Wider(Student):
        pass

    Y = contaminated((3, 2), 60)
    with pytest.raises(ValueError, match="normal or t tails"):
        km.diagnose(Y, tails=PlainT())
    with pytest.raises(ValueError, match="Wider tails cannot be saved"):
        km.fit(Y, tails=Wider(4.0)).save("wider.npz")
