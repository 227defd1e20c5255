"""
From a file to an honest answer
===============================

Life expectancy, population and income of 142 countries in 12 years, from Gapminder. We fit the
plain model, let ``diagnose`` say what is wrong with it, choose a better one, and draw intervals
that do not depend on it. Put ``gapminder.tsv`` of the R package ``gapminder`` in a folder, and
name the folder in the environment variable ``KRONMANIFOLD_DATA``.
"""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import kronmanifold as km

path = Path(os.environ.get("KRONMANIFOLD_DATA", ".")) / "gapminder.tsv"
if not path.is_file():
    print("Get gapminder.tsv from the R package gapminder; set KRONMANIFOLD_DATA to its folder.")
    sys.exit()

values = ["lifeExp", "pop", "gdpPercap"]
table = km.read(path, sample="country", modes=["year"], value=values, covariates=["continent"])
data = np.log(table)

# %%
# Is the plain model true?
# ------------------------
# It is not. The tails are heavy, because wars and famines hit a few countries hard, and the three
# variables do not share one pattern in time. That changes what their correlations mean. Life
# expectancy and income have an ordinary correlation of 0.78. The model first whitens the years,
# which leaves mostly the changes from one to the next, and then they correlate by only 0.06.

diagnosis = km.diagnose(data, rng=0)
print(diagnosis)
diagnosis.plot()
assert diagnosis.covariance_p < 0.05 and diagnosis.tails_p < 0.05
assert set(diagnosis.outliers[:2]) == {"Cambodia", "Rwanda"}
assert diagnosis.correlation_p <= 0.05 and diagnosis.correlation_shift > 0.7

# %%
# The ordinary correlations come from a model that leaves the years as they are.

ordinary = km.fit(data, structure={"year": "identity"})
print(ordinary.correlation("variable").to_pandas().round(2))

# %%
# A better model
# --------------
# Each continent gets a mean of its own, and cross-validation judges the rest. Heavy tails gain the
# most, and then the exact family, which keeps what is not separable.

selection = km.select(
    data,
    family=["mean-field", "exact"],
    tails=["normal", "t"],
    structure=[{}, {"year": km.structures.Antedependent(2)}],
    design="continent",
    rng=0,
)
print(selection)
best = selection.best
assert best.family == "exact" and best.tail_df < 4

# %%
# Honest intervals
# ----------------
# The model's own intervals count each year of each country as new evidence on how the variables
# correlate. The default ones, from a jackknife, count countries, so they are wider. All of these
# are for the correlations with the years whitened.

plain = km.fit(data, family="mean-field", intervals="model")
jackknifed = km.fit(data, family="mean-field")
titles = "plain model", "plain model, jackknife", "best model, jackknife"
figure, panels = plt.subplots(3, 1, figsize=(6.5, 5.5), sharex=True, layout="constrained")
for posterior, title, ax in zip([plain, jackknifed, best], titles, panels, strict=True):
    km.plot.intervals(posterior, "variable", ax=ax).set_title(title)
    ax.label_outer()
narrow, wide = (np.ptp(fit.correlation_interval("variable"), axis=0) for fit in (plain, jackknifed))
assert (wide >= narrow).all()

# %%
# The design answers a question of its own: how far is Europe from Africa, the first continent, in
# each cell? These standard errors assume neither separability nor normality.

difference = best.contrast("continent[Europe]")
print(np.exp(difference.value.sel(year=[1952, 2007])).to_pandas().round(2))
km.plot.contrast(best, "continent[Europe]")
plt.show()
