"""Very many scattered gaps, by conjugate gradients and simulation.

The conditional mean is solved for. `V` is replaced by the mean outer product of draws from it,
whose underlying normal numbers are fixed, so that the answer repeats and EM has a fixed point.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from kronmanifold._data.blocks import add
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.linalg import kernel
from kronmanifold._matrices.linalg.dense import correlation_matrix
from kronmanifold._matrices.linalg.krylov import conjugate_gradients, log_quadratures
from kronmanifold._matrices.linalg.memo import cached_property
from kronmanifold._matrices.linalg.modes import mode_products
from kronmanifold._matrices.structures.statistic import Statistic
from kronmanifold._model.scatter import arranged
from kronmanifold._types import Array
from kronmanifold._warnings import ConvergenceWarning, warn

from .base import Conditional, Effort

_BATCH_CELLS = 2**20
_MOST_STEPS = 2000
# Outside EM a draw need be no more accurate than this, since it is one of few.
_DRAW_ACCURACY = 1e-2


class UnitPrecision:
    """The precision scaled to a unit diagonal, which is the preconditioner, and fits float32."""

    def __init__(self, covariance: Operator) -> None:
        self.precision, self.dims = covariance.inverse(), covariance.dims
        self.scales = np.sqrt(self.precision.diagonal()).ravel()
        self._single = None
        if isinstance(covariance, Kronecker) and all(f.is_dense for f in covariance.factors):
            self._single = [
                correlation_matrix(f.precision).astype(np.float32) for f in covariance.factors
            ]

    def multiply(self, rows: Array) -> Array:
        """The rows may be overwritten."""
        if rows.dtype == np.float32 and self._single:
            return mode_products(rows.reshape(-1, *self.dims), self._single).reshape(rows.shape)
        product = self.precision.multiply(
            np.divide(rows, self.scales, out=rows if rows.itemsize == 8 else None).reshape(
                -1, *self.dims
            )
        ).reshape(rows.shape)
        return np.divide(product, self.scales, out=rows, casting="same_kind")

    def on_cells(self, cells: Array, vectors: Array) -> Array:
        rows = np.zeros((len(vectors), len(self.scales)), vectors.dtype)
        for row, vector in zip(rows, vectors, strict=True):
            row[cells] = vector
        return self.multiply(rows).take(cells, 1)

    def solve(self, cells: Array, right: Array, start: Array | None, accuracy: float) -> Array:
        """Residuals are taken in float64, and corrections in float32 while that serves."""
        product, before, is_single = partial(self.on_cells, cells), math.inf, bool(self._single)
        solution = np.zeros_like(right) if start is None else start
        for attempt in range(12):
            residual = right - product(solution) if attempt or start is not None else right
            size = math.sqrt(np.square(residual).mean())
            if size <= accuracy or (size > before / 2 and not is_single):
                break
            is_single, before = is_single and size < before / 10, size
            dtype = np.float32 if is_single else np.float64
            reduction = max(0.7 * accuracy / size, 1e-4 if is_single else 1e-12)
            solution = solution + size * conjugate_gradients(
                product, (residual / size).astype(dtype), reduction, _MOST_STEPS
            ).astype(float)
            if (
                reduction > 1e-3 and accuracy > 1e-7
            ):  # So small a correction cannot have gone far wrong.
                return solution
        if size > max(accuracy, 1e-6):
            warn(
                f"Conjugate gradients filled the gaps only to {size:.1e} standard deviations.",
                ConvergenceWarning,
            )
        return solution


class Iterative(Conditional):
    is_simulated = True

    def __init__(self, missing: Array, covariance: Operator, effort: Effort) -> None:
        super().__init__(missing, covariance, effort)
        assert effort.seeds is not None
        self._cells, self._seeds = list(map(np.flatnonzero, missing)), effort.seeds.tolist()
        self._warm = {} if effort.warm is None else effort.warm

    @classmethod
    def costs(cls, missing: Array, counts: Array, covariance: Operator, effort: Effort) -> Array:
        """It is not exact, so it serves only where no other route can."""
        return np.full(len(counts), 1e300)

    def _solve(
        self, unit: UnitPrecision, cells: Array, right: Array, key: object, accuracy: float
    ) -> Array:
        """`P_MM⁻¹ right`, from the last solution under the same key."""
        scales, known = unit.scales[cells], self._warm.get(key)
        solution = (
            unit.solve(cells, right / scales, None if known is None else known * scales, accuracy)
            / scales
        )
        if self.effort.warm is not None:
            self._warm[key] = solution
        return solution

    def fill(self, residuals: Array) -> None:
        unit = UnitPrecision(self.covariance)
        for residual, cells, seed in zip(residuals, self._cells, self._seeds, strict=True):
            pull = unit.precision.multiply(residual[None]).ravel()[cells]
            residual.reshape(-1)[cells] = self._solve(
                unit, cells, -pull[None], seed, self.effort.accuracy
            )[0]

    def _batches(self, row: int) -> Iterator[tuple[int, np.random.Generator]]:
        step = max(1, _BATCH_CELLS // self.covariance.order)
        for start in range(0, self.effort.draws, step):
            yield (
                min(step, self.effort.draws - start),
                np.random.default_rng([self._seeds[row], start, 1]),
            )

    @cached_property
    def _draws(self) -> list[tuple[Array, Array]]:
        """For each array, draws e from its `V`, and the estimate of its diagonal that they give."""
        unit, results = UnitPrecision(self.covariance), []
        accuracy = self.effort.accuracy if self.effort.is_fitting else _DRAW_ACCURACY
        for row, cells in enumerate(self._cells):
            draws, pulls = [], []
            for batch, (count, rng) in enumerate(self._batches(row)):
                noise = rng.standard_normal((count, *self.covariance.ranks), np.float32).astype(
                    float
                )
                pulls.append(unit.precision.colour(noise).reshape(count, -1)[:, cells])
                draws.append(
                    self._solve(unit, cells, pulls[-1], (self._seeds[row], batch), accuracy)
                )
            # A cell's variance given all the others is known, so only the rest is simulated.
            own = unit.scales[cells] ** -2
            rest = np.square(np.vstack(draws) - np.vstack(pulls) * own).mean(axis=0)
            results.append((np.vstack(draws), own + rest))
        return results

    def logdets(self) -> Array:
        unit, logdets = UnitPrecision(self.covariance), []
        for row, cells in enumerate(self._cells):
            signs = (
                rng.choice([-1.0, 1.0], (count, len(cells))) for count, rng in self._batches(row)
            )
            logs = [log_quadratures(partial(unit.on_cells, cells), probes, 25) for probes in signs]
            logdets.append(-np.concatenate(logs).mean() - 2 * np.log(unit.scales[cells]).sum())
        return np.array(logdets)

    def variances(self) -> Array:
        variances = np.zeros(self.missing.shape)
        variances[self.missing] = np.concatenate([own for _, own in self._draws])
        return variances

    def statistics(
        self, weights: Array, factors: Factors, kinds: Sequence[Statistic]
    ) -> list[Array]:
        totals: list = [0.0] * len(factors)
        for weight, cells, (draws, _) in zip(weights, self._cells, self._draws, strict=True):
            arrays = np.zeros((len(draws), self.covariance.order))
            arrays[:, cells] = draws * math.sqrt(weight / len(draws))
            block = kernel.arrange(arrays.reshape(-1, *self.covariance.dims), None)
            totals = add(totals, arranged.statistics(factors, kinds, range(len(factors)), block))
        return totals
