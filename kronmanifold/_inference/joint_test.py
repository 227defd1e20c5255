"""The test that all the entries of an estimate are zero."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from kronmanifold._types import Array

# A correlation matrix with an eigenvalue below this share of its largest is singular.
_SINGULAR = 1e-12
# SciPy's t and F functions get this in place of infinite degrees of freedom.
NORMAL_DF = 1e12


class JointTest(NamedTuple):
    """The F test that all the entries of an `Estimate` are zero.

    Attributes:
        statistic: F.
        numerator_df: The number of independent combinations that are tested.
        denominator_df: The degrees of freedom that their covariance leaves.
        left_out: The number of entries that have no standard error, and so are not tested.
    """

    statistic: float
    numerator_df: int
    denominator_df: float
    left_out: int = 0

    @property
    def p_value(self) -> float:
        """The chance of so large an F, if all the entries are zero."""
        denominator_df = min(self.denominator_df, NORMAL_DF)
        return float(fdtrc(self.numerator_df, denominator_df, self.statistic))

    def __str__(self) -> str:
        which = "all entries"
        if self.left_out:
            which += f" but the {self.left_out:,} with no standard error"
        return (
            f"Joint test of {which}: p = {self.p_value:.3g}, from F = {self.statistic:.4g} on "
            f"{self.numerator_df} and {self.denominator_df:,.1f} df."
        )


class NoJointTest(NamedTuple):
    """Why the entries of an `Estimate` cannot be tested together.

    Attributes:
        reason: The cause, as the end of a sentence.
        remedy: A sentence on what to do about it, or an empty string.
    """

    reason: str
    remedy: str = ""

    @property
    def p_value(self) -> float:
        """NaN."""
        return math.nan

    def __str__(self) -> str:
        return f"There is no joint test: {self.reason}. {self.remedy}".rstrip()


UNKNOWN_COVARIANCE = NoJointTest("the covariance among the entries is not known")
NO_ERRORS = NoJointTest("no entry has a standard error")
SINGULAR_COVARIANCE = NoJointTest("some entries follow exactly from the others", "Leave those out.")
BROKEN_RELATION = NoJointTest(
    "the estimates break a linear relation that their errors obey, and a test would miss that "
    "part of the effect",
    "Use cells= to leave out the entries that follow from the others.",
)


def too_many(count: int, limit: str) -> NoJointTest:
    return NoJointTest(
        f"{count:,} entries are too many for {limit}", "Combine them into fewer with cells=."
    )


def lack_of_df(count: int, df: float) -> NoJointTest | None:
    """The refusal of so many independent entries, if their covariance has too few df for them."""
    # Rounding must not decide a tie, as between n − 1 entries and n observations.
    if round(df - count, 6) < 0:
        return too_many(count, f"{df:,.1f} degrees of freedom")
    return None


def whitener_of(covariance: Array) -> Array | None:
    """A matrix W with `W V Wᵀ = I` for a covariance V, or None if V is singular."""
    errors = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / errors / errors[:, None])
    if variances[0] <= _SINGULAR * variances[-1]:
        return None
    return (axes / np.sqrt(variances)).T / errors


def hotelling(white_values: Array, df: float, left_out: int) -> JointTest:
    """Refer `bᵀV⁻¹b (η − r + 1) / (η r)` to `F(r, η − r + 1)`.

    Args:
        white_values: The r values b, whitened by their estimated covariance V.
        df: η, the degrees of freedom of a Wishart matrix that varies as much as V does.
            It is at least r, as `lack_of_df` checks.
        left_out: The number of entries that are not among the values.
    """
    count = len(white_values)
    denominator_df = df - count + 1
    statistic = float(white_values @ white_values * denominator_df / (df * count))
    return JointTest(statistic, count, denominator_df, left_out)
