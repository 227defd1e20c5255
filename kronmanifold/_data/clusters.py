"""Clusters: the independent units in which observations come, such as trials within people."""

import numbers

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold._checks import whole_number
from kronmanifold._types import Array

from .covariates import covariate_table
from .labels import Labels

# A coordinate's name, a label for each observation, or the length of a run of consecutive ones.
Cluster = str | int | ArrayLike | None


def cluster_numbers(cluster: Cluster, labels: Labels, count: int, rows: Array) -> Array | None:
    """The cluster of each of the `rows`, numbered from 0 in the order of first appearance.

    It is None if each of those is a cluster of its own. The caller gave `count` observations.
    """
    cluster = labels.cluster if cluster is None else cluster
    if cluster is None:
        return None
    if isinstance(cluster, numbers.Integral):
        values = np.arange(count) // whole_number(cluster, "cluster")
    else:
        given = cluster if isinstance(cluster, str) else {"cluster": cluster}
        [covariate] = covariate_table(given, labels, count).columns.values()
        values = covariate.values
    _, firsts, codes = np.unique(values[rows], return_index=True, return_inverse=True)
    if len(firsts) == len(rows):
        return None
    return np.argsort(np.argsort(firsts))[codes]
