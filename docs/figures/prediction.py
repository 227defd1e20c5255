"""A forecast for one station of the field in structures.md."""

import matplotlib.pyplot as plt
import numpy as np

import kronmanifold as km

rng = np.random.default_rng(0)
places = rng.uniform(0, 100, (8, 2))
space = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 50)
time = 0.7 ** np.abs(np.subtract.outer(range(14), range(14)))
Y = 20 + km.TensorNormal(km.KroneckerMatrix([space, time])).rvs(20, rng=rng)
matern = km.structures.Matern(0.5, coordinates=places, nugget=False)
posterior = km.fit(Y, structure=[matern, "ar1"], pool_mean=[0, 1])

# The forecast starts at the last measured day, so that the two lines meet.
ahead = np.arange(13, 21)
values, deviations = posterior.predict(Y, at={1: ahead})
forecast = values[0, 0]
reach = 1.96 * deviations[0, 0]
days = np.arange(1, 22)

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.plot(days[:14], Y[0, 0], "o-", color="black", markersize=3, linewidth=1, label="measured")
ax.plot(days[ahead], forecast, label="forecast")
ax.fill_between(days[ahead], forecast - reach, forecast + reach, alpha=0.2, label="95% interval")
ax.set(xlabel="day of June", ylabel="temperature at station 0", xticks=days[::2])
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.savefig("prediction-forecast.png", dpi=80)
