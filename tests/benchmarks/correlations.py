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
