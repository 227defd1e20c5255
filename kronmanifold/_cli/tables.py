"""The tables that `kronmanifold fit` writes, each as its header and then its rows."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from kronmanifold._results.estimate import Estimate, adjusted
from kronmanifold._results.intervals import intervals
from kronmanifold._results.posterior import Posterior
from kronmanifold._tools.selection import Row, Selection
from kronmanifold._types import Array, Data

Rows = Iterator[Sequence[str | float]]
MEASURES = ("estimate", "standard_error", "lower", "upper")


def as_texts(row: Sequence[str | float]) -> list[str]:
    """A row for a reader, with its numbers rounded."""
    return [f"{value:.4g}" if isinstance(value, float) else str(value) for value in row]


def side_by_side(*columns: Data) -> Iterator[tuple[float, ...]]:
    """Arrays of one shape as rows of plain numbers, in C order."""
    return zip(*(np.ravel(column).tolist() for column in columns), strict=True)


def _by_cell(posterior: Posterior, *columns: Data) -> Rows:
    """For each cell, its labels and then its entry in each column."""
    labels = posterior.fitted.metadata.labels
    cells = itertools.product(*map(labels.texts, range(len(labels.dims))))
    for cell, entries in zip(cells, side_by_side(*columns), strict=True):
        yield [*cell, *entries]


def _by_pair(posterior: Posterior, mode: int, matrices: Sequence[Array]) -> Rows:
    """For each pair of a mode's levels, their labels and then their entry in each matrix."""
    texts = posterior.fitted.metadata.labels.texts(mode)
    for first, second in itertools.combinations(range(len(texts)), 2):
        yield [texts[first], texts[second], *(float(matrix[first, second]) for matrix in matrices)]


def mode_names(posterior: Posterior) -> list[str]:
    return list(map(posterior.fitted.metadata.labels.name, range(len(posterior.dims))))


def headings(posterior: Posterior, before: Sequence[str], after: Sequence[str]) -> list[str]:
    """A column for each mode, between others. A mode that has another column's name is marked."""
    names = mode_names(posterior)
    others = {*before, *after}
    for mode, name in enumerate(names):
        if name in others:
            while name in others or name in names:
                name = f"mode_{name}"
            names[mode] = name
    return [*before, *names, *after]


def correlation_rows(posterior: Posterior, mode: int, level: float) -> Rows:
    """A row for each pair of a mode's levels or, for a long mode, for each lag."""
    fitted = posterior.fitted
    if fitted.is_long(mode):
        yield ["lag", "correlation", "lower", "upper"]
        for lag, entries in enumerate(side_by_side(*fitted.by_lag(mode, level)), 1):
            yield [lag, *entries]
        return
    matrices = [fitted.known_correlation(mode), *intervals(fitted, mode, level)]
    yield ["first", "second", "correlation", "lower", "upper"]
    yield from _by_pair(posterior, mode, matrices)


def partial_correlation_rows(posterior: Posterior, mode: int, level: float) -> Rows:
    """A row for each pair of a mode's levels, given all its other levels."""
    fitted = posterior.fitted
    bounds = intervals(fitted, mode, level, partial=True)
    yield ["first", "second", "partial_correlation", "lower", "upper"]
    yield from _by_pair(posterior, mode, [fitted.known_correlation(mode, partial=True), *bounds])


def cell_rows(posterior: Posterior) -> Rows:
    """Under heavy tails the standard deviation is wider than the scale, and can be infinite."""
    tails = posterior.fitted.distribution.tails
    scales = np.sqrt(posterior.covariance.diagonal())
    columns = {"mean": posterior.mean, "standard_deviation": scales}
    if tails.has_weights:
        # A cell's variance is that of a gap in an observation of which nothing is seen.
        [inflation] = tails.gap_inflations(distances=np.zeros(1), cells=np.zeros(1))
        columns["standard_deviation"] = scales * np.where(scales > 0, np.sqrt(inflation), 0)
        columns["scale"] = scales
    yield headings(posterior, [], list(columns))
    yield from _by_cell(posterior, *columns.values())


def noise_rows(posterior: Posterior) -> Rows:
    """Each cell's two variances, or under heavy tails its two squared scales."""
    assert posterior.noise is not None
    signal = posterior.signal.diagonal()
    # Noise at its boundary is held as a negligible matrix, which stands for none.
    noise = posterior.noise.diagonal() * posterior.fitted.distribution.has_noise
    if posterior.fitted.undetermined_modes is not None:
        signal = noise = np.full(signal.shape, np.nan)
    with np.errstate(invalid="ignore"):  # A flat level has neither.
        share = noise / (signal + noise)
    yield headings(posterior, [], ["signal_variance", "noise_variance", "noise_share"])
    yield from _by_cell(posterior, signal, noise, share)


def measures(estimate: Estimate, level: float) -> list[Data]:
    """The columns that `MEASURES` names."""
    return [estimate.value, estimate.standard_error, *estimate.interval(level)]


def coefficient_rows(posterior: Posterior, level: float) -> Rows:
    """The adjustment for false discoveries is over a coefficient's cells that have a test."""
    yield headings(posterior, ["coefficient"], [*MEASURES, "p_value", "p_fdr", "df", "method"])
    for name in posterior.fitted.mean.names:
        effect = posterior.contrast(name)
        p_values = effect.p_value
        columns = [*measures(effect, level), p_values, adjusted(p_values), effect.df]
        for row in _by_cell(posterior, *columns):
            yield [name, *row, effect.method]


def parameter_rows(posterior: Posterior, level: float) -> Rows:
    yield ["mode", "parameter", "index", *MEASURES, "df", "method"]
    for mode, mode_name in enumerate(mode_names(posterior)):
        for name, estimate in posterior.parameters(mode).items():
            indices = np.ndindex(np.shape(estimate.value))
            rows = side_by_side(*measures(estimate, level), estimate.df)
            for index, row in zip(indices, rows, strict=True):
                yield [mode_name, name, " ".join(map(str, index)), *row, estimate.method]


def selection_rows(selection: Selection) -> Rows:
    yield Row._fields
    yield from selection.rows
