"""
From a noisy field to a map
===========================

Forty stations measure a field for a month. Their instruments are noisy, a tenth of the readings are
lost, and one day is absent altogether. We want a map of one day, with its uncertainty. The field is
simulated, so that every answer can be checked against the truth.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import kronmanifold as km

rng = np.random.default_rng(0)
stations = rng.uniform(0, 100, (40, 2))  # east and north, in km
axis = np.linspace(0, 100, 21)
grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
days = np.datetime64("2025-06-01") + np.arange(30)

places = np.concatenate([stations, grid])
reach = np.sqrt(3) * np.linalg.norm(places[:, None] - places, axis=2) / 30
in_space = (1 + reach) * np.exp(-reach)  # Matérn 3/2, with a length of 30 km
in_time = 0.8 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
signal = 20 + km.TensorNormal(km.KroneckerMatrix([9 * in_space, in_time])).rvs(1, rng=rng)
measured = signal + rng.normal(scale=1.5, size=signal.shape)

readings = np.where(rng.random((1, 40, 30)) < 0.1, np.nan, measured[:, :40])
field = xr.DataArray(readings, {"day": days}, ["month", "station", "day"]).drop_isel(day=20)

# %%
# Is there noise?
# ---------------
# There is only one field, so each mode needs a structure, and the mean must be pooled over both.
# With too few observations for folds, ``select`` hides some cells and predicts them from the rest.

model = {
    "structure": {
        "station": km.structures.Matern(1.5, coordinates=stations, nugget=False),
        "day": "ar1",
    },
    "pool_mean": ["station", "day"],
}
selection = km.select(
    field,
    structure=[model["structure"]],
    pool_mean=model["pool_mean"],
    noise=[None, "constant"],
    rng=0,
)
print(selection)
assert selection.options["noise"] == "constant"

# %%
# What the noise would have cost
# ------------------------------
# Without a noise term, the fit blames the noise on the field itself, which then seems to change
# far more quickly in space and time than it does. The truth is 30 km, and 0.8 from day to day.

plain = km.fit(field, **model)
noisy = km.fit(field, noise="constant", **model)
for name, posterior in ("without noise", plain), ("with noise", noisy):
    length = posterior.parameters("station")["length"].value
    memory = posterior.parameters("day")["correlation"].value
    print(f"{name:14} length {length:4.1f} km, correlation {memory:.2f}")
lower, upper = noisy.parameters("day")["correlation"].interval()
assert plain.parameters("day")["correlation"].value < lower < 0.8 < upper

# %%
# One station without its noise
# -----------------------------
# ``denoise`` gives the signal at every station and day, also where the reading is lost.

values, deviations = (one.isel(month=0, station=0) for one in noisy.denoise(field))
_, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
band = values - 1.96 * deviations, values + 1.96 * deviations
ax.fill_between(values.day.dt.day, *band, alpha=0.25, linewidth=0, label="95% interval")
ax.plot(values.day.dt.day, values, label="estimated signal")
ax.plot(np.arange(1, 31), signal[0, 0], "k:", label="true signal")
ax.plot(field.day.dt.day, field[0, 0], ".", color="0.4", label="readings")
ax.set(xlabel="day of June", ylabel="value")
ax.legend(ncols=4, fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)

# %%
# The map
# -------
# ``predict`` carries the field to a grid of new places. Its deviation is that of a new reading, so
# it is never less than the noise's, and it grows away from the stations.

values, deviations = (
    one.values[0, :, 0] for one in noisy.predict(field, at={"station": grid, "day": ["2025-06-10"]})
)
truth = signal[0, 40:, 9]
colours = {"vmin": truth.min(), "vmax": truth.max()}
panels = {
    "True signal": (truth, colours),
    "Prediction": (values, colours),
    "Standard deviation": (deviations, {"cmap": "magma"}),
}
figure, axes = plt.subplots(1, 3, figsize=(11, 3.7), layout="constrained", sharey=True)
for ax, (title, (shown, style)) in zip(axes, panels.items(), strict=True):
    figure.colorbar(ax.pcolormesh(axis, axis, shown.reshape(21, 21), **style))
    ax.plot(*stations.T, "w.", markersize=4)
    ax.set(title=title, xlabel="km east", aspect="equal")
axes[0].set_ylabel("km north")

# %%
# Do the intervals hold? Over the whole month, they should cover 95% of new readings on the grid.

values, deviations = noisy.predict(field, at={"station": grid, "day": days})
coverage = np.mean(np.abs(measured[:, 40:] - values.values) < 1.96 * deviations.values)
print(f"{coverage:.1%} are covered.")
assert 0.92 < coverage < 0.98
plt.show()
