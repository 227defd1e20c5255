"""The benchmark of "Problems, optimizers and benchmarks"."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import toeplitz

import kronmanifold as km

truth = km.KroneckerMatrix([toeplitz(0.6 ** np.arange(size)) for size in (8, 3)])
problem = km.VariationalProblem(km.TensorNormal(truth).rvs(400, rng=0))
optimizers = ["flip-flop", "l-bfgs", "trust-regions"]
runs = km.compare(problem, optimizers=optimizers, metrics=["pullback", "product"])
runs.plot(x="evaluations", y="residual")
plt.savefig("optimizers-benchmark.png", dpi=80)
