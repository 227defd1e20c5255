"""The mean of data with gaps, by generalised least squares.

EM's own step fits the mean to the completed data, and crawls where much of its information is
missing. Given the covariance, conjugate gradients solve for it with the gaps already conditioned.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from kronmanifold._matrices.linalg.krylov import conjugate_gradients
from kronmanifold._matrices.linalg.threads import map_stripes
from kronmanifold._model.gaps.cell_by_cell import CellByCell
from kronmanifold._model.gaps.iterative import UnitPrecision
from kronmanifold._model.gaps.routes import Gaps
from kronmanifold._model.means.base import pseudo_inverse
from kronmanifold._types import Array

from .expectation import Expectation

# The rounds that follow mend what a solve leaves.
_REDUCTION, _MOST_STEPS = 0.1, 50


def _by_coefficients(expected: Expectation, blocks: Sequence[tuple[slice, Gaps]]) -> Array:
    """Solve `Σ w x xᵀ ⊗ P_i` for the step. Residuals are kept as Σ times the gradient."""
    mean, given, weights = expected.data.mean, expected.given, expected.weights
    precision, inverse = given.covariance.inverse(), pseudo_inverse(mean.gram(weights))

    def product(change: Array) -> Array:
        def on_stripe(stripe: Sequence[tuple[slice, Gaps]]) -> Any:
            total = 0.0
            for rows, gaps in stripe:
                means = np.broadcast_to(mean.at(change, rows), gaps.missing.shape)
                filled = gaps.fill(means.copy()).reshape(len(means), -1)
                total += ((mean.rows(rows).T * weights[rows]) @ filled).reshape(change.shape)
            return total

        return reduce(np.add, map_stripes(on_stripe, blocks))

    def preconditioned(residual: Array, gradient: Array, noise: Array | float) -> Array:
        return mean.project(np.tensordot(inverse, residual + noise * gradient, 1), given.factors)

    def first(noise: Array | float) -> tuple[float, Array | float, Array, Array]:
        image = product(direction := preconditioned(residual, gradient, noise))
        curvature = np.vdot(direction, precision.multiply(image))
        return (
            np.vdot(gradient, direction) ** 2 / np.maximum(curvature, 1e-300),
            noise,
            direction,
            image,
        )

    residual, gradient, noises = expected.sums, precision.multiply(expected.sums), list[Any]([0.0])
    if not mean.pooled and any(
        isinstance(part, CellByCell) for _, gaps in blocks for _, part in gaps.parts
    ):
        # Scattered gaps act on the mean as independent noise of about their conditional variance.
        counts = expected.data.metadata.subspace.select(
            expected.data.moments.counts * np.ones(expected.data.metadata.labels.dims)
        )
        noises.append(
            np.reshape(expected.gap_variances, counts.shape) / np.maximum(counts, 1) * (counts > 0)
        )
    _, noise, direction, image = max(map(first, noises), key=lambda trial: trial[0])
    step, size = np.zeros_like(residual), np.vdot(gradient, direction)
    target = _REDUCTION**2 * size
    for _ in range(_MOST_STEPS):
        if not (curvature := np.vdot(direction, pulled := precision.multiply(image))) > 1e-12 * abs(
            size
        ):
            break
        step += size / curvature * direction
        residual, gradient = (
            residual - size / curvature * image,
            gradient - size / curvature * pulled,
        )
        before, size = size, np.vdot(gradient, new := preconditioned(residual, gradient, noise))
        if size <= max(target, 1e-26 * step.size):
            break
        image = product(direction := new + size / before * direction)
    return step


def _by_missing_cells(expected: Expectation, blocks: Sequence[tuple[slice, Gaps]]) -> Array:
    """Where filling is iterative too, solve for all the gaps at once, with the mean eliminated."""
    mean, given, step = expected.data.mean, expected.given, expected.mean_step()
    unit, design, roots = (
        UnitPrecision(given.covariance),
        mean.rows(slice(0, mean.count)),
        np.sqrt(expected.weights),
    )
    cells = [np.flatnonzero(missing) for _, gaps in blocks for missing in gaps.missing]
    ends, rows = np.cumsum(list(map(len, cells)))[:-1], range(mean.count)
    fits = (pseudo_inverse(mean.gram(expected.weights)) @ design.T * roots).T
    design = (design * roots[:, None]).astype(np.float32)

    def fit_of(changes: Array) -> Array:
        total = np.zeros((len(step), len(unit.scales)))
        for own, change, fit in zip(cells, np.split(changes, ends), fits, strict=True):
            total[:, own] += fit[:, None] * change
        return mean.project((total / unit.scales).reshape(step.shape), given.factors)

    def pulls(changes: Array, coefficients: Array) -> Array:
        scaled, parts = (
            (coefficients.reshape(len(step), -1) * unit.scales).astype(np.float32),
            np.split(changes, ends),
        )

        def on_row(row: int) -> Array:
            residual = -design[row].dot(scaled)
            residual[cells[row]] += parts[row]
            return unit.multiply(residual[None])[0, cells[row]]

        return np.concatenate(
            reduce(operator.add, map_stripes(lambda stripe: list(map(on_row, stripe)), rows))
        )

    size = float(np.abs(step.reshape(len(step), -1) * unit.scales).max()) or 1.0
    right = -pulls(np.zeros(sum(map(len, cells)), np.float32), step / size)
    [changes] = conjugate_gradients(
        lambda v: pulls(v[0], fit_of(v[0]))[None], right[None], _REDUCTION, _MOST_STEPS
    )
    step = step + fit_of(changes) * size
    warm = expected.on_block.effort.warm if expected.on_block.effort else None
    for row, change in enumerate(np.split(changes, ends)):
        if warm and row in warm:
            moved = design[row].dot(step.reshape(len(step), -1)[:, cells[row]])
            warm[row] = warm[row] + (change * size / unit.scales[cells[row]] - moved) / roots[row]
    return step


def mean_step(expected: Expectation) -> Array:
    """The change of the coefficients: to their best value if the gaps are at hand, else EM's."""
    if not (expected.on_block.kept and expected.data.mean.share):
        return expected.mean_step()
    return (_by_missing_cells if expected.is_simulated else _by_coefficients)(
        expected, list(expected.gaps())
    )
