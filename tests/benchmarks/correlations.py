"""Whether the jackknife's intervals of correlations cover."""

from tests.calibration import correlations as calibration

from .statistics import real_arrays
from .timing import heading, row


def jackknife():
    heading("Coverage of 95% intervals, over 150 datasets", "data", "jackknife", "mean-field")
    for name, Y in real_arrays():
        if name in ("serology", "log gapminder"):
            row(
                f"60 draws from {name}",
                *(f"{share:.1%}" for share in calibration.resampled_coverage(Y, 150)),
            )
    covered, width = calibration.separable_coverage(150)
    row(
        "separable and normal",
        f"{covered:.1%}, at {width:.2f} times the width",
        f"{calibration.coverage('Wishart', 0, 150):.1%}",
    )


def partial_correlations():
    fits = {
        "mean-field": {"family": "mean-field"},
        "jackknife": {"intervals": "jackknife"},
        "joint": {},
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
        row(name, "", "", f"{calibration.noisy_partial_coverage(30, share):.1%}")
