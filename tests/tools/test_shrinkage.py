import numpy as np
import pytest
from numpy.testing import assert_allclose

from kronmanifold._tools.classifier import _spikes, shrunk
from tests.support import kron


def centred(means, counts):
    return means - np.average(means, axis=0, weights=counts)


def dense_shrunk(M, counts):
    """With each mode's whole Gram matrix, and the gain as one p×p matrix."""
    Z = np.einsum("c,c...->c...", np.sqrt(counts), M)
    free = (len(M) - 1) * M[0].size
    strength = max((Z**2).sum() / free - 1, 0.01)
    factors = []
    for axis, size in enumerate(M.shape[1:], 1):
        unfolded = np.moveaxis(Z, axis, 0).reshape(size, -1)
        values, vectors = np.linalg.eigh(unfolded @ unfolded.T * size / free)
        profile = _spikes(values, size**2 / free)
        profile += max(strength - profile.mean(), 0.05 * strength)
        factors.append(vectors * profile / profile.mean() @ vectors.T)
    prior = strength * kron(factors)
    gain = np.linalg.solve(prior + np.eye(len(prior)), prior)
    return (M.reshape(len(M), -1) @ gain).reshape(M.shape)


@pytest.mark.parametrize("shape", [(2, 5, 7), (3, 30, 2), (4, 3, 4, 2), (2, 9, 1)])
def test_it_is_the_posterior_mean_under_a_kronecker_prior(shape):
    rng = np.random.default_rng(0)
    counts = rng.uniform(2, 9, shape[0])
    means = rng.normal(size=shape)
    means[0, 0] += 3
    M = centred(means, counts)
    assert_allclose(shrunk(M, counts), dense_shrunk(M, counts), atol=1e-12)


def test_a_spike_is_the_signals_variance_along_the_noisy_eigenvector():
    data = np.random.default_rng(0).normal(size=(400, 800))
    data[0] *= 2  # The signal's variance is 3.
    values, vectors = np.linalg.eigh(data @ data.T / 800)
    spikes = _spikes(values, 0.5)
    assert spikes[-1] == pytest.approx(3 * vectors[0, -1] ** 2, rel=0.15)
    assert not spikes[:-2].any()


def test_means_of_low_rank_come_much_closer_to_the_truth():
    rng = np.random.default_rng(0)
    counts = np.array([10, 30])
    truth = centred(np.einsum("ci,cj->cij", *rng.normal(size=(2, 2, 20))) / 4, counts)
    noise = rng.normal(size=truth.shape) / np.sqrt(counts)[:, None, None]
    M = centred(truth + noise, counts)
    assert np.square(shrunk(M, counts) - truth).sum() < np.square(M - truth).sum() / 2
