"""Conditioning very many scattered cells, by conjugate gradients and simulation.

The conditional mean is solved for. `V` is replaced by the mean outer product of draws from it,
whose underlying normal numbers are fixed, so that the answer repeats and EM has a fixed point.
"""

import math
from collections.abc import Hashable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.dense import correlation_matrix
from kronmanifold._linalg.krylov import conjugate_gradients, log_quadratures
from kronmanifold._linalg.memo import cached_property
from kronmanifold._linalg.modes import mode_products
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._types import Array
from kronmanifold._warnings import ConvergenceWarning, warn

from .conditional import Conditional

_BATCH_CELLS = 2**20
_MOST_STEPS = 2000
# Outside EM a draw need be no more accurate than this, since it is one of few.
_DRAW_ACCURACY = 1e-2
_LANCZOS_STEPS = 25

_MOST_CORRECTIONS = 12
# A correction aims at this share of the error that is allowed.
_MARGIN = 0.7
# The most that one correction is asked to reduce the residual by, in each precision.
_SINGLE_REDUCTION = 1e-4
_DOUBLE_REDUCTION = 1e-12
# A correction milder than this, to an accuracy looser than this, cannot have gone far wrong.
_UNCHECKED_REDUCTION = 1e-3
_UNCHECKED_ACCURACY = 1e-7
# An error below this many standard deviations is not worth a warning.
_HARMLESS_ERROR = 1e-6


class UnitPrecision:
    """The precision scaled to a unit diagonal, which is the preconditioner, and fits float32."""

    def __init__(self, covariance: Operator) -> None:
        self.precision = covariance.inverse()
        self.dims = covariance.dims
        self.scales = np.sqrt(self.precision.diagonal()).ravel()
        self._single = None
        if isinstance(covariance, Kronecker) and all(f.is_dense for f in covariance.factors):
            self._single = [
                correlation_matrix(f.precision).astype(np.float32) for f in covariance.factors
            ]

    def multiply(self, rows: Array) -> Array:
        """The product with each flattened array of `rows`, which may be overwritten."""
        if rows.dtype == np.float32 and self._single:
            return mode_products(rows.reshape(-1, *self.dims), self._single).reshape(rows.shape)
        scaled = np.divide(rows, self.scales, out=rows if rows.dtype == np.float64 else None)
        product = self.precision.multiply(scaled.reshape(-1, *self.dims))
        return np.divide(product.reshape(rows.shape), self.scales, out=rows, casting="same_kind")

    def on_cells(self, cells: Array, vectors: Array) -> Array:
        """The product of the block at these m cells with each of `vectors`, of shape `(k, m)`."""
        rows = np.zeros((len(vectors), len(self.scales)), vectors.dtype)
        for row, vector in zip(rows, vectors, strict=True):
            row[cells] = vector
        return self.multiply(rows).take(cells, 1)

    def solve(self, cells: Array, right: Array, start: Array | None, accuracy: float) -> Array:
        """Solve `on_cells(cells, x) = right`, to a root-mean-square residual of `accuracy`.

        This is iterative refinement. Residuals are taken in float64, and corrections in float32
        for as long as each gains a digit.
        """
        product = partial(self.on_cells, cells)
        is_single = bool(self._single)
        solution = np.zeros_like(right) if start is None else start
        last_error = math.inf
        for attempt in range(_MOST_CORRECTIONS):
            is_zero = attempt == 0 and start is None
            residual = right if is_zero else right - product(solution)
            error = math.sqrt(np.square(residual).mean())
            has_stalled = error > last_error / 2 and not is_single
            if error <= accuracy or has_stalled:
                break
            is_single = is_single and error < last_error / 10
            last_error = error

            reachable = _SINGLE_REDUCTION if is_single else _DOUBLE_REDUCTION
            reduction = max(_MARGIN * accuracy / error, reachable)
            scaled = (residual / error).astype(np.float32 if is_single else np.float64)
            correction = conjugate_gradients(product, scaled, reduction, _MOST_STEPS)
            solution = solution + error * correction.astype(float)
            if reduction > _UNCHECKED_REDUCTION and accuracy > _UNCHECKED_ACCURACY:
                return solution
        if error > max(accuracy, _HARMLESS_ERROR):
            warn(
                f"Conjugate gradients filled the missing values only to {error:.1e} standard "
                "deviations.",
                ConvergenceWarning,
            )
        return solution


class _Simulation(NamedTuple):
    """The simulated `V` of one array with m missing cells."""

    draws: Array  # (draws, m), from N(0, V)
    variances: Array  # (m,), the estimate of its diagonal


class Iterative(Conditional):
    """The method that never forms `V`, and needs only products with the precision."""

    is_simulated = True
    layout: list[Array]

    @staticmethod
    def lay_out(missing: Array) -> list[Array]:
        """The flat indices of each array's missing cells."""
        return list(map(np.flatnonzero, missing))

    def _factorise(self) -> None:
        assert self.effort.seeds is not None
        self._seeds = self.effort.seeds.tolist()

    def _solve(
        self, unit: UnitPrecision, cells: Array, right: Array, key: Hashable, accuracy: float
    ) -> Array:
        """`P_MM⁻¹ right`, from the last solution under the same key."""
        scales = unit.scales[cells]
        warm = {} if self.effort.warm is None else self.effort.warm
        start = warm[key] * scales if key in warm else None
        warm[key] = unit.solve(cells, right / scales, start, accuracy) / scales
        return warm[key]

    def fill(self, residuals: Array) -> None:
        unit = UnitPrecision(self.covariance)
        for residual, cells, seed in zip(residuals, self.layout, self._seeds, strict=True):
            pull = unit.precision.multiply(residual[None]).ravel()[cells]
            [means] = self._solve(unit, cells, -pull[None], seed, self.effort.accuracy)
            residual.reshape(-1)[cells] = means

    def _batches(self, row: int) -> Iterator[tuple[int, np.random.Generator]]:
        """The size and the generator of each batch of one array's draws."""
        step = max(1, _BATCH_CELLS // self.covariance.order)
        for start in range(0, self.effort.draws, step):
            size = min(step, self.effort.draws - start)
            yield size, np.random.default_rng([self._seeds[row], start, 1])

    def _simulate(self, unit: UnitPrecision, row: int) -> _Simulation:
        """If `z ~ N(0, P)`, then `P_MM⁻¹ z_M ~ N(0, V)`."""
        cells = self.layout[row]
        accuracy = self.effort.accuracy if self.effort.is_fitting else _DRAW_ACCURACY
        pulls = []
        solutions = []
        for batch, (size, rng) in enumerate(self._batches(row)):
            noise = rng.standard_normal((size, *self.covariance.ranks), np.float32).astype(float)
            pull = unit.precision.colour(noise).reshape(size, -1)[:, cells]
            pulls.append(pull)
            solutions.append(self._solve(unit, cells, pull, (self._seeds[row], batch), accuracy))
        draws = np.vstack(solutions)
        # A cell's variance given all the others is known, so only the rest is simulated.
        known = unit.scales[cells] ** -2
        rest = np.square(draws - np.vstack(pulls) * known).mean(axis=0)
        return _Simulation(draws, known + rest)

    @cached_property
    def _simulations(self) -> list[_Simulation]:
        unit = UnitPrecision(self.covariance)
        return [self._simulate(unit, row) for row in range(len(self.layout))]

    def logdets(self) -> Array:
        """For the unit precision's block A, `log|A|` is the mean of `sᵀ log(A) s` over signs s."""
        unit = UnitPrecision(self.covariance)
        logdets = []
        for row, cells in enumerate(self.layout):
            product = partial(unit.on_cells, cells)
            estimates = []
            for size, rng in self._batches(row):
                signs = rng.choice([-1.0, 1.0], (size, len(cells)))
                estimates.append(log_quadratures(product, signs, _LANCZOS_STEPS))
            unit_logdet = np.concatenate(estimates).mean()
            logdets.append(-unit_logdet - 2 * np.log(unit.scales[cells]).sum())
        return np.array(logdets)

    def variances(self) -> Array:
        variances = np.zeros(self.missing.shape)
        variances[self.missing] = np.concatenate([one.variances for one in self._simulations])
        return variances

    def roots(self, weights: Array) -> Iterator[Array]:
        for weight, cells, simulation in zip(weights, self.layout, self._simulations, strict=True):
            if weight == 0:
                continue
            draws = simulation.draws
            arrays = np.zeros((len(draws), self.covariance.order))
            arrays[:, cells] = draws * math.sqrt(weight / len(draws))
            yield arrays.reshape(-1, *self.covariance.dims)
