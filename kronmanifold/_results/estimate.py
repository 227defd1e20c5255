"""An estimate with its uncertainty."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import fdtrc, stdtr, stdtrit

from kronmanifold import _html
from kronmanifold._checks import probability
from kronmanifold._data.labels import Levels, is_data_array, level_texts, levels_of
from kronmanifold._deferred import Deferred
from kronmanifold._structures.parametrised import LINEAR, Link
from kronmanifold._text import shortened
from kronmanifold._types import Array, Data
from kronmanifold._warnings import JointTestWarning, warn

if TYPE_CHECKING:
    import pandas


_WIDTH = 79
_LABEL_WIDTH = 24
# A table with more rows than the first shows only the second number at each end.
MOST_ROWS = 30
_END_ROWS = 8
_ELLIPSIS = "..."
_FORMATS = {"p_value": ".3g", "df": ".1f"}
_DEFAULT_FORMAT = ".4g"


class Axis(NamedTuple):
    """One axis of an estimate. Where the data had no labels, its levels are positions."""

    name: str
    levels: Levels


def axes_of(value: Data, names: Sequence[str]) -> list[Axis]:
    """Those of a number or an array. The `names`, if any, serve where it has no labels."""
    shape = np.shape(value)
    if is_data_array(value):
        names = [str(dim) for dim in value.dims]
        labels = [levels_of(value, dim) for dim in value.dims]
    else:
        names = names or [f"axis_{axis}" for axis in range(len(shape))]
        labels = [None] * len(shape)
    return [
        Axis(name, np.arange(size) if levels is None else levels)
        for name, levels, size in zip(names, labels, shape, strict=True)
    ]


class EstimateTable(NamedTuple):
    """The entries of an estimate in C order.

    Attributes:
        axes: Those of the estimate. A single number has none.
        columns: By heading, a flat array with a number for each entry.
        notes: Sentences that go below the table.
    """

    axes: Sequence[Axis]
    columns: Mapping[str, Array]
    notes: Sequence[str]

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(len(axis.levels) for axis in self.axes)

    @property
    def _count(self) -> int:
        return math.prod(self._shape)

    @property
    def _headings(self) -> list[str]:
        return [*(axis.name for axis in self.axes), *self.columns]

    @property
    def _all_notes(self) -> list[str]:
        if self._count <= MOST_ROWS:
            return list(self.notes)
        abridged = f"These are {2 * _END_ROWS} of {self._count:,} rows; to_dataframe() has all."
        return [abridged, *self.notes]

    def _rows_at(self, entries: Sequence[int]) -> list[list[str]]:
        """The labels and then the numbers of some entries."""
        positions = np.unravel_index(np.array(entries, int), self._shape) if self.axes else ()
        by_column = [
            level_texts(axis.levels[own]) for axis, own in zip(self.axes, positions, strict=True)
        ]
        for heading, values in self.columns.items():
            style = _FORMATS.get(heading, _DEFAULT_FORMAT)
            by_column.append([format(values[entry], style) for entry in entries])
        return [list(row) for row in zip(*by_column, strict=True)]

    def _shown_rows(self) -> list[list[str]]:
        count = self._count
        if count <= MOST_ROWS:
            return self._rows_at(range(count))
        rows = self._rows_at([*range(_END_ROWS), *range(count - _END_ROWS, count)])
        rows.insert(_END_ROWS, [_ELLIPSIS] * len(self._headings))
        return rows

    def text(self) -> str:
        rows = [shortened(self._headings, _LABEL_WIDTH), *self._shown_rows()]
        columns = []
        for index, entries in enumerate(zip(*rows, strict=True)):
            cells = [entries[0], *shortened(entries[1:], _LABEL_WIDTH)]
            pad = str.ljust if index < len(self.axes) else str.rjust
            width = max(map(len, cells))
            columns.append([pad(cell, width) for cell in cells])
        lines = ["  ".join(cells) for cells in zip(*columns, strict=True)]
        notes = [textwrap.fill(note, _WIDTH) for note in self._all_notes]
        return "\n".join([*lines, "", *notes])

    def html(self) -> str:
        return _html.table(self._headings, self._shown_rows(), self._all_notes, len(self.axes))

    def frame(self) -> "pandas.DataFrame":
        import pandas

        levels = [pandas.Index(axis.levels, tupleize_cols=False) for axis in self.axes]
        names = [axis.name for axis in self.axes]
        index = None
        if len(levels) == 1:
            index = levels[0].rename(names[0])
        elif levels:
            index = pandas.MultiIndex.from_product(levels, names=names)
        return pandas.DataFrame(self.columns, index)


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
