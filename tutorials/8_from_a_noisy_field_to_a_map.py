"""
From a noisy field to a map
===========================

Forty stations in the hills measure the temperature for a month. Their instruments are noisy, and a
tenth of the readings are lost. We want a map of one day, with its uncertainty. The field is
simulated, so that every answer can be checked against the truth.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import kronmanifold as km

rng = np.random.default_rng(0)
axis = np.linspace(0, 100, 21)  # in km
nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
points = np.concatenate([rng.uniform(0, 100, (40, 2)), nodes])
places = pd.DataFrame(points, columns=["east", "north"])
places["height"] = 1 + np.sin(places.east / 9) * np.cos(places.north / 12)
stations, grid = places[:40], places[40:]

reach = np.sqrt(3) * np.linalg.norm(points[:, None] - points, axis=2) / 30
in_space = (1 + reach) * np.exp(-reach)  # Matérn 3/2, with a length of 30 km
in_time = 0.8 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
weather = km.TensorNormal(km.KroneckerMatrix([9 * in_space, in_time])).rvs(1, rng=rng)
signal = 25 - 6.5 * places[["height"]].values + weather
measured = signal + rng.normal(size=signal.shape)

readings = np.where(rng.random((1, 40, 30)) < 0.1, np.nan, measured[:, :40])
labels = {"day": pd.date_range("2025-06-01", periods=30), "height": ("station", stations.height)}
field = xr.DataArray(readings, labels, ["month", "station", "day"])

# %%
# The fit
# -------
# There is only one field, so each mode needs a structure, and the cells must share their mean.
# The formula lets that mean fall with height. The truth is 6.5 degrees for each kilometre.

matern = km.structures.Matern(1.5, coordinates=stations[["east", "north"]], nugget=False)
model = {"structure": {"station": matern, "day": "ar1"}, "noise": "constant"}
posterior = km.fit(field, formula="height", **model)
print(posterior.contrast("height"))

# %%
# The map
# -------
# ``predict`` takes a table of the new places, with their coordinates and their heights. Its
# deviation is that of a new reading, so it is never less than the noise's.

values, deviations = posterior.predict(field, at={"station": grid})
truth = signal[0, 40:, 9]
colours = {"vmin": truth.min(), "vmax": truth.max()}
panels = {
    "Truth on 10 June": (truth, colours),
    "Prediction": (values.values[0, :, 9], colours),
    "Standard deviation": (deviations.values[0, :, 9], {"cmap": "magma"}),
}
figure, axes = plt.subplots(1, 3, figsize=(11, 3.1), layout="constrained", sharey=True)
for ax, (title, (shown, style)) in zip(axes, panels.items(), strict=True):
    figure.colorbar(ax.pcolormesh(axis, axis, shown.reshape(21, 21), **style), label="°C")
    ax.plot(stations.east, stations.north, "w.", markersize=4)
    ax.set(title=title, xlabel="km east", aspect="equal")
axes[0].set_ylabel("km north")

# %%
# Is it right?
# ------------
# Over the whole month, the intervals should cover 95% of new readings on the grid. A constant mean,
# which is the formula ``"1"``, misses the hills between the stations.

errors = values.values - measured[:, 40:]
coverage = np.mean(np.abs(errors) < 1.96 * deviations.values)
flat, _ = km.fit(field, formula="1", **model).predict(field, at={"station": grid})
print(f"{coverage:.1%} are covered.")
print(f"The error is {errors.std():.2f}, or {np.std(flat.values - measured[:, 40:]):.2f} if flat.")
assert 0.92 < coverage < 0.98
plt.show()
