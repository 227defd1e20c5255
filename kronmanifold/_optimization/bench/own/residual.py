"""How far a point is from a stationary one, in a measure that has no unit.

It is the length of a Newton step in which one number stands for the Hessian of each block. Slope
and curvature are taken at the point itself, so the start plays no part, and only from gradients,
so neither does an added constant. A multiple of the cost cancels between them. The factors move by
relative changes, which no unit of the data alters.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from kronmanifold._manifold.part import Part
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import identity, symmetrize
from kronmanifold._optimization.optimizers.components import transported
from kronmanifold._optimization.optimizers.wolfe import AnyPoint
from kronmanifold._types import Array

from .derivatives import Derivatives, arrays_in

# A slope is differenced over a step of this root-mean-square relative change.
_STEP = 1e-3
# The probe barely changes the overall scale, which a cost may ignore or pin with a stiff penalty.
_SCALE_IN_PROBE = 1e-2
# In another block, a step of the right size is sought by factors of at most this,
_MOST_STEP_CHANGE = 100.0
# until it is within this factor.
_STEP_SLACK = 10.0
_MAX_STEP_TRIALS = 30


class _Probe(NamedTuple):
    """A symmetric d×d matrix S, by its eigenvalues and eigenvectors."""

    values: Array
    vectors: Array

    def path(self, matrix: Array, time: float) -> tuple[Array, Array]:
        """`L exp(t S) Lᵀ` for the matrix `L Lᵀ`, and its derivative by t."""
        half = Cholesky.of(matrix).root @ self.vectors * np.exp(time * self.values / 2)
        return half @ half.T, (half * self.values) @ half.T


@cache
def _rotation(size: int) -> Array:
    """An orthogonal matrix that favours no level, and is always the same."""
    return np.linalg.qr(np.random.default_rng(size).normal(size=(size, size))).Q


def _probes(parts: Sequence[Part]) -> list[_Probe]:
    """One for each factor. Together they make a root-mean-square relative change of 1."""
    sizes = [part.shape[0] for part in parts]
    spreads = [(np.arange(size) - (size - 1) / 2) / size for size in sizes]
    if not parts[0].fixes_scale:
        spreads[0] = spreads[0] + _SCALE_IN_PROBE
    length = math.sqrt(sum(np.mean(spread**2) for spread in spreads))
    return [_Probe(spread / length, _rotation(len(spread))) for spread in spreads]


def white_gradients(derivatives: Derivatives, point: AnyPoint, index: int) -> list[Array]:
    """`W = Lᵀ sym(G) L` for each factor `L Lᵀ` of a block, where G is its Euclidean gradient.

    The trace of W is the cost's derivative by the log of that factor's scale.
    """
    matrices = derivatives.layout.entries(point)[index]
    roots = [Cholesky.of(matrix).root for matrix in matrices]
    pairs = zip(roots, derivatives.by_factors(point, index), strict=True)
    return [root.T @ symmetrize(gradient) @ root for root, gradient in pairs]


class Residual:
    """The measure for one problem, along what a manifold lets move.

    Args:
        derivatives: The problem's.
        parts: For each Kronecker product, by its block, the parts that say which scales are fixed.
    """

    def __init__(self, derivatives: Derivatives, parts: Mapping[int, Sequence[Part]]) -> None:
        self._derivatives = derivatives
        self._layout = derivatives.layout
        self._parts = parts

    def __call__(self, point: AnyPoint) -> float:
        """`√(s² / c² + Σ_b g_b² / (h_b c))`.

        Here s and c are the factors' `slope` and `curvature`. Each other block b has a gradient of
        length `g_b`, and the curvature `h_b` along it. So a change in that block counts as much as
        the relative change of the factors that costs the same.
        """
        slope = self.slope(point)
        curvature = self.curvature(point)
        if not 0 < curvature < math.inf:
            return 0.0 if slope == 0 and not self._layout.is_product else math.inf
        gain = sum(self._gain(point, index, curvature) for index in self._layout.others)
        return math.hypot(slope / curvature, math.sqrt(gain / curvature))

    def slope(self, point: AnyPoint) -> float:
        """The cost's steepest slope for a root-mean-square relative change of the factors.

        For each factor, let `W°` be its d×d white gradient W less the trace. The squared slope is
        the sum of `d ‖W°‖²`, plus the mean of `tr(W)²` over the factors whose scale is free. Those
        traces are equal if the cost ignores the split, so every metric then has the same slope.
        """
        lengths: list[float] = []
        for index, parts in self._parts.items():
            free_count = sum(not part.fixes_scale for part in parts)
            whites = white_gradients(self._derivatives, point, index)
            for part, white in zip(parts, whites, strict=True):
                size = len(white)
                traceless = white - white.trace() / size * identity(size)
                lengths.append(math.sqrt(size) * math.hypot(*traceless.ravel()))
                if not part.fixes_scale:
                    lengths.append(white.trace() / math.sqrt(free_count))
        return math.hypot(*lengths)  # It does not overflow where the squares would.

    def _slope_on_probe(self, point: AnyPoint, time: float) -> float:
        """The cost's derivative at a time along the path that the probes give each factor."""
        entries = self._layout.entries(point)
        changes = {}
        velocities = {}
        for index, parts in self._parts.items():
            pairs = zip(_probes(parts), entries[index], strict=True)
            paths = [probe.path(matrix, time) for probe, matrix in pairs]
            changes[index] = [matrix for matrix, _ in paths]
            velocities[index] = [velocity for _, velocity in paths]
        moved = self._layout.replaced(point, changes) if time else point
        slope = 0.0
        for index, velocity in velocities.items():
            slope += sum(map(np.vdot, self._derivatives.by_factors(moved, index), velocity))
        return float(slope)

    def curvature(self, point: AnyPoint) -> float:
        """The size of the cost's second derivative along a fixed relative change of the factors."""
        before = self._slope_on_probe(point, 0.0)
        after = self._slope_on_probe(point, _STEP)
        return abs(after - before) / _STEP / len(self._parts)

    def _gain(self, point: AnyPoint, index: int, curvature: float) -> float:
        """`g² / h` in a block that holds no factors: twice what a Newton step there would gain."""
        entry = self._layout.entries(point)[index]
        gradient = self._derivatives.in_block(point, index)
        slope = float(self._layout.blocks[index].norm(entry, gradient))
        if slope == 0:
            return 0.0
        bend = self.block_curvature(point, index, curvature)
        return slope * (slope / bend) if bend else math.inf

    def block_curvature(self, point: AnyPoint, index: int, curvature: float) -> float:
        """That along the gradient in a block that holds no factors, or 0 if none is found.

        The block's unit is unknown. So the slope is differenced over a step that is adjusted until
        it bends the cost as much as the factors' step does at their `curvature`.
        """
        block = self._layout.blocks[index]
        entry = self._layout.entries(point)[index]
        gradient = self._derivatives.in_block(point, index)
        slope = float(block.norm(entry, gradient))
        if slope == 0:
            return 0.0
        direction = gradient * (-1 / slope)
        step = _STEP * (max(np.linalg.norm(array) for array in arrays_in(entry)) or 1.0)
        for _ in range(_MAX_STEP_TRIALS):
            moved = block.retraction(entry, direction * step)
            there = self._derivatives.in_block(self._layout.replaced(point, {index: moved}), index)
            carried = transported(block, entry, moved, direction)
            bend = abs(float(block.inner_product(moved, there, carried)) + slope) / step
            if not math.isfinite(bend):
                step /= _MOST_STEP_CHANGE
                continue
            change = _STEP * math.sqrt(curvature / bend) / step if bend else math.inf
            if 1 / _STEP_SLACK < change < _STEP_SLACK:
                return bend
            step *= min(max(change, 1 / _MOST_STEP_CHANGE), _MOST_STEP_CHANGE)
        return 0.0
