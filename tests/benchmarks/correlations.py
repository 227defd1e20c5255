"""Whether the jackknife's intervals of correlations cover."""

from functools import partial

import numpy as np

import kronmanifold as km
from tests.calibration import correlations as calibration
from tests.support import ar_factors, data_file, serology, simulate

from .jobs import real_array
from .timing import heading, medians, row

FITS = {
    "joint": {},
    "mean-field": {"family": "mean-field"},
    "joint, model's": {"intervals": "model"},
    "mean-field, model's": {"family": "mean-field", "intervals": "model"},
}


def _log_gapminder():
    values = ["lifeExp", "pop", "gdpPercap"]
    table = km.read(data_file("gapminder.tsv"), sample="country", modes="year", value=values)
    return np.log(table.values)


def _both_modes(shares):
    return ", ".join(f"{100 * share:.1f}" for share in shares)


def jackknife():
    arrays = {
        "log gapminder": _log_gapminder(),
        "serology": serology(),
        "`macro.npz`": real_array("macro.npz"),
        "`p300.npz`": real_array("p300.npz"),
    }
    heading("Coverage of 95% intervals in the two modes, over 150 datasets", "data", *FITS)
    for name, Y in arrays.items():
        shares = (calibration.resampled_coverage(Y, 150, **fit) for fit in FITS.values())
        row(f"60 draws from {name}", *map(_both_modes, shares))
    cases = {
        "(40; 8, 6), normal": {"dims": (8, 6), "count": 40},
        "(40; 8, 6), t(3) tails": {"dims": (8, 6), "count": 40, "df": 3},
        "(40; 8, 6), 20% missing": {"dims": (8, 6), "count": 40, "share": 0.2},
        "(5; 8, 6), normal": {"dims": (8, 6), "count": 5},
        "(8; 8, 30), normal": {"dims": (8, 30), "count": 8},
    }
    for name, case in cases.items():
        factors = ar_factors(case.pop("dims"), 0.7)
        coverage = partial(calibration.simulated_coverage, factors, repeats=150, **case)
        row(name, *(_both_modes(coverage(**fit)) for fit in FITS.values()))


def jackknife_cost():
    heading("The cost of the default intervals", "data", "fit, ms", "intervals, in fits")
    for name, Y in (
        ("(300; 64, 128)", simulate((64, 128), 300)),
        ("`pbc.npz`", real_array("pbc.npz")),
    ):
        alone, both = medians(partial(km.fit, Y), partial(km.fit, Y, intervals="jackknife"))
        row(name, f"{1e3 * alone:,.0f}", f"{both / alone - 1:.1f}")


def partial_correlations():
    fits = {
        "default": {},
        "joint, model's": FITS["joint, model's"],
        "mean-field, model's": FITS["mean-field, model's"],
    }
    cases = {
        "(40; 8, 6)": {},
        "with AR(0.99) factors": {"kind": "AR(0.99)"},
        "with 20% missing": {"share": 0.2},
        "(8; 8, 6)": {"count": 8},
        "(15; 20, 4)": {"dims": (20, 4), "count": 15},
    }
    heading("Coverage of 95% intervals of partial correlations, over 100 datasets", "data", *fits)
    for name, case in cases.items():
        shares = (calibration.partial_coverage(100, **case, **fit) for fit in fits.values())
        row(name, *(f"{share:.1%}" for share in shares))
    for name, share in ("noise", 0), ("noise and 20% missing", 0.2):
        row(name, "", f"{calibration.noisy_partial_coverage(30, share):.1%}", "")
