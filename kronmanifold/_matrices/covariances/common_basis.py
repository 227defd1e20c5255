"""The basis in which a signal and its noise, each a Kronecker product, are both diagonal."""

import numpy as np

from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.factors.subspace import OnSubspace
from kronmanifold._matrices.linalg.modes import outer
from kronmanifold._types import Array

from .in_basis import DiagonalInBasis
from .kronecker import Kronecker


class CommonBasis:
    """The coordinates in which the noise is white and the signal is diagonal.

    In each mode, let L and M be the roots of the signal's factor and of the noise's. With the
    singular value decomposition `M⁻¹L = Q √Λ Pᵀ`, the basis is `C = M Q`. The noise's factor is
    then `C Cᵀ`, and the signal's is `C Λ Cᵀ`.

    Attributes:
        covariance: The sum. Its variances are `s = 1 + ⊗Λ`.
        shares: The signal's share `1 − 1/s` of each coordinate's variance, and the noise's `1/s`.
        rotations: For the signal each mode's P, and for the noise its Q. The columns are the
            coordinates' directions, where that term's own factor is white.
    """

    def __init__(self, signal: Factors, noise: Factors) -> None:
        ratios = []
        basis = []
        self.rotations: tuple[list[Array], list[Array]] = [], []
        for own_signal, own_noise in zip(signal, noise, strict=True):
            left, singular, right = np.linalg.svd(own_noise.whiten(own_signal.root, 0))
            factor = OnSubspace(own_noise.colour(left, 0))
            # A rotation changes neither, and working them out anew would lose digits.
            factor.whitener = own_noise.whiten(left, 0, transpose=True).T
            factor.logdet = own_noise.logdet
            basis.append(factor)
            ratios.append(singular**2)
            self.rotations[0].append(right.T)
            self.rotations[1].append(left)
        signal_to_noise = outer(ratios)
        variances = 1 + signal_to_noise
        self.covariance = DiagonalInBasis(Kronecker(basis), variances)
        self.shares = signal_to_noise / variances, 1 / variances

    def signal_of(self, arrays: Array) -> Array:
        """The signal's conditional mean, given each of a stack of complete arrays."""
        basis = self.covariance.basis
        signal_share, _ = self.shares
        return basis.colour(basis.whiten(arrays) * signal_share)
