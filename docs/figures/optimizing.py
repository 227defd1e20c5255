"""The race of "From a problem to a race"."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import toeplitz

import kronmanifold as km

truth = km.KroneckerMatrix([toeplitz(0.6 ** np.arange(size)) for size in (8, 5, 3)])
problem = km.VariationalProblem(km.TensorNormal(truth).rvs(100, rng=0))
optimizers = ["flip-flop", "l-bfgs", "trust-regions", "conjugate-gradient"]
runs = km.compare(problem, optimizers=optimizers, metrics=["pullback", "product"])
runs.plot(x="evaluations", y="residual")
plt.savefig("optimizing-race.png", dpi=80)
