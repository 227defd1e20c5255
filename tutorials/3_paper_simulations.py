"""
The paper's simulations
=======================

The experiments of Simonis and Wells on dims (5, 6, 4, 3), with their fixed-step algorithm. As in
the paper, each method takes its largest stable step. The paper gives no sample size, true factors
or start. Ours are n = 50, Wishart factors with 2d degrees of freedom and mean I, and
:math:`E[\\Sigma^{-1}] = I` with z = 0. The priors are the paper's isotropic ones, and the mean is
known to be zero.

The runs here are cut short. Pass ``--full`` for 3,000 iterations of the joint family and 10,000 of
mean-field, as in the paper's figures.
"""

import sys
from dataclasses import dataclass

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


def settled(errors, within):
    """The iteration from which the errors stay within a bound, or infinity."""
    return np.inf if errors[-1] >= within else 1 + np.flatnonzero(errors >= within).max(initial=-1)


best = {family: km.fit(Y, family=family, **MODEL) for family in ("joint", "mean-field", "exact")}
for family in "joint", "mean-field":
    error = distances([best[family].covariance.factors], truth.factors)[0]
    print(f"km.fit, {family}: {best[family].iterations} iterations, error {error:.3g}")

# %%
# The largest stable step
# -----------------------
# A run *converges* at the iteration from which its posterior mean stays within 1% of the optimum's.
# A step is *stable* if the ELBO never falls and the run converges. We try :math:`10^{-2}`,
# :math:`10^{-2.1}`, :math:`10^{-2.2}` and so on, and take the first that is stable.


@dataclass
class Run:
    """A problem's last iterate, its optimum, and each iterate's mean and shortfall in the ELBO."""

    problem: km.VariationalProblem
    point: list
    optimum: km.Posterior
    means: list
    shortfalls: np.ndarray

    @property
    def converges_at(self):
        target = self.optimum.covariance.factors
        return settled(distances(self.means, target), 0.01 * np.sqrt(inner(target, target)))


class Unstable(Exception):
    """The ELBO fell, or the run did not converge."""


def descend(data, family, metric, step, iterations, df="free", df_step=None):
    """The paper's algorithm. The degrees of freedom share the step, unless they have their own."""
    problem = km.VariationalProblem(data, family=family, metric=metric, df=df, **MODEL)
    optimum = km.fit(data, family=family, **MODEL)
    start = [np.eye(d) for d in dims]
    if df == "free" and family == "joint":
        start = [(p + 2) * start[0], *start[1:], np.zeros(1)]
    elif df == "free":
        start = [*((d + 2) * np.eye(d) for d in dims), np.zeros(4)]
    means, elbos = [], []

    def record(point):
        elbos.append(problem.elbo(point))
        if len(elbos) > 1 and elbos[-1] < elbos[-2] - 1e-6:
            raise Unstable
        if df == "free":
            means.append([point[0] / np.exp(point[-1].sum()), *point[1:-1]])
        else:
            means.append([point[0] * optimum.df / (optimum.df - p - 1), *point[1:]])

    optimizer = km.GeodesicDescent(step, df_step, max_iterations=iterations, min_gradient_norm=0)
    point = optimizer.run(problem, initial_point=start, callback=record).point
    run = Run(problem, point, optimum, means, optimum.elbo - np.array(elbos))
    if run.converges_at == np.inf:
        raise Unstable
    return run


def at_largest_stable_step(datasets, family, metric, iterations, **options):
    """The exponent of the largest step that is stable on every dataset, and the runs at it."""
    for exponent in np.arange(-20, -70, -1) / 10:
        try:
            step = 10**exponent
            runs = [descend(data, family, metric, step, iterations, **options) for data in datasets]
        except Unstable:
            continue
        return exponent, runs
    raise ValueError("No step is stable.")


def show(label, exponent, run, ax):
    print(
        f"{label:24} step 10^{exponent}: converges at {run.converges_at:<5} "
        f"ELBO within 1 from {settled(run.shortfalls, 1)}"
    )
    ax.semilogy(np.maximum(run.shortfalls, 1e-6), label=f"{label}, step $10^{{{exponent}}}$")
    ax.set(xlabel="iteration", ylabel="ELBO below its maximum", ylim=(1e-3, 1e6))
    ax.legend(fontsize=8)


# %%
# Joint against mean-field
# ------------------------
# One step size serves the factors and the degrees of freedom. The error is the Frobenius distance
# from the posterior mean to the truth.

FAMILIES = {
    "joint": ("pullback", 3000 if FULL else 2000),
    "mean-field": ("product", 10_000 if FULL else 2000),
}
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
by_family = {}
for family, (metric, iterations) in FAMILIES.items():
    exponent, [run] = at_largest_stable_step([Y], family, metric, iterations)
    by_family[family] = run
    show(family, exponent, run, left)
    right.semilogy(distances(run.means, truth.factors))
right.set(xlabel="iteration", ylabel="error")

# %%
# The two posterior means take about equally long to come within 1%. But the joint family then
# reaches the ELBO's maximum, while mean-field creeps towards its own. With its scales balanced, as
# in ``km.fit``, mean-field takes a handful of iterations.

joint, mean_field = by_family.values()
assert 0.8 < joint.converges_at / mean_field.converges_at < 1.25
assert settled(joint.shortfalls, 1) < settled(mean_field.shortfalls, 1)
assert best["mean-field"].iterations <= 15

# %%
# Pullback against product metric
# -------------------------------
# The joint family again. On the left the degrees of freedom are held at their optimum, which has a
# closed form, so that only the factors move. On the right they take the paper's step of
# :math:`10^{-5}`.

settings = {"optimal": (60, None), "free": (2000, 1e-5)}
figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
counts = {}
for ax, (df, (iterations, df_step)) in zip(panels, settings.items(), strict=True):
    for metric in "pullback", "product":
        exponent, [run] = at_largest_stable_step(
            [Y], "joint", metric, iterations, df=df, df_step=df_step
        )
        counts[df, metric] = run.converges_at
        show(f"{metric}, df {df}", exponent, run, ax)

# %%
# The factors converge three times as fast under the pullback metric. On the right that gain lasts
# for a few iterations, and both runs then wait for the degrees of freedom.

assert 2.5 * counts["optimal", "pullback"] < counts["optimal", "product"]
assert 0.8 < counts["free", "pullback"] / counts["free", "product"] < 1.25

# %%
# Predictive Mahalanobis distances
# --------------------------------
# For each of K = 200 draws of Σ, the mean of :math:`y^\top \Sigma_{true}^{-1} y` over m = 100
# observations drawn with it. The truth itself would give p = 360.


def mean_distance(covariance, rng):
    rows = np.linalg.cholesky(np.asarray(covariance)) @ rng.normal(size=(p, 100))
    return np.vdot(rows, truth.solve(rows)) / 100


centre, spread = {}, {}
ax = plt.figure(figsize=(7, 4), layout="constrained").add_subplot()
for family, posterior in best.items():
    values = [mean_distance(draw, rng) for draw in posterior.sample(200, rng)]
    centre[family], spread[family] = np.mean(values), np.std(values)
    print(f"{family:11} mean {centre[family]:.1f}, standard deviation {spread[family]:.1f}")
    ax.hist(values, np.arange(320, 520, 5), histtype="step", linewidth=1.5, label=family)
ax.axvline(p, color="0.6", zorder=0)
ax.set(xlabel="mean squared Mahalanobis distance", ylabel="draws")
ax.legend()

# The paper draws from the last iterates. Only mean-field's is short of the optimum.
last = mean_field.problem.posterior(mean_field.point, tol=1)
own_rng = np.random.default_rng(1)
values = [mean_distance(draw, own_rng) for draw in last.sample(200, own_rng)]
print(f"mean-field's last iterate: mean {np.mean(values):.1f}, deviation {np.std(values):.1f}")

# %%
# The joint family lies close to the exact posterior that it approximates. Both sit well above p,
# because the isotropic prior inflates the directions of least variance. Mean-field assumes the
# separability that is true here: it is centred on p, and is the narrowest.

assert abs(centre["joint"] - centre["exact"]) < abs(centre["mean-field"] - centre["exact"])
assert abs(centre["mean-field"] - p) < 10 and spread["mean-field"] < spread["joint"]
assert np.std(values) < spread["joint"]

# %%
# Low-rank misspecification
# -------------------------
# The truth gains r terms :math:`x x^\top` with :math:`x \sim N(0, 0.2 I)`. Each family takes the
# largest step that is stable for every r. We count iterations until the posterior mean stays within
# 0.005 of the run's last iterate, as the paper does, and of the optimum; ``inf`` is a run that
# never does. ``km.fit`` is untroubled by any r.

ranks = [1, 3, 5, 10] if FULL else [1, 10]
datasets = []
for r in ranks:
    directions = np.sqrt(0.2) * rng.normal(size=(r, *dims))
    separable = km.TensorNormal(truth).rvs(n, rng)
    datasets.append(separable + np.tensordot(rng.normal(size=(n, r)), directions, 1))

print(" r  family      step     converges  to last iterate  to optimum  km.fit")
for family, (metric, iterations) in FAMILIES.items():
    exponent, runs = at_largest_stable_step(datasets, family, metric, iterations)
    for r, run in zip(ranks, runs, strict=True):
        ends = run.means[-1], run.optimum.covariance.factors
        to_last, to_best = (settled(distances(run.means, end), 0.005) for end in ends)
        print(
            f"{r:2}  {family:11} 10^{exponent}  {run.converges_at:<10} {to_last:<16} "
            f"{to_best:<11} {run.optimum.iterations}"
        )
        assert run.optimum.converged and run.optimum.iterations <= 15
    assert runs[-1].converges_at < 1.1 * runs[0].converges_at

plt.show()
