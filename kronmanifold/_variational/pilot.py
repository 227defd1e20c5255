"""A pilot estimate from one pass over the data: the centre of the default priors, and a start.

With `K₀` the best diagonal Kronecker fit, and `m_k` the number of fibres along mode k, it is

    K_k = (1 − s) T_k(S; K₀⁻¹) / m_k + s K₀ₖ,

where the diagonal fit's share s is zero unless the fibres are few.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from kronmanifold._linalg.factors import Cholesky, Factor, Factors
from kronmanifold._linalg.modes import contract_others, level_sums
from kronmanifold._types import Array

from .update import FactorSet

# With this many fibres for each that a structure needs, its prior has no diagonal share.
AMPLE_FIBRES = 4
# The diagonal fit stops when a sweep changes no variance by more than this share.
_TOLERANCE = 1e-8
_MOST_SWEEPS = 200
# A fit whose last sweep still changed a variance by this share has not settled.
_UNSETTLED = 1e-2
# This share of the diagonal fit makes a factor definite, and otherwise leaves it as it is.
_LEAST_SHARE = 1e-10


@np.errstate(all="ignore")
def diagonal_fit(
    squares: Array,
    counts: Array | float,
    heterogeneous: Sequence[bool],
    start: Sequence[Array] | None = None,
) -> list[Array]:
    """The variances of each mode's levels in the best diagonal Kronecker covariance.

    A sweep takes each mode in turn. It sets the precision of a level to its degrees of freedom over
    `Σ squares · w`, where the sum is over the level's cells, and w is the product of a cell's
    precisions in the other modes.

    Args:
        squares: Each cell's sum of squares, of shape `dims`.
        counts: The degrees of freedom of each sum, or of all.
        heterogeneous: For each mode, whether its levels' variances may differ.
        start: Variances near the answer.
    """
    dims = squares.shape
    if isinstance(counts, np.ndarray):
        level_dfs: list[Any] = [level_sums(counts, mode) for mode in range(len(dims))]
    else:
        level_dfs = [counts * squares.size / size for size in dims]
    # Each mode's precisions are a view of one vector, in which a sweep's change is measured.
    joined = 1 / np.concatenate(start) if start else np.ones(sum(dims))
    precisions = [joined[first:last] for first, last in pairwise([0, *accumulate(dims)])]

    for _ in range(_MOST_SWEEPS):
        before = joined.copy()
        for mode, level_df in enumerate(level_dfs):
            sums = contract_others(squares, precisions, mode)
            if heterogeneous[mode]:
                precisions[mode][:] = level_df / sums
            else:
                precisions[mode][:] = np.mean(level_df) / sums.mean()
        change = np.maximum.reduce(abs(joined / before - 1))
        if not change > _TOLERANCE:  # NaN stops it too.
            break

    # If every cell varies a best fit exists, and one that has not settled is only slow.
    is_diverging = change >= _UNSETTLED and not squares.all()
    if is_diverging or math.isnan(change):
        raise ValueError(
            "So many cells of data never vary, and in such a block, that no separable covariance "
            "fits: it would need variances of zero and infinity. Set those cells to NaN if they "
            "are not real observations."
        )
    return [1 / precision for precision in precisions]


def diagonal_share(fibres: float, needed: float) -> float:
    """`s = max(0, (1 − r²/16) / (1 + r²))`, where r is the fibres over those that are needed.

    The share reaches zero, or it would put a floor under the small eigenvalues. It goes by the
    fibres that a structure needs, so a long series is not taken for a full matrix.
    """
    ratio = fibres / needed
    return max(0.0, (1 - (ratio / AMPLE_FIBRES) ** 2) / (1 + ratio**2))


@dataclass(frozen=True)
class Pilot:
    """The statistics of a scatter matrix relative to its diagonal fit.

    Attributes:
        structures: The set in which each factor lies.
        residual_df: The scatter's degrees of freedom, n.
        diagonal_shares: Each mode's s.
        trace: The scatter's trace.
        diagonal: The scatter's diagonal fit.
        statistics: The scatter's statistics relative to that fit.
        near: Factors from which to search for the centre, and from which a cost is measured.
        held_centre: The centre, if it is not to be estimated.
        fitted: The factors of a fit, if mean-field's prior is centred on them.
    """

    structures: Sequence[FactorSet]
    residual_df: float
    diagonal_shares: Sequence[float]
    trace: float
    diagonal: Factors
    statistics: Sequence[Array]
    near: Factors = ()
    held_centre: Factors = ()
    fitted: Factors = ()
    _centres: dict[int, Factor] = field(default_factory=dict, init=False)

    @property
    def dims(self) -> list[int]:
        return [structure.size for structure in self.structures]

    def fibres(self, mode: int) -> float:
        """`m_k = n d_{-k}`."""
        return self.residual_df * math.prod(self.dims) / self.structures[mode].size

    def _shrunk(self, mode: int, share: float) -> Factor:
        """The structure's best fit to `(1 − share) S / f + share D`.

        S is the mode's statistic, f its number of fibres, and D the statistic of its diagonal fit.
        """
        structure = self.structures[mode]
        diagonal = self.diagonal[mode]
        mixed = self.statistics[mode] * ((1 - share) / self.fibres(mode))
        if share:
            mixed += share * structure.statistic.of_factor(diagonal, diagonal)
        start = self.near[mode] if self.near else None
        return structure.best(mixed, diagonal, start)

    def unshrunk(self) -> Factors:
        """Each structure's fit to its mode's fibres, with just enough added to be definite."""
        return [
            self._shrunk(mode, _LEAST_SHARE) if share else self.centre_of(mode)
            for mode, share in enumerate(self.diagonal_shares)
        ]

    def centre_of(self, mode: int) -> Factor:
        """A mode's fit, mixed with enough of the diagonal one to be definite for few fibres."""
        if self.held_centre:
            return self.held_centre[mode]
        if mode not in self._centres:
            try:
                self._centres[mode] = self._shrunk(mode, self.diagonal_shares[mode])
            except np.linalg.LinAlgError:
                self._centres[mode] = self._shrunk(mode, _LEAST_SHARE)
        return self._centres[mode]

    def mean_field_centre(self, mode: int) -> Factor:
        """A full mode's `(1 − s) B + s diag(B)` if there is a fit B, and otherwise its centre."""
        if self.held_centre or not self.fitted:
            return self.centre_of(mode)
        factor = self.fitted[mode]
        share = self.diagonal_shares[mode]
        if not share:
            return factor
        return Cholesky.of((1 - share) * factor.matrix + share * np.diag(factor.variances))

    @property
    def centre(self) -> Factors:
        """The centre of the default priors."""
        return [self.centre_of(mode) for mode in range(len(self.diagonal))]
