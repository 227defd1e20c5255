"""Conditioning small arrays, such as a trial's visits, by one root that all patterns share.

Let W whiten an array, and order its p columns so that many patterns of missing cells start alike:
`W = Q R`, where R is upper triangular. In the coordinates `u = R r`, the conditional covariance of
an array's missing cells is the projection onto their columns of R. A pattern that starts with the
first k cells, as dropout does, spans the first k coordinates, so only its other cells take work.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from kronmanifold._linalg.dense import identity, lower_inverse
from kronmanifold._types import Array

from .conditional import Conditional, Distinct, Padded, by_width


class _Group(NamedTuple):
    """Patterns with about as many cells beyond their leading run, and the arrays that have them."""

    padded: Padded
    arrays: Array  # (n,): rows of the stack
    slots: Array  # (n,): the row of `padded` for each of those


class _Layout(NamedTuple):
    """Where the missing cells lie. They are numbered in `order`."""

    order: Array  # (p,)
    distinct: Distinct
    leading: Array  # (g, p): each pattern's run of missing cells from the first cell
    groups: list[_Group]


def _nesting_order(patterns: Array) -> Array:
    """The cells, each of which is the one that most of the patterns nested so far also miss."""
    is_free = np.ones(patterns.shape[1], bool)
    order = []
    while len(patterns) > 1 and is_free.any():
        cell = np.argmax((patterns.sum(axis=0) + 1) * is_free)
        order.append(cell)
        is_free[cell] = False
        patterns = patterns[patterns[:, cell]]
    rest = np.argsort(~patterns.any(axis=0), kind="stable")
    return np.concatenate([order, rest[is_free[rest]]]).astype(int)


def _nested(missing: Array) -> _Layout:
    """The layout of a stack, as yet with no groups."""
    patterns, of_row = Distinct.of(missing)
    order = _nesting_order(patterns)
    ordered = patterns.take(order, axis=1)
    leading = np.logical_and.accumulate(ordered, axis=1)
    return _Layout(order, Distinct(ordered, of_row), leading, groups=[])


def _orthonormal(vectors: Array, is_real: Array) -> tuple[Array, Array]:
    """Orthonormal bases for a stack `(g, m, p)`, and the log-determinant of each Gram matrix."""
    grams = vectors @ vectors.swapaxes(1, 2)
    np.einsum("gii->gi", grams)[~is_real] = 1
    roots = np.linalg.cholesky(grams)
    logdets = 2 * np.log(np.einsum("gii->gi", roots)).sum(axis=1)
    return np.linalg.inv(roots) @ vectors, logdets


class Nested(Conditional):
    """The method that holds each `V` as a projection, and sums them as one p×p matrix."""

    has_cheap_hidden = True
    layout: _Layout

    @staticmethod
    def array_entries(missing: Array) -> Array:
        """A vector of p numbers for each missing cell beyond the leading run."""
        order, distinct, leading, _ = _nested(missing)
        return len(order) * (distinct.patterns & ~leading).sum(axis=1)[distinct.of_row]

    @staticmethod
    def lay_out(missing: Array) -> _Layout:
        layout = _nested(missing)
        patterns, of_row = layout.distinct
        for padded in by_width(patterns & ~layout.leading):
            arrays = np.flatnonzero(np.isin(of_row, padded.rows))
            slots = np.searchsorted(padded.rows, of_row[arrays])
            layout.groups.append(_Group(padded, arrays, slots))
        return layout

    def _factorise(self) -> None:
        layout = self.layout
        covariance = self.covariance
        cells = covariance.order
        units = np.eye(cells)[layout.order].reshape(cells, *covariance.dims)
        columns = covariance.whiten(units).reshape(cells, cells)
        lengths = np.sqrt(np.einsum("ij,ij->i", columns, columns))
        # With columns of length 1, nothing below depends on the cells' units.
        upper = np.asarray(np.linalg.qr(columns.T / lengths, mode="r"))
        places = np.argsort(layout.order)
        # A row of cells times the first is its u, and a row of u times the second is its cells.
        self._to_coordinates = (upper * lengths).T[places]
        self._to_cells = (lower_inverse(upper.T) / lengths)[:, places]

        # `log|V| = −log|R_Mᵀ R_M|`: the run's pivots, the lengths, and then the other cells' part.
        log_pivots = np.log(np.abs(upper.diagonal()))
        half_logdets = layout.leading @ log_pivots + layout.distinct.patterns @ np.log(lengths)
        self._logdets = -2 * half_logdets
        self._bases = []
        for padded, _, _ in layout.groups:
            beyond = padded.is_real[:, :, None] & ~layout.leading[padded.rows, None]
            bases, logdets = _orthonormal(upper.T[padded.columns] * beyond, padded.is_real)
            self._bases.append(bases)
            self.entries += bases.size
            self._logdets[padded.rows] -= logdets
        self._latest_root: tuple[Array, Array] | None = None

    def fill(self, residuals: Array) -> None:
        layout = self.layout
        flat = residuals.reshape(len(residuals), -1)
        coordinates = flat @ self._to_coordinates
        projections = coordinates * layout.leading[layout.distinct.of_row]
        for group, bases in zip(layout.groups, self._bases, strict=True):
            own = bases[group.slots]
            loadings = own @ coordinates[group.arrays, :, None]
            projections[group.arrays] += (loadings.swapaxes(1, 2) @ own)[:, 0]
        np.copyto(flat, -projections @ self._to_cells, where=self.missing.reshape(flat.shape))

    def logdets(self) -> Array:
        return self._logdets[self.layout.distinct.of_row]

    def variances(self) -> Array:
        layout = self.layout
        variances = layout.leading @ np.square(self._to_cells)
        for group, bases in zip(layout.groups, self._bases, strict=True):
            variances[group.padded.rows] += np.square(bases @ self._to_cells).sum(axis=1)
        return variances[layout.distinct.of_row].reshape(self.missing.shape) * self.missing

    def _projection_totals(self, weights: Array) -> Array:
        """The sum of the projections under each of k rows of weights, of shape `(k, p, p)`."""
        layout = self.layout
        cells = len(layout.order)
        by_pattern = np.array([layout.distinct.totals(row) for row in weights])
        totals = (by_pattern @ layout.leading)[:, None] * identity(cells)
        for group, bases in zip(layout.groups, self._bases, strict=True):
            weighted = bases * by_pattern[:, group.padded.rows, None, None]
            totals += bases.reshape(-1, cells).T @ weighted.reshape(len(weights), -1, cells)
        return totals

    def hidden(self, design: Array, arrays: Array) -> Array:
        coordinates = arrays @ self._to_coordinates
        total = np.zeros(arrays.shape)
        for column, values in enumerate(design.T):
            projections = self._projection_totals(design.T * values)
            total += (coordinates[:, column] @ projections).swapaxes(0, 1)
        return total @ self._to_cells

    def _root(self, weights: Array) -> Array:
        """At most p arrays whose outer products sum to `Σ w V`."""
        if self._latest_root is not None and np.array_equal(self._latest_root[0], weights):
            return self._latest_root[1]
        [total] = self._projection_totals(weights[None])
        upper, pivots, rank, _ = lapack.dpstrf(total)
        rank = max(rank, 1)
        root = np.triu(upper[:rank]) @ self._to_cells[pivots - 1]
        arrays = root.reshape(rank, *self.covariance.dims)
        self._latest_root = weights.copy(), arrays
        return arrays

    def roots(self, weights: Array) -> Iterator[Array]:
        yield self._root(weights).copy()

    def total_variances(self, weights: Array) -> Array:
        return np.square(self._root(weights)).sum(axis=0).ravel()
