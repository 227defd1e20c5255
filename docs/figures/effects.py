"""The figure of the page on effects: the trial of its examples."""

import numpy as np
import xarray as xr

import kronmanifold as km

rng = np.random.default_rng(0)
arm = np.repeat(["control", "treated"], 40)
values = rng.normal(size=(80, 1, 2)) + rng.normal(size=(80, 3, 2))
values[arm == "treated", :, 0] += [0, 1, 2]
values[rng.random(values.shape) < 0.1] = np.nan
coords = {"week": [0, 4, 8], "outcome": ["sleep", "mood"], "arm": ("subject", arm)}
trial = xr.DataArray(values, coords, ["subject", "week", "outcome"])

ax = km.plot.contrast(km.fit(trial, design="arm"), "arm[treated]")
ax.figure.savefig("effects-contrast.png", dpi=80)
