"""The level, power and cost of `compare_groups`."""

from functools import partial

import numpy as np

import kronmanifold as km
from tests.calibration import groups as calibration
from tests.support import DATA, simulate

from .timing import heading, medians, peak_bytes, row


def _rows(cases, repeats):
    for name, case in cases.items():
        shares = calibration.rejections(case, repeats).values()
        row(name, f"{repeats:,}", *(f"{share:.1%}" for share in shares))


def level_and_power():
    columns = ["datasets", *calibration.TESTS]
    heading(f"Rejections of one covariance, with {calibration.DRAWS} draws", "groups", *columns)
    _rows(calibration.COMPLETE, 800)
    _rows(calibration.EVEN_GAPS, 500)
    _rows(calibration.UNEVEN_GAPS, 100)
    _rows(calibration.MANY_UNEVEN_GAPS, 40)
    _rows(calibration.NOT_SEPARABLE, 30)
    _rows(calibration.LARGE_NOT_SEPARABLE, 10)
    if (DATA / "p300.npz").is_file():
        _rows(calibration.EEG, 200)
        _rows(calibration.EEG_WITH_GAPS, 100)
    heading("Rejections where the first group differs", "it has", *columns)
    _rows(calibration.DIFFERENCES, 200)
    _rows(calibration.OTHER_MODE, 800)
    _rows(calibration.DIFFERENCES_WITH_GAPS, 100)
    _with_clusters()


def _with_clusters():
    columns = ["datasets", *calibration.TESTS]
    heading("Rejections of one covariance, with clusters", "groups", *columns)
    _rows(calibration.CLUSTERED, 1000)
    _rows(calibration.CLUSTERED_WITH_GAPS, 100)
    heading("Rejections where the first group differs, with clusters", "it has", *columns)
    _rows(calibration.CLUSTERED_DIFFERENCES, 200)


def cost():
    heading("`compare_groups` with 999 draws", "data", "plain ms", "ms", "ratio", "peak MB")
    Y = simulate((64, 64), 60)
    compare = partial(km.compare_groups, Y, np.arange(len(Y)) % 2, rng=0)
    plain, own = medians(partial(km.fit, Y), compare)
    megabytes = peak_bytes(compare) / 1e6
    row(
        Y.shape,
        f"{1e3 * plain:,.1f}",
        f"{1e3 * own:,.0f}",
        f"{own / plain:.0f}",
        f"{megabytes:.0f}",
    )
