"""
Your own cost: a robust estimator
=================================

``KroneckerSPD`` serves any cost. Tyler's estimator uses only the direction of each observation,
so a few enormous ones cannot pull it. Here it gets a Kronecker structure, and autograd supplies
its derivatives.
"""

import autograd.numpy as anp
import matplotlib.pyplot as plt
import numpy as np
import pymanopt
from pymanopt.optimizers import TrustRegions
from scipy.linalg import toeplitz

import kronmanifold as km

dims, n = (6, 4), 200
truth = [toeplitz(0.8 ** np.arange(6)), toeplitz((-0.5) ** np.arange(4))]
rng = np.random.default_rng(0)
Y = km.TensorNormal(km.KroneckerMatrix(truth)).rvs(n, rng)
Y /= np.abs(rng.normal(size=(n, 1, 1)))  # Cauchy tails.

# %%
# The cost
# --------
# Tyler's cost is :math:`\log|\Sigma| + (p/n) \sum_i \log y_i^\top \Sigma^{-1} y_i`. It ignores the
# overall scale, so a small penalty pins the first factor's determinant.

manifold = km.KroneckerSPD(dims)


@pymanopt.function.autograd(manifold)
def tyler(rows, columns):
    white = anp.einsum("ab,nbc,cd->nad", anp.linalg.inv(rows), Y, anp.linalg.inv(columns))
    distances = anp.sum(white * Y, axis=(1, 2))
    logdet = 4 * anp.linalg.slogdet(rows)[1] + 6 * anp.linalg.slogdet(columns)[1]
    return logdet + 24 * anp.mean(anp.log(distances)) + logdet**2 / 48


problem = pymanopt.Problem(manifold, tyler)
check = km.check_derivatives(problem, rng=0)
print(f"slopes: gradient {check.gradient_slope:.2f}, Hessian {check.hessian_slope:.2f}")
assert check.passed

start = manifold.normalize([np.eye(6), np.eye(4)])
robust = TrustRegions(verbosity=0).run(problem, initial_point=start).point

# %%
# Against the Gaussian estimate
# -----------------------------
# The Gaussian likelihood listens mostly to the largest observation.


def correlation(factor):
    spread = np.sqrt(factor.diagonal())
    return factor / np.outer(spread, spread)


estimates = {"truth": truth, "Tyler": robust, "Gaussian": km.mle(Y, center=False).factors}
errors = {
    name: np.abs(correlation(factors[0]) - truth[0]).max() for name, factors in estimates.items()
}
assert errors["Tyler"] < 0.1 and errors["Gaussian"] > 3 * errors["Tyler"]

figure, panels = plt.subplots(1, 3, figsize=(9, 3), layout="compressed")
for ax, (name, factors) in zip(panels, estimates.items(), strict=True):
    image = ax.imshow(correlation(factors[0]), cmap="RdBu_r", vmin=-1, vmax=1)
    ax.set_title(name if name == "truth" else f"{name}: off by up to {errors[name]:.2f}")
figure.colorbar(image, ax=panels, label="row correlation")
plt.show()
