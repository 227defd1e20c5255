"""The result of `compare_groups`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kronmanifold._checks import optional_module
from kronmanifold._data.labels import Labels, Mode, level_texts, some
from kronmanifold._types import Array, Data

from .verdicts import in_html, in_words

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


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
