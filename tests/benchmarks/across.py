"""Effects across cells and multiple imputations: against mmrm, and by simulation."""

import numpy as np

import kronmanifold as km
from tests.calibration import across
from tests.calibration import imputations as imputing
from tests.support import ALL_FAMILIES

from .jobs import TRIAL_DESIGN, trial
from .timing import heading, row

COMPLETE_REPEATS = 800
REPEATS_WITH_GAPS = 300
IMPUTED_REPEATS = 200
LARGE_REPEATS = 100
LARGE_CELLS = 40
TRIAL_COPIES = 200
ARM = "ARMCD[TRT]"


def _share_found(p_values):
    tested = p_values[~np.isnan(p_values)]
    return f"{(tested < 0.05).mean():.1%}" if len(tested) > len(p_values) / 10 else "no test"


def across_cells():
    heading("Datasets with p < 0.05", "data", "datasets", "average", "joint", "power", "tested")
    for name, null in across.NULLS.items():
        has_gaps = null.missing or null.spoil is across.seldom_seen
        repeats = REPEATS_WITH_GAPS if has_gaps else COMPLETE_REPEATS
        found = across.p_values(null, repeats)
        row(name, repeats, *map(_share_found, found), f"{np.mean(~np.isnan(found.joint)):.0%}")

    data = trial()
    posterior = km.fit(data, design=TRIAL_DESIGN)
    print("\nmmrm has 4.417, with a standard error of 0.717, and F = 11.9 on 4 and 149.\n")
    print(posterior.contrast(ARM, cells={"AVISIT": "mean"}, data=data), end="\n\n")
    print(posterior.contrast(ARM, data=data))


def imputations():
    heading("Rubin's rules", "fit", "datasets", "95% intervals cover", "standard error over true")
    for name, study in imputing.STUDIES.items():
        repeats = LARGE_REPEATS if np.prod(study.dims) > LARGE_CELLS else IMPUTED_REPEATS
        found = imputing.calibration(study, repeats)
        row(name, repeats, f"{found.coverage:.1%}", f"{found.ratio:.2f}")

    data = trial()
    design = np.column_stack([np.ones(len(data)), data.ARMCD == "TRT", data.FEV1_BL])
    heading("The average effect in fev.csv", "family", "estimate", "standard error")
    for family in ALL_FAMILIES:
        posterior = km.fit(data, design=TRIAL_DESIGN, family=family)
        copies = posterior.sample_missing(data, TRIAL_COPIES, rng=0)
        found = imputing.rubin(copies.mean("AVISIT").values, design, 1)
        row(family, f"{found.estimate:.3f}", f"{found.standard_error:.3f}")
