"""How far the observations' own matrices of a mode scatter, in each group.

Correlation along the other modes leaves an observation fewer independent fibres. A group that has
more of it has a noisier matrix than shuffled groups have, which would pass for a difference.
"""

import numpy as np

from kronmanifold._matrices.linalg.dense import EPS
from kronmanifold._matrices.linalg.modes import row_squares
from kronmanifold._types import Array

from .matrices import GroupMatrices
from .permutation import memberships


def _squared_deviations(owns: Array, traces: Array, centres: Array) -> Array:
    """`‖A − tr(A) C‖²` for m flattened matrices A and k centres C, of shape `(m, k)`."""
    flat = centres.reshape(len(centres), -1)
    return (
        row_squares(owns)[:, None]
        - 2 * traces[:, None] * (owns @ flat.T)
        + np.outer(traces**2, row_squares(flat))
    )


class Spreads:
    """A group's spread in a mode is `Σ u / Σ tr(A)²`, where A is an observation's `w Z Zᵀ`.

    The term u is the mean of two squared deviations of A, and shuffles move it as it is.

    - One is from the identity, which all groups share. Alone it costs power, since it takes a true
      difference for noise.
    - One is from the matrix of its true group of n, times `(n − 1)/(n − 2)` for that group's fitted
      mean and matrix. Alone it rejects a little too often. That correction falls short with gaps,
      so there u is the first deviation alone.
    """

    def __init__(self, matrices: GroupMatrices, codes: Array) -> None:
        self._counts = np.bincount(codes)
        of_groups = matrices.of_groups(codes)
        corrections = ((self._counts - 1) / (self._counts - 2))[codes]
        own_share = 0 if matrices.has_gaps else 0.5
        self._terms = np.empty((len(codes), len(of_groups)))
        self._squared_traces = np.empty_like(self._terms)
        for rows, by_mode in matrices.of_observations():
            for mode, owns in enumerate(by_mode):
                identity = np.eye(of_groups[mode].shape[1])
                traces = owns @ identity.ravel()
                from_shared = _squared_deviations(owns, traces, identity[None] / len(identity))
                from_groups = _squared_deviations(owns, traces, of_groups[mode])
                from_own = corrections[rows] * from_groups[np.arange(len(owns)), codes[rows]]
                self._terms[rows, mode] = (1 - own_share) * from_shared[:, 0] + own_share * from_own
                self._squared_traces[rows, mode] = traces**2
        self._terms *= matrices.weights[:, None] ** 2
        self._squared_traces *= matrices.weights[:, None] ** 2

    def precisions(self, labellings: Array) -> Array:
        """Each group's count less one, over its spread, of shape `(modes, labellings, groups)`."""
        members = memberships(labellings, len(self._counts))
        sizes = members @ self._squared_traces
        spreads = members @ self._terms / np.where(sizes > 0, sizes, 1)
        return (self._counts - 1) / np.maximum(spreads, EPS).transpose(2, 0, 1)
