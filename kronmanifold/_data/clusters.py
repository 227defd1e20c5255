"""Clusters: the independent units in which observations come, such as trials within people."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from kronmanifold._checks import is_instance, whole_number
from kronmanifold._types import Array

from .alignment import RowIndex, is_shuffled_count, order_of
from .labels import Labels, some

# A coordinate's name, a label for each observation, or the length of a run of consecutive ones.
Cluster = str | int | ArrayLike | None

_INDEPENDENT = "If the observations are independent, pass cluster=1."


def _coordinate(name: str, labels: Labels) -> Any:
    if name not in labels.covariates:
        known = some(list(map(repr, labels.covariates)), 20) or "none"
        raise ValueError(
            f"cluster names {name!r}, which is not a coordinate along the observations. Those are: "
            f"{known}. Name one, or pass a label for each observation."
        )
    return labels.covariates[name]


def _matching_rows(column: Any, labels: Labels) -> Array | slice:
    """Each observation's row in a column, by the column's index if both have labels."""
    index = RowIndex.of(column)
    axis_names = [*getattr(column, "dims", ()), *([index.name] if index else [])]
    for name in axis_names:
        if name in (labels.names or ()):
            raise ValueError(
                f"cluster lies along {name!r}, which is a mode. It needs a label for each "
                "observation."
            )
    if index is None or labels.observations is None:
        return slice(None)
    if not index.counts_rows(labels.sample):
        subject = "The index of cluster, against the observations,"
        return order_of(labels.observations, index.labels, subject, "Give it one row for each.")
    if is_shuffled_count(labels.observations):
        raise ValueError(
            f"The index of cluster counts from 0, and the labels of {labels.sample!r} are the same "
            f"numbers in another order. To match by label, name the index {labels.sample!r}. To "
            "match by position, pass an array."
        )
    return slice(None)


def _codes(column: Any, labels: Labels, count: int) -> Array:
    """A number for each observation's label, of any type, and −1 for a missing one."""
    import pandas

    is_listed = isinstance(column, list | tuple)  # Its labels may be tuples.
    if not is_listed and np.ndim(column) != 1:
        raise TypeError(
            "cluster must be a coordinate's name, a whole number, or one column with a label for "
            f"each observation, not a {type(column).__name__} of shape {np.shape(column)}."
        )
    is_kept = is_listed or np.ma.isMaskedArray(column) or is_instance(column, "pandas", "Series")
    entries = pandas.Series(column if is_kept else np.asarray(column, object))
    try:
        codes, _ = pandas.factorize(entries)
    except TypeError as error:
        raise TypeError(f"cluster needs a single label for each observation: {error}.") from None
    codes = codes[_matching_rows(column, labels)]
    if len(codes) != count:
        raise ValueError(f"cluster has {len(codes):,} labels, for {count:,} observations.")
    return codes


def cluster_numbers(cluster: Cluster, labels: Labels, count: int, rows: Array) -> Array | None:
    """The cluster of each of the `rows`, numbered from 0 in the order of first appearance.

    It is None if each of those is a cluster of its own. The caller gave `count` observations.
    """
    cluster = labels.cluster if cluster is None else cluster
    if cluster is None:
        return None
    if isinstance(cluster, numbers.Number | np.bool_):
        codes = rows // min(whole_number(cluster, "As the length of a run, cluster"), count)
    else:
        column = _coordinate(cluster, labels) if isinstance(cluster, str) else cluster
        codes = _codes(column, labels, count)[rows]
    if (codes < 0).any():
        observation = labels.describe_observation(int(rows[codes.argmin()]))
        raise ValueError(
            f"cluster has no label for observation {observation}. Fill it in, or drop that one."
        )
    _, firsts, codes = np.unique(codes, return_index=True, return_inverse=True)
    if len(firsts) == len(rows):
        return None
    if len(firsts) == 1:
        raise ValueError(
            f"cluster puts all {len(rows):,} observations in one cluster, and uncertainty is "
            f"measured between clusters. Use smaller ones, such as shorter runs. {_INDEPENDENT}"
        )
    return np.argsort(np.argsort(firsts))[codes]


def cluster_sums(clusters: Array | None, values: Array, axis: int = 0) -> Array:
    """The sums over each cluster, along the observations' axis. With no clusters, the values."""
    if clusters is None:
        return values
    count = len(clusters)
    members = csr_array((np.ones(count), (clusters, np.arange(count))))
    values = np.moveaxis(values, axis, 0)
    sums = members @ values.reshape(count, -1)
    return np.moveaxis(sums.reshape(-1, *values.shape[1:]), 0, axis)
