"""Minimising a structure's loss: Fisher scoring, corrected by the last few gradients."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.linalg.two_loop import SecantPair, inverse_hessian_product
from kronmanifold._types import Array

Loss = Callable[[Array], tuple[float, Array]]
# From a point and the parameters to hold, to the function that divides by the information.
Solver = Callable[[Array, Array], Callable[[Array], Array]]
# A bound for each parameter, or one for all.
Limit = Array | float

_MEMORY = 6
_MAX_STEPS = 200
_MAX_HALVINGS = 30
# Distances are lengths of the scoring step, in the information's metric and for each level.
_SETTLED_DISTANCE = 1e-12
_SETTLED_SHARE = 1e-7  # Of the first distance, or of 1 if that is less.
# The information changes slowly and costs more than a gradient, so within this it is reused.
_NEAR_DISTANCE = 0.05
# A change of the loss below this, for each level, may be rounding.
_ROUNDING = 1e-9
# A step must gain this share of what its slope promised.
_DECREASE = 1e-4
# Where the gain is rounding, the slope may turn upwards by this share of its first size.
_OVERSHOOT = 0.9


class _Iterate(NamedTuple):
    point: Array
    value: float
    gradient: Array


def at_bounds(point: Array, gradient: Array, lower: Limit, upper: Limit) -> Array:
    """The parameters that descent would take out of their range."""
    return ((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0))


def _backtrack(
    loss: Loss, start: _Iterate, direction: Array, lower: Limit, upper: Limit, size: int
) -> tuple[Array, _Iterate] | None:
    """Halve a step until it lowers the loss, and return it with where it leads, if one does."""
    for halvings in range(_MAX_HALVINGS):
        step = np.clip(start.point + direction / 2**halvings, lower, upper) - start.point
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                value, gradient = loss(start.point + step)
        except (np.linalg.LinAlgError, ArithmeticError):
            continue
        rise = value - start.value
        slope = start.gradient @ step
        if abs(rise) < _ROUNDING * size:
            # Near the minimum the values are rounding, and the slopes decide.
            is_better = gradient @ step < -_OVERSHOOT * slope
        else:
            is_better = rise < _DECREASE * slope
        if slope < 0 and is_better:
            return step, _Iterate(np.clip(start.point + step, lower, upper), value, gradient)
    return None


def minimise(
    loss: Loss, solver: Solver, point: Array, lower: Limit, upper: Limit, size: int
) -> Array:
    """The minimum within bounds, for a structure on `size` levels.

    This is L-BFGS with the inverse information as its first inverse Hessian. Parameters that
    press on a bound are held there, and the pairs are forgotten when that set changes.
    """
    point = np.clip(point, lower, upper)
    at = _Iterate(point, *loss(point))
    pairs: list[SecantPair[Array]] = []
    held = np.zeros(len(point), bool)
    distance = math.inf
    first_distance = 0.0
    for _ in range(_MAX_STEPS):
        held_before = held
        held = at_bounds(at.point, at.gradient, lower, upper)
        pairs = pairs[-_MEMORY:] if (held == held_before).all() else []
        if distance > _NEAR_DISTANCE or not pairs:
            solve = solver(at.point, held)

        free_gradient = at.gradient * ~held
        distance = math.sqrt(max(free_gradient @ solve(free_gradient), 0) / size)
        first_distance = first_distance or distance
        if distance <= max(_SETTLED_DISTANCE, _SETTLED_SHARE * min(first_distance, 1)):
            break

        direction = -inverse_hessian_product(free_gradient, pairs, solve, np.matmul) * ~held
        length = math.sqrt(abs(free_gradient @ direction) / size)
        accepted = _backtrack(loss, at, direction / max(1, length), lower, upper, size)
        if accepted is None:
            if not pairs:
                break
            pairs = []  # They may have misled the step, so plain scoring has a turn.
            continue

        step, new = accepted
        change = (new.gradient - at.gradient) * ~held
        curvature = step @ change
        if curvature > 0:
            pairs.append(SecantPair(step, change, curvature))
        at = new
    return at.point
