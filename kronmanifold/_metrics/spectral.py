"""Metrics that weight each entry of a vector in its point's eigenvectors."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.dense import congruence, symmetrize
from kronmanifold._linalg.memo import Memo
from kronmanifold._types import Array

from .part import NamedMetric, packed, unpacked


class Spectrum(NamedTuple):
    """A point `V diag(λ) Vᵀ`, and the metric there.

    Attributes:
        values: λ, ascending.
        vectors: V.
        stretches: For a tangent vector U, `Vᵀ U V / stretches` are orthonormal coordinates.
    """

    values: Array
    vectors: Array
    stretches: Array

    def into(self, matrix: Array) -> Array:
        """`Vᵀ M V`."""
        return congruence(self.vectors.T, matrix)

    def out_of(self, matrix: Array) -> Array:
        """The symmetric part of `V M Vᵀ`."""
        return symmetrize(congruence(self.vectors, matrix))


class Spectral(NamedMetric):
    """A metric that is defined by its `Spectrum.stretches` at each point."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._spectra: Memo[Spectrum] = Memo()

    @abstractmethod
    def _stretches(self, values: Array) -> Array:
        """The symmetric stretches, of shape `(d, d)`, from eigenvalues of shape `(d,)`."""

    def spectrum(self, point: Array) -> Spectrum:
        def decompose() -> Spectrum:
            # The root's singular values are positive, and keep more digits than eigenvalues would.
            vectors, singular, _ = np.linalg.svd(self.root(point).root)
            values = singular[::-1] ** 2
            return Spectrum(values, np.ascontiguousarray(vectors[:, ::-1]), self._stretches(values))

        return self._spectra.get(decompose, point)

    def inner_product(self, point: Array, first: Array, second: Array) -> float:
        at = self.spectrum(point)
        return float(np.vdot(at.into(first) / at.stretches, at.into(second) / at.stretches))

    def random_tangent_vector(self, point: Array) -> Array:
        at = self.spectrum(point)
        return at.out_of(self._random_symmetric() * at.stretches)

    def coordinates(self, point: Array, vectors: Array) -> Array:
        at = self.spectrum(point)
        return packed(at.into(vectors) / at.stretches)

    def vectors(self, point: Array, coordinates: Array) -> Array:
        at = self.spectrum(point)
        return at.out_of(unpacked(coordinates, self.size) * at.stretches)

    def euclidean_to_riemannian_gradient(self, point: Array, gradient: Array) -> Array:
        at = self.spectrum(point)
        return at.out_of(at.into(gradient) * at.stretches**2)
