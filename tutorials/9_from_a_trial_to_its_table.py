"""
From a trial to its table
=========================

A simulated trial of 200 patients measures lung function (FEV1) at four visits, under a treatment or
a placebo. A third of the values are missing. We make the table that a paper would print: the
treatment's effect at each visit, its average, its change, and one test of all the visits. Save
``fev_data`` of the R package ``mmrm`` as ``fev.csv`` in a folder, and name the folder in the
environment variable ``KRONMANIFOLD_DATA``.
"""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import kronmanifold as km

path = Path(os.environ.get("KRONMANIFOLD_DATA", ".")) / "fev.csv"
if not path.is_file():
    print("Save fev_data of the R package mmrm as fev.csv; set KRONMANIFOLD_DATA to its folder.")
    sys.exit()

# %%
# The data
# --------
# The file has a row for each patient and visit. The arm and the baseline value belong to the
# patient, so they are covariates. Here is how many patients were measured at each visit.

covariates = ["ARMCD", "FEV1_BL"]
trial = km.read(path, sample="USUBJID", modes=["AVISIT"], value="FEV1", covariates=covariates)
measured = trial.to_pandas().notna().groupby(trial["ARMCD"].values).sum().T
print(measured)

# %%
# The model
# ---------
# Each visit has its own effects of the arm and of the baseline, and the visits may be correlated
# in any way. A patient who missed some visits still counts for the others. That is sound if
# whether a value is missing depends only on what was observed.

posterior = km.fit(trial, design=covariates)
print(posterior)

# %%
# The effect at each visit
# ------------------------
# ``ARMCD[TRT]`` is the treatment less the placebo. ``contrast`` also finds
# how the four estimates are correlated, and so can test that all of them are zero.

treatment = "ARMCD[TRT]"
by_visit = posterior.contrast(treatment)
print(by_visit)
km.plot.contrast(posterior, treatment)

# %%
# The average and the change
# --------------------------
# ``cells=`` says how to combine the visits. Do not combine their standard errors by hand. The same
# patients stand behind each, so treating them as independent makes the average look too certain.

average = posterior.contrast(treatment, cells={"AVISIT": "mean"})
change = posterior.contrast(treatment, cells={"AVISIT": {"VIS4": 1, "VIS1": -1}})
as_if_independent = np.linalg.norm(by_visit.standard_error) / trial.sizes["AVISIT"]
print(f"The average's standard error is {average.standard_error:.2f}, not {as_if_independent:.2f}.")
assert as_if_independent < average.standard_error

# %%
# The table
# ---------
# The treatment raises FEV1 at every visit, by 4.4 on average. There is no sign that its effect
# changes from the first visit to the last, although that interval is wide.


def p_text(p_value):
    """A p-value as journals print it."""
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def interval_text(row):
    """The two ends of a row's interval."""
    return f"{row.lower:.2f} to {row.upper:.2f}"


effects = pd.concat(
    [
        by_visit.to_dataframe(),
        average.to_dataframe().set_axis(["Average"]),
        change.to_dataframe().set_axis(["VIS4 - VIS1"]),
    ]
)
table = pd.DataFrame(
    {
        "Placebo, n": measured["PBO"].astype(str),
        "Treated, n": measured["TRT"].astype(str),
        "Difference": effects.estimate.round(2),
        "SE": effects.standard_error.round(2),
        "95% CI": effects.apply(interval_text, axis=1),
        "p": effects.p_value.map(p_text),
    },
    index=effects.index,
)
print(table.to_string(na_rep=""))
print(f"Joint test of no effect at any visit, p: {p_text(by_visit.joint_p_value)}")
assert (effects.lower.iloc[:4] > 0).all() and change.p_value > 0.05
plt.show()

# %%
# The command line gives all of this but the change, in ``fev-fit/report.html``:
#
# .. code-block:: sh
#
#    kronmanifold fit fev.csv --sample USUBJID --modes AVISIT --value FEV1 --design ARMCD FEV1_BL
