"""A *part*: the geometry of one entry of a point, which is usually one mode's factor."""

from abc import abstractmethod

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._checks import is_symmetric, symmetric_matrix
from kronmanifold._linalg.dense import MAX_INFLATION, spreads, symmetrize
from kronmanifold._linalg.factors import Cholesky
from kronmanifold._linalg.memo import Memo
from kronmanifold._types import Array, Dims

# Variances in this range leave room to compute before float64 underflows or overflows.
_LEAST_VARIANCE = 1e-280
_MOST_VARIANCE = 1e280
# Within this, products of a few exponentials stay far from overflow.
_LARGEST_LOG = 100


class Part(Manifold):
    """A pymanopt manifold of single arrays, which can also say whether an array is on it.

    Its random tangent vectors are standard normal in the metric, not of unit length. The methods on
    stacks, whose first axis counts points or vectors, are plain loops here.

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

    def holds_all(self, points: Array) -> bool:
        """Whether a whole stack is known to pass `check`, so that no point needs its own."""
        return False

    def logs(self, start: Array, ends: Array) -> Array:
        """`log` towards each point of a stack."""
        return np.array([self.log(start, end) for end in ends])

    def exps(self, point: Array, vectors: Array) -> Array:
        """`exp` of each vector of a stack."""
        return np.array([self.exp(point, vector) for vector in vectors])

    def coordinates(self, point: Array, vectors: Array) -> Array:
        """The `(N, dim)` coordinates of a stack of tangent vectors in `basis`."""
        basis = self.basis(point)
        rows = [[self.inner_product(point, unit, vector) for unit in basis] for vector in vectors]
        return np.array(rows)

    def vectors(self, point: Array, coordinates: Array) -> Array:
        """The stack of tangent vectors that have these coordinates."""
        basis = np.reshape(self.basis(point), (self.dim, *self.shape))
        return np.tensordot(coordinates, basis, 1)

    def representations(self, points: Array) -> Array:
        """A stack of points, in the form from which `squared_distances` starts."""
        return points

    def squared_distances(self, start: Array, ends: Array) -> Array:
        """The squared distances from one of the `representations` to a stack of them."""
        return np.array([self.inner_product(start, log, log) for log in self.logs(start, ends)])


def triangle(size: int) -> tuple[Array, Array]:
    """The rows and columns of the diagonal, and then of the entries above it."""
    rows, columns = np.hstack([np.diag_indices(size), np.triu_indices(size, 1)])
    return rows, columns


def packed(matrices: Array) -> Array:
    """The orthonormal coordinates of a stack of symmetric matrices, with the diagonal first."""
    rows, columns = triangle(matrices.shape[-1])
    return matrices[:, rows, columns] * np.where(rows == columns, 1, 2**0.5)


def unpacked(coordinates: Array, size: int) -> Array:
    """The stack of symmetric matrices that have these `packed` coordinates."""
    rows, columns = triangle(size)
    entries = coordinates * np.where(rows == columns, 1, 0.5**0.5)
    matrices = np.zeros((len(coordinates), size, size))
    matrices[:, rows, columns] = entries
    matrices[:, columns, rows] = entries
    return matrices


class FullFactor(Part):
    """The symmetric positive-definite matrices of one size, whatever their metric."""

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

    def _random_symmetric(self) -> Array:
        return symmetrize(np.random.standard_normal(self.shape))

    def random_point(self, centre: Array | None = None) -> Array:
        """`L exp(S) Lᵀ`, for the centre's root L and a random S with eigenvalues of order 1."""
        values, vectors = np.linalg.eigh(self._random_symmetric() / (2 * np.sqrt(self.size)))
        half = vectors * np.exp(values / 2)
        if centre is not None:
            half = Cholesky.of(centre).root @ half
        return half @ half.T


class NamedMetric(FullFactor):
    """A metric in closed form, whose `log` and `exp` also take a stack as their second argument."""

    def roots(self, points: Array) -> Array:
        """The Cholesky root of one point, or those of a stack that has been checked."""
        if points.ndim == 2:
            return self.root(points).root
        return np.linalg.cholesky(points)

    def representations(self, points: Array) -> Array:
        return self.roots(points)

    def holds_all(self, points: Array) -> bool:
        """Check a stack at once. A matrix that is not positive definite raises `LinAlgError`."""
        are_symmetric = np.isfinite(points).all() and is_symmetric(points).all()
        return bool(are_symmetric) and self._are_valid(self.roots(points))

    def _are_valid(self, roots: Array) -> bool:
        """Whether the positive-definite matrices with these Cholesky roots are all points."""
        return True

    def logs(self, start: Array, ends: Array) -> Array:
        return self.log(start, ends)

    def exps(self, point: Array, vectors: Array) -> Array:
        return self.exp(point, vectors)

    @abstractmethod
    def vectors(self, point: Array, coordinates: Array) -> Array:
        """The stack of tangent vectors that have these coordinates. It defines the basis."""

    def basis(self, point: Array) -> list[Array]:
        return list(self.vectors(point, np.eye(self.dim)))


class LogVector(Part):
    """Vectors of `size` real numbers, whose geodesics are straight lines."""

    def __init__(self, size: int) -> None:
        super().__init__((size,), size)

    def check(self, point: Array) -> None:
        if not np.isfinite(point).all():
            raise ValueError("it is not finite.")

    def is_safe(self, point: Array) -> bool:
        return bool((np.abs(point) < _LARGEST_LOG).all())

    def random_point(self, centre: Array | None = None) -> Array:
        return np.random.standard_normal(self.shape) + (0 if centre is None else centre)

    def random_tangent_vector(self, point: Array) -> Array:
        return np.random.standard_normal(self.shape)

    def inner_product(self, point: Array, first: Array, second: Array) -> float:
        return float(first @ second)

    def projection(self, point: Array, vector: Array) -> Array:
        return vector

    def euclidean_to_riemannian_gradient(self, point: Array, gradient: Array) -> Array:
        return gradient

    def euclidean_to_riemannian_hessian(
        self, point: Array, gradient: Array, hessian: Array, vector: Array
    ) -> Array:
        return hessian

    def exp(self, point: Array, vector: Array) -> Array:
        return point + vector

    def log(self, start: Array, end: Array) -> Array:
        return end - start

    def transport(self, start: Array, end: Array, vector: Array) -> Array:
        return vector
