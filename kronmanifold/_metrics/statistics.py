"""Distances and the Fréchet mean of many points, which are held as one stack for each part."""

from collections.abc import Iterable, Sequence

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._linalg.dense import symmetrize
from kronmanifold._linalg.threads import map_stripes
from kronmanifold._types import Array, Point
from kronmanifold._warnings import ConvergenceWarning, warn

from .part import NamedMetric, Part
from .points import TangentVector, checked, shaped

_MOST_MEAN_STEPS = 1000
_LEAST_MEAN_STEP = 1e-3
# The mean's gradient is measured against the spread of the points. The iteration aims for the
# first share of that, and warns above the second, unless the points all but coincide.
_MEAN_TOLERANCE = 1e-13
_MEAN_WARNING = 1e-6
_LEAST_SPREAD = 1e-9


def stacked(points: Iterable[object], parts: Sequence[Part], name: str) -> list[Array]:
    """For each part, the stack of its entries of all the points, which must be on the manifold."""
    given = list(points)
    if not given:
        raise ValueError(f"{name} is empty; give one or more points.")
    shapes = [part.shape for part in parts]
    try:
        rows = [shaped(point, shapes) for point in given]
        stacks = [np.array(entries, dtype=float) for entries in zip(*rows, strict=True)]
        is_plain = all(part.holds_all(stack) for part, stack in zip(parts, stacks, strict=True))
    except ValueError:
        is_plain = False
    for index, point in enumerate([] if is_plain else given):
        try:
            checked(point, parts)
        except ValueError as reason:
            raise ValueError(f"{name}[{index}] is not a point of this manifold. {reason}") from None
    return [symmetrize(stack) if stack.ndim == 3 else stack for stack in stacks]


def all_distances(parts: Sequence[Part], stacks: Sequence[Array], others: Sequence[Array]) -> Array:
    """The matrix of distances from some points to others. The parts' squares add up."""
    return np.sqrt(sum(map(_squared_distances, parts, stacks, others)))


def _squared_distances(part: Part, stack: Array, other: Array) -> Array:
    """One part's squared distances, a row at a time, so that no stack of pairs is held."""
    is_symmetric = other is stack
    starts = part.representations(stack)
    ends = starts if is_symmetric else part.representations(other)
    squares = np.zeros((len(stack), len(other)))

    def fill(rows: Sequence[int]) -> None:
        for row in rows:
            first = row + 1 if is_symmetric else 0
            if first < len(ends):
                squares[row, first:] = part.squared_distances(starts[row], ends[first:])

    # A triangle's long and short rows alternate, so that each thread gets as many pairs.
    rows = sorted(range(len(stack)), key=lambda row: min(row, len(stack) - 1 - row))
    if isinstance(part, NamedMetric):
        map_stripes(fill, rows)
    else:  # A user's metric need not be safe in threads.
        fill(rows)
    return squares + squares.T if is_symmetric else squares


def frechet_mean(
    manifold: Manifold, parts: Sequence[Part], stacks: Sequence[Array], shares: Array
) -> list[Array]:
    """Descend from the heaviest point until the gradient vanishes. The shares w add up to 1."""

    def descent(point: Point) -> TangentVector:
        """`Σ w_i log(point, x_i)`: minus the gradient of half the weighted squared distances."""
        return TangentVector(
            np.tensordot(shares, part.logs(entry, stack), 1)
            for part, entry, stack in zip(parts, point, stacks, strict=True)
        )

    mean = [stack[shares.argmax()].copy() for stack in stacks]
    direction = descent(mean)
    length = manifold.norm(mean, direction)
    spread = all_distances(parts, [entry[None] for entry in mean], stacks).max()
    step = 1.0
    for _ in range(_MOST_MEAN_STEPS):
        if length <= _MEAN_TOLERANCE * spread or step < _LEAST_MEAN_STEP:
            break
        trial = manifold.retraction(mean, direction * step)
        trial_direction = descent(trial)
        trial_length = manifold.norm(trial, trial_direction)
        # In flat space the gradient would shrink by the share `step`. A quarter of that will do.
        if trial_length > (1 - step / 4) * length:
            step /= 2
        if trial_length < length:
            mean, direction, length = trial, trial_direction, trial_length
    if length > _MEAN_WARNING * spread and spread > _LEAST_SPREAD:
        warn(f"The mean did not converge: its gradient has norm {length:.2g}.", ConvergenceWarning)
    return mean
