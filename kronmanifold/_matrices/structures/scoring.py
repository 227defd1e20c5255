"""Minimising a structure's loss: Fisher scoring, corrected by the last few gradients."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from kronmanifold._types import Array

Loss = Callable[[Array], tuple[float, Array]]
# From a point and the parameters to hold, to the function that divides by the information.
Solver = Callable[[Array, Array], Callable[[Array], Array]]
_MEMORY = 6


def at_bounds(point: Array, gradient: Array, lower: Any, upper: Any) -> Array:
    """The parameters that descent would take out of their range."""
    return ((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0))


def _direction(
    gradient: Array, pairs: list[tuple[Array, Array]], solve: Callable[[Array], Array]
) -> Array:
    if not pairs:
        return solve(gradient)
    step, change = pairs[-1]
    share = step @ gradient / (step @ change)
    vector = _direction(gradient - share * change, pairs[:-1], solve)
    return vector + step * (share - change @ vector / (step @ change))


def minimise(loss: Loss, solver: Solver, point: Array, lower: Any, upper: Any, size: int) -> Array:
    """The minimum within bounds, for a structure on `size` levels."""
    point = np.clip(point, lower, upper)
    (value, gradient), pairs, first = loss(point), list[tuple[Array, Array]](), 0.0
    held, distance = np.zeros(len(point), bool), math.inf
    for _ in range(200):
        before, held = held, at_bounds(point, gradient, lower, upper)
        pairs = pairs[-_MEMORY:] if (held == before).all() else []
        # The information changes slowly, and costs more than a gradient.
        if distance > 0.05 or not pairs:
            solve = solver(point, held)
        free = gradient * ~held
        distance = math.sqrt(max(free @ solve(free), 0) / size)
        if distance <= max(1e-12, 1e-7 * min(first := first or distance, 1)):
            break
        direction = -_direction(free, pairs, solve) * ~held
        direction /= max(1, math.sqrt(abs(free @ direction) / size))
        for halvings in range(30):
            step = np.clip(point + direction / 2**halvings, lower, upper) - point
            try:
                with np.errstate(over="raise", divide="raise", invalid="raise"):
                    new_value, new_gradient = loss(point + step)
            except (np.linalg.LinAlgError, ArithmeticError):
                continue
            rise, slope = new_value - value, gradient @ step
            # Near the minimum the values are rounding, and the slopes decide.
            is_level = abs(rise) < 1e-9 * size
            if slope < 0 and (
                new_gradient @ step < -0.9 * slope if is_level else rise < 1e-4 * slope
            ):
                break
        else:
            if not pairs:
                break
            pairs = []
            continue
        if step @ (change := (new_gradient - gradient) * ~held) > 0:
            pairs.append((step, change))
        point, value, gradient = np.clip(point + step, lower, upper), new_value, new_gradient
    return point
