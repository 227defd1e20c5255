"""The mean of data with gaps, by generalised least squares.

EM's own step fits the mean to the completed data, and crawls where much of its information is
missing. Given the covariance, it is solved for with the gaps already conditioned: directly if it
is small, and otherwise by conjugate gradients.
"""

import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kronmanifold._linalg.krylov import conjugate_gradients
from kronmanifold._linalg.threads import map_stripes
from kronmanifold._types import Array

from .mean import pseudo_inverse, whitening_basis
from .missing import Gaps
from .missing_grid import Grid
from .missing_iterative import UnitPrecision

if TYPE_CHECKING:
    from .e_step import EStep


BlocksWithGaps = Sequence[tuple[slice, Gaps]]

# A solve only cuts its residual to this share, since the rounds that follow mend what it leaves.
_REDUCTION = 0.1
_MOST_STEPS = 50
# A step of this size in each coefficient, in standard errors, is rounding.
_NEGLIGIBLE = 1e-13
# Up to this many coefficients, their equations are formed.
_MOST_DIRECT = 200
# This share of the information of complete data holds a coefficient that the gaps leave open.
_DAMPING = 1e-4


def can_solve_directly(e_step: "EStep", blocks: BlocksWithGaps) -> bool:
    has_totals = all(route.has_totals for _, gaps in blocks for _, route in gaps.parts)
    is_small = e_step.design_products.size <= _MOST_DIRECT
    return has_totals and is_small and not e_step.data.mean.pooled


def directly(e_step: "EStep", blocks: BlocksWithGaps) -> Array:
    """The change of the coefficients, from equations in which complete data would have I.

    With the design's columns orthonormal under the weights, and the cells whitened by W, the
    matrix is `I − Σ w x xᵀ ⊗ W V Wᵀ`.
    """
    mean = e_step.data.mean
    covariance = e_step.covariance
    basis = whitening_basis(mean.gram(e_step.weights))
    columns = basis.shape[1]
    cells = covariance.order
    hidden = np.zeros((columns, columns, cells, cells))
    for rows, gaps in blocks:
        design = (mean.rows(rows) @ basis).T
        for column, values in enumerate(design):
            weights = design * (values * e_step.weights[rows])
            for members, route in gaps.parts:
                hidden[column] += route.white_totals(weights[:, members])

    size = columns * cells
    information = (1 + _DAMPING) * np.eye(size) - hidden.swapaxes(1, 2).reshape(size, size)
    scores = basis.T @ covariance.whiten(e_step.design_products).reshape(-1, cells)
    step = np.linalg.solve(information, scores.ravel()).reshape(columns, cells)
    return covariance.colour((basis @ step).reshape(e_step.design_products.shape))


class _NormalEquations:
    """`Σ w x xᵀ ⊗ P_i`, where `P_i` is the precision of an observation's observed cells.

    Filling an array's gaps is the same as multiplying it by `Σ P_i`, so that is how the product is
    taken. Each residual of the equations is held twice, as a stack `[Σ g, g]`: the preconditioner
    needs the first and inner products the second, and neither then costs a product with Σ.
    """

    def __init__(self, e_step: "EStep", blocks: BlocksWithGaps) -> None:
        self._mean = e_step.data.mean
        self._weights = e_step.weights
        self._covariance = e_step.covariance
        self._blocks = blocks
        self._precision = e_step.covariance.inverse()
        self._inverse_gram = pseudo_inverse(self._mean.gram(e_step.weights))

    def stacked(self, coloured: Array) -> Array:
        """`[Σ g, g]` from `Σ g`."""
        return np.stack([coloured, self._precision.multiply(coloured)])

    def _on_stripe(self, change: Array, stripe: BlocksWithGaps) -> Array:
        total = np.zeros_like(change)
        for rows, gaps in stripe:
            means = np.broadcast_to(self._mean.at(change, rows), gaps.missing.shape)
            filled = gaps.fill(means.copy()).reshape(len(means), -1)
            weighted_design = self._mean.rows(rows).T * self._weights[rows]
            total += (weighted_design @ filled).reshape(change.shape)
        return total

    def product(self, change: Array) -> Array:
        totals = map_stripes(partial(self._on_stripe, change), self._blocks)
        return self.stacked(reduce(np.add, totals))

    def preconditioned(self, noise: Array | float, residual: Array) -> Array:
        """The solution if the data were complete, with the covariance `Σ + diag(noise)`."""
        coloured, gradient = residual
        change = np.tensordot(self._inverse_gram, coloured + noise * gradient, 1)
        return self._mean.project(change, self._covariance)


def _paired(change: Array, residual: Array) -> Array:
    _, gradient = residual
    return np.vdot(change, gradient)


def _noises_to_try(e_step: "EStep", blocks: BlocksWithGaps) -> list[Array | float]:
    """Scattered gaps act on the mean as independent noise of about their conditional variance."""
    data = e_step.data
    routes = (route for _, gaps in blocks for _, route in gaps.parts)
    if data.mean.pooled or all(isinstance(route, Grid) for route in routes):
        return [0.0]
    counts = data.metadata.subspace.select(data.moments.counts * np.ones(data.metadata.labels.dims))
    variances = np.reshape(e_step.unseen.variances, counts.shape)
    return [0.0, np.where(counts > 0, variances / np.maximum(counts, 1), 0)]


class _FirstStep(NamedTuple):
    """How the first step of conjugate gradients goes under one preconditioner."""

    gain: float
    noise: Array | float
    image: Array


def by_coefficients(e_step: "EStep", blocks: BlocksWithGaps) -> Array:
    """The change of the coefficients, under the preconditioner whose first step gains most."""
    equations = _NormalEquations(e_step, blocks)
    right = equations.stacked(e_step.design_products)
    trials = []
    for noise in _noises_to_try(e_step, blocks):
        direction = equations.preconditioned(noise, right)
        image = equations.product(direction)
        curvature = max(float(_paired(direction, image)), np.finfo(float).tiny)
        trials.append(_FirstStep(float(_paired(direction, right)) ** 2 / curvature, noise, image))
    best = max(trials, key=lambda trial: trial.gain)
    return conjugate_gradients(
        equations.product,
        right,
        _REDUCTION,
        _MOST_STEPS,
        precondition=partial(equations.preconditioned, best.noise),
        pair=_paired,
        first_image=best.image,
        floor=_NEGLIGIBLE**2 * e_step.design_products.size,
    )


class _MissingCells:
    """The equations for all the gaps at once, with the mean eliminated.

    The unknowns are the changes of the filled cells, each times the square root of its
    observation's weight and of its own precision, so that the matrix has about a unit diagonal.
    """

    def __init__(self, e_step: "EStep", blocks: BlocksWithGaps) -> None:
        self._mean = e_step.data.mean
        self._covariance = e_step.covariance
        self._shape = e_step.given.coefficients.shape
        self.unit = UnitPrecision(e_step.covariance)
        self.cells = [np.flatnonzero(missing) for _, gaps in blocks for missing in gaps.missing]
        self._ends = np.cumsum([len(own) for own in self.cells])
        self.size = int(self._ends[-1])

        self.roots = np.sqrt(e_step.weights)
        weighted_design = self._mean.rows(slice(0, self._mean.count)) * self.roots[:, None]
        self._influences = weighted_design @ pseudo_inverse(self._mean.gram(e_step.weights))
        self.weighted_design = weighted_design.astype(np.float32)

    def by_row(self, changes: Array) -> list[Array]:
        return np.split(changes, self._ends[:-1])

    def mean_change(self, changes: Array) -> Array:
        """How the least-squares coefficients follow these changes of the filled cells."""
        total = np.zeros((self._shape[0], len(self.unit.scales)))
        for row, change in enumerate(self.by_row(changes)):
            total[:, self.cells[row]] += self._influences[row][:, None] * change
        change = (total / self.unit.scales).reshape(self._shape)
        return self._mean.project(change, self._covariance)

    def pulls(self, changes: Array, mean_change: Array) -> Array:
        """The precision times the residuals' change, at each missing cell."""
        scaled = (mean_change.reshape(self._shape[0], -1) * self.unit.scales).astype(np.float32)
        by_row = self.by_row(changes)

        def on_stripe(rows: Sequence[int]) -> list[Array]:
            pulls = []
            for row in rows:
                residual = -self.weighted_design[row].dot(scaled)
                residual[self.cells[row]] += by_row[row]
                pulls.append(self.unit.multiply(residual[None])[0, self.cells[row]])
            return pulls

        stripes = map_stripes(on_stripe, range(self._mean.count))
        return np.concatenate(reduce(operator.add, stripes))

    def product(self, stack: Array) -> Array:
        [changes] = stack
        return self.pulls(changes, self.mean_change(changes))[None]


class JointStep(NamedTuple):
    """The change of the coefficients, and of each observation's residuals in its gaps."""

    change: Array
    residual_changes: list[Array]


def by_missing_cells(e_step: "EStep", blocks: BlocksWithGaps) -> JointStep:
    """Where filling is iterative too, one solve for all the gaps saves a solve within each step."""
    equations = _MissingCells(e_step, blocks)
    scales = equations.unit.scales
    em_step = e_step.refitted_mean_change()
    # The solve is in float32, so its right side is brought near 1.
    size = float(np.abs(em_step.reshape(len(em_step), -1) * scales).max()) or 1.0
    right = -equations.pulls(np.zeros(equations.size, np.float32), em_step / size)
    [changes] = conjugate_gradients(equations.product, right[None], _REDUCTION, _MOST_STEPS)
    change = em_step + equations.mean_change(changes) * size

    flat_change = change.reshape(len(change), -1)
    residual_changes = []
    for row, own in enumerate(equations.by_row(changes)):
        cells = equations.cells[row]
        of_fills = own * size / scales[cells]
        of_mean = equations.weighted_design[row].dot(flat_change[:, cells])
        residual_changes.append((of_fills - of_mean) / equations.roots[row])
    return JointStep(change, residual_changes)
