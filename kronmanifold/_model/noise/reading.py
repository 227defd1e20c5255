"""What the gradient of a signal and its noise needs of a scatter matrix."""

import numpy as np

from kronmanifold._data.blocks import BLOCK_CELLS, add
from kronmanifold._matrices.covariances.common_basis import CommonBasis
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import mode_gram, outer, row_squares
from kronmanifold._model.gaps.routes import Gaps
from kronmanifold._model.scatter.reading import Reading, Sums
from kronmanifold._types import Array


class ByTerms(Reading):
    """Each mode's Gram matrix of what the residuals are expected to hold of each term.

    Let y be a residual, whitened in the common basis, and t a term's share of each variance. Where
    that term is white, its conditional mean is `√t y`. The sums are the Gram matrices of that, for
    the signal's modes and then for the noise's. Any mode's two traces add up to `Σ y²`.

    Args:
        basis: The common basis.
        scale: The covariance over the basis's.
    """

    def __init__(self, basis: CommonBasis, scale: float = 1.0) -> None:
        self._covariance = basis.covariance
        self._gains = [np.sqrt(share) for share in basis.shares]
        self._scale = scale

    def whitened(self, residuals: Array) -> tuple[Array, Array]:
        white = self._covariance.whiten(residuals)
        return white, row_squares(white) / self._scale

    def of_residuals(self, residuals: Array, white: Array, weights: Array | None) -> Sums:
        if weights is not None:
            white *= along(np.sqrt(weights), 0, white.ndim)
        sums = []
        for gain in self._gains:
            expected = white * gain
            sums += [mode_gram(expected, axis) for axis in range(1, white.ndim)]
        return sums

    def _nothing(self) -> Sums:
        return [np.zeros((size, size)) for size in self._covariance.dims * 2]

    def of_gaps(self, gaps: Gaps, weights: Array) -> Sums:
        sums = self._nothing()
        for arrays in gaps.roots(weights):
            sums = add(sums, self.of_arrays(arrays))
        return sums

    def of_covariance(self, covariance: Operator) -> Sums:
        if isinstance(covariance, Kronecker):
            return self._of_kronecker(covariance)
        rank = int(np.prod(covariance.ranks))
        step = max(1, BLOCK_CELLS // covariance.order)
        sums = self._nothing()
        for start in range(0, rank, step):
            units = np.eye(min(step, rank - start), rank, start)
            columns = covariance.colour(units.reshape(-1, *covariance.ranks))
            sums = add(sums, self.of_arrays(columns))
        return sums

    def _of_kronecker(self, covariance: Kronecker) -> Sums:
        """A mode's Gram matrix reads only the diagonals of the other modes' factors.

        It is the mode's own correlations in the basis, times, entry by entry, the Gram matrix of
        the gains times the coordinates' standard deviations.
        """
        spreads = []
        correlations = []
        for axis, factor in zip(self._covariance.basis.factors, covariance.factors, strict=True):
            root = axis.whiten(factor.root, 0)
            spread = np.linalg.norm(root, axis=1)
            unit = root / spread[:, None]
            spreads.append(spread)
            correlations.append(unit @ unit.T)
        white = outer(spreads) / np.sqrt(self._covariance.variances)
        return [
            correlation * mode_gram(white * gain, mode)
            for gain in self._gains
            for mode, correlation in enumerate(correlations)
        ]
