"""The diagnosis of a signal under noise, from diagnosis.md."""

import numpy as np

import kronmanifold as km

rng = np.random.default_rng(0)
signal = rng.normal(size=(100, 6, 5)).cumsum(axis=1).cumsum(axis=2)
Y = signal + 2 * rng.normal(size=signal.shape)

axes = km.diagnose(Y, draws=19, rng=0).plot()
axes[0].figure.savefig("diagnosis-panels.png", dpi=80)
