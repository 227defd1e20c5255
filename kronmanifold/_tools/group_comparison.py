"""The result of `compare_groups`."""

import html
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kronmanifold import _html
from kronmanifold._checks import optional_module
from kronmanifold._data.covariates import number_in
from kronmanifold._data.labels import Labels, Mode, level_texts, some
from kronmanifold._text import printable
from kronmanifold._types import Array, Data

from .group_statistics import chance_of_the_true_split

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


LEVEL = 0.05
UNEVEN_GAPS = (
    "The groups differ in their gaps. So each p-value is the larger of two: one with the gaps "
    "filled by draws, and one with cells hidden to make the gaps alike. The p-values are valid if "
    "the covariance is separable, or if the gaps do not depend on the values, but they have little "
    "power. The correlations assume that it is separable."
)
_MOST_PAIRS = 5
_MOST_GROUPS = 8
_WIDTH = 100
_MOST_TOPIC_LETTERS = 24


class _Finding(NamedTuple):
    """A topic, and one or more lines on it. They are plain text, whatever the labels hold."""

    topic: str
    lines: list[str]


def p_text(p_value: float) -> str:
    return f"p = {p_value:.3f}" if p_value >= 0.001 else f"p = {p_value:.2g}"


def group_names(result: "GroupComparison") -> list[str]:
    """The groups in a sentence, where a bare code would read as a number."""
    return [name if number_in(name) is None else f"group {name}" for name in result.groups]


def structure_caveat(labels: Labels, modes: Sequence[int]) -> str:
    """What it means that these modes' gaps were filled under their structures."""
    named = some([labels.describe(mode) for mode in modes])
    return (
        f"In {named}, the data cannot be fitted without the structure, so it filled the gaps. That "
        "would draw the correlations towards the structure, so they are NaN, and the mode is "
        "tested only as a whole. To compare its pairs, drop or average some levels."
    )


def _heading(result: "GroupComparison") -> str:
    counts = zip(group_names(result), result.counts.values(), strict=True)
    groups = [f"{name} (n = {count:,})" for name, count in counts]
    return f"Covariance of {some(groups, _MOST_GROUPS)}, from {result.draws:,} shuffles"


def _shortage(result: "GroupComparison") -> str | None:
    """Why no p-value can reach the level, if none can."""
    if 1 / (result.draws + 1) > LEVEL:
        return f"TOO FEW draws for any p-value to reach {LEVEL}. Leave draws= at its default"
    if chance_of_the_true_split(np.array(list(result.counts.values()))) > LEVEL:
        return f"TOO FEW observations for any p-value to reach {LEVEL}"
    return None


def _has_small_part(result: "GroupComparison") -> bool:
    p_values = [result.scale_p]
    for found in result.details.by_mode.values():
        p_values += [found.p_value, found.least_pair_p]
    return any(p_value <= LEVEL for p_value in p_values)


def _overall(result: "GroupComparison") -> str:
    p_value = p_text(result.p_value)
    shortage = _shortage(result)
    if shortage:
        return f"{shortage} ({p_value})."
    if result.p_value <= LEVEL:
        return f"the groups DIFFER in covariance ({p_value})."
    verdict = f"no sign that the groups differ in covariance ({p_value})."
    if _has_small_part(result):
        return f"{verdict} Among so many tests, a small p-value below may be chance."
    return verdict


def _part(result: "GroupComparison", p_value: float) -> str:
    """A part is said to differ only if the overall test agrees."""
    if p_value > LEVEL:
        return f"no sign of a difference ({p_text(p_value)})."
    verb = "DIFFERS" if result.p_value <= LEVEL else "may differ"
    return f"{verb} ({p_text(p_value)})."


def _scale(result: "GroupComparison") -> str:
    names = group_names(result)
    scales = zip(names, result.scales.values(), strict=True)
    ratios = [f"{scale:.3g} in {name}" for name, scale in scales]
    return (
        f"{_part(result, result.scale_p)} Relative to {names[0]}, the variance is "
        f"{some(ratios[1:], _MOST_GROUPS)}."
    )


def _by_group(result: "GroupComparison", correlations: Array) -> str:
    texts = ["unknown" if np.isnan(value) else f"{value:.2f}" for value in correlations]
    named = [f"{text} in {name}" for text, name in zip(texts, group_names(result), strict=True)]
    return some(named, _MOST_GROUPS)


def _mode(result: "GroupComparison", index: int) -> _Finding:
    labels = result.details.labels
    found = result.details.by_mode[index]
    topic = labels.name(index) if labels.names else f"mode {index}"
    rows, columns = found.ranked_pairs()
    count = int(np.count_nonzero(found.pair_p[rows, columns] <= LEVEL))
    verdict = _part(result, found.p_value)
    if not count:
        if found.p_value <= LEVEL and index not in result.details.filled_by_structure:
            verdict += (
                " No one pair stands out: it may lie in the levels' variances, or in many pairs."
            )
        return _Finding(topic, [verdict])

    pairs = "1 pair stands" if count == 1 else f"{count:,} pairs stand"
    lines = [f"as a whole, {verdict} In correlation, {pairs} out, of {len(rows):,}:"]
    texts = labels.texts(index)
    for row, column in list(zip(rows[:count], columns[:count], strict=True))[:_MOST_PAIRS]:
        correlations = _by_group(result, found.correlations[:, row, column])
        p_value = p_text(found.pair_p[row, column])
        lines.append(f"{texts[row]} / {texts[column]}: {correlations} ({p_value})")
    if count > _MOST_PAIRS:
        lines.append(f"and {count - _MOST_PAIRS:,} more, which to_dataframe() lists.")
    return _Finding(topic, lines)


def _gaps(result: "GroupComparison") -> list[str]:
    details = result.details
    missing = f"{100 * details.missing_share:.2g}% of the values are missing"
    if details.has_uneven_gaps:
        lines = [f"{missing}. {UNEVEN_GAPS}"]
    else:
        lines = [f"{missing}, with no sign that the groups differ in their gaps."]
    if details.filled_by_structure:
        lines.append(structure_caveat(details.labels, details.filled_by_structure))
    return lines


def _findings(result: "GroupComparison") -> list[_Finding]:
    findings = [_Finding("overall", [_overall(result)]), _Finding("scale", [_scale(result)])]
    findings += [_mode(result, index) for index in result.details.by_mode]
    if result.details.missing_share:
        findings.append(_Finding("gaps", _gaps(result)))
    return findings


def in_words(result: "GroupComparison") -> str:
    findings = _findings(result)
    topics = [printable(finding.topic)[:_MOST_TOPIC_LETTERS] for finding in findings]
    indent = " " * (max(map(len, topics)) + 2)
    paragraphs = [textwrap.fill(printable(_heading(result)), _WIDTH)]
    for topic, finding in zip(topics, findings, strict=True):
        starts = [topic.ljust(len(indent)), *[f"{indent}  "] * (len(finding.lines) - 1)]
        for start, line in zip(starts, finding.lines, strict=True):
            hanging = " " * len(start)
            paragraphs.append(
                textwrap.fill(
                    printable(line), _WIDTH, initial_indent=start, subsequent_indent=hanging
                )
            )
    return "\n".join(paragraphs)


def in_html(result: "GroupComparison") -> str:
    style = 'style="text-align: left; vertical-align: top"'
    rows = []
    for finding in _findings(result):
        lines = _html.lines(finding.lines)
        rows.append(
            f"<tr><th {style}>{html.escape(finding.topic)}</th><td {style}>{lines}</td></tr>"
        )
    caption = f"<caption {style}>{html.escape(_heading(result))}</caption>"
    return f'<table class="{_html.NO_MATH}">{caption}{"".join(rows)}</table>'


class ModeResult(NamedTuple):
    """What was found in a mode of d levels.

    Attributes:
        p_value: That of the mode as a whole.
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

    @property
    def least_pair_p(self) -> float:
        return float(np.fmin.reduce(self.pair_p, axis=None))

    def ranked_pairs(self) -> tuple[Array, Array]:
        """The two levels of each pair, by p-value and then by the size of the difference."""
        rows, columns = np.triu_indices(len(self.pair_p), 1)
        order = np.lexsort([-np.abs(self.difference[rows, columns]), self.pair_p[rows, columns]])
        return rows[order], columns[order]


class Details(NamedTuple):
    """What the verdict, the tables and the figure need.

    Attributes:
        labels: Those of the data.
        by_mode: The results of the modes that were compared, by their indices.
        missing_share: The share of the values that are missing.
        has_uneven_gaps: Whether the groups differ in their gaps.
        filled_by_structure: The compared modes whose gaps were filled under a structure.
    """

    labels: Labels
    by_mode: Mapping[int, ModeResult]
    missing_share: float
    has_uneven_gaps: bool
    filled_by_structure: Sequence[int]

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
    """The result of `compare_groups`. It prints a verdict, and a notebook shows that as a table.

    A small p-value says that the groups differ. Read `p_value` first: it allows for all the tests.

    Attributes:
        p_value: The p-value of one covariance for all the groups.
        scale_p: That of one overall variance.
        counts: The number of observations in each group, by its name as text, in the groups' order.
        scales: Each group's overall variance, over the first group's.
        draws: The number of shuffles.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(60, 10, 10))
        >>> Y[30:] *= 2
        >>> found = km.compare_groups(Y, np.repeat(["calm", "wild"], 30), rng=0)
        >>> found.scale_p, round(found.scales["wild"])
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

    def _position(self, group: Hashable) -> int:
        [text] = level_texts(np.array([group]))
        if text not in self.counts:
            known = some(list(map(repr, self.groups)), 20)
            raise ValueError(f"{group!r} is not a group. The groups are {known}.")
        return self.groups.index(text)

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
        return self.details.labelled(mode, correlations[self._position(group)])

    def difference(self, mode: Mode) -> Data:
        """How far the groups' correlations are apart, for each pair of a mode's levels.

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
            rows.append(("pairs", name, result.least_pair_p))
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
        return in_words(self)

    def _repr_html_(self) -> str:
        return in_html(self)
