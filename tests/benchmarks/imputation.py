"""The coverage of the intervals that `impute` gives."""

from tests.calibration.gap_intervals import coverage

from .timing import heading, row

# The number of datasets for each number of observations.
_REPEATS = {15: 40, 30: 20, 100: 10}
_SETTINGS = {
    "4 × 3, 30% missing": ((4, 3), 0.3, {}),
    "8 × 6, 10% missing": ((8, 6), 0.1, {}),
    "8 × 6, 30% missing": ((8, 6), 0.3, {}),
    "20 × 4, 20% missing": ((20, 4), 0.2, {}),
    "the same, mean-field": ((20, 4), 0.2, {"family": "mean-field"}),
    "the same, exact": ((20, 4), 0.2, {"family": "exact"}),
    "the same, AR(1) on the long mode": ((20, 4), 0.2, {"structure": {0: "ar1"}}),
    "the same, with noise": ((20, 4), 0.2, {"deviation": 0.5, "noise": "constant"}),
    "40 × 3, 20% missing": ((40, 3), 0.2, {}),
}


def intervals():
    heading(
        "Coverage of 95% intervals for missing values in the fitted observations, and in new ones",
        "data and fit",
        *(f"n = {count}" for count in _REPEATS),
    )
    for name, (dims, share, options) in _SETTINGS.items():
        found = [coverage(dims, share, *sizes, **options) for sizes in _REPEATS.items()]
        row(name, *(f"{fitted:.1%} ({new:.1%})" for fitted, new in found))
    heading("The same for 8 × 6 with 20% missing, over 40 datasets", "n", "coverage")
    for count in 5, 8:
        fitted, new = coverage((8, 6), 0.2, count, 40)
        row(count, f"{fitted:.1%} ({new:.1%})")
