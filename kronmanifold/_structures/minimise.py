"""The minimum of a structure's loss over its parameters, by SciPy's L-BFGS-B.

L-BFGS-B starts from a unit Hessian and a step of length 1. So it searches coordinates in which the
information is the identity, and its first step is that of Fisher scoring. A *distance* is the
length of that step in the information's metric, for each level: a relative change of the matrix.

Bounds are no box in those coordinates. A search holds the parameters that press on a bound and
clips the others, and is repeated if that set has changed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array

from .information import restricted

Loss = Callable[[Array], tuple[float, Array]]
# A bound for each parameter, or one for all.
Limit = Array | float

# A search ends at this distance from the minimum, or at this share of its first distance.
_SETTLED_DISTANCE = 1e-12
_SETTLED_SHARE = 1e-7
# After this many evaluations the information is out of date, and a new search begins.
_MOST_EVALUATIONS = 20
_MOST_SEARCHES = 15
# A change of the loss below this, for each level, may be rounding.
_ROUNDING = 1e-9


class _Iterate(NamedTuple):
    point: Array
    value: float
    gradient: Array


def at_bounds(point: Array, gradient: Array, lower: Limit, upper: Limit) -> Array:
    """The parameters that descent would take out of their range."""
    return ((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0))


def _rise(old: _Iterate, new: _Iterate, size: int) -> float:
    """The change of the loss. Where the values lose it to rounding, the gradients still give it."""
    rise = new.value - old.value
    if abs(rise) > _ROUNDING * size:
        return rise
    return (old.gradient + new.gradient) @ (new.point - old.point) / 2


def _search(
    loss: Loss, inverse: Operator, start: _Iterate, lower: Limit, upper: Limit, size: int
) -> tuple[_Iterate, bool]:
    """The end of one run of L-BFGS-B under an `inverse` information, and whether it settled."""
    import scipy.optimize

    def whitened_gradient(at: _Iterate) -> Array:
        is_free = ~at_bounds(at.point, at.gradient, lower, upper)
        return inverse.colour((at.gradient * is_free)[None], transpose=True)[0]

    length = float(np.linalg.norm(whitened_gradient(start)))
    distance = length / math.sqrt(size)
    if not distance > _SETTLED_DISTANCE:
        return start, True
    unit = length / max(distance, 1)  # The length of the first step.
    best = start
    gain = 0.0

    def objective(coordinates: Array) -> tuple[float, Array]:
        nonlocal best, gain
        point = np.clip(start.point + unit * inverse.colour(coordinates[None])[0], lower, upper)
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                new = best if np.array_equal(point, best.point) else _Iterate(point, *loss(point))
        except (np.linalg.LinAlgError, ArithmeticError):
            return 0.0, np.zeros_like(coordinates)  # With no gain, the line search steps back.
        new_gain = gain - _rise(best, new, size)
        if new_gain >= gain:
            best = new
            gain = new_gain
        return -new_gain / unit**2, whitened_gradient(new) / unit

    tolerance = max(_SETTLED_SHARE, _SETTLED_DISTANCE / distance)
    options = {"ftol": 0, "gtol": tolerance, "maxfun": _MOST_EVALUATIONS}
    origin = np.zeros(inverse.ranks)
    run = scipy.optimize.minimize(objective, origin, method="L-BFGS-B", jac=True, options=options)
    # A share of a long distance is not yet the minimum.
    return best, run.nfev <= _MOST_EVALUATIONS and distance <= 1


def minimise(
    loss: Loss,
    information: Callable[[Array], Operator],
    start: Array,
    lower: Limit,
    upper: Limit,
    size: int,
) -> Array:
    """The local minimum downhill of `start`, within bounds, for a structure on `size` levels."""
    start = np.clip(start, lower, upper)
    at = _Iterate(start, *loss(start))
    for _ in range(_MOST_SEARCHES):
        held = at_bounds(at.point, at.gradient, lower, upper)
        inverse = restricted(information(at.point), held).inverse()
        at, is_settled = _search(loss, inverse, at, lower, upper, size)
        if is_settled and (held == at_bounds(at.point, at.gradient, lower, upper)).all():
            break
    return at.point
