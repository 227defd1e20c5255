"""Leaving out a cluster: how far that moves a regression, and sums over clusters in one pass.

Let `G = Σ x_i x_iᵀ`, and let `G_g` be the part of cluster g. Without that cluster, least squares
would move by `(G − G_g)⁻¹ Σ x_i r_i`, summed over its members. That is

    G⁻¹ Σ (J_g x_i) r_i,    J_g = I + G_g (G − G_g)⁻¹.

So a sandwich *inflates* each row of the design by its cluster's J, and sums the observations' parts
over each cluster before it squares them. For a cluster of one, `J x = x / (1 − h)`, which is HC3.

A cluster may alone determine some contrasts, as a group's only cluster does. Then `G − G_g` is
singular. Those contrasts have no standard error, and a generalised inverse serves the others.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._data.blocks import Blocks, OnBlock
from kronmanifold._data.clusters import cluster_sums
from kronmanifold._model.mean import LONE
from kronmanifold._types import Array

# An eigenvalue of G below this share of the largest is taken for zero.
_SINGULAR = 1e-11
# Each regression gets a copy of the design. This many entries of those are held at once.
_CHUNK_ENTRIES = 2**20

# Takes the sums of some whole clusters, and their numbers, to an array that adds over clusters.
OfSums = Callable[[Array, Array], Array]


class Inflation(NamedTuple):
    """The matrices J of m clusters, in each of g regressions on the same design.

    Attributes:
        clusters: Each observation's cluster.
        matrices: J, of shape `(m, g, q, q)`.
        lone: The part of `G⁻¹` that single clusters determine, of shape `(g, q, q)`.
    """

    clusters: Array
    matrices: Array
    lone: Array

    @classmethod
    def of(cls, design: Array, seen: Array, clusters: Array) -> "Inflation":
        """The inflation if each regression has the share `seen`, `(n, g)`, of each observation."""
        chunk_count = min(math.ceil(design.size * seen.shape[1] / _CHUNK_ENTRIES), seen.shape[1])
        chunks = np.array_split(seen, chunk_count, axis=1)
        matrices, lone = zip(*(_inflation(design, one, clusters) for one in chunks), strict=True)
        return cls(clusters, np.concatenate(matrices, axis=1), np.concatenate(lone))

    def inflated(self, design: Array, rows: slice) -> Array:
        """`J x` for these rows of the design, of shape `(n, g, q)`."""
        own = self.clusters[rows]
        total = np.zeros((len(own), *self.matrices.shape[1:3]))
        # A column at a time, since a matrix for each observation would take q times the memory.
        for index, column in enumerate(design[rows].T):
            total += self.matrices[own, :, :, index] * column[:, None, None]
        return total


def _inflation(design: Array, seen: Array, clusters: Array) -> tuple[Array, Array]:
    """`matrices` and `lone`, from the axes in which `G = I` and each `G_g` is diagonal."""
    own_designs = design[:, None] * seen[:, :, None]
    columns = [cluster_sums(clusters, own_designs * column[:, None, None]) for column in design.T]
    grams = np.stack(columns, axis=-1)
    values, vectors = np.linalg.eigh(grams.sum(axis=0))
    is_determined = values > _SINGULAR * values[:, -1:]
    whitener = vectors / np.sqrt(np.where(is_determined, values, np.inf))[:, None]

    leverages, rotations = np.linalg.eigh(whitener.mT @ grams @ whitener)
    axes = whitener @ rotations
    spare = 1 - leverages[..., None, :]
    is_lone = spare <= LONE
    inverses_without = (axes / np.where(is_lone, np.inf, spare)) @ axes.mT
    matrices = np.eye(design.shape[1]) + grams @ inverses_without
    return matrices, ((axes * is_lone) @ axes.mT).sum(axis=0)


class _Tally(NamedTuple):
    """The `total` of the whole clusters so far, and the sums and counts of the unfinished ones."""

    total: Array
    unfinished: Array
    counts: Array
    sums: Array


def _tally(sizes: Array, of_sums: OfSums, clusters: Array, counts: Array, parts: Array) -> _Tally:
    present, positions = np.unique(clusters, return_inverse=True)
    if len(present) < len(clusters):
        counts = cluster_sums(positions, counts)
        parts = cluster_sums(positions, parts)
        clusters = present
    is_whole = counts == sizes[clusters]
    total = of_sums(parts[is_whole], clusters[is_whole])
    return _Tally(total, clusters[~is_whole], counts[~is_whole], parts[~is_whole])


def _of_block(
    tally: Callable[..., _Tally], clusters: Array, parts: OnBlock, block: Array, rows: slice
) -> _Tally:
    return tally(clusters[rows], np.ones(len(block)), parts(block, rows))


def _joined(tally: Callable[..., _Tally], first: _Tally, second: _Tally) -> _Tally:
    total = first.total + second.total
    if not len(second.unfinished):
        return first._replace(total=total)
    joined = tally(*map(np.concatenate, zip(first[1:], second[1:], strict=True)))
    return joined._replace(total=total + joined.total)


def cluster_total(source: Blocks, clusters: Array | None, parts: OnBlock, of_sums: OfSums) -> Array:
    """One pass: sum the observations' `parts` over each cluster, and add up `of_sums` of those.

    Blocks may cut through clusters. A cluster's sum is kept only until its last member is read.
    """
    clusters = np.arange(source.count) if clusters is None else clusters
    tally = partial(_tally, np.bincount(clusters), of_sums)
    return source.total(partial(_of_block, tally, clusters, parts), partial(_joined, tally)).total


def cell_products(sums: Array, _: Array) -> Array:
    """`Σ ψ ψᵀ` in each of g cells, for the clusters' parts ψ of shape `(m, g, q)`."""
    by_cell = sums.swapaxes(0, 1)
    return by_cell.mT @ by_cell
