"""An estimate with its uncertainty."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import stdtr, stdtrit

from kronmanifold._checks import probability
from kronmanifold._deferred import Deferred
from kronmanifold._matrices.structures.parametrised import LINEAR, Link
from kronmanifold._types import Array, Data
from kronmanifold._warnings import JointTestWarning, warn

from .estimate_table import MOST_ROWS, EstimateTable, axes_of
from .joint_test import NO_ERRORS, NORMAL_DF, UNKNOWN_COVARIANCE, JointTest, NoJointTest

if TYPE_CHECKING:
    import pandas

_PRINTED_LEVEL = 0.95


def critical_value(level: float, df: Array | float) -> Array:
    """The half-width, in standard errors, of a central t interval with this probability."""
    upper_quantile = (1 + probability(level, "level")) / 2
    return stdtrit(np.minimum(df, NORMAL_DF), upper_quantile)


def adjusted(p_values: Array) -> Array:
    """Benjamini and Hochberg's adjustment for the false discovery rate, passing over NaN."""
    from scipy.stats import false_discovery_control

    result = np.array(p_values, float)
    is_known = ~np.isnan(result)
    result[is_known] = false_discovery_control(result[is_known])
    return result


class Estimate:
    """A number, or an array with the data's labels, and how well it is known.

    Intervals and p-values are taken on a scale without bounds, such as the log of a variance, so
    an interval need not be symmetric. It prints as a table, in a notebook too.

    Attributes:
        method: A phrase that says how the standard error was made, such as `"HC3"`.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 6, 3))
        >>> estimate = km.fit(Y, structure={0: "ar1"}).parameters(0)["correlation"]
        >>> lower, upper = estimate.interval(0.99)
        >>> lower < 0 < upper
        True
    """

    def __init__(
        self,
        centre: Array,
        spread: Array,
        df: Array | float = math.inf,
        link: Link = LINEAR,
        label: Callable[[Array], Data] = np.asarray,
        method: str = "",
        joint: Deferred[JointTest | NoJointTest] | None = None,
        axis_names: Sequence[str] = (),
    ) -> None:
        self._centre = centre
        self._spread = spread
        self._df = df
        self._link = link
        self._label = label
        self._joint = joint or Deferred.known(UNKNOWN_COVARIANCE)
        self._axis_names = axis_names
        self.method = method

    def _shown(self, values: Array) -> Data:
        return self._label(values) if np.ndim(values) else float(values)

    @property
    def value(self) -> Data:
        """The estimate."""
        return self._shown(self._link.value(self._centre))

    @property
    def standard_error(self) -> Data:
        """Its standard error; NaN where the data show none, as in a constant cell."""
        return self._shown(self._link.slope(self._centre) * self._spread)

    @property
    def df(self) -> Data:
        """The degrees of freedom behind intervals and p-values; infinite if those are normal."""
        return self._shown(np.full(np.shape(self._centre), self._df, float))

    @property
    def p_value(self) -> Data:
        """The two-sided p-value of a true value of zero; NaN where that is no hypothesis."""
        has_test = self._link.has_null & (self._spread > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = np.abs(self._centre) / np.where(has_test, self._spread, np.nan)
        return self._shown(2 * stdtr(np.minimum(self._df, NORMAL_DF), -scores))

    @property
    def joint_test(self) -> JointTest | NoJointTest:
        """The F test that all the entries are zero, or else the reason why there is none.

        It needs the covariance among the entries, which takes a pass over the observations on
        first use. Entries that have no standard error are left out, and one that follows from the
        others adds nothing. For a single entry, F is the square of t.
        """
        if np.size(self._centre) != 1:
            return self._joint.get()
        if not self._link.has_null:
            return NoJointTest("zero is no hypothesis")
        if np.isnan(np.asarray(self.p_value)).any():
            return NO_ERRORS
        score = np.asarray(self._centre / self._spread).item()
        return JointTest(score**2, 1, float(np.asarray(self._df).item()))

    @property
    def joint_p_value(self) -> float:
        """The p-value of `joint_test`.

        Warns:
            JointTestWarning: If there is no test, with the reason. The result is then NaN.
        """
        test = self.joint_test
        if isinstance(test, NoJointTest):
            warn(str(test), JointTestWarning)
        elif np.size(self._centre) == 1:  # The F test is the t test, but for rounding.
            return np.asarray(self.p_value).item()
        return test.p_value

    def interval(self, level: float = 0.95) -> tuple[Data, Data]:
        """The central interval.

        Args:
            level: Its probability.

        Returns:
            `(lower, upper)`, each shaped as `value`.
        """
        reach = critical_value(level, self._df) * self._spread
        with np.errstate(over="ignore"):
            lower = self._link.value(self._centre - reach)
            upper = self._link.value(self._centre + reach)
        return self._shown(lower), self._shown(upper)

    def _table(self, level: float, notes: Sequence[str] = ()) -> EstimateTable:
        value = self.value
        lower, upper = self.interval(level)
        columns = {
            "estimate": value,
            "standard_error": self.standard_error,
            "lower": lower,
            "upper": upper,
            "p_value": self.p_value,
            "df": self.df,
        }
        flat = {heading: np.ravel(values) for heading, values in columns.items()}
        return EstimateTable(axes_of(value, self._axis_names), flat, notes)

    def _printed_table(self) -> EstimateTable:
        notes = [f"Intervals are {_PRINTED_LEVEL:.0%}. Standard errors: {self.method}."]
        # A test of many entries can take far longer than the fit, so printing does not start one.
        if 1 < np.size(self._centre) <= MOST_ROWS and self._link.has_null:
            notes.append(str(self.joint_test))
        return self._table(_PRINTED_LEVEL, notes)

    def to_dataframe(self, level: float = 0.95) -> "pandas.DataFrame":
        """A pandas table with a row for each entry, indexed by its labels or positions.

        Args:
            level: The probability of the intervals.

        Returns:
            The columns `estimate`, `standard_error`, `lower`, `upper`, `p_value` and `df`.

        Example:
            >>> Y = np.random.default_rng(0).normal(size=(40, 6, 3))
            >>> km.fit(Y).contrast("intercept").to_dataframe().shape
            (18, 6)
        """
        return self._table(level).frame()

    def _repr_html_(self) -> str:
        return self._printed_table().html()

    def __str__(self) -> str:
        return self._printed_table().text()

    def __repr__(self) -> str:
        if np.ndim(self._centre):
            return str(self)
        return f"<Estimate: {self.value:.4g}, standard error {self.standard_error:.2g}>"
