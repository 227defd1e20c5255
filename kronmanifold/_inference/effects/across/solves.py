"""Solves with the A of a fit with gaps, which are the same for every contrast."""

from kronmanifold._inference.effects.normal_equations import NormalEquations
from kronmanifold._types import Array

_REDUCTION = 1e-9
# Solutions with this many entries in all are kept for the next contrast.
KEPT_ENTRIES = 2**23


class Solves:
    """The solutions found so far, for one fit and its data."""

    def __init__(self) -> None:
        self._known: dict[bytes, Array] = {}
        self._entries = 0

    def of(self, equations: NormalEquations, combinations: Array, right: Array) -> Array:
        """The solutions for the right sides of these combinations, of shape `(r, q, q, *free)`."""
        key = combinations.tobytes()
        if key in self._known:
            return self._known[key]
        stacked = right.reshape(-1, *right.shape[2:])
        solutions = equations.solve(stacked, _REDUCTION).reshape(right.shape)
        if self._entries + solutions.size <= KEPT_ENTRIES:
            self._known[key] = solutions
            self._entries += solutions.size
        return solutions
