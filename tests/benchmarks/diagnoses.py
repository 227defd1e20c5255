"""Whether `diagnose` holds its level, and `select` finds the true model."""

from tests.calibration import diagnoses as calibration
from tests.calibration import noise_checks

from .timing import heading, row


def diagnoses():
    columns = [*calibration.TESTS, "relations"]
    heading("Rejections with 19 draws", "data", "datasets", *columns)
    for case in calibration.DIAGNOSED:
        # Fits with missing values or a formula take several times as long.
        repeats = 150 if any(word in case for word in ("gaps", "missing", "formula")) else 400
        shares = calibration.rejections(case, repeats, 19)
        row(case, repeats, *(f"{shares[column]:.1%}" for column in columns))


def selections():
    heading(
        "`select` among 4 structures and 2 tails",
        "datasets",
        "the truth is within one standard error",
    )
    row(90, f"{calibration.selections(90):.0%}")


def with_and_without_noise(repeats=100):
    kinds = ["constant", "diagonal"]
    heading("The noise that `diagnose` names", "data", *kinds)
    for case, make in (noise_checks.WITHOUT_NOISE | noise_checks.WITH_NOISE).items():
        named = noise_checks.named_noises(make, repeats)
        row(case, *(f"{named.count(kind) / repeats:.0%}" for kind in kinds))
    heading("Rejections of constant noise with 19 draws", "data", "covariance", "tails")
    for case, make in noise_checks.WITH_NOISE.items():
        row(case, *(f"{share:.0%}" for share in noise_checks.rejections_with_noise(make, repeats)))


def by_hidden_cells(repeats=40):
    heading("`select` by hidden cells", "data", "noise", "truth first", "spread over its error")
    cases = {
        "one field of 20 × 25, with one mean": (1, (20, 25), {"pool_mean": [0, 1]}),
        "three of 12 × 15, with a mean for each cell": (3, (12, 15), {}),
    }
    for name, (n, dims, options) in cases.items():
        for deviation in 0, 0.7:
            hits, ratio = noise_checks.cell_choices(n, dims, deviation, repeats, **options)
            row(name, deviation, f"{hits:.0%}", f"{ratio:.1f}")
