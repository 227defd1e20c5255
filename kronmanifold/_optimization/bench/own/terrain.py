"""The slope and curvature of a caller's cost at a point, taken apart so that none hides another.

A penalty may make one factor far stiffer than the next, or a scale far stiffer than a shape. So
each factor's shape, each free scale and each other component has a curvature of its own, along its
own gradient. All come from gradients at and beside the point, so an added constant plays no part.
The factors move by relative changes, which no unit of the data alters.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._manifold.part import Part
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import EPS, identity
from kronmanifold._optimization.bench.seeding import global_seed
from kronmanifold._optimization.optimizers.components import arrays_in, transported
from kronmanifold._optimization.optimizers.wolfe import AnyPoint
from kronmanifold._types import Array

from .derivatives import Derivatives

# A slope is differenced over a step of this root-mean-square relative change.
_STEP = 1e-3
# A slope is rounding below this share of the greatest curvature.
_ROUNDING = 100 * EPS
# A cost may ignore a scale, so its curvature counts as at least this share of the softest shape's.
_LEAST_SCALE_SHARE = 1e-3
# In another component, a step of the right size is sought by factors of at most this,
_MOST_STEP_CHANGE = 100.0
# until it is within this factor.
_STEP_SLACK = 10.0
_MAX_STEP_TRIALS = 30


class Bend(NamedTuple):
    """The sizes of the cost's first and second derivatives along one direction."""

    slope: float
    curvature: float

    @property
    def step(self) -> float:
        """The length of a Newton step along it."""
        if self.slope == 0:
            return 0.0
        return self.slope / self.curvature if 0 < self.curvature < math.inf else math.inf


class FactorBends(NamedTuple):
    """Those of one Kronecker product, for a root-mean-square relative change of 1.

    Attributes:
        shapes: By mode, for a change that keeps the determinant. A mode has none if its size is
            1, or if the cost ignores its shape.
        scales: For the scale of each free factor and, if there are several, for all at once.
    """

    shapes: dict[int, Bend]
    scales: list[Bend]

    @property
    def bends(self) -> list[Bend]:
        return [*self.shapes.values(), *self.scales]

    @property
    def slope(self) -> float:
        """The steepest for any change. Where the cost ignores the split, the scales' are equal."""
        of_scale = max((bend.slope for bend in self.scales), default=0.0)
        return math.hypot(of_scale, *(bend.slope for bend in self.shapes.values()))

    @property
    def curvatures(self) -> list[float]:
        """Those of the shapes, if there are any, since a cost may ignore or pin a scale."""
        return [bend.curvature for bend in self.shapes.values() or self.scales]


class Terrain(NamedTuple):
    """The bends at a point, by component: of the Kronecker products, and of the others."""

    factors: dict[int, FactorBends]
    others: dict[int, Bend]

    @property
    def softest(self) -> float:
        """The least curvature of a factor's shape."""
        return min(min(bends.curvatures) for bends in self.factors.values())

    @property
    def stiffest(self) -> float:
        """The greatest curvature of a factor's shape or scale."""
        return max(bend.curvature for bends in self.factors.values() for bend in bends.bends)

    @property
    def residual(self) -> float:
        """The length of a Newton step, as a relative change of the factors. It has no unit.

        The steps of the shapes and of the scale add in squares. Another component, with the slope g
        and curvature h, adds `g² / (h c)` to the square, where c is the `softest` curvature. So a
        change there counts as much as the relative change of a factor that costs the same.
        """
        steps: list[float] = []
        for bends in self.factors.values():
            steps.extend(bend.step for bend in bends.shapes.values())
            steps.append(max((bend.step for bend in bends.scales), default=0.0))
        for bend in self.others.values():
            curvature = math.sqrt(bend.curvature) * math.sqrt(self.softest)
            steps.append(Bend(bend.slope, curvature).step)
        return math.hypot(*steps)  # It does not overflow where the squares would.


def _steepest_shape(white: Array) -> Array:
    """The d×d matrix S with `tr S = 0` and `‖S‖² = d` that makes `tr(W S)` greatest."""
    size = len(white)
    direction = white - white.trace() / size * identity(size)
    direction -= direction.trace() / size * identity(size)  # The first may leave only rounding.
    if not direction.any():
        direction = np.diag(np.arange(size) - (size - 1) / 2)
    direction /= np.abs(direction).max()
    return direction * (math.sqrt(size) / np.linalg.norm(direction))


def _factor_bend(
    derivatives: Derivatives,
    point: AnyPoint,
    index: int,
    whites: Sequence[Array],
    directions: Mapping[int, Array],
) -> Bend:
    """Along the path on which each given mode's factor `L Lᵀ` is `L exp(t S) Lᵀ`.

    S is that mode's direction. With the white gradient W, the slope at t = 0 is `Σ tr(W S)`.
    """
    layout = derivatives.layout
    matrices = list(layout.entries(point)[index])
    velocities = {}
    for mode, direction in directions.items():
        values, vectors = np.linalg.eigh(direction)
        half = Cholesky.of(matrices[mode]).root @ vectors * np.exp(_STEP * values / 2)
        matrices[mode] = half @ half.T
        velocities[mode] = (half * values) @ half.T
    gradients = derivatives.by_factors(layout.replaced(point, {index: matrices}), index)
    before = sum(float(np.vdot(whites[mode], one)) for mode, one in directions.items())
    after = sum(float(np.vdot(gradients[mode], one)) for mode, one in velocities.items())
    return Bend(slope=abs(before), curvature=abs(after - before) / _STEP)


def _factor_bends(
    derivatives: Derivatives, point: AnyPoint, index: int, parts: Sequence[Part]
) -> FactorBends:
    whites = derivatives.white_gradients(point, index)
    if not all(np.isfinite(white).all() for white in whites):
        return FactorBends({}, [Bend(math.inf, math.inf)])

    def along(directions: Mapping[int, Array]) -> Bend:
        return _factor_bend(derivatives, point, index, whites, directions)

    shapes = {
        mode: along({mode: _steepest_shape(white)})
        for mode, white in enumerate(whites)
        if len(white) > 1
    }
    free = [mode for mode, part in enumerate(parts) if not part.fixes_scale]
    scales = [along({mode: identity(len(whites[mode]))}) for mode in free]
    if len(free) > 1:  # A penalty on the split stiffens each scale, but not their product.
        scales.append(along({mode: identity(len(whites[mode])) / len(free) for mode in free}))
    return _above_rounding(FactorBends(shapes, scales))


def _above_rounding(measured: FactorBends) -> FactorBends:
    """Where the cost is flat, slope and curvature are both rounding, and their ratio is no step."""
    noise = _ROUNDING * max((bend.curvature for bend in measured.bends), default=0.0)
    shapes = {
        mode: bend
        for mode, bend in measured.shapes.items()
        if not (bend.slope < noise and bend.curvature < noise / _STEP)
    }
    softest = min((bend.curvature for bend in shapes.values()), default=0.0)
    least = _LEAST_SCALE_SHARE * softest
    scales = [Bend(bend.slope, max(bend.curvature, least)) for bend in measured.scales]
    return FactorBends(shapes, scales)


def _other_bend(derivatives: Derivatives, point: AnyPoint, index: int, stiffness: float) -> Bend:
    """Along the gradient in a component that holds no factors. A curvature not found is 0.

    The component's unit is unknown. So the slope is differenced over a step that is adjusted until
    it bends the cost as much as the factors' step does, if their curvature is `stiffness`.
    """
    layout = derivatives.layout
    component = layout.manifolds[index]
    entry = layout.entries(point)[index]
    gradient = derivatives.in_component(point, index)
    slope = float(component.norm(entry, gradient))
    if not (slope < math.inf and 0 < stiffness < math.inf):
        return Bend(slope, 0.0)
    with global_seed(0):
        downhill = gradient * (-1 / slope) if slope else component.random_tangent_vector(entry)
    step = _STEP * (max(np.linalg.norm(array) for array in arrays_in(entry)) or 1.0)
    for _ in range(_MAX_STEP_TRIALS):
        moved = component.retraction(entry, downhill * step)
        there = derivatives.in_component(layout.replaced(point, {index: moved}), index)
        carried = transported(component, entry, moved, downhill)
        curvature = abs(float(component.inner_product(moved, there, carried)) + slope) / step
        if not math.isfinite(curvature):
            step /= _MOST_STEP_CHANGE
            continue
        change = _STEP * math.sqrt(stiffness / curvature) / step if curvature else math.inf
        if 1 / _STEP_SLACK < change < _STEP_SLACK:
            return Bend(slope, curvature)
        step *= min(max(change, 1 / _MOST_STEP_CHANGE), _MOST_STEP_CHANGE)
    return Bend(slope, 0.0)


def terrain_at(derivatives: Derivatives, manifold: Manifold, point: AnyPoint) -> Terrain:
    """The terrain along what a manifold lets move. It takes a gradient for each bend."""
    layout = derivatives.layout
    factors = {
        index: _factor_bends(derivatives, point, index, parts)
        for index, parts in layout.parts(manifold).items()
    }
    # Far from the optimum a cost may be nearly straight, and its slope then gives its size.
    stiffness = min(max(min(bends.curvatures), bends.slope) for bends in factors.values())
    others = {index: _other_bend(derivatives, point, index, stiffness) for index in layout.others}
    return Terrain(factors, others)
