"""One mode's correlations under four structures, on the data of structures.md."""

import matplotlib.pyplot as plt
import numpy as np

import kronmanifold as km

lags = np.abs(np.subtract.outer(range(12), range(12)))
Y = km.TensorNormal(km.KroneckerMatrix([0.8**lags, np.eye(3)])).rvs(30, rng=0)
structures = {
    "full": "full",
    "AR(1)": "ar1",
    "exchangeable": "exchangeable",
    "low rank, with 2 sources": km.structures.LowRank(2),
}

figure, axes = plt.subplots(1, 4, figsize=(10, 2.7), sharey=True, layout="constrained")
for ax, (title, structure) in zip(axes, structures.items(), strict=True):
    correlation = km.fit(Y, structure={0: structure}).correlation(0)
    image = ax.imshow(correlation, vmin=-1, vmax=1, cmap="RdBu_r")
    ax.set(title=title, xlabel="time")
axes[0].set_ylabel("time")
figure.colorbar(image, ax=axes, label="correlation", shrink=0.9)
figure.savefig("structures-correlations.png", dpi=80)
