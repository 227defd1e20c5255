"""The geometry of one entry of a point."""

from abc import ABC, abstractmethod

import numpy as np

from .._checks import symmetric_matrix
from .._linalg.memo import Memo
from .._linalg.roots import MAX_INFLATION, Cholesky, symmetrize
from .._types import Array, Dims


class Part(ABC):
    """A manifold of single arrays. The methods are pymanopt's, under shorter names.

    Attributes:
        shape: The shape of a point, and of a tangent vector.
        dimension: The dimension of the tangent space.
        weight: The constant by which the metric is multiplied.
    """

    shape: Dims
    dimension: int
    weight = 1.0

    @abstractmethod
    def check(self, point: Array) -> None:
        """Raise `ValueError`, with the reason, unless the point is on the manifold."""

    @abstractmethod
    def is_safe(self, point: Array) -> bool:
        """Whether float64 leaves room to compute at the point."""

    @abstractmethod
    def random_point(self, centre: Array | None) -> Array: ...

    @abstractmethod
    def random_vector(self, point: Array) -> Array:
        """A standard normal vector in the metric."""

    @abstractmethod
    def inner(self, point: Array, first: Array, second: Array) -> float: ...

    @abstractmethod
    def project(self, point: Array, vector: Array) -> Array: ...

    @abstractmethod
    def gradient(self, point: Array, gradient: Array) -> Array: ...

    @abstractmethod
    def hessian(self, point: Array, gradient: Array, hessian: Array, vector: Array) -> Array: ...

    @abstractmethod
    def exp(self, point: Array, vector: Array) -> Array: ...

    @abstractmethod
    def log(self, start: Array, end: Array) -> Array: ...

    @abstractmethod
    def transport(self, start: Array, end: Array, vector: Array) -> Array: ...


class FullFactor(Part):
    """What all metrics on symmetric positive-definite matrices share."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.shape = (size, size)
        self.dimension = size * (size + 1) // 2
        self._roots: Memo[Cholesky] = Memo()

    def root(self, point: Array) -> Cholesky:
        return self._roots.get(lambda: self._checked_root(point), point)

    def _checked_root(self, point: Array) -> Cholesky:
        matrix = point if (point == point.T).all() else symmetric_matrix(point, "it")
        try:
            return Cholesky.of(matrix)
        except np.linalg.LinAlgError:
            raise ValueError("it is not positive definite.") from None

    def check(self, point: Array) -> None:
        self.root(point)

    def is_safe(self, point: Array) -> bool:
        try:
            root = self.root(point)
        except ValueError:
            return False
        variances = point.diagonal()
        in_range = variances.min() > 1e-280 and variances.max() < 1e280
        return in_range and root.inflation < MAX_INFLATION

    def _random_symmetric(self) -> Array:
        return symmetrize(np.random.standard_normal(self.shape))

    def random_point(self, centre: Array | None) -> Array:
        values, vectors = np.linalg.eigh(self._random_symmetric() / (2 * np.sqrt(self.size)))
        half = vectors * np.exp(values / 2)
        if centre is not None:
            half = Cholesky.of(centre).root @ half
        return half @ half.T
