"""The test that all the entries of an estimate are zero."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from kronmanifold._types import Array

# A correlation matrix with an eigenvalue below this share of its largest is singular.
_SINGULAR = 1e-12


class JointTest(NamedTuple):
    """An F test.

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
        return float(fdtrc(self.numerator_df, self.denominator_df, self.statistic))

    def __str__(self) -> str:
        which = "all entries"
        if self.left_out:
            which += f" but the {self.left_out:,} with no standard error"
        return (
            f"Joint test of {which}: p = {self.p_value:.3g}, from F = {self.statistic:.4g} on "
            f"{self.numerator_df} and {self.denominator_df:,.1f} df."
        )


class NoJointTest(NamedTuple):
    """Why there is no test, as the end of a sentence."""

    reason: str

    def __str__(self) -> str:
        return f"There is no joint test: {self.reason}."


UNKNOWN_COVARIANCE = NoJointTest("the covariance among the entries is not known")
NO_ERRORS = NoJointTest("no entry has a standard error")


def too_many(count: int, limit: str) -> NoJointTest:
    return NoJointTest(
        f"{count:,} entries are too many for {limit}. Combine them into fewer with cells="
    )


def hotelling(
    values: Array, covariance: Array, df: float, left_out: int
) -> JointTest | NoJointTest:
    """Refer `bᵀV⁻¹b (η − r + 1) / (η r)` to `F(r, η − r + 1)`.

    Args:
        values: b, of shape `(r,)`.
        covariance: V, of shape `(r, r)`.
        df: η, the degrees of freedom of a Wishart matrix that varies as much as V does.
        left_out: The number of entries that are not among the values.
    """
    count = len(values)
    denominator_df = df - count + 1
    # Rounding must not decide a tie, as between n − 1 entries and n observations.
    if round(denominator_df, 6) < 1:
        return too_many(count, f"{df:,.1f} degrees of freedom")
    errors = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / errors / errors[:, None])
    if variances[0] <= _SINGULAR * variances[-1]:
        return NoJointTest("some entries follow exactly from the others. Leave those out")
    distance = (np.square((values / errors) @ axes) / variances).sum()
    statistic = float(distance * denominator_df / (df * count))
    return JointTest(statistic, count, denominator_df, left_out)
