"""Effects across cells and multiple imputations: against mmrm, and by simulation."""

import numpy as np

import kronmanifold as km
from tests.calibration import across
from tests.calibration import imputations as imputing
from tests.support import ALL_FAMILIES, DATA

from .jobs import TRIAL_DESIGN, trial
from .timing import heading, row

COMPLETE_REPEATS = 800
REPEATS_WITH_GAPS = 300
IMPUTED_REPEATS = 200
LARGE_REPEATS = 100
LARGE_CELLS = 40
TRIAL_COPIES = 200
SHUFFLES = 400
# How many epochs, whether their labels are shuffled, and how many datasets.
EPOCHS = [(768, True, SHUFFLES), (200, True, SHUFFLES), (768, False, 1), (200, False, 50)]
ARM = "ARMCD[TRT]"


def _share_found(p_values):
    tested = p_values[~np.isnan(p_values)]
    return f"{(tested < 0.05).mean():.1%}" if len(tested) > len(p_values) / 10 else "no test"


def _epochs():
    columns = "epochs", "labels", "datasets", "16 channels", "24 times"
    heading("Joint tests with p < 0.05 in p300.npz", *columns)
    for count, shuffled, repeats in EPOCHS:
        found = across.of_epochs(count, repeats, shuffled)
        row(count, "shuffled" if shuffled else "true", repeats, *map(_share_found, found))


def across_cells():
    heading("Datasets with p < 0.05", "data", "datasets", "average", "joint", "power", "tested")
    for name, null in across.NULLS.items():
        has_missing = null.missing or null.spoil is across.seldom_seen
        repeats = REPEATS_WITH_GAPS if has_missing else COMPLETE_REPEATS
        found = across.p_values(null, repeats)
        row(name, repeats, *map(_share_found, found), f"{np.mean(~np.isnan(found.joint)):.0%}")
    if (DATA / "p300.npz").is_file():
        _epochs()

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
