"""The markers' correlations in the simulated trial of quickstart.md."""

import numpy as np
import xarray as xr

import kronmanifold as km

among_markers = [[1, 0.6, 0.3, 0], [0.6, 1, 0, 0], [0.3, 0, 1, -0.4], [0, 0, -0.4, 1]]
among_weeks = 0.7 ** np.abs(np.subtract.outer(range(5), range(5)))
Y = km.TensorNormal(km.KroneckerMatrix([among_markers, among_weeks])).rvs(100, rng=0)
Y[[7, 42, 81]] *= 3
Y[50:, 0] += 1
labels = {
    "marker": ["glucose", "insulin", "lipids", "urea"],
    "arm": ("patient", ["control"] * 50 + ["treated"] * 50),
}
data = xr.DataArray(Y.round(3), labels, ["patient", "marker", "week"])

posterior = km.fit(data, design="arm", tails="t", structure={"week": "ar1"})
ax = km.plot.intervals(posterior, "marker")
ax.figure.savefig("quickstart-intervals.png", dpi=80)
