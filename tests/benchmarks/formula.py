"""A formula's cost beside that of a design, and the coverage of its intervals."""

import xarray as xr

import kronmanifold as km
from tests.calibration.formula import STUDIES, coverage
from tests.support import data_file

from .timing import heading, medians, peak_bytes, row

DESIGN = ["SEX", "FEV1_BL", "ARMCD"]
FORMULA = "SEX + FEV1_BL + ARMCD * AVISIT"
REPEATS = 400


def cost():
    columns = "subjects", "design, ms", "formula, ms", "ratio", "formula, MB"
    heading("A fit of fev.csv and one standard error", *columns)
    roles = {"sample": "USUBJID", "modes": "AVISIT", "value": "FEV1"}
    original = km.read(data_file("fev.csv"), covariates=DESIGN, **roles)
    for copies in 1, 10, 100:
        data = xr.concat([original] * copies, original.dims[0])

        def by_design(data=data):
            return km.fit(data, design=DESIGN).contrast("ARMCD[TRT]")

        def by_formula(data=data):
            return km.fit(data, formula=FORMULA).contrast("ARMCD[TRT]")

        design, formula = medians(by_design, by_formula)
        times = f"{1e3 * design:.1f}", f"{1e3 * formula:.1f}", f"{formula / design:.2f}"
        row(len(data), *times, f"{peak_bytes(by_formula) / 1e6:.1f}")


def intervals():
    heading("95% intervals of a formula's coefficients", "data", "datasets", "cover")
    for name, study in STUDIES.items():
        shares = zip(study.names, coverage(study, REPEATS), strict=True)
        row(name, REPEATS, ", ".join(f"{column} {share:.1%}" for column, share in shares))
