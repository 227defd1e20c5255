"""
The trade study
===============

Yearly changes in log trade among 30 countries in 6 classes of goods, from 1996 to 2005: ten
observations of 5,400 cells. The data are UN Comtrade's, as Peter Hoff prepared them for the R
package ``amen``. Put that package's ``data/comtrade.RData`` in a folder, and name the folder in
the environment variable ``KRONMANIFOLD_DATA``.
"""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import kronmanifold as km

path = Path(os.environ.get("KRONMANIFOLD_DATA", ".")) / "comtrade.RData"
if not path.is_file():
    print("Get data/comtrade.RData from the R package amen; set KRONMANIFOLD_DATA to its folder.")
    sys.exit()

modes = ["exporter", "importer", "commodity"]
trade = km.read(path, sample=-1, modes=modes)

# %%
# A country does not trade with itself, so those cells are missing in every year. ``fit`` takes the
# array as it is.

default = km.fit(trade)
print(default)

# %%
# Under the paper's prior
# -----------------------
# The paper centres its prior on the sample covariance. That only rescales the estimate, so the
# correlations hardly differ from the default's.

posterior = km.fit(trade, prior="sample-covariance")
figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
for mode, ax in zip(modes, panels, strict=True):
    km.plot.eigenvalues(posterior, mode, ax=ax)
    assert np.abs(posterior.correlation(mode) - default.correlation(mode)).max() < 0.001


def eigen(mode):
    values, vectors = np.linalg.eigh(posterior.correlation(mode))
    return values[::-1], [trade[mode].copy(data=vector) for vector in vectors.T[::-1]]


leading = [eigen(mode)[0][:3] for mode in modes]
assert np.allclose(leading, [[3.74, 1.30, 1.19], [3.05, 1.70, 1.26], [1.33, 1.00, 0.98]], atol=0.01)

# %%
# For exporters and importers alike, the second eigenvector runs from East Asia to Europe.

asia = ["China", "Indonesia", "Japan", "Malaysia", "Rep. of Korea", "Singapore", "Thailand"]
europe = ["Austria", "Denmark", "Finland", "France", "Germany", "Greece", "Ireland", "Spain"]
for mode in modes[:2]:
    km.plot.eigenvectors(posterior, mode)
    second = eigen(mode)[1][1]
    assert (np.outer(second.loc[asia], second.loc[europe]) < 0).all()

# %%
# Among the commodities, the first eigenvector sets crude materials and food apart from the rest.

km.plot.eigenvectors(posterior, "commodity")
first = abs(eigen("commodity")[1][0])
assert {name.split()[0] for name in first.sortby(first).commodity.values[:2]} == {"Crude", "Food"}

# %%
# How sure is it?
# ---------------
# The joint family's credible intervals rest on ten years alone, and all include zero. Under a
# separable model each pair of exporters is seen in over 1,500 fibres, and mean-field's say so.

joint = km.fit(trade, intervals="model")
separable = km.fit(trade, family="mean-field", intervals="model")
figure, panels = plt.subplots(1, 2, figsize=(11, 3.6), sharex=True, layout="constrained")
for result, ax in zip([joint, separable], panels, strict=True):
    km.plot.intervals(result, "exporter", top=10, ax=ax).set_title(result.family)
    lower, _ = result.correlation_interval("exporter")
    assert (lower.loc["Germany", "Italy"] > 0) == (result is separable)

# %%
# Should we believe it?
# ---------------------
# Both kinds of interval assume a separable covariance, normal tails and independent years, and
# ``diagnose`` rejects all three. The tails are only slightly heavy. But cells' own variances range
# from a tenth to three times the model's, and consecutive years correlate negatively, as changes
# of a noisy level do. The default intervals need only the last of the three assumptions.

diagnosis = km.diagnose(trade, draws=39, rng=0)
print(diagnosis)
diagnosis.plot()
assert max(diagnosis.covariance_p, diagnosis.tails_p, diagnosis.independence_p) <= 0.05
assert diagnosis.tail_df > 100

km.plot.intervals(km.fit(trade, family="mean-field"), "exporter", top=10)
plt.show()
