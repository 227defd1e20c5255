"""Each coefficient's average over each mode, and the joint tests of its cells and its averages."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kronmanifold._results.contrasts import contrasts
from kronmanifold._results.estimate import Estimate, JointTest
from kronmanifold._results.posterior import Posterior

from .extras import optional
from .tables import MEASURES, Rows, headings, measures, mode_names, side_by_side

if TYPE_CHECKING:
    import xarray


class Effect(NamedTuple):
    """A coefficient, averaged over the mode at index `over` or, if that is None, in each cell."""

    coefficient: str
    over: int | None
    estimate: Estimate


def effects_of(posterior: Posterior, data: "xarray.DataArray") -> list[Effect]:
    """Those that can be found. A mode of one level has nothing to average."""
    names = mode_names(posterior)
    modes = [mode for mode, size in enumerate(posterior.dims) if size > 1]
    mean = posterior.fitted.mean
    rows = [mean.row_of_contrast(coefficient) for coefficient in mean.names]
    effects: list[Effect] = []
    for mode in [None, *modes]:
        what = "the joint tests" if mode is None else f"the averages over {names[mode]}"
        cells = None if mode is None else {mode: "mean"}
        with optional(what):
            estimates = contrasts(posterior.fitted, rows, cells, data)
            effects += map(Effect, mean.names, itertools.repeat(mode), estimates)
    return sorted(effects, key=lambda effect: mean.names.index(effect.coefficient))


def _cells(posterior: Posterior, over: int) -> Iterator[tuple[str, ...]]:
    """The labels of each average, with none for the mode that is averaged over."""
    labels = posterior.fitted.metadata.labels
    texts = [[""] if mode == over else labels.texts(mode) for mode in range(len(labels.dims))]
    return itertools.product(*texts)


def average_rows(posterior: Posterior, effects: Sequence[Effect], level: float) -> Rows:
    """A row for each coefficient, each mode, and each combination of the other modes' levels."""
    names = mode_names(posterior)
    yield headings(
        posterior, ["coefficient", "averaged_over"], [*MEASURES, "p_value", "df", "method"]
    )
    for coefficient, over, estimate in effects:
        if over is None:
            continue
        numbers = side_by_side(*measures(estimate, level), estimate.p_value, estimate.df)
        for cell, row in zip(_cells(posterior, over), numbers, strict=True):
            yield [coefficient, names[over], *cell, *row, estimate.method]


def _test_entries(estimate: Estimate) -> list[str | float]:
    test = estimate.joint_test
    if not isinstance(test, JointTest):
        return [math.nan, math.nan, math.nan, math.nan, test.reason]
    note = f"leaves out {test.left_out:,} with no standard error" if test.left_out else ""
    return [test.statistic, test.numerator_df, float(test.denominator_df), test.p_value, note]


def joint_test_rows(posterior: Posterior, effects: Sequence[Effect]) -> Rows:
    """An effect of one entry has no row, since that entry's own test is the joint one."""
    names = mode_names(posterior)
    yield ["coefficient", "averaged_over", "F", "numerator_df", "denominator_df", "p_value", "note"]
    for coefficient, over, estimate in effects:
        if np.size(estimate.value) > 1:
            yield [coefficient, "" if over is None else names[over], *_test_entries(estimate)]


def _test_in_words(estimate: Estimate) -> str:
    test = estimate.joint_test
    *_, note = _test_entries(estimate)
    if not isinstance(test, JointTest):
        return f"no joint test, as {note}"
    statistic = f"F = {test.statistic:.4g} on {test.numerator_df} and {test.denominator_df:.1f} df"
    words = f"joint p = {test.p_value:.3g} ({statistic})"
    return f"{words}; it {note}" if note else words


def _effect_in_words(effect: Effect, names: Sequence[str], level: float) -> str:
    estimate = effect.estimate
    count = np.size(estimate.value)
    if effect.over is None:
        subject = f"all {count:,} cells" if count > 1 else "the one cell"
    elif count > 1:
        subject = f"{count:,} averages over {names[effect.over]}"
    else:
        subject = f"average over {names[effect.over]}"
    if count > 1:
        return f"{subject}: {_test_in_words(estimate)}"
    [(value, _, lower, upper, p_value)] = side_by_side(*measures(estimate, level), estimate.p_value)
    interval = f"{100 * level:g}% interval {lower:.4g} to {upper:.4g}"
    return f"{subject}: {value:.4g} ({interval}), p = {p_value:.3g}"


def in_words(posterior: Posterior, effects: Sequence[Effect], level: float) -> str:
    """A line for each effect but the intercept's, which is seldom the question."""
    names = mode_names(posterior)
    lines = []
    for coefficient, own in itertools.groupby(effects, lambda effect: effect.coefficient):
        if coefficient != "intercept":
            lines.append(coefficient)
            lines += [f"  {_effect_in_words(effect, names, level)}" for effect in own]
    return "\n".join(lines)
