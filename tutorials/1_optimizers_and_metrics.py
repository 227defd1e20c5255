"""
Choosing an optimizer and a metric
==================================

A ``VariationalProblem`` is an ordinary pymanopt problem, so any optimizer can maximise its ELBO
under any metric. Here we compare three of each, and then see why the pullback metric needs its
unit determinants.
"""

from functools import reduce

import matplotlib.pyplot as plt
import numpy as np
from pymanopt.optimizers import ConjugateGradient

import kronmanifold as km

dims = (5, 6, 4, 3)
rng = np.random.default_rng(0)
halves = [rng.normal(size=(d, 2 * d)) / np.sqrt(2 * d) for d in dims]
Y = km.TensorNormal(km.KroneckerMatrix([half @ half.T for half in halves])).rvs(50, rng)

problem = km.VariationalProblem(Y)
result = ConjugateGradient(verbosity=0).run(problem, initial_point=problem.initial_point())
print(problem.posterior(result.point))

# %%
# The benchmark
# -------------
# ``compare`` runs every optimizer under every metric on one cost and from one start, here the
# identity.

comparison = km.compare(
    Y,
    metrics=["pullback", "product", "log-cholesky"],
    start=[np.eye(d) for d in dims],
    max_iterations=300,
)
print(comparison)
comparison.plot(x="evaluations").set(xscale="log", ylim=(1e-8, 10))

# %%
# The closed-form updates of flip-flop need the fewest evaluations, and use no metric. The
# first-order optimizers do best under the pullback metric, in which the cost's Hessian is near the
# identity. Trust regions know that Hessian, and gain nothing over the product metric.

work = {(run.optimizer, run.metric): run.evaluations[-1] for run in comparison.traces}
assert work["flip-flop", "pullback"] == min(work.values())
for optimizer in "steepest-descent", "conjugate-gradient":
    assert (
        work[optimizer, "pullback"] < work[optimizer, "product"] < work[optimizer, "log-cholesky"]
    )

# %%
# Metric or cost?
# ---------------
# Mean-field's bound also depends, weakly, on how the factors share their scale. Leaving that to the
# optimizer changes the cost, and slows it far more than the metric does.

free, solved = (
    km.compare(
        Y,
        optimizers=["steepest-descent"],
        metrics=["product"],
        families=["mean-field"],
        scales=scales,
        start=[np.eye(d) for d in dims],
        max_iterations=300,
    ).summary()
    for scales in ("free", "solved")
)
print("solved:", solved.iterations[0], "iterations; free: unfinished after", free.iterations[0])
assert solved.converged[0] and not free.converged[0]

# %%
# Why the determinants are fixed
# ------------------------------
# Scaling one factor up and another down leaves their Kronecker product as it was. So the metric
# pulled back from the p×p matrices gives no length to D − 1 directions. We build its Gram matrix
# from dense matrices, on a basis of all symmetric changes of three small factors.

manifold = km.KroneckerSPD((3, 2, 2))
np.random.seed(0)
point = manifold.random_point()
whitener = np.linalg.inv(np.linalg.cholesky(reduce(np.kron, point)))


def dense_gram(vectors):
    rows = []
    for vector in vectors:
        change = sum(reduce(np.kron, [*point[:k], vector[k], *point[k + 1 :]]) for k in range(3))
        rows.append((whitener @ change @ whitener.T).ravel())
    return np.inner(rows, rows)


basis = []
for mode, size in enumerate(manifold.dims):
    for pair in zip(*np.triu_indices(size), strict=True):
        basis.append(manifold.zero_vector(point))
        basis[-1][mode][pair] = basis[-1][mode][pair[::-1]] = 1
free = np.linalg.eigvalsh(dense_gram(basis))
assert (free < 1e-10).sum() == 3 - 1

# %%
# Unit determinants remove exactly those directions. On the tangent space that is left, the dense
# metric is definite, and it is the manifold's own.

projected = [manifold.projection(point, vector) for vector in basis]
tangent = projected[:6] + projected[7:9] + projected[10:]  # Each projected block has one to spare.
fixed = np.linalg.eigvalsh(dense_gram(tangent))
assert len(fixed) == manifold.dim and fixed.min() > 0.1
own = [[manifold.inner_product(point, u, v) for u in tangent] for v in tangent]
assert np.allclose(own, dense_gram(tangent))

ax = plt.figure(figsize=(6, 3.5), layout="constrained").add_subplot()
ax.semilogy(range(1, 13), np.maximum(free[::-1], 1e-16), "o", label="free scales")
ax.semilogy(range(1, 11), fixed[::-1], "x", label="unit determinants")
ax.set(xlabel="direction", ylabel="eigenvalue of the pullback metric")
ax.legend()
plt.show()
