"""The result of `compare_groups`, and its verdict in words."""

import textwrap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kronmanifold import _html
from kronmanifold._checks import optional_module
from kronmanifold._data.covariates import number_in
from kronmanifold._data.labels import Labels, Mode, level_texts, some
from kronmanifold._text import WIDTH, printable
from kronmanifold._types import Array, Data

from .permutation import Grouping

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


LEVEL = 0.05
UNEVEN = (
    "The groups differ in their missing values, so each p-value is the larger of two, which costs "
    "power. One hides further cells, and is valid if the missingness ignores the values. The other "
    "draws the missing values, and is valid if the covariance is separable and the missingness "
    "depends only on observed values. The correlations use every observed cell, and assume a "
    "separable covariance."
)
_MOST_PAIRS = 5
_MOST_GROUPS = 8
_MOST_TOPIC_LETTERS = 24


class ModeResult(NamedTuple):
    """The results for a mode of d levels.

    Attributes:
        p_value: The p-value of the mode as a whole.
        pair_p: The family-wise p-value of each pair, of shape `(d, d)`; NaN if it has no test.
        correlations: Each group's, of shape `(groups, d, d)`.
    """

    p_value: float
    pair_p: Array
    correlations: Array

    @property
    def difference(self) -> Array:
        """The second group's less the first's or, of more groups, the highest less the lowest."""
        if len(self.correlations) == 2:
            return self.correlations[1] - self.correlations[0]
        return np.fmax.reduce(self.correlations) - np.fmin.reduce(self.correlations)

    def ranked_pairs(self) -> tuple[Array, Array]:
        """The two levels of each pair, by p-value and then by the size of the difference."""
        rows, columns = np.triu_indices(len(self.pair_p), 1)
        order = np.lexsort([-np.abs(self.difference[rows, columns]), self.pair_p[rows, columns]])
        return rows[order], columns[order]


class Details(NamedTuple):
    """The findings behind the verdict, the tables and the figure.

    Attributes:
        labels: The data's labels.
        grouping: The groups, and how they were shuffled.
        by_mode: The results of the modes that were compared, by their indices.
        missing_share: The share of the values that are missing.
        is_uneven: Whether the groups differ in their missing values.
        imputed_by_structure: The compared modes whose values were imputed under a structure.
    """

    labels: Labels
    grouping: Grouping
    by_mode: Mapping[int, ModeResult]
    missing_share: float
    is_uneven: bool
    imputed_by_structure: Sequence[int]

    def position(self, mode: Mode) -> int:
        """The position of a mode that was compared."""
        index = self.labels.index(mode)
        if index not in self.by_mode:
            raise ValueError(
                f"{self.labels.describe(index)} was not compared: modes= left it out, or its rank "
                "is 1. The result's `modes` lists those that were."
            )
        return index

    def of(self, mode: Mode) -> ModeResult:
        return self.by_mode[self.position(mode)]

    def labelled(self, mode: Mode, matrix: Array) -> Data:
        return self.labels.matrix(self.position(mode), matrix.copy())


@dataclass(frozen=True, repr=False, eq=False)
class GroupComparison:
    """The result of `compare_groups`. It prints a verdict.

    A small p-value says that the groups differ. Read `p_value` first: it allows for all the tests.

    Attributes:
        p_value: The p-value of one covariance for all the groups.
        scale_p: The p-value of one overall variance.
        counts: The number of observations in each group, by its name as text, in the groups' order.
        scales: Each group's overall variance, over the first group's.
        draws: The number of shuffles.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(60, 10, 10))
        >>> Y[30:] *= 2
        >>> found = km.compare_groups(Y, np.repeat(["narrow", "wide"], 30), rng=0)
        >>> found.scale_p, round(found.scales["wide"])
        (0.001, 4)
    """

    p_value: float
    scale_p: float
    counts: dict[str, int]
    scales: dict[str, float]
    draws: int
    details: Details

    @property
    def groups(self) -> list[str]:
        """The groups' names as text: in their declared order, or else sorted."""
        return list(self.counts)

    @property
    def modes(self) -> list[Mode]:
        """The modes that were compared: their names, or else their indices."""
        names = self.details.labels.names
        return [names[index] if names else index for index in self.details.by_mode]

    def mode_p(self, mode: Mode) -> float:
        """The p-value of one covariance along a mode, apart from the overall scale.

        It answers to the levels' relative variances as well as to their correlations.

        Args:
            mode: The mode's index or name.
        """
        return self.details.of(mode).p_value

    def correlation(self, mode: Mode, group: Hashable) -> Data:
        """One group's correlations between the levels of a mode.

        Args:
            mode: The mode's index or name.
            group: The group's name or code.

        Returns:
            A d×d matrix. It is NaN for a level that is flat in the group, and for two levels that
            the group never has together.
        """
        correlations = self.details.of(mode).correlations
        [text] = level_texts(np.array([group]))
        if text not in self.counts:
            known = some(list(map(repr, self.groups)), 20)
            raise ValueError(f"{group!r} is not a group. The groups are {known}.")
        return self.details.labelled(mode, correlations[self.groups.index(text)])

    def difference(self, mode: Mode) -> Data:
        """The difference between the groups' correlations, for each pair of a mode's levels.

        Args:
            mode: The mode's index or name.

        Returns:
            A d×d matrix. Of two groups, it is the second's `correlation` less the first's. Of more,
            it is the highest less the lowest.
        """
        return self.details.labelled(mode, self.details.of(mode).difference)

    def difference_p(self, mode: Mode) -> Data:
        """The p-value of one correlation in all the groups, for each pair of a mode's levels.

        They are family-wise: if the groups do not differ, the chance that any pair of the mode has
        0.05 or less is at most 5%. They need no further correction for the number of pairs.

        Args:
            mode: The mode's index or name.

        Returns:
            A d×d matrix. It is NaN on the diagonal, and for a pair that cannot be compared.
        """
        return self.details.labelled(mode, self.details.of(mode).pair_p)

    def tests(self) -> "pandas.DataFrame":
        """The p-values as a table.

        Returns:
            The columns `test`, `mode` and `p_value`. The tests are `"overall"` and `"scale"`, and
            for each mode `"mode"` and `"pairs"`. The last is the least p-value of any pair.
        """
        import pandas

        rows: list[tuple[str, str | None, float]] = [
            ("overall", None, self.p_value),
            ("scale", None, self.scale_p),
        ]
        for index, result in self.details.by_mode.items():
            name = self.details.labels.name(index)
            rows.append(("mode", name, result.p_value))
            rows.append(("pairs", name, float(np.fmin.reduce(result.pair_p, axis=None))))
        return pandas.DataFrame(rows, columns=["test", "mode", "p_value"])

    def to_dataframe(self, mode: Mode | None = None) -> "pandas.DataFrame":
        """The pairs of levels as a table.

        Args:
            mode: A mode's index or name; by default all that were compared, one after another.

        Returns:
            A row for each pair, with each mode's least p-value first. The columns are `mode`,
            `level` and `other_level` as text, `correlation[group]` for each group, `difference`
            and `p_value`.
        """
        import pandas

        labels = self.details.labels
        of_groups = [f"correlation[{group}]" for group in self.groups]
        names = ["mode", "level", "other_level", *of_groups, "difference", "p_value"]
        tables = []
        for index in self.details.by_mode if mode is None else [self.details.position(mode)]:
            result = self.details.by_mode[index]
            rows, columns = result.ranked_pairs()
            texts = np.array(labels.texts(index))
            matrices = [*result.correlations, result.difference, result.pair_p]
            keys = [labels.name(index), texts[rows], texts[columns]]
            values = [matrix[rows, columns] for matrix in matrices]
            tables.append(pandas.DataFrame(dict(zip(names, [*keys, *values], strict=True))))
        if not tables:
            return pandas.DataFrame(columns=names)
        return pandas.concat(tables, ignore_index=True)

    def plot(
        self, mode: Mode | None = None, *, axes: "Sequence[Axes] | None" = None
    ) -> "Sequence[Axes]":
        """Draw each mode's `difference`, with a dot on each pair whose p-value is 0.05 or less.

        Args:
            mode: A mode's index or name; by default all that were compared.
            axes: One axes for each mode to draw; by default those of a new figure.

        Returns:
            The axes.
        """
        indices = list(self.details.by_mode) if mode is None else [self.details.position(mode)]
        return optional_module("kronmanifold.plot._groups", "plot").differences(self, indices, axes)

    def __repr__(self) -> str:
        return _in_words(self)

    def _repr_html_(self) -> str:
        return _html.preformatted(str(self))


def p_text(p_value: float) -> str:
    return f"p = {p_value:.3f}" if p_value >= 0.001 else f"p = {p_value:.2g}"


def group_names(result: GroupComparison) -> list[str]:
    """The groups in a sentence, where a bare code would read as a number."""
    return [name if number_in(name) is None else f"group {name}" for name in result.groups]


def structure_caveat(labels: Labels, modes: Sequence[int]) -> str:
    """The caveat on modes whose missing values were imputed under their structures."""
    named = some([labels.describe(mode) for mode in modes])
    return (
        f"In {named}, the data cannot be fitted without the structure, so it imputed the missing "
        "values. That would draw the correlations towards the structure, so they are NaN, and the "
        "mode is tested only as a whole. To compare its pairs, drop or average some levels."
    )


def _by_group(result: GroupComparison, values: Iterable[float], style: str) -> list[str]:
    texts = ["unknown" if np.isnan(value) else format(value, style) for value in values]
    return [f"{text} in {name}" for text, name in zip(texts, group_names(result), strict=True)]


def _overall(result: GroupComparison) -> str:
    p_value = f"({p_text(result.p_value)})"
    if 1 / (result.draws + 1) > LEVEL:
        return f"TOO FEW draws for any p-value to reach {LEVEL} {p_value}. Leave draws= out."
    grouping = result.details.grouping
    if grouping.chance_of_the_true_split() > LEVEL:
        units = "clusters" if grouping.moves_clusters else "observations"
        units = "clusters with more than one group" if grouping.strata.any() else units
        return f"TOO FEW {units} for any p-value to reach {LEVEL} {p_value}."
    if result.p_value <= LEVEL:
        return f"the groups DIFFER in covariance {p_value}."
    verdict = f"no sign that the groups differ in covariance {p_value}."
    if result.tests().p_value.min() <= LEVEL:
        verdict += " Among so many tests, a small p-value below may be chance."
    return verdict


def _part(result: GroupComparison, p_value: float) -> str:
    """The verdict on the scale or a mode, which differs only if the overall test agrees."""
    if p_value > LEVEL:
        return f"no sign of a difference ({p_text(p_value)})."
    verb = "DIFFERS" if result.p_value <= LEVEL else "may differ"
    return f"{verb} ({p_text(p_value)})."


def _scale(result: GroupComparison) -> str:
    _, *ratios = _by_group(result, result.scales.values(), ".3g")
    return (
        f"{_part(result, result.scale_p)} Relative to {group_names(result)[0]}, the variance is "
        f"{some(ratios, _MOST_GROUPS)}."
    )


def _mode(result: GroupComparison, index: int) -> list[str]:
    found = result.details.by_mode[index]
    rows, columns = found.ranked_pairs()
    count = int(np.count_nonzero(found.pair_p[rows, columns] <= LEVEL))
    verdict = _part(result, found.p_value)
    if not count:
        if found.p_value <= LEVEL and index not in result.details.imputed_by_structure:
            verdict += (
                " No one pair stands out: it may lie in the levels' variances, or in many pairs."
            )
        return [verdict]

    pairs = "1 pair stands" if count == 1 else f"{count:,} pairs stand"
    lines = [f"as a whole, {verdict} In correlation, {pairs} out, of {len(rows):,}:"]
    texts = result.details.labels.texts(index)
    shown = min(count, _MOST_PAIRS)
    for row, column in zip(rows[:shown], columns[:shown], strict=True):
        correlations = _by_group(result, found.correlations[:, row, column], ".2f")
        numbers = f"{some(correlations, _MOST_GROUPS)} ({p_text(found.pair_p[row, column])})"
        lines.append(f"{texts[row]} / {texts[column]}: {numbers}")
    if count > shown:
        lines.append(f"and {count - shown:,} more, which to_dataframe() lists.")
    return lines


def _missing(details: Details) -> list[str]:
    evenness = (
        f". {UNEVEN}" if details.is_uneven else ", with no sign that the groups differ in that."
    )
    lines = [f"{100 * details.missing_share:.2g}% of the values are missing{evenness}"]
    if details.imputed_by_structure:
        lines.append(structure_caveat(details.labels, details.imputed_by_structure))
    return lines


def _shuffles(result: GroupComparison) -> str:
    grouping = result.details.grouping
    shuffles = f"{result.draws:,} shuffles"
    if grouping.moves_clusters:
        return f"{shuffles} of {len(grouping.firsts):,} clusters"
    if grouping.strata.any():
        return f"{shuffles} within {grouping.strata.max() + 1:,} clusters"
    return shuffles


def _in_words(result: GroupComparison) -> str:
    """A heading, and then a paragraph on each topic, with any further lines indented below it."""
    labels = result.details.labels
    topics = [("overall", [_overall(result)]), ("scale", [_scale(result)])]
    for index in result.details.by_mode:
        name = labels.name(index) if labels.names else f"mode {index}"
        topics.append((printable(name)[:_MOST_TOPIC_LETTERS], _mode(result, index)))
    if result.details.missing_share:
        topics.append(("missing", _missing(result.details)))

    def paragraph(start: str, text: str) -> str:
        hanging = " " * len(start)
        return textwrap.fill(
            printable(text), WIDTH, initial_indent=start, subsequent_indent=hanging
        )

    counts = zip(group_names(result), result.counts.values(), strict=True)
    groups = some([f"{name} (n = {count:,})" for name, count in counts], _MOST_GROUPS)
    paragraphs = [paragraph("", f"Covariance of {groups}, from {_shuffles(result)}")]
    indent = max(len(topic) for topic, _ in topics) + 2
    for topic, (first, *further) in topics:
        paragraphs.append(paragraph(topic.ljust(indent), first))
        paragraphs += [paragraph(" " * (indent + 2), line) for line in further]
    return "\n".join(paragraphs)
