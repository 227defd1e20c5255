"""The geometry of one entry of a point."""

from abc import abstractmethod

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._checks import symmetric_matrix
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import MAX_INFLATION, spreads, symmetrize
from kronmanifold._matrices.linalg.memo import Memo
from kronmanifold._types import Array, Dims

# Variances in this range leave room to compute before float64 underflows or overflows.
_LEAST_VARIANCE = 1e-280
_MOST_VARIANCE = 1e280


class Part(Manifold):
    """A pymanopt manifold of single arrays, which can also say whether an array is on it.

    Its random tangent vectors are standard normal in the metric, not of unit length.

    Attributes:
        shape: The shape of a point, and of a tangent vector.
        weight: The constant by which the metric is multiplied.
        fixes_scale: Whether its matrices have determinant 1.
    """

    weight = 1.0
    fixes_scale = False

    def __init__(self, shape: Dims, dimension: int) -> None:
        super().__init__(type(self).__name__, dimension)
        self.shape = shape

    @abstractmethod
    def check(self, point: Array) -> None:
        """Raise `ValueError`, with the reason, unless the point is on the manifold."""

    @abstractmethod
    def is_safe(self, point: Array) -> bool:
        """Whether float64 leaves room to compute at the point."""

    @abstractmethod
    def random_point(self, centre: Array | None = None) -> Array:
        """A point drawn from NumPy's global generator, around `centre` if that is given."""

    def norm(self, point: Array, vector: Array) -> float:
        return self.inner_product(point, vector, vector) ** 0.5

    def zero_vector(self, point: Array) -> Array:
        return np.zeros(self.shape)

    def retraction(self, point: Array, vector: Array) -> Array:
        return self.exp(point, vector)

    def _spanning_vectors(self, point: Array) -> list[Array]:
        """Vectors that span the tangent space. They need not be independent."""
        return [self.projection(point, unit) for unit in np.eye(self.shape[0])]

    def basis(self, point: Array) -> list[Array]:
        """`dim` orthonormal tangent vectors, from the leading eigenvectors of a Gram matrix."""
        vectors = self._spanning_vectors(point)
        gram = np.zeros((len(vectors), len(vectors)))  # `eigh` reads only the lower triangle.
        for i, j in zip(*np.tril_indices(len(vectors)), strict=True):
            gram[i, j] = self.inner_product(point, vectors[i], vectors[j])
        spread = spreads(gram)
        values, axes = np.linalg.eigh(gram / spread / spread[:, None])
        kept = slice(len(values) - self.dim, None)
        combinations = axes[:, kept] / np.sqrt(values[kept]) / spread[:, None]
        return list(np.tensordot(combinations, vectors, (0, 0)))


def symmetric_units(size: int) -> Array:
    """An orthonormal basis of the symmetric matrices, with the diagonal ones first."""
    rows, columns = np.hstack([np.diag_indices(size), np.triu_indices(size, 1)])
    entries = np.where(rows == columns, 1, 0.5**0.5)
    index = np.arange(len(rows))
    units = np.zeros((len(rows), size, size))
    units[index, rows, columns] = entries
    units[index, columns, rows] = entries
    return units


class FullFactor(Part):
    """What all metrics on symmetric positive-definite matrices share."""

    def __init__(self, size: int) -> None:
        super().__init__((size, size), size * (size + 1) // 2)
        self.size = size
        self._roots: Memo[Cholesky] = Memo()

    def root(self, point: Array) -> Cholesky:
        """The point's Cholesky factor. A point off the manifold raises `ValueError`."""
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
        in_range = variances.min() > _LEAST_VARIANCE and variances.max() < _MOST_VARIANCE
        return in_range and root.inflation < MAX_INFLATION

    def projection(self, point: Array, vector: Array) -> Array:
        return symmetrize(vector)

    def _spanning_vectors(self, point: Array) -> list[Array]:
        return [self.root(point).coloured(unit) for unit in symmetric_units(self.size)]

    def _random_symmetric(self) -> Array:
        return symmetrize(np.random.standard_normal(self.shape))

    def random_point(self, centre: Array | None = None) -> Array:
        """`L exp(S) Lᵀ`, for the centre's root L and a random S with eigenvalues of order 1."""
        values, vectors = np.linalg.eigh(self._random_symmetric() / (2 * np.sqrt(self.size)))
        half = vectors * np.exp(values / 2)
        if centre is not None:
            half = Cholesky.of(centre).root @ half
        return half @ half.T
