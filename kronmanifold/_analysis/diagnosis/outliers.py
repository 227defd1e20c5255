"""Observations that are too far from the others, and the cells that make them so."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.families.base import Family
from kronmanifold._types import Array

MOST_SHOWN = 5
_FALSE_ALARMS = 0.01
_MEDIAN_ABSOLUTE_NORMAL = 0.6745


class Distances(NamedTuple):
    """The left-out squared distances of the observations that have any cell.

    Attributes:
        values: The distances; NaN for an observation that alone fixes a coefficient.
        cells: The dimension of an observation.
        df: The distances over `cells` should follow the F distribution with `cells` and this many.
        cutoff: The distance past which an observation is an outlier.
        notes: A line on each of the worst outliers.
    """

    values: Array
    cells: int
    df: float
    cutoff: float
    notes: Sequence[str]


def _where_off(data: Dataset, covariance: Operator, residual: Array) -> str:
    """The cells of an observation that are least like what its other cells predict."""
    precision = covariance.inverse()
    scores = (precision.multiply(residual[None])[0] / np.sqrt(precision.diagonal())).ravel()
    sizes = np.abs(scores)
    subspace = data.metadata.subspace
    cells = []
    for index in np.argsort(-sizes)[:3]:
        if sizes[index] > sizes.max() / 2:
            cell = np.unravel_index(index, subspace.ranks)
            levels = [kept[i] for kept, i in zip(subspace.kept, cell, strict=True)]
            cells.append(f"{data.metadata.labels.describe_cell(levels)} by {scores[index]:+.1f}")
    typical = np.median(sizes[sizes > 1e-6]) / _MEDIAN_ABSOLUTE_NORMAL
    where = "throughout, most of all in" if typical > sizes.max() / 5 else "in"
    return f"It is off {where} {', '.join(cells)} standard deviations."


def left_out_distances(
    data: Dataset, covariance: Operator, residuals: Array, exact: Family, assumed_df: float
) -> Distances:
    """`assumed_df` is that of the tails in the model that is in question."""
    assert exact.left_out is not None
    cells = exact.covariance.order
    # Under normal tails the distances still spread by what the covariance leaves unknown.
    df = min(assumed_df, exact.dfs[0] - cells + 1, 1e9)
    ratios = exact.left_out / np.nanmedian(exact.left_out)
    values = ratios * cells * fdtri(cells, df, 0.5)
    cutoff = cells * fdtri(cells, df, 1 - _FALSE_ALARMS / len(values))
    notes = []
    for row in np.argsort(-values)[:MOST_SHOWN]:
        if values[row] > cutoff:
            name = data.metadata.labels.describe_observation(int(data.rows[row]))
            where = _where_off(data, covariance, residuals[row])
            notes.append(f"- {name}, at {ratios[row]:,.1f} times the median distance. {where}")
    return Distances(values, cells, df, cutoff, notes)
