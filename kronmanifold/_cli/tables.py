"""The command's results, and their tables. One data frame serves the CSV, the page and the JSON."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kronmanifold._results.estimate import Estimate, JointTest, adjusted
from kronmanifold._results.intervals import intervals
from kronmanifold._results.posterior import Posterior
from kronmanifold._results.shared_mean import SharedMean
from kronmanifold._tools.diagnosis import Diagnosis
from kronmanifold._tools.group_comparison import GroupComparison
from kronmanifold._tools.select import Selection

from .wording import optional

_STEM_LENGTH = 40
_STARTS_AS_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_NEGATIVE_NUMBER = re.compile(r"-[\d.]+(e[-+]\d+)?")
_TEST_COLUMNS = ["F", "numerator_df", "denominator_df", "p_value", "note"]


class Effect(NamedTuple):
    """A coefficient, averaged over the mode named `over` or, if that is None, in each cell."""

    coefficient: str
    over: str | None
    estimate: Estimate


@dataclass
class Results:
    """The posterior, the checks and extras that ran, and the reasons why the others did not."""

    posterior: Posterior
    level: float  # the probability of each interval
    labels: str  # the data's names and labels, which `in_flags` must not rewrite
    selection: Selection | None
    diagnosis: Diagnosis | None = None
    groups: GroupComparison | None = None
    effects: list[Effect] = field(default_factory=list)
    # Each factor that has marginal means, and the factors by which they are split.
    compared: dict[str, list[str]] = field(default_factory=dict)
    answers: list["Table"] = field(default_factory=list)  # the tables that come first
    partial_modes: list[int] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)

    @property
    def modes(self) -> list[str]:
        return list(self.posterior.fitted.metadata.labels.names or ())

    @property
    def has_design(self) -> bool:
        mean = self.posterior.fitted.mean
        return not isinstance(mean, SharedMean) and bool(mean.columns.coding)

    @property
    def has_formula(self) -> bool:
        return isinstance(self.posterior.fitted.mean, SharedMean)


class Table(NamedTuple):
    """The contents of `name.csv`. Rows that share their first `keys` columns are a block."""

    name: str
    title: str
    frame: pd.DataFrame
    keys: int = 0
    note: str = ""

    def write(self, folder: Path) -> None:
        """Write the CSV. Its texts are quoted, and no spreadsheet runs them."""
        inert = self.frame.rename(columns=_inert)
        for heading in inert.select_dtypes(exclude="number"):
            inert[heading] = np.array(list(map(_inert, inert[heading].tolist())), object)
        inert.to_csv(
            folder / f"{self.name}.csv",
            index=False,
            quoting=csv.QUOTE_NONNUMERIC,
            na_rep=np.nan,  # As a number, it is written without quotes.
            lineterminator="\r\n",
        )


def _inert(entry: object) -> object:
    """The entry, behind an apostrophe if a spreadsheet would run it as a formula."""
    is_formula = (
        isinstance(entry, str)
        and _STARTS_AS_FORMULA.match(entry)
        and not _NEGATIVE_NUMBER.fullmatch(entry)
    )
    return f"'{entry}" if is_formula else entry


def file_stem(index: int, name: str) -> str:
    """A name for a file. The index keeps apart names that differ only in what is replaced."""
    safe = re.sub(r"\W+", "_", name)[:_STEM_LENGTH].strip("_")
    return f"{index}-{safe or 'mode'}"


def measures(estimate: Estimate, level: float) -> dict[str, Any]:
    """An estimate's columns, in C order."""
    lower, upper = estimate.interval(level)
    columns = {
        "estimate": estimate.value,
        "standard_error": estimate.standard_error,
        "lower": lower,
        "upper": upper,
    }
    return {name: np.ravel(column) for name, column in columns.items()}


def _method(estimate: Estimate) -> dict[str, Any]:
    return {"df": np.ravel(estimate.df), "method": estimate.method}


def labelled_rows(
    levels: dict[str, list[str]], before: dict[str, Any], after: dict[str, Any]
) -> pd.DataFrame:
    """A row for each combination of some factors' levels, with its labels between other columns."""
    combinations = pd.MultiIndex.from_product(list(levels.values()))
    others = before | after
    columns = {}
    for axis, name in enumerate(levels):
        heading = name
        while heading in others or heading in columns or (heading != name and heading in levels):
            heading = f"mode_{heading}"
        columns[heading] = combinations.get_level_values(axis)
    return pd.DataFrame(before | columns | after)


def _by_cell(
    results: Results, before: dict[str, Any], after: dict[str, Any], over: str | None = None
) -> pd.DataFrame:
    """A row for each cell. The mode `over` has no labels."""
    labels = results.posterior.fitted.metadata.labels
    modes = enumerate(results.modes)
    levels = {name: [""] if name == over else labels.texts(mode) for mode, name in modes}
    return labelled_rows(levels, before, after)


def _cells(results: Results) -> pd.DataFrame:
    """Each cell's mean and standard deviation, which heavy tails make wider than its scale."""
    posterior = results.posterior
    tails = posterior.fitted.distribution.tails
    scales = np.ravel(np.sqrt(posterior.covariance.diagonal()))
    columns = {"mean": np.ravel(posterior.mean), "standard_deviation": scales}
    if tails.has_weights:
        # A cell's variance is that of a missing value in an observation with nothing observed.
        [inflation] = tails.missing_inflations(distances=np.zeros(1), cells=np.zeros(1))
        columns["standard_deviation"] = scales * np.where(scales > 0, np.sqrt(inflation), 0)
        columns["scale"] = scales
    return _by_cell(results, {}, columns)


def _noise(results: Results) -> pd.DataFrame:
    """Each cell's two variances, or under heavy tails its two squared scales."""
    posterior = results.posterior
    assert posterior.noise is not None
    signal = np.ravel(posterior.signal.diagonal())
    # Noise at its boundary is held as a negligible matrix, which stands for none.
    noise = np.ravel(posterior.noise.diagonal()) * posterior.fitted.distribution.has_noise
    if posterior.fitted.undetermined_modes is not None:
        signal = noise = np.full(signal.shape, np.nan)
    with np.errstate(invalid="ignore"):  # A constant level has neither.
        share = noise / (signal + noise)
    columns = {"signal_variance": signal, "noise_variance": noise, "noise_share": share}
    return _by_cell(results, {}, columns)


def _correlations(results: Results, mode: int, partial: bool = False) -> pd.DataFrame:
    """A row for each pair of a mode's levels or, for a long mode, for each lag."""
    fitted = results.posterior.fitted
    headings = ["partial_correlation" if partial else "correlation", "lower", "upper"]
    if fitted.is_long(mode):
        numbers = np.transpose(fitted.by_lag(mode, results.level))
        keys = {"lag": np.arange(1, len(numbers) + 1)}
    else:
        bounds = intervals(fitted, mode, results.level, partial)
        matrices = np.dstack([fitted.known_correlation(mode, partial), *bounds])
        first, second = np.triu_indices(len(matrices), 1)
        numbers = matrices[first, second]
        texts = np.array(fitted.metadata.labels.texts(mode), object)
        keys = {"first": texts[first], "second": texts[second]}
    return pd.DataFrame(keys).join(pd.DataFrame(numbers, columns=headings))


def _parameters(results: Results) -> pd.DataFrame:
    blocks = []
    for mode in results.modes:
        for name, estimate in results.posterior.parameters(mode).items():
            indices = [" ".join(map(str, index)) for index in np.ndindex(np.shape(estimate.value))]
            keys = {"mode": mode, "parameter": name, "index": indices}
            columns = measures(estimate, results.level) | _method(estimate)
            blocks.append(pd.DataFrame(keys | columns))
    return pd.concat(blocks) if blocks else pd.DataFrame()


def coefficients(results: Results) -> pd.DataFrame:
    """Each coefficient in each cell. `p_fdr` adjusts over the coefficient's cells with a test."""
    blocks = []
    for name in results.posterior.fitted.mean.names:
        estimate = results.posterior.contrast(name)
        p_values = np.ravel(estimate.p_value)
        tests = {"p_value": p_values, "p_fdr": adjusted(p_values)}
        columns = measures(estimate, results.level) | tests | _method(estimate)
        blocks.append(_by_cell(results, {"coefficient": name}, columns))
    return pd.concat(blocks)


def shared_coefficients(results: Results) -> Table:
    """The coefficients of a formula."""
    rows = []
    for name in results.posterior.fitted.mean.names:
        estimate = results.posterior.contrast(name)
        columns = measures(estimate, results.level) | {"p_value": estimate.p_value}
        rows.append(pd.DataFrame({"coefficient": name} | columns | _method(estimate)))
    return Table("coefficients", "Coefficients", pd.concat(rows))


def _averages(results: Results) -> pd.DataFrame:
    """A row for each coefficient, each mode, and each combination of the other modes' levels."""
    blocks = []
    for coefficient, over, estimate in results.effects:
        if over is not None:
            keys = {"coefficient": coefficient, "averaged_over": over}
            test = {"p_value": np.ravel(estimate.p_value)}
            columns = measures(estimate, results.level) | test | _method(estimate)
            blocks.append(_by_cell(results, keys, columns, over))
    return pd.concat(blocks)


def joint_test(estimate: Estimate) -> tuple[float, float, float, float, str]:
    """The F statistic, its two degrees of freedom, its p-value and a note, which explains a NaN."""
    test = estimate.joint_test
    if not isinstance(test, JointTest):
        return np.nan, np.nan, np.nan, np.nan, test.reason
    note = f"leaves out {test.left_out:,} with no standard error" if test.left_out else ""
    return test.statistic, test.numerator_df, float(test.denominator_df), test.p_value, note


def joint_tests(results: Results) -> pd.DataFrame:
    """A row for each effect of several entries. The test of a single entry is its own."""
    rows = [
        [coefficient, over or "", *joint_test(estimate)]
        for coefficient, over, estimate in results.effects
        if np.size(estimate.value) > 1
    ]
    headings = ["coefficient", "averaged_over", *_TEST_COLUMNS]
    # As objects, whole degrees of freedom stay whole beside a NaN.
    return pd.DataFrame(rows, columns=headings, dtype=object)


def group_tests(groups: GroupComparison) -> pd.DataFrame:
    return groups.tests().fillna({"mode": ""})


def all_tables(results: Results) -> Iterator[Table]:
    """Every table but the `answers`, in the report's order, which has the effects first."""
    distribution = results.posterior.fitted.distribution
    groups = results.groups
    if results.has_design:
        yield Table("coefficients", "Coefficients", coefficients(results), keys=1)
    if results.has_formula and results.compared:
        yield shared_coefficients(results)
    if any(effect.over is not None for effect in results.effects):
        with optional("averages.csv"):
            yield Table("averages", "Coefficients averaged over a mode", _averages(results), keys=2)
        with optional("joint-tests.csv"):
            title = "Joint tests that a coefficient is zero throughout"
            yield Table("joint-tests", title, joint_tests(results), keys=2)
    if groups:
        yield Table("groups", "Groups: tests", group_tests(groups))
    yield Table("cells", "Cells", _cells(results))
    for mode, name in enumerate(results.modes):
        stem = file_stem(mode, name)
        yield Table(f"{stem}-correlation", f"{name}: correlations", _correlations(results, mode))
        if groups and mode in groups.details.by_mode:
            pairs = groups.to_dataframe(mode).drop(columns="mode")
            yield Table(f"{stem}-groups", f"Groups: correlations of {name}", pairs)
        if mode in results.partial_modes:
            with optional(f"{stem}-partial-correlation.csv"):
                pairs = _correlations(results, mode, partial=True)
                yield Table(f"{stem}-partial-correlation", f"{name}: partial correlations", pairs)
    if distribution.noise:
        yield Table("noise", "Signal and noise", _noise(results))
    if distribution.parameters:
        yield Table("parameters", "Parameters of the structures", _parameters(results))
    if results.selection:
        yield Table("selection", "Candidate models", pd.DataFrame(results.selection.rows))
