"""The differences between patients and controls, on the data of groups.md."""

import numpy as np
import xarray as xr

import kronmanifold as km

Y = np.random.default_rng(1).normal(size=(60, 4, 10))
Y[30:, 1] = 0.6 * Y[30:, 0] + 0.8 * Y[30:, 1]
regions = {"region": ["frontal", "parietal", "temporal", "occipital"]}
scans = xr.DataArray(Y, regions, ["person", "region", "time"])
status = np.repeat(["control", "patient"], 30)
axes = km.compare_groups(scans, status, rng=0).plot()
axes[0].figure.savefig("groups-differences.png", dpi=80)
