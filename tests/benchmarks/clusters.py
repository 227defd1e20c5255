"""Fits to observations that come in clusters, with and without `cluster=`."""

import numpy as np

from tests.calibration.clusters import STUDIES, Rates, rates

from .timing import heading, row

# The number of datasets, by whether the fit needs EM and whether it is told of the clusters.
REPEATS = {(False, True): 400, (False, False): 100, (True, True): 200, (True, False): 50}


def level_and_coverage():
    heading("Tests with p < 0.05, and 95% intervals that cover", "data", "cluster=", *Rates._fields)
    for name, study in STUDIES.items():
        needs_em = bool(study.missing or study.options)
        for is_clustered in True, False:
            found = rates(study, REPEATS[needs_em, is_clustered], is_clustered)
            shares = ("no test" if np.isnan(share) else f"{share:.1%}" for share in found)
            row(name, "yes" if is_clustered else "no", *shares)
