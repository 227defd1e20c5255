"""The minimum of a structure's loss over its parameters, by SciPy's L-BFGS-B.

L-BFGS-B starts from a unit Hessian and a step of length 1. So it searches coordinates in which the
information is the identity, and its first step is that of Fisher scoring. A *distance* is the
length of that step in the information's metric, for each level: a relative change of the matrix.

Bounds are no box in those coordinates, so they are kept by an active set. A search holds the
parameters that press on a bound, and ends when another reaches one. A new search then begins.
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
# A search that gains less than this, for each level, crawls along a ridge and is not repeated.
_LEAST_GAIN = 1e-7
# A change of the loss below this, for each level, may be rounding.
_ROUNDING = 1e-9


class _BoundReachedError(Exception):
    """The end of a search, raised from within its objective."""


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


def _up_to_bounds(point: Array, target: Array, lower: Limit, upper: Limit) -> tuple[Array, float]:
    """The way to a target as far as the first new bound, and the share of the way that this is."""
    clipped = np.clip(target, lower, upper)
    meets = (clipped != target) & (clipped != point)
    if not meets.any():
        return clipped, 1.0
    shares = np.divide(clipped - point, target - point, out=np.ones(len(point)), where=meets)
    shortened = np.clip(point + shares.min() * (target - point), lower, upper)
    return np.where(shares == shares.min(), clipped, shortened), shares.min()


def _search(
    loss: Loss, inverse: Operator, start: _Iterate, lower: Limit, upper: Limit, size: int
) -> tuple[_Iterate, bool]:
    """The end of one run of L-BFGS-B under an `inverse` information, and whether it settled."""
    from scipy import optimize

    def whitened_gradient(at: _Iterate) -> Array:
        is_free = ~at_bounds(at.point, at.gradient, lower, upper)
        return inverse.colour((at.gradient * is_free)[None], transpose=True)[0]

    first_gradient = whitened_gradient(start)
    length = float(np.linalg.norm(first_gradient))
    distance = length / math.sqrt(size)
    if not distance > _SETTLED_DISTANCE:
        return start, True
    # The first step is cut to a distance of 1, and to twice the way to a bound.
    scoring_step = -inverse.colour(first_gradient[None])[0]
    _, room = _up_to_bounds(start.point, start.point + scoring_step, lower, upper)
    unit = length * min(1, 1 / distance, 2 * room)
    best = start
    gain = 0.0

    def objective(coordinates: Array) -> tuple[float, Array]:
        nonlocal best, gain
        target = start.point + unit * inverse.colour(coordinates[None])[0]
        point, share = _up_to_bounds(best.point, target, lower, upper)
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                new = best if np.array_equal(point, best.point) else _Iterate(point, *loss(point))
        except (np.linalg.LinAlgError, ArithmeticError):
            return 0.0, np.zeros_like(coordinates)  # With no gain, the line search steps back.
        rise = _rise(best, new, size)
        value = (rise - gain) / unit**2
        if rise <= 0:
            best = new
            gain -= rise
            if share < 1:
                raise _BoundReachedError
        return value, whitened_gradient(new) / unit

    tolerance = max(_SETTLED_SHARE, _SETTLED_DISTANCE / distance) * length / unit
    options = {"ftol": 0, "gtol": tolerance, "maxfun": _MOST_EVALUATIONS}
    origin = np.zeros(inverse.ranks)
    try:
        run = optimize.minimize(objective, origin, method="L-BFGS-B", jac=True, options=options)
    except _BoundReachedError:
        return best, False
    # A small share of a long distance is not yet the minimum.
    has_converged = run.nfev <= _MOST_EVALUATIONS and distance <= 1
    return best, has_converged or gain < _LEAST_GAIN * size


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
        metric = information(at.point)
        held = at_bounds(at.point, at.gradient, lower, upper)
        inverse = restricted(metric, held).inverse()
        # A parameter is also held if the others' moves would push it out.
        scoring = inverse.multiply((at.gradient * ~held)[None])[0]
        is_pushed = at_bounds(at.point, scoring, lower, upper) & ~held
        if is_pushed.any():
            held |= is_pushed
            inverse = restricted(metric, held).inverse()
        at, is_settled = _search(loss, inverse, at, lower, upper, size)
        if is_settled and (held == at_bounds(at.point, at.gradient, lower, upper)).all():
            break
    return at.point
