"""The tables that `kronmanifold fit` writes, each as its header and then its rows."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kronmanifold._inference.estimate import Estimate, adjusted
from kronmanifold._inference.posterior.posterior import Posterior
from kronmanifold._types import Data

Rows = Iterator[Sequence[Any]]
_MEASURES = ("estimate", "standard_error", "lower", "upper")


def _by_cell(posterior: Posterior, *columns: Any) -> Rows:
    labels = posterior.fitted.metadata.labels
    cells = itertools.product(*map(labels.texts, range(len(labels.dims))))
    values = zip(*(np.ravel(column).tolist() for column in columns), strict=True)
    return ([*cell, *own] for cell, own in zip(cells, values, strict=True))


def _mode_names(posterior: Posterior) -> list[str]:
    return list(map(posterior.fitted.metadata.labels.name, range(len(posterior.dims))))


def correlation_rows(posterior: Posterior, mode: int, level: float) -> Rows:
    fitted = posterior.fitted
    if fitted.is_long(mode):
        yield ["lag", "correlation", "lower", "upper"]
        yield from ([lag, *row] for lag, row in enumerate(fitted.by_lag(mode, level).T.tolist(), 1))
        return
    texts, columns = (
        fitted.metadata.labels.texts(mode),
        [fitted.correlation(mode), *fitted.interval(mode, level)],
    )
    yield ["first", "second", "correlation", "lower", "upper"]
    for a, b in itertools.combinations(range(len(texts)), 2):
        yield [texts[a], texts[b], *(float(column[a, b]) for column in columns)]


def cell_rows(posterior: Posterior) -> Rows:
    """Under t tails the variance is wider than the scale, and with ν ≤ 2 it is infinite."""
    df, scales = posterior.tail_df, np.sqrt(posterior.covariance.diagonal())
    deviations = scales / math.sqrt(1 - 2 / df) if df > 2 else np.where(scales > 0, np.inf, 0)
    extra = [scales] * math.isfinite(df)
    yield [*_mode_names(posterior), "mean", "standard_deviation", *["scale"] * len(extra)]
    yield from _by_cell(posterior, posterior.mean, deviations, *extra)


def _measures(estimate: Estimate, level: float) -> list[Data]:
    """The columns that `_MEASURES` names."""
    return [estimate.value, estimate.standard_error, *estimate.interval(level)]


def coefficient_rows(posterior: Posterior, level: float) -> Rows:
    """The adjustment for false discoveries is over a coefficient's cells that have a test."""
    yield ["coefficient", *_mode_names(posterior), *_MEASURES, "p_value", "p_fdr", "df", "method"]
    for name in posterior.fitted.mean.names:
        effect = posterior.contrast(name)
        p_values = effect.p_value
        columns = [*_measures(effect, level), p_values, adjusted(p_values), effect.df]
        for row in _by_cell(posterior, *columns):
            yield [name, *row, effect.method]


def parameter_rows(posterior: Posterior, level: float) -> Rows:
    yield ["mode", "parameter", "index", *_MEASURES, "df", "method"]
    for mode, mode_name in enumerate(_mode_names(posterior)):
        for name, estimate in posterior.parameters(mode).items():
            columns = [*_measures(estimate, level), estimate.df]
            values = zip(*(np.ravel(column).tolist() for column in columns), strict=True)
            for index, row in zip(np.ndindex(np.shape(estimate.value)), values, strict=True):
                yield [mode_name, name, " ".join(map(str, index)), *row, estimate.method]
