"""The level of `term_tests`, in small trials and in a large one."""

from tests.calibration.terms import MEANS, TRIALS, p_values

from .timing import heading, row

TERMS = ["age", "arm", "visit", "arm:visit"]


def levels(datasets=300):
    heading(f"Rejections at 5% with no effect, in {datasets} trials", "trial", "mean", *TERMS)
    for name, trial in TRIALS.items():
        for mean in MEANS:
            found = p_values(trial, mean, datasets)[TERMS]
            shares = (found < 0.05).sum() / found.count()
            row(name, mean, *(f"{share:.1%}" for share in shares))
