"""
Variational inference for an array of counts
============================================

A table of counts, such as cases by district and month, has an unknown log rate in each cell. Its
posterior has no closed form, so we approximate it by a normal distribution with a mean and a
Kronecker covariance. That is a problem on a pymanopt ``Product`` of a Euclidean space and
``KroneckerSPD``. We solve it, and then compare stochastic and full-gradient optimizers on it.
"""

import autograd.numpy as anp
import matplotlib.pyplot as plt
import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean, Product
from scipy.linalg import toeplitz

import kronmanifold as km

dims = (16, 12)
cells = 16 * 12
exposure = 3.0
prior = [toeplitz(0.8 ** np.arange(16)), toeplitz(0.7 ** np.arange(12))]
rng = np.random.default_rng(0)
[log_rates] = km.TensorNormal(km.KroneckerMatrix(prior)).rvs(1, rng)
counts = rng.poisson(exposure * np.exp(log_rates))

# %%
# The bound
# ---------
# The log rates have the prior :math:`Z \sim N(0, P \otimes Q)`, and a cell's count is Poisson with
# the mean :math:`e \exp Z_{ij}`. Under the approximation :math:`N(M, A \otimes B)`, a cell's
# expected log likelihood is :math:`y_{ij} M_{ij} - e \exp(M_{ij} + A_{ii} B_{jj} / 2)`, up to a
# constant. The ELBO is the sum of those, less the Kullback-Leibler divergence from the prior.

manifold = Product([Euclidean(*dims), km.KroneckerSPD(dims)])
row_precision, column_precision = map(np.linalg.inv, prior)


def divergence(mean, rows, columns):
    """From the prior, up to a constant."""
    trace = anp.sum(row_precision * rows) * anp.sum(column_precision * columns)
    square = anp.sum(mean * (row_precision @ mean @ column_precision))
    logdet = dims[1] * anp.linalg.slogdet(rows)[1] + dims[0] * anp.linalg.slogdet(columns)[1]
    return (trace + square - logdet) / 2


def negative_elbo(indices):
    """For each cell, as estimated from the cells at these flat positions."""
    i, j = np.unravel_index(indices, dims)

    @pymanopt.function.autograd(manifold)
    def cost(mean, rows, columns):
        variances = rows[i, i] * columns[j, j]
        expected = counts[i, j] * mean[i, j] - exposure * anp.exp(mean[i, j] + variances / 2)
        return divergence(mean, rows, columns) / cells - anp.mean(expected)

    return cost


# %%
# To draw batches, an optimizer needs two more things of a problem: ``count``, the number of
# observations, and ``minibatch``, the problem of some of them. Here an observation is a cell. A
# bound that is estimated from random draws would have ``resample`` instead. ``compare`` starts from
# ``initial_point()``, if there is one.


class PoissonArray(pymanopt.Problem):
    count = cells

    def minibatch(self, indices):
        return pymanopt.Problem(manifold, negative_elbo(indices))

    def initial_point(self):
        return [np.zeros(dims), [np.eye(size) for size in dims]]


problem = PoissonArray(manifold, negative_elbo(np.arange(cells)))
assert km.check_derivatives(problem, rng=0).passed

# %%
# The posterior
# -------------
# Neighbouring cells lend each other strength, so the posterior mean is nearer to the true log rates
# than the raw counts are. Its 95% intervals cover about that share of them.

mean, (rows, columns) = km.LBFGS().run(problem, initial_point=problem.initial_point()).point
deviations = np.sqrt(np.outer(rows.diagonal(), columns.diagonal()))
estimates = {"raw counts": np.log((counts + 0.5) / exposure), "posterior mean": mean}
errors = {name: np.sqrt(np.mean((values - log_rates) ** 2)) for name, values in estimates.items()}
covered = np.mean(np.abs(mean - log_rates) < 1.96 * deviations)
print(f"The intervals cover {covered:.0%} of the log rates.")
assert errors["posterior mean"] < errors["raw counts"] and 0.88 < covered < 0.99

figure, panels = plt.subplots(1, 3, figsize=(9, 3.6), layout="compressed")
for ax, (name, values) in zip(panels, {"truth": log_rates, **estimates}.items(), strict=True):
    image = ax.imshow(values, cmap="RdBu_r", vmin=-3, vmax=3)
    ax.set_title(f"{name}: off by {errors[name]:.2f}" if name in errors else name, fontsize=10)
    ax.set(xticks=[], yticks=[], xlabel="month", ylabel="district")
figure.colorbar(image, ax=panels, label="log rate")

# %%
# The benchmark
# -------------
# ``compare`` swaps the metric of the Kronecker factors and leaves the mean's alone. A stochastic
# optimizer never meets the tolerance, so every run gets the same budget of passes over the cells.
# Runs are then ranked by their excess, which is their cost above the optimum's. Each repeat starts
# from other factors.

runs = km.compare(
    problem,
    optimizers=["l-bfgs", "sgd", "adam"],
    metrics=["pullback", "product"],
    budget=20,
    repeats=3,
    rng=0,
)
print(runs)
runs.plot(y="excess")

# %%
# The stochastic optimizers gain at first, and L-BFGS overtakes them within a few passes. Each cell
# has a mean of its own, so a batch's counts bear on few of the parameters. Batches pay when many
# observations share them all.
#
# The product metric wins here, although the pullback wins on a covariance alone. On a ``Product``,
# the pace also depends on how the factors are weighed against the mean.

excess = runs.summary().groupby(["optimizer", "metric"]).excess.median()
assert excess["l-bfgs"].max() < excess[["sgd", "adam"]].min()
assert excess.idxmin() == ("l-bfgs", "product")
plt.show()
