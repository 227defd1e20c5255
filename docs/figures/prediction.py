"""A forecast for one station of the field in prediction.md."""

import matplotlib.pyplot as plt
import numpy as np

import kronmanifold as km

rng = np.random.default_rng(0)
places = rng.uniform([6, 48], [14, 54], (12, 2))
space = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 4)
time = 0.7 ** np.abs(np.subtract.outer(range(30), range(30)))
Y = 20 + km.TensorNormal(km.KroneckerMatrix([space, time])).rvs(1, rng=rng)
matern = km.structures.Matern(0.5, coordinates=places, nugget=False, sphere=True)
posterior = km.fit(Y, structure=[matern, "ar1"], pool_mean=[0, 1])

# The forecast starts at the last measured day, so that the two lines meet.
days = np.arange(29, 40)
values, deviations = posterior.predict(Y, at={1: days})
forecast = values[0, 0]
reach = 1.96 * deviations[0, 0]

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.plot(Y[0, 0], "o-", color="black", markersize=3, linewidth=1, label="measured")
ax.plot(days, forecast, label="forecast")
ax.fill_between(days, forecast - reach, forecast + reach, alpha=0.2, label="95% interval")
ax.set(xlabel="days since 1 June", ylabel="value at station 0")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.savefig("prediction-forecast.png", dpi=80)
