"""
Your own metric and optimizer
=============================

A metric is any pymanopt manifold of positive-definite matrices, and an optimizer is any pymanopt
optimizer. Here we write one of each, compare them with the built-in ones, and predict the ranking
of the metrics from the Hessian.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from pymanopt.manifolds import SymmetricPositiveDefinite
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult
from scipy.linalg import toeplitz

import kronmanifold as km

dims, n = (8, 5, 3), 400
truth = km.KroneckerMatrix([toeplitz(0.6 ** np.arange(d)) for d in dims])
Y = km.TensorNormal(truth).rvs(n, rng=0)

# %%
# A metric
# --------
# The flat metric measures a change of a matrix by its entries, wherever the matrix lies. We keep
# the retraction that we inherit, because it stays positive definite.


class Flat(SymmetricPositiveDefinite):
    def inner_product(self, point, first, second):
        return np.vdot(first, second)

    def norm(self, point, vector):
        return np.linalg.norm(vector)

    def euclidean_to_riemannian_gradient(self, point, gradient):
        return self.projection(point, gradient)

    def euclidean_to_riemannian_hessian(self, point, gradient, hessian, vector):
        return self.projection(point, hessian)


# %%
# An optimizer
# ------------
# Stochastic variance-reduced gradient descent takes one full gradient in each epoch, and uses it to
# cancel most of the noise of several minibatches. Its step is one over the greatest curvature.


class SVRG(Optimizer):
    def __init__(self, count, batch=50, steps=4, epochs=60):
        super().__init__(verbosity=0)
        self.count, self.batch, self.steps, self.epochs = count, batch, steps, epochs

    def run(self, problem, *, initial_point, callback=lambda point: None):
        manifold, point, started = problem.manifold, initial_point, time.time()
        rate = 1 / km.hessian_spectrum(problem, point, extremes=True)[-1]
        for epoch in range(self.epochs + 1):
            callback(point)
            if epoch == self.epochs or problem.residual(point) < 1e-6:
                break
            anchor, full = point, problem.riemannian_gradient(point)
            for _ in range(self.steps):
                part = problem.minibatch(np.random.choice(self.count, self.batch, replace=False))
                bias = manifold.transport(anchor, point, part.riemannian_gradient(anchor) - full)
                point = manifold.retraction(point, (bias - part.riemannian_gradient(point)) * rate)
        reason = "out of epochs" if epoch == self.epochs else "residual is small"
        return OptimizerResult(point, problem.cost(point), epoch, reason, time.time() - started)


# %%
# The benchmark
# -------------
# Every run has the same cost, start and tolerance. ``rng`` seeds ``np.random`` for each.
# A minibatch counts as its share of an evaluation, so all three can be judged by their work.

metrics = {"pullback": "pullback", "product": "product", "flat": Flat}
optimizers = {"svrg": SVRG(n), "steepest-descent": "steepest-descent", "l-bfgs": "l-bfgs"}
runs = km.compare(Y, optimizers=optimizers, metrics=metrics, max_iterations=300, rng=0)
print(runs)
runs.plot(x="evaluations")

# %%
# Why that order
# --------------
# Near the optimum, a first-order method's pace is set by the condition number of the Riemannian
# Hessian. Metrics that leave the scales free have D − 1 zero eigenvalues, along which the cost is
# constant; those do not count.

conditions = {}
ax = plt.figure(figsize=(6, 3.5), layout="constrained").add_subplot()
for name, metric in metrics.items():
    problem = km.VariationalProblem(Y, metric=metric)
    spectrum = km.hessian_spectrum(problem, km.FlipFlop().run(problem).point)
    spectrum = spectrum[spectrum > 1e-6 * spectrum[-1]]
    conditions[name] = spectrum[-1] / spectrum[0]
    ax.semilogy(spectrum / spectrum[0], ".", label=f"{name}: {conditions[name]:.1f}")
ax.set(xlabel="direction", ylabel="eigenvalue over the least")
ax.legend(title="condition number")

# %%
# The pullback metric makes the Hessian nearly the identity. The product metric does not weight each
# mode by its number of fibres, and the flat one ignores the factors' own conditioning as well. Each
# optimizer ranks the metrics in that order.

assert sorted(conditions, key=conditions.get) == list(metrics)
for _, own in runs.summary().groupby("optimizer"):
    assert list(own.sort_values("iterations").metric) == list(metrics)
plt.show()
