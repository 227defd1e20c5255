"""
The paper's simulations
=======================

The experiments of Simonis and Wells on dims (5, 6, 4, 3), with their fixed-step algorithm and
their step sizes. The paper gives no sample size, true factors or start. Ours are n = 50, Wishart
factors with 2d degrees of freedom and mean I, and :math:`E[\\Sigma^{-1}] = I` with z = 0. The
priors are the paper's isotropic ones, and the mean is known to be zero.

The runs here are cut short. Pass ``--full`` for the paper's iteration counts.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import kronmanifold as km

FULL = "--full" in sys.argv
dims, n, p = (5, 6, 4, 3), 50, 360
rng = np.random.default_rng(0)
halves = [rng.normal(size=(d, 2 * d)) / np.sqrt(2 * d) for d in dims]
truth = km.KroneckerMatrix([half @ half.T for half in halves])
Y = km.TensorNormal(truth).rvs(n, rng)
MODEL = {"prior": "isotropic", "center": False}


def inner(first, second):
    """The Frobenius inner product of two Kronecker products."""
    return np.prod([np.vdot(a, b) for a, b in zip(first, second, strict=True)])


def distances(means, target):
    squares = [inner(mean, mean) - 2 * inner(mean, target) for mean in means]
    return np.sqrt(np.maximum(np.add(squares, inner(target, target)), 0))


def descend(data, family, metric, log_step, iterations, log_df_step=None):
    """The posterior mean and the ELBO at each iterate of the paper's algorithm."""
    problem = km.VariationalProblem(data, family=family, metric=metric, df="free", **MODEL)
    dfs = [p + 2, 1, 1, 1] if family == "joint" else [d + 2 for d in dims]
    start = [df * np.eye(d) for df, d in zip(dfs, dims, strict=True)]
    start.append(np.zeros(1 if family == "joint" else 4))
    means, elbos = [], []

    def record(point):
        means.append([point[0] / np.exp(point[-1].sum()), *point[1:-1]])
        elbos.append(problem.elbo(point))

    steps = 10**log_step, 10 ** (log_df_step or log_step)
    optimizer = km.GeodesicDescent(*steps, max_iterations=iterations, min_gradient_norm=0)
    optimizer.run(problem, initial_point=start, callback=record)
    return means, np.array(elbos)


def settled(errors, within):
    """The iteration from which the errors stay within a bound, or infinity."""
    return np.inf if errors[-1] >= within else 1 + np.flatnonzero(errors >= within).max(initial=-1)


def describe(label, means, elbos, best, iterations):
    """Print a run, and give the iteration from which it is within 1% of the optimum."""
    optimum = best.covariance.factors
    count = settled(distances(means, optimum), 0.01 * np.sqrt(inner(optimum, optimum)))
    falls = (np.diff(elbos) < -1e-6).sum()
    outcome = "diverged" if len(means) <= iterations else f"ELBO fell {falls} times"
    error = distances(means[-1:], truth.factors)[0]
    print(f"{label:28} within 1% from {count:<6} error {error:<9.3g} {outcome}")
    return count


best = {family: km.fit(Y, family=family, **MODEL) for family in ("joint", "mean-field", "exact")}
for family in "joint", "mean-field":
    error = distances([best[family].covariance.factors], truth.factors)[0]
    print(f"km.fit, {family}: {best[family].iterations} iterations, error {error:.3g}")

# %%
# Joint against mean-field, over step sizes
# -----------------------------------------
# One step size serves the factors and the degrees of freedom. The error is the Frobenius distance
# from the posterior mean to the truth.

experiments = {
    "joint": ("pullback", [-5, -4.4, -4.25, -4, -3.5], 3000 if FULL else 2200),
    "mean-field": ("product", [-6, -5.5, -5, -4], 10_000 if FULL else 2000),
}
figure, panels = plt.subplots(
    2, 2, figsize=(9, 6.5), sharex="col", sharey="row", layout="constrained"
)
counts = {}
for (top, bottom), (family, (metric, log_steps, iterations)) in zip(
    panels.T, experiments.items(), strict=True
):
    for log_step in log_steps:
        means, elbos = descend(Y, family, metric, log_step, iterations)
        counts[family, log_step] = describe(
            f"{family}, 10^{log_step}", means, elbos, best[family], iterations
        )
        top.semilogy(np.maximum(best[family].elbo - elbos, 1e-6), label=f"step $10^{{{log_step}}}$")
        bottom.semilogy(distances(means, truth.factors))
    top.set(title=f"{family}, {metric} metric", ylabel="ELBO below its maximum", ylim=(1e-3, 1e7))
    top.legend(fontsize=8)
    bottom.set(xlabel="iteration", ylabel="error", ylim=(1, 1e6))

# %%
# At the paper's steps the joint family converges and mean-field does not. That is a fact about
# those steps: mean-field converges at a larger one, and with its scales balanced, as in ``km.fit``,
# it takes a handful of iterations.

assert counts["joint", -4.4] < counts["mean-field", -6]
assert counts["mean-field", -4] < np.inf
assert best["mean-field"].iterations <= 15

# %%
# Pullback against product metric
# -------------------------------
# The joint family again, with a step of :math:`10^{-5}` for the degrees of freedom.

iterations = 3000 if FULL else 2000
runs = [("pullback", -3.5)] + [
    ("product", step) for step in ((-4.9, -5, -5.1, -5.35, -5.5, -6) if FULL else (-4.9, -5.5, -6))
]
ax = plt.figure(figsize=(7, 4), layout="constrained").add_subplot()
for metric, log_step in runs:
    means, elbos = descend(Y, "joint", metric, log_step, iterations, log_df_step=-5)
    counts[metric, log_step] = describe(
        f"{metric}, 10^{log_step}", means, elbos, best["joint"], iterations
    )
    ax.semilogy(best["joint"].elbo - elbos, label=f"{metric}, step $10^{{{log_step}}}$")
ax.set(xlabel="iteration", ylabel="ELBO below its maximum", ylim=(1e-3, 1e6))
ax.legend()

# %%
# At these steps the degrees of freedom set the pace, so the metric makes next to no difference.

assert 0.8 < counts["pullback", -3.5] / counts["product", -4.9] < 1.25

# %%
# Predictive Mahalanobis distances
# --------------------------------
# For each of K = 200 draws of Σ, the mean of :math:`y^\top \Sigma_{true}^{-1} y` over m = 100
# observations drawn with it. The truth itself would give p = 360.


def mean_distance(covariance):
    rows = np.linalg.cholesky(np.asarray(covariance)) @ rng.normal(size=(p, 100))
    return np.vdot(rows, truth.solve(rows)) / 100


centre, spread = {}, {}
ax = plt.figure(figsize=(7, 4), layout="constrained").add_subplot()
for family, posterior in best.items():
    values = [mean_distance(draw) for draw in posterior.sample(200, rng)]
    centre[family], spread[family] = np.mean(values), np.std(values)
    print(f"{family:11} mean {centre[family]:.1f}, standard deviation {spread[family]:.1f}")
    ax.hist(values, np.arange(320, 520, 5), histtype="step", linewidth=1.5, label=family)
ax.axvline(p, color="0.6", zorder=0)
ax.set(xlabel="mean squared Mahalanobis distance", ylabel="draws")
ax.legend()

# %%
# The joint family lies close to the exact posterior that it approximates. Both sit well above p,
# because the isotropic prior inflates the directions of least variance. Mean-field assumes the
# separability that is true here: it is centred on p, and is the narrowest.

assert abs(centre["joint"] - centre["exact"]) < abs(centre["mean-field"] - centre["exact"])
assert abs(centre["mean-field"] - p) < 10 and spread["mean-field"] < spread["joint"]

# %%
# Low-rank misspecification
# -------------------------
# The truth gains r terms :math:`x x^\top` with :math:`x \sim N(0, 0.2 I)`. We count iterations
# until the posterior mean stays within 0.005 of the run's last iterate, as the paper does, and of
# the optimum; ``inf`` is a run that never does. The paper's steps need ``--full`` to get anywhere,
# so the short run uses a larger one. ``km.fit`` is untroubled by any r.

runs = [("joint", "pullback", -4, 2000), ("mean-field", "product", -4, 2000)]
if FULL:
    runs += [("joint", "pullback", -5, 3000), ("mean-field", "product", -7, 30_000)]
print(" r  family      step    to last iterate  to optimum  km.fit")
for r in 1, 3, 5, 10:
    directions = np.sqrt(0.2) * rng.normal(size=(r, *dims))
    data = km.TensorNormal(truth).rvs(n, rng) + np.tensordot(rng.normal(size=(n, r)), directions, 1)
    for family, metric, log_step, iterations in runs:
        means, _ = descend(data, family, metric, log_step, iterations)
        default = km.fit(data, family=family, **MODEL)
        ends = means[-1], default.covariance.factors
        to_last, to_best = (settled(distances(means, end), 0.005) for end in ends)
        print(
            f"{r:2}  {family:11} 10^{log_step:<4} {to_last:<16} {to_best:<11} {default.iterations}"
        )
        assert default.converged and default.iterations <= 15

plt.show()
