"""
From a trial to its table
=========================

A simulated trial of 200 patients measures lung function (FEV1) at four visits, under a treatment or
a placebo. A third of the values are missing. We make the figure and the tables that a paper would
print. Save ``fev_data`` of the R package ``mmrm`` as ``fev.csv`` in a folder, and name the folder
in the environment variable ``KRONMANIFOLD_DATA``.
"""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt

import kronmanifold as km

path = Path(os.environ.get("KRONMANIFOLD_DATA", ".")) / "fev.csv"
if not path.is_file():
    print("Save fev_data of the R package mmrm as fev.csv; set KRONMANIFOLD_DATA to its folder.")
    sys.exit()

# %%
# The model
# ---------
# The file has a row for each patient and visit. The formula gives each arm its own mean at each
# visit, and adjusts for sex and for the baseline value. The visits may be correlated in any way. A
# patient who missed some visits still counts for the others. That is sound if whether a value is
# missing depends only on what was observed.

covariates = ["ARMCD", "SEX", "FEV1_BL"]
trial = km.read(path, sample="USUBJID", modes="AVISIT", value="FEV1", covariates=covariates)
posterior = km.fit(trial, formula="SEX + FEV1_BL + ARMCD * AVISIT")
print(posterior)

# %%
# Each arm at each visit
# ----------------------
# A marginal mean is the model's mean at the average baseline, with both sexes weighed equally. FEV1
# rises in both arms, and is higher under the treatment throughout.

print(posterior.marginal_means("ARMCD", by="AVISIT"))
km.plot.marginal_means(posterior, "ARMCD", by="AVISIT")
plt.show()

# %%
# The treatment's effect
# ----------------------
# Each difference is the treatment less the placebo. Without ``by=``, it is averaged over the
# visits, and its standard error allows for the same patients standing behind each. The treatment
# raises FEV1 at every visit, by 4.4 on average.

by_visit = posterior.differences("ARMCD", by="AVISIT")
print(by_visit, posterior.differences("ARMCD"), sep="\n\n")
assert (by_visit.to_dataframe().lower > 0).all()

# %%
# Does the effect change?
# -----------------------
# The row ``ARMCD:AVISIT`` tests whether the four differences are equal. There is no sign that they
# are not.

tests = posterior.term_tests()
print(tests.to_string(float_format="{:.4g}".format))
assert tests.p_value["ARMCD"] < 0.001 and tests.p_value["ARMCD:AVISIT"] > 0.05

# %%
# The command line gives all of this in ``fev-fit/report.html``:
#
# .. code-block:: sh
#
#    kronmanifold fit fev.csv --sample USUBJID --modes AVISIT --value FEV1 \
#        --formula "SEX + FEV1_BL + ARMCD * AVISIT"
