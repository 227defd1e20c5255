"""A pymanopt manifold whose points are lists of arrays, each with a geometry of its own."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._checks import check_dense_size, finite_array, numeric_array
from kronmanifold._linalg.covariance import KroneckerMatrix
from kronmanifold._linalg.dense import symmetrize
from kronmanifold._linalg.threads import map_stripes
from kronmanifold._types import Array, Dims, Point
from kronmanifold._warnings import ConvergenceWarning, StepWarning, warn

from .part import NamedMetric, Part

Operand = float | Sequence[Array]


class TangentVector(list[Array]):
    """A list of arrays whose operators are arithmetic, where a list's would concatenate.

    `+`, `-`, `*`, `/` and `**` work entry by entry, with a number or with another list of arrays
    of the same shapes. Only sums of vectors and their multiples are sure to be tangent: pass any
    other result through the manifold's `projection`.

    Example:
        >>> vector = km.TangentVector([np.array([[3.0]]), np.array([[-2.0]])])
        >>> vector * vector + 1
        [array([[10.]]), array([[5.]])]
    """

    __array_ufunc__ = None

    def _with_each(self, operation: Callable[[Array, Any], Array], other: object) -> Self:
        """Pair the arrays with those of another vector, or else each with the same number."""
        if not isinstance(other, list | tuple):
            return type(self)(operation(part, other) for part in self)
        if len(other) != len(self):
            raise ValueError(
                f"A tangent vector of {len(self)} arrays goes with a number or with {len(self)} "
                f"arrays, not with {len(other)}."
            )
        return type(self)(map(operation, self, other))

    def copy(self) -> Self:
        return type(self)(part.copy() for part in self)

    def __add__(self, other: float | Iterable[Array]) -> Self:  # type: ignore[override]
        return self._with_each(operator.add, _listed(other))

    def __sub__(self, other: float | Iterable[Array]) -> Self:
        return self._with_each(operator.sub, _listed(other))

    def __rsub__(self, other: float | Iterable[Array]) -> Self:
        return -self + other

    def __mul__(self, other: Operand) -> Self:  # type: ignore[override]
        return self._with_each(operator.mul, other)

    def __truediv__(self, other: Operand) -> Self:
        return self._with_each(operator.truediv, other)

    def __rtruediv__(self, other: Operand) -> Self:
        return self._with_each(lambda part, numerator: numerator / part, other)

    def __pow__(self, other: Operand) -> Self:
        return self._with_each(operator.pow, other)

    def __neg__(self) -> Self:
        return type(self)(-part for part in self)

    __radd__ = __iadd__ = __add__
    __rmul__ = __imul__ = __mul__  # type: ignore[assignment]


def _listed(term: Any) -> object:
    """A term of a sum may be any iterable of arrays, such as a stack of them."""
    return list(term) if np.iterable(term) else term


_REMEDY = "`KroneckerSPD.normalize(factors)` makes a point of positive-definite factors."
_STEP_REMEDY = "Check the gradient, and the step size."
# A step that is not safe is cut to this length, and then halved until it is.
_LONGEST_STEP = 1e3
_MAX_HALVINGS = 40
_OVERFLOW_DIVISOR = 1e100

_MAX_MEAN_STEPS = 1000
_LEAST_MEAN_STEP = 1e-3
# The mean's gradient is measured against the spread of the points. The iteration aims for the
# first share of that, and warns above the second, unless the points all but coincide.
_MEAN_TOLERANCE = 1e-13
_MEAN_WARNING = 1e-6
_LEAST_SPREAD = 1e-9

PointOrMatrix = Point | KroneckerMatrix
_PartMethod = Literal[
    "basis",
    "euclidean_to_riemannian_gradient",
    "euclidean_to_riemannian_hessian",
    "exp",
    "inner_product",
    "log",
    "projection",
    "random_point",
    "random_tangent_vector",
    "transport",
]


def _arrays(entries: Iterable[object]) -> list[Array]:
    return [
        entry if type(entry) is np.ndarray else numeric_array(entry, "An entry")
        for entry in entries
    ]


def _is_finite(vector: Point) -> bool:
    return all(np.isfinite(entry).all() for entry in _arrays(vector))


def _is_zero(vector: Point) -> bool:
    return not any(entry.any() for entry in vector)


def shaped(point: object, shapes: Sequence[Dims]) -> list[Array]:
    """The point as a list of arrays, which must have these shapes."""
    if isinstance(point, KroneckerMatrix) and point.operator.ranks != point.dims:
        raise ValueError(
            "The KroneckerMatrix is singular, and a point must be positive definite. Fit it again "
            "without the levels that the others determine."
        )
    if not np.iterable(point):
        raise ValueError(
            "A point must be a list of arrays or a KroneckerMatrix, such as the `covariance` of a "
            f"separable fit without noise, not {type(point).__name__}."
        )
    arrays = _arrays(point)
    given = [array.shape for array in arrays]
    if given != shapes:
        raise ValueError(
            f"A point must be a list of arrays of shapes {shapes}, not {given}. {_REMEDY}"
        )
    return arrays


def checked(point: object, parts: Sequence[Part]) -> list[Array]:
    """The point as a list of arrays, each of which must be on its part."""
    arrays = shaped(point, [part.shape for part in parts])
    for index, (part, array) in enumerate(zip(parts, arrays, strict=True)):
        try:
            part.check(array)
        except ValueError as reason:
            message = f"Entry {index} of the point is off the manifold: {reason} {_REMEDY}"
            raise ValueError(message) from None
    return arrays


def _stacked(points: Iterable[object], parts: Sequence[Part], name: str) -> list[Array]:
    """For each part, the stack of its entries of all the points, which must be on the manifold."""
    shapes = [part.shape for part in parts]
    given = list(points)
    if not given:
        raise ValueError(f"{name} is empty; give one or more points.")
    index = 0
    try:
        rows = []
        for index in range(len(given)):
            rows.append(shaped(given[index], shapes))
        stacks = [np.array(entries, dtype=float) for entries in zip(*rows, strict=True)]
        for part, stack in zip(parts, stacks, strict=True):
            for index in part.suspects(stack):
                checked(rows[index], parts)
    except ValueError as reason:
        raise ValueError(f"{name}[{index}] is not a point of this manifold. {reason}") from None
    return [symmetrize(stack) if stack.ndim == 3 else stack for stack in stacks]


def _squared_distances(part: Part, stack: Array, other: Array) -> Array:
    """Those between two stacks of one part, a row at a time, so that no stack of pairs is held."""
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


def safe_step(parts: Sequence[Part], point: Point, vector: Point) -> list[Array] | None:
    """Each part's retraction, or None if float64 cannot hold that as a point of the manifold."""
    entries = zip(parts, checked(point, parts), map(np.asarray, vector), strict=True)
    try:
        with np.errstate(all="ignore"):
            moved = [part.retraction(entry, step) for part, entry, step in entries]
            is_safe = all(part.is_safe(entry) for part, entry in zip(parts, moved, strict=True))
            return moved if is_safe else None
    except (np.linalg.LinAlgError, OverflowError):
        return None


class PartwiseManifold(Manifold):
    """The Riemannian product of its parts. See pymanopt's `Manifold` for the interface.

    pymanopt's own `Product` cannot serve: its tuple layout cannot be nested in another product.
    """

    def __init__(self, name: str, parts: Sequence[Part]) -> None:
        super().__init__(name, sum(part.dim for part in parts), point_layout=len(parts))
        self.parts = parts
        self._shapes = [part.shape for part in parts]
        self.centre: Point | None = None  # Random points are drawn around it.

    def _each(self, method: _PartMethod, point: Point, *others: Point) -> list[Any]:
        """Call a method of every part, on its entry of each argument."""
        entries = zip(self.parts, shaped(point, self._shapes), *map(_arrays, others), strict=True)
        try:
            return [getattr(part, method)(*arrays) for part, *arrays in entries]
        except ValueError:
            checked(point, self.parts)  # A part that rejects its entry cannot say which one it is.
            raise

    @property
    def typical_dist(self) -> float:
        return math.sqrt(sum(part.weight * part.dim for part in self.parts))

    def inner_product(
        self, point: Point, tangent_vector_a: Point, tangent_vector_b: Point
    ) -> float:
        terms = self._each("inner_product", point, tangent_vector_a, tangent_vector_b)
        # pymanopt divides by inner products, and a zero must not raise as a Python float's would.
        return np.float64(sum(terms))

    def norm(self, point: Point, tangent_vector: Point) -> float:
        return np.sqrt(self.inner_product(point, tangent_vector, tangent_vector))

    def dist(self, point_a: Point, point_b: Point) -> float:
        """The geodesic's length. With free scales it depends on how each point splits its scale."""
        return self.norm(point_a, self.log(point_a, point_b))

    def projection(self, point: Point, vector: Point) -> TangentVector:
        return TangentVector(self._each("projection", checked(point, self.parts), vector))

    to_tangent_space = projection

    def zero_vector(self, point: Point) -> TangentVector:
        return TangentVector(np.zeros(shape) for shape in self._shapes)

    def random_point(self) -> list[Array]:
        if self.centre is None:
            return [part.random_point(None) for part in self.parts]
        return self._each("random_point", self.centre)

    def random_tangent_vector(self, point: Point) -> TangentVector:
        vector = TangentVector(self._each("random_tangent_vector", point))
        return vector / self.norm(point, vector)

    def euclidean_to_riemannian_gradient(
        self, point: Point, euclidean_gradient: Point
    ) -> TangentVector:
        point = checked(point, self.parts)
        entries = self._each("euclidean_to_riemannian_gradient", point, euclidean_gradient)
        return TangentVector(entries)

    egrad2rgrad = euclidean_to_riemannian_gradient

    def euclidean_to_riemannian_hessian(
        self,
        point: Point,
        euclidean_gradient: Point,
        euclidean_hessian: Point,
        tangent_vector: Point,
    ) -> TangentVector:
        arguments = euclidean_gradient, euclidean_hessian, tangent_vector
        return TangentVector(self._each("euclidean_to_riemannian_hessian", point, *arguments))

    def exp(self, point: Point, tangent_vector: Point) -> list[Array]:
        if not _is_finite(tangent_vector):
            raise ValueError(f"The step has NaN or infinite entries. {_STEP_REMEDY}")
        return self._each("exp", point, tangent_vector)

    def retraction(self, point: Point, tangent_vector: Point) -> list[Array]:
        """The exponential, shortened if it would leave the numerically definite matrices.

        If no part of the step can be taken, it warns and gives the same point. It does not raise,
        because pymanopt's line searches propose a NaN step where a gradient is exactly zero.
        """
        if not _is_finite(tangent_vector):
            return self._unmoved(point, f"it has NaN or infinite entries. {_STEP_REMEDY}")
        moved = safe_step(self.parts, point, tangent_vector)
        if moved is None:
            moved = self._shortened_step(point, TangentVector(_arrays(tangent_vector)))
        if moved is None:
            return self._unmoved(
                point,
                "the point is at the edge of what float64 can hold. A factor is nearly singular, "
                "or of an extreme scale: check that the cost has a minimum, or start elsewhere.",
            )
        return moved

    def _shortened_step(self, point: Point, vector: TangentVector) -> list[Array] | None:
        """Where the first safe one of ever shorter steps along a vector leads, if any is safe."""
        if _is_zero(vector):
            return [np.array(entry) for entry in point]
        with np.errstate(all="ignore"):
            length = self.norm(point, vector)
            # The square of a finite vector's length may overflow.
            while not length < math.inf and not _is_zero(vector):
                vector = vector / _OVERFLOW_DIVISOR
                length = self.norm(point, vector)
        step = vector * (_LONGEST_STEP / max(length, _LONGEST_STEP))
        for _ in range(_MAX_HALVINGS):
            step = step / 2
            moved = safe_step(self.parts, point, step)
            if moved is not None:
                return moved
        return None

    def _unmoved(self, point: Point, reason: str) -> list[Array]:
        """A copy of the point, with a warning that says why a step was not taken."""
        entries = checked(point, self.parts)
        warn(f"A step was not taken, because {reason}", StepWarning)
        return [entry.copy() for entry in entries]

    def log(self, point_a: Point, point_b: Point) -> TangentVector:
        return TangentVector(self._each("log", point_a, checked(point_b, self.parts)))

    def transport(self, point_a: Point, point_b: Point, tangent_vector_a: Point) -> TangentVector:
        """Transport along the geodesic, which is parallel where that has a closed form."""
        end = checked(point_b, self.parts)
        return TangentVector(self._each("transport", point_a, end, tangent_vector_a))

    def pair_mean(self, point_a: Point, point_b: Point) -> list[Array]:
        return self.geodesic(point_a, point_b, 0.5)

    def geodesic(self, a: Point, b: Point, t: float) -> list[Array]:
        """A point on the geodesic through two others.

        Args:
            a: The point at `t = 0`.
            b: The point at `t = 1`.
            t: How far along, at constant speed.

        Returns:
            The point.
        """
        return self.exp(a, self.log(a, b) * float(t))

    def mean(
        self, points: Iterable[PointOrMatrix], weights: ArrayLike | None = None
    ) -> list[Array]:
        """The Fréchet mean: the point with the least weighted sum of squared distances.

        Args:
            points: One or more points, or `KroneckerMatrix` objects.
            weights: One for each, not negative and not all zero; by default equal.

        Returns:
            The mean.

        Warns:
            ConvergenceWarning: If the iteration stops short of it.
        """
        stacks = _stacked(points, self.parts, "points")
        count = len(stacks[0])
        shares = np.ones(count) if weights is None else finite_array(weights, "weights")
        if shares.shape != (count,) or (shares < 0).any() or not shares.any():
            raise ValueError(
                "A mean needs weights with one entry for each point, none negative and not all "
                "zero."
            )
        return self._descend_to_mean(stacks, shares / shares.sum())

    def _pull(self, point: Point, stacks: Sequence[Array], shares: Array) -> TangentVector:
        """`Σ w_i log(point, x_i)`: minus the gradient of half the weighted squared distances."""
        return TangentVector(
            np.tensordot(shares, part.logs(entry, stack), 1)
            for part, entry, stack in zip(self.parts, point, stacks, strict=True)
        )

    def _descend_to_mean(self, stacks: Sequence[Array], shares: Array) -> list[Array]:
        """Follow the pull from the heaviest point until it vanishes. The shares add up to 1."""
        mean = [stack[shares.argmax()].copy() for stack in stacks]
        pull = self._pull(mean, stacks, shares)
        length = self.norm(mean, pull)
        spread = self._distances([entry[None] for entry in mean], stacks).max()
        step = 1.0
        for _ in range(_MAX_MEAN_STEPS):
            if length <= _MEAN_TOLERANCE * spread or step < _LEAST_MEAN_STEP:
                break
            trial = self.retraction(mean, pull * step)
            trial_pull = self._pull(trial, stacks, shares)
            trial_length = self.norm(trial, trial_pull)
            # In flat space the pull would shrink by the share `step`. A quarter of that will do.
            if trial_length > (1 - step / 4) * length:
                step /= 2
            if trial_length < length:
                mean = trial
                pull = trial_pull
                length = trial_length
        if length > _MEAN_WARNING * spread and spread > _LEAST_SPREAD:
            warn(
                f"The mean did not converge: its gradient has norm {length:.2g}.",
                ConvergenceWarning,
            )
        return mean

    def distances(
        self, points: Iterable[PointOrMatrix], others: Iterable[PointOrMatrix] | None = None
    ) -> Array:
        """The matrix of all geodesic distances.

        Args:
            points: N points, or `KroneckerMatrix` objects.
            others: M more; by default the same ones.

        Returns:
            An array of shape `(N, M)`, with `dist(points[i], others[j])` at `[i, j]`.
        """
        stacks = _stacked(points, self.parts, "points")
        if others is None:
            return self._distances(stacks, stacks)
        return self._distances(stacks, _stacked(others, self.parts, "others"))

    def _distances(self, stacks: Sequence[Array], others: Sequence[Array]) -> Array:
        entries = zip(self.parts, stacks, others, strict=True)
        return np.sqrt(sum(_squared_distances(*entry) for entry in entries))

    def coordinates(self, base: PointOrMatrix, points: Iterable[PointOrMatrix]) -> Array:
        """Tangent coordinates: each `log(base, point)` in the orthonormal `basis(base)`.

        The length of a row is that point's distance from the base.

        Args:
            base: A point or a `KroneckerMatrix`, usually the points' `mean`.
            points: N points, or `KroneckerMatrix` objects.

        Returns:
            An array of shape `(N, dim)`.
        """
        entries = checked(base, self.parts)
        stacks = _stacked(points, self.parts, "points")
        blocks = [
            part.coordinates(entry, part.logs(entry, stack))
            for part, entry, stack in zip(self.parts, entries, stacks, strict=True)
        ]
        return np.hstack(blocks)

    def from_coordinates(self, base: PointOrMatrix, X: ArrayLike) -> list[list[Array]]:
        """The points that have these tangent coordinates. It undoes `coordinates`.

        Args:
            base: A point or a `KroneckerMatrix`.
            X: An array of shape `(N, dim)`.

        Returns:
            A list of N points: for each row, `exp` of that combination of `basis(base)`.

        Raises:
            ValueError: If a row leads past the end of a Bures-Wasserstein geodesic, or is so long
                that float64 cannot hold its point.
        """
        entries = checked(base, self.parts)
        X = finite_array(X, "X")
        if X.ndim != 2 or X.shape[1] != self.dim or not len(X):
            raise ValueError(
                f"X must have a row of {self.dim} coordinates for each of one or more points, and "
                f"its shape is {X.shape}."
            )
        blocks = np.hsplit(X, np.cumsum([part.dim for part in self.parts[:-1]], dtype=int))
        try:
            with np.errstate(all="ignore"):
                stacks = [
                    part.exps(entry, part.vectors(entry, block))
                    for part, entry, block in zip(self.parts, entries, blocks, strict=True)
                ]
            points = [list(point) for point in zip(*stacks, strict=True)]
            _stacked(points, self.parts, "result")
        except ValueError as reason:
            raise ValueError(
                "A row of X leads too far from the base: past the end of its geodesic, or to where "
                "float64 holds no positive-definite point. Check the scale of X."
            ) from reason
        return points

    def basis(self, point: Point) -> list[TangentVector]:
        """An orthonormal basis of a tangent space. Each vector moves one entry of the point.

        Args:
            point: The point.

        Returns:
            A list of `dim` tangent vectors.
        """
        check_dense_size(self.dim, "use `random_tangent_vector`")
        basis = []
        for index, vectors in enumerate(self._each("basis", checked(point, self.parts))):
            for entry in vectors:
                vector = self.zero_vector(point)
                vector[index] = entry
                basis.append(vector)
        return basis
