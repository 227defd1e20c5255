"""A structure that defines only what it must is fitted, scored, reported and saved."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._structures.base import Structure
from kronmanifold._structures.parametrised import LINEAR, POSITIVE, DenseFunction
from kronmanifold._structures.registry import SAVED
from tests.support import ALL_FAMILIES, FAMILIES, draw, error, scatter_of, with_gaps


def neighbours(size):
    return np.eye(size, k=1) + np.eye(size, k=-1)


@dataclass(frozen=True)
class MovingAverage(Structure):
    """One variance, and a correlation only between neighbouring levels."""

    def on(self, levels):
        return MovingAverageMode(len(levels.kept))


class MovingAverageMode(DenseFunction):
    """The parameters are the log variance and the correlation."""

    name = "moving average"
    count = 2
    heterogeneous = False

    def __init__(self, size):
        self.size = size

    def _matrix(self, shape):
        return np.eye(self.size) + shape[0] * neighbours(self.size)

    def _derivatives(self, shape):
        return [neighbours(self.size)]

    def guess(self, statistic, factor):
        return np.array([math.log(factor.variances.mean()), 0.0])

    def quantities(self):
        return {"variance": (0, POSITIVE), "correlation": (1, LINEAR)}


SIZE = 6
OTHER = np.array([[1, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 1]])
OWN = {0: MovingAverage()}


def moving_average(variance, correlation):
    return variance * (np.eye(SIZE) + correlation * neighbours(SIZE))


def observations(other=OTHER):
    return draw([moving_average(2, 0.3), other], 80) + 1


def minimum(factors_of, start, scatter):
    """The vector whose Kronecker product has the highest normal likelihood, found densely."""

    def cost(vector):
        covariance = np.kron(*factors_of(vector))
        values = np.linalg.eigvalsh(covariance)
        if values.min() <= 0:
            return 1e6
        return np.log(values).sum() + np.trace(np.linalg.solve(covariance, scatter))

    return scipy.optimize.minimize(cost, start, jac="3-point", options={"gtol": 1e-8}).x


def test_its_mle_is_the_optimum_of_the_dense_likelihood():
    def factors_of(vector):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = vector[1:]
        return moving_average(1, vector[0]), root @ root.T

    Y = observations()
    start = np.append(0, np.eye(3)[np.tril_indices(3)])
    best = minimum(factors_of, start, scatter_of(Y) / len(Y))
    assert error(km.mle(Y, structure=OWN), factors_of(best)) < 1e-6


def test_its_parameters_and_their_errors_are_those_of_the_dense_likelihood():
    Y = observations(np.eye(3))
    residual_df = len(Y) - 1
    variance, correlation = minimum(
        lambda vector: (moving_average(*vector), np.eye(3)), [1, 0], scatter_of(Y) / residual_df
    )
    precision = np.linalg.inv(np.kron(moving_average(variance, correlation), np.eye(3)))
    slopes = [moving_average(1, correlation), variance * neighbours(SIZE)]
    relative = np.array([precision @ np.kron(slope, np.eye(3)) for slope in slopes])
    information = residual_df / 2 * np.einsum("aij,bji->ab", relative, relative)

    posterior = km.fit(
        Y, family="mean-field", structure=[MovingAverage(), "identity"], intervals="model"
    )
    estimates = [posterior.parameters(0)[name] for name in ("variance", "correlation")]
    assert_allclose([one.value for one in estimates], [variance, correlation], rtol=1e-6)
    assert_allclose(
        [one.standard_error for one in estimates],
        np.sqrt(np.linalg.inv(information).diagonal()),
        rtol=1e-5,
    )


def test_it_scores_new_observations_by_its_own_matrix():
    Y = observations()
    posterior = km.fit(Y, family="mean-field", structure=OWN)
    correlation = posterior.parameters(0)["correlation"].value
    assert_allclose(posterior.correlation(0), moving_average(1, correlation), atol=1e-12)
    predictive = posterior.covariance.to_dense() * (1 + 1 / len(Y))
    normal = scipy.stats.multivariate_normal(Y.mean(axis=0).ravel(), predictive)
    assert_allclose(posterior.log_predictive(Y[:5]), normal.logpdf(Y[:5].reshape(5, -1)))


@pytest.mark.parametrize("family", ALL_FAMILIES)
@pytest.mark.parametrize("options", [{}, {"tails": "t"}, {"intervals": "jackknife"}])
def test_its_intervals_cover_the_truth_through_gaps(family, options):
    posterior = km.fit(with_gaps(observations(), 0.1), family=family, structure=OWN, **options)
    lower, upper = posterior.parameters(0)["correlation"].interval(0.99)
    assert posterior.converged and "moving average" in str(posterior)
    assert 0.2 < lower < 0.3 < upper < 0.4


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("optimizer", ["l-bfgs", "trust-regions"])
def test_optimizers_on_its_manifold_reach_the_same_fit(family, optimizer):
    Y = observations()
    expected = km.fit(Y, family=family, structure=OWN)
    found = km.fit(Y, family=family, structure=OWN, optimizer=optimizer)
    assert error(found.covariance, expected.covariance) < 1e-5


def test_with_a_kind_and_its_arguments_it_survives_a_file(monkeypatch):
    arguments = property(lambda self: {"size": self.size})
    monkeypatch.setattr(MovingAverageMode, "arguments", arguments, raising=False)
    monkeypatch.setattr(MovingAverageMode, "kind", "moving-average", raising=False)
    monkeypatch.setitem(SAVED, "moving-average", MovingAverageMode)
    posterior = km.fit(observations(), structure=OWN)
    posterior.save("own.npz")
    loaded = km.load("own.npz")
    assert str(loaded) == str(posterior)
    assert_allclose(
        loaded.parameters(0)["correlation"].interval(),
        posterior.parameters(0)["correlation"].interval(),
    )


def test_without_a_line_in_the_registry_it_is_refused_a_file():
    with pytest.raises(ValueError, match="moving average structure cannot be saved"):
        km.fit(observations(), structure=OWN).save("own.npz")
