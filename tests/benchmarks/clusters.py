"""Fits to observations that come in clusters, with and without `cluster=`."""

import numpy as np

from tests.calibration.clusters import STUDIES, Rates, rates

from .timing import heading, row

# Without `cluster=`, the rates are so far off that this share of the datasets shows it.
SHARE_WITHOUT = 0.25


def level_and_coverage():
    heading("Tests with p < 0.05, and 95% intervals that cover", "data", "cluster=", *Rates._fields)
    for name, study in STUDIES.items():
        for is_clustered in True, False:
            repeats = study.repeats if is_clustered else round(study.repeats * SHARE_WITHOUT)
            found = rates(study, repeats, is_clustered)
            shares = ("no test" if np.isnan(share) else f"{share:.1%}" for share in found)
            row(name, "yes" if is_clustered else "no", *shares)
