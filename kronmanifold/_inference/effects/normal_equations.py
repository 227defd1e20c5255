"""The equations of generalised least squares with gaps, solved without forming their matrix.

With `x_i` a row of the design times the root of the observation's weight, P the precision of a
complete observation and `V_i` the conditional covariance of its gaps, that matrix is

    A = Σ x_i x_iᵀ ⊗ P_i,    P_i = P − P V_i P.

It depends on which cells are missing, but on no value. Complete data would have `XᵀX ⊗ P`, whose
inverse is at hand, so conjugate gradients only have to make up for the gaps.

An unknown has the shape `(q, *free)`, where `free` is the kept levels, with 1 along a pooled mode.
"""

from collections.abc import Callable, Iterator

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.linalg.krylov import conjugate_gradients
from kronmanifold._model.gaps.base import Effort
from kronmanifold._model.gaps.routes import Gaps, Plan
from kronmanifold._types import Array

from .sandwich import RIDGE

# A few solves do not repay the factorisation of more gaps than this in one observation.
EFFORT = Effort(exact_limit=2000)
# The most entries of conditional covariances that are kept from step to step.
_KEPT_ENTRIES = 2**25
# Right sides are solved together, up to the first number of them and the second of their entries.
_MOST_TOGETHER = 64
_TOGETHER_ENTRIES = 2**22
_SAMPLED_OBSERVATIONS = 50
_MOST_STEPS = 2000
# A solve that leaves this share of its right side changes a standard error visibly.
_HARMFUL_RESIDUAL = 1e-3
# Least squares serve random draws, which need no more digits than this.
_DRAW_REDUCTION = 1e-6


class NormalEquations:
    """Products and solves with A.

    Args:
        design: The rows `x_i`, of shape `(n, q)`.
        missing: It gives the mask of the gaps of a run of observations, at the kept levels.
        covariance: That of one observation, at the kept levels.
        pooled: The modes along which the mean is constant.
    """

    def __init__(
        self,
        design: Array,
        missing: Callable[[slice], Array],
        covariance: Operator,
        pooled: tuple[int, ...],
    ) -> None:
        self._design = design
        self._missing = missing
        self._covariance = covariance
        self._precision = covariance.inverse()
        self._of_free = covariance.of_averages(pooled) if pooled else covariance
        self._pooled_axes = tuple(mode + 2 for mode in pooled)
        self._gram = design.T @ design
        self._inverse_gram = np.linalg.inv(self._gram)

        stride = max(1, len(design) // _SAMPLED_OBSERVATIONS)
        plan = Plan.of(missing(slice(None, None, stride)), covariance, EFFORT)
        self._run_length = max(1, plan.block_cells // covariance.order)
        self._kept: dict[int, Gaps] = {}
        self._kept_entries = 0

    def _runs(self) -> Iterator[tuple[slice, Gaps]]:
        """The rows and the conditioned gaps of each run of observations."""
        for start in range(0, len(self._design), self._run_length):
            rows = slice(start, min(start + self._run_length, len(self._design)))
            yield rows, self._kept.get(start) or self._conditioned(rows)

    def _conditioned(self, rows: slice) -> Gaps:
        gaps = Gaps(self._missing(rows), self._covariance, EFFORT)
        # A mask takes a byte where a number takes eight.
        entries = gaps.missing.size // 8 + sum(route.entries for _, route in gaps.parts)
        if self._kept_entries + entries <= _KEPT_ENTRIES:
            self._kept[rows.start] = gaps
            self._kept_entries += entries
        return gaps

    def _repeated(self, unknowns: Array) -> Array:
        """From the shape `(k, q, *free)` to `(k, q, p)`."""
        leading = unknowns.shape[:2]
        return np.broadcast_to(unknowns, (*leading, *self._covariance.dims)).reshape(*leading, -1)

    def _times_precision(self, arrays: Array) -> Array:
        stack = arrays.reshape(-1, *self._covariance.dims)
        return self._precision.multiply(stack).reshape(arrays.shape)

    def pulls(self, unknowns: Array) -> Array:
        """`P u`, from the shape `(k, q, *free)` to `(k, q, p)`."""
        return self._times_precision(self._repeated(unknowns))

    def _scores(self, sums: Array) -> Array:
        """The right sides `Σ x ⊗ P_i r`, from sums `Σ x ⊗ z` of filled residuals, `(k, q, p)`."""
        pulls = self._times_precision(sums).reshape(*sums.shape[:2], *self._covariance.dims)
        return pulls.sum(axis=self._pooled_axes, keepdims=True)

    def _product(self, flat: Array) -> Array:
        """`A u` for each row u."""
        unknowns = flat.reshape(len(flat), len(self._gram), *self._of_free.dims)
        arrays = self._repeated(unknowns)
        sums = (1 + RIDGE) * self._gram @ arrays
        for rows, gaps in self._runs():
            for members, route in gaps.parts:
                sums -= route.hidden(self._design[rows][members], arrays)
        return self._scores(sums).reshape(flat.shape)

    def _as_if_complete(self, flat: Array) -> Array:
        """The solution for each row, if no cell were missing."""
        coloured = self._of_free.multiply(flat.reshape(-1, *self._of_free.dims))
        by_column = coloured.reshape(len(flat), len(self._gram), -1)
        return (self._inverse_gram @ by_column).reshape(flat.shape)

    def _lengths(self, flat: Array) -> Array:
        """The length of each right side, in the standard errors of complete data, as a column."""
        squares = np.einsum("ij,ij->i", flat, self._as_if_complete(flat))
        return np.sqrt(np.maximum(squares, 0))[:, None]

    def _solve_together(self, right: Array, reduction: float) -> Array:
        # An iterative route fills gaps to a share of a standard deviation, so scale matters to it.
        lengths = self._lengths(right)
        typical = np.sqrt(len(self._design) * self._covariance.order)
        scales = np.where(lengths > 0, lengths / typical, 1)
        scaled = right / scales
        solution = conjugate_gradients(
            self._product, scaled, reduction, _MOST_STEPS, precondition=self._as_if_complete
        )
        left = float(self._lengths(scaled - self._product(solution)).max() / typical)
        if not left <= _HARMFUL_RESIDUAL:
            raise ValueError(
                f"Conjugate gradients left {left:.1e} of the equations for the mean unsolved, so "
                "its uncertainty is not known. Drop the levels that are seldom observed."
            )
        return solution * scales

    def solve(self, right: Array, reduction: float) -> Array:
        """`A⁻¹ b` for each b of a stack of shape `(k, q, *free)`.

        No b may have a part along a coefficient that the observations leave open.

        Args:
            right: The stack.
            reduction: The share of each b that may be left unsolved.
        """
        flat = right.reshape(len(right), -1)
        affordable = _TOGETHER_ENTRIES // (len(self._gram) * self._covariance.order)
        step = min(max(affordable, 1), _MOST_TOGETHER)
        parts = [
            self._solve_together(flat[start : start + step], reduction)
            for start in range(0, len(flat), step)
        ]
        return np.concatenate(parts).reshape(right.shape)

    def least_squares(self, residuals: Callable[[slice], Array]) -> Array:
        """`A⁻¹ Σ x_i ⊗ P_i r_i`, of shape `(q, *free)`.

        Args:
            residuals: It gives the `r_i` of a run of observations, each times the root of its
                weight. What they hold in the gaps is ignored.
        """
        sums = np.zeros((len(self._gram), self._covariance.order))
        for rows, gaps in self._runs():
            filled = gaps.fill(residuals(rows).copy())
            sums += self._design[rows].T @ filled.reshape(len(filled), -1)
        [solution] = self.solve(self._scores(sums[None]), _DRAW_REDUCTION)
        return solution
