"""Costs that a user might bring, on 40 observations of a 4 × 3 array."""

import autograd.numpy as anp
import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean, Product

import kronmanifold as km
from tests.support import simulate

Y = simulate((4, 3), 40)
RESIDUALS = Y - Y.mean(axis=0)
IDENTITIES = [np.eye(4), np.eye(3)]


def problem_of(cost, manifold=None):
    manifold = manifold or km.KroneckerSPD((4, 3))
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def with_mean(metric="pullback"):
    return Product([Euclidean(4, 3), km.KroneckerSPD((4, 3), metric=metric)])


def logdet(a, b):
    return 3 * anp.linalg.slogdet(a)[1] + 4 * anp.linalg.slogdet(b)[1]


def squares(a, b, rows):
    return anp.sum((anp.linalg.inv(a) @ rows @ anp.linalg.inv(b)) * rows, axis=(1, 2))


def normal(a, b, rows=RESIDUALS):
    return logdet(a, b) + anp.mean(squares(a, b, rows))


def tyler(a, b):
    return logdet(a, b) + 12 * anp.mean(anp.log(squares(a, b, RESIDUALS)))


class Batched(pymanopt.Problem):
    """The normal likelihood of a mean and a covariance. It notes the size of each batch."""

    count = len(Y)

    def __init__(self):
        manifold = with_mean()
        cost = pymanopt.function.autograd(manifold)(lambda m, a, b: normal(a, b, Y - m))
        super().__init__(manifold, cost)
        self.sizes = []

    def minibatch(self, indices):
        self.sizes.append(len(indices))
        return problem_of(lambda m, a, b: normal(a, b, Y[indices] - m), self.manifold)
