"""An estimate with its standard error, intervals and tests, and its table."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import fdtrc, stdtr, stdtrit

from kronmanifold import _html
from kronmanifold._checks import probability
from kronmanifold._data.labels import Levels, is_data_array, level_texts, levels_of
from kronmanifold._deferred import Deferred
from kronmanifold._structures.parametrised import LINEAR, Link
from kronmanifold._text import WIDTH, shortened
from kronmanifold._types import Array, Data
from kronmanifold._warnings import JointTestWarning, warn

if TYPE_CHECKING:
    import pandas

# SciPy's t and F functions get this in place of infinite degrees of freedom.
_NORMAL_DF = 1e12
_PRINTED_LEVEL = 0.95
_LABEL_WIDTH = 24
# A table with more rows than the first shows only the second number at each end.
_MOST_ROWS = 30
_END_ROWS = 8
_FORMATS = {"p_value": ".3g", "df": ".1f"}
_DEFAULT_FORMAT = ".4g"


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
        denominator_df = min(self.denominator_df, _NORMAL_DF)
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
    """The reason why the entries of an `Estimate` cannot be tested together.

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


_UNKNOWN_COVARIANCE = NoJointTest("the covariance among the entries is not known")
NO_ERRORS = NoJointTest("no entry has a standard error")


def hotelling(wald: float, rank: int, df: float, left_out: int = 0) -> JointTest:
    """Hotelling's test of `wald = bᵀV⁻¹b`, for r independent values b and V of η = `df`.

    It refers `wald (η − r + 1) / (η r)` to `F(r, η − r + 1)`. The caller has made sure that V can
    have full rank, so an η that unequal variances have lowered stops at r.
    """
    df = max(df, rank)
    denominator_df = df - rank + 1
    return JointTest(float(wald * denominator_df / (df * rank)), rank, denominator_df, left_out)


def critical_value(level: float, df: Array | float) -> Array:
    """The half-width, in standard errors, of a central t interval with this probability."""
    upper_quantile = (1 + probability(level, "level")) / 2
    return stdtrit(np.minimum(df, _NORMAL_DF), upper_quantile)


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
        note: For marginal means, what was averaged over or held, which prints below the table.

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
        axis_levels: Sequence[Levels] = (),
        note: str | None = None,
    ) -> None:
        self._centre = centre
        self._spread = spread
        self._df = df
        self._link = link
        self._label = label
        self._joint = joint or Deferred.known(_UNKNOWN_COVARIANCE)
        self._axis_names = axis_names
        self._axis_levels = axis_levels
        self.note = note
        self.method = method

    def _shown(self, values: Array) -> Data:
        return self._label(values) if np.ndim(values) else float(values)

    @property
    def value(self) -> Data:
        """The estimate."""
        return self._shown(self._link.value(self._centre))

    @property
    def standard_error(self) -> Data:
        """The standard error; NaN where the data show none, as in a constant cell."""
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
        return self._shown(2 * stdtr(np.minimum(self._df, _NORMAL_DF), -scores))

    @property
    def joint_test(self) -> JointTest | NoJointTest:
        """The F test that all the entries are zero, or else the reason why there is none.

        It needs the covariance among the entries, which takes a pass over the observations on
        first use. Entries that have no standard error are left out, and one that follows from the
        others adds nothing. For a single entry, F is the square of t.

        There is no test of over 1,000 entries, of more than their degrees of freedom allow, or of
        entries whose covariance is singular or unknown, as that of a structure's parameters is.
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
            level: The probability of the interval.

        Returns:
            `(lower, upper)`, each shaped as `value`.
        """
        reach = critical_value(level, self._df) * self._spread
        with np.errstate(over="ignore"):
            lower = self._link.value(self._centre - reach)
            upper = self._link.value(self._centre + reach)
        return self._shown(lower), self._shown(upper)

    def _axes(self) -> tuple[list[str], list[Levels]]:
        """The name and the levels of each axis. Where there are no labels, levels are positions."""
        value = self.value
        shape = np.shape(value)
        names = list(self._axis_names) or [f"axis_{axis}" for axis in range(len(shape))]
        levels = list(self._axis_levels) or [np.arange(size) for size in shape]
        if is_data_array(value):
            names = [str(dim) for dim in value.dims]
            for axis, dim in enumerate(value.dims):
                if (labels := levels_of(value, dim)) is not None:
                    levels[axis] = labels
        return names, levels

    def _columns(self, level: float) -> dict[str, Array]:
        lower, upper = self.interval(level)
        columns = {
            "estimate": self.value,
            "standard_error": self.standard_error,
            "lower": lower,
            "upper": upper,
            "p_value": self.p_value,
            "df": self.df,
        }
        return {heading: np.ravel(values) for heading, values in columns.items()}

    def _printed_columns(self) -> list[list[str]]:
        """Each column of the table as its heading and then its entries. The labels come first."""
        count = np.size(self._centre)
        is_abridged = count > _MOST_ROWS
        entries = np.r_[:_END_ROWS, count - _END_ROWS : count] if is_abridged else np.arange(count)
        names, levels = self._axes()
        positions = np.unravel_index(entries, np.shape(self._centre)) if names else ()
        columns = [
            [name, *level_texts(labels[own])]
            for name, labels, own in zip(names, levels, positions, strict=True)
        ]
        for heading, values in self._columns(_PRINTED_LEVEL).items():
            style = _FORMATS.get(heading, _DEFAULT_FORMAT)
            columns.append([heading, *(format(value, style) for value in values[entries])])
        if is_abridged:
            for column in columns:
                column.insert(1 + _END_ROWS, "...")
        return columns

    def _notes(self) -> list[str]:
        count = np.size(self._centre)
        notes = [self.note] if self.note else []
        notes.append(f"Intervals are {_PRINTED_LEVEL:.0%}. Standard errors: {self.method}.")
        # A test of many entries can take far longer than the fit, so printing does not start one.
        if count > _MOST_ROWS:
            return [f"These are {2 * _END_ROWS} of {count:,} rows; to_dataframe() has all.", *notes]
        shows_test = count > 1 and self._link.has_null and self.note is None
        return [*notes, str(self.joint_test)] if shows_test else notes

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
        import pandas

        names, levels = self._axes()
        indexes = [pandas.Index(labels, tupleize_cols=False) for labels in levels]
        index = None
        if len(indexes) == 1:
            index = indexes[0].rename(names[0])
        elif indexes:
            index = pandas.MultiIndex.from_product(indexes, names=names)
        return pandas.DataFrame(self._columns(level), index)

    def _repr_html_(self) -> str:
        headings, *rows = zip(*self._printed_columns(), strict=True)
        return _html.table(headings, rows, self._notes(), np.ndim(self._centre))

    def __str__(self) -> str:
        columns = self._printed_columns()
        headings = shortened([column[0] for column in columns], _LABEL_WIDTH)
        padded = []
        for index, (_, *entries) in enumerate(columns):
            texts = [headings[index], *shortened(entries, _LABEL_WIDTH)]
            pad = str.ljust if index < np.ndim(self._centre) else str.rjust
            width = max(map(len, texts))
            padded.append([pad(text, width) for text in texts])
        lines = ["  ".join(row) for row in zip(*padded, strict=True)]
        return "\n".join([*lines, "", *(textwrap.fill(note, WIDTH) for note in self._notes())])

    def __repr__(self) -> str:
        if np.ndim(self._centre):
            return str(self)
        return f"<Estimate: {self.value:.4g}, standard error {self.standard_error:.2g}>"
