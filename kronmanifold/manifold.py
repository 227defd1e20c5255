"""The manifold of Kronecker products of positive-definite matrices, `Σ = A_0 ⊗ … ⊗ A_{D-1}`.

A point is the list of the factors A_k, of sizes d_k whose product is p. Every metric is a sum over
the factors, so each operation is done factor by factor, by that factor's *part* from `_metrics`.

The docstrings here give the formulas of the default metric, which is the orthogonalised pullback
metric of Simonis and Wells (2025), and `_metrics/pullback.py` computes them. It has the weights
`w_k = p / d_k`, and `det A_k = 1` for k ≥ 1.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeGuard, cast

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from ._checks import check_choice, check_dense_size, finite_array, mode_sizes, symmetric_matrix
from ._linalg.covariance import KroneckerMatrix
from ._linalg.factors import Cholesky, Factor, Factors, unit_determinants
from ._metrics.bures_wasserstein import BuresWasserstein
from ._metrics.log_cholesky import LogCholesky
from ._metrics.log_euclidean import LogEuclidean
from ._metrics.own import OwnMetric
from ._metrics.part import Part
from ._metrics.points import TangentVector, as_arrays, checked, safe_step, shaped
from ._metrics.pullback import AffineInvariant, pullback
from ._metrics.statistics import all_distances, frechet_mean, stacked
from ._types import Array, Dims, Point
from ._warnings import StepWarning, warn

# Each gives the part of one mode, from the modes' sizes and that mode's index.
METRICS: dict[str, Callable[[Dims, int], Part]] = {
    "pullback": pullback,
    "product": lambda dims, mode: AffineInvariant(dims[mode]),
    "log-cholesky": lambda dims, mode: LogCholesky(dims[mode]),
    "log-euclidean": lambda dims, mode: LogEuclidean(dims[mode]),
    "bures-wasserstein": lambda dims, mode: BuresWasserstein(dims[mode]),
}
SPLITS = ("first", "even")
# A step that is not safe is cut to this length, and then halved until it is.
_LONGEST_STEP = 1e3
_MOST_HALVINGS = 40
_OVERFLOW_DIVISOR = 1e100
_STEP_REMEDY = "Check the gradient, and the step size."

FactorMetric = str | Callable[[int], Manifold]
Metric = FactorMetric | Sequence[FactorMetric]
PointOrMatrix = Point | KroneckerMatrix


class PartwiseManifold(Manifold):
    """The Riemannian product of its parts, which gives `KroneckerSPD` its operations.

    pymanopt's own `Product` cannot serve: its tuple layout cannot be nested in another product.
    """

    def __init__(self, name: str, parts: Sequence[Part]) -> None:
        super().__init__(name, sum(part.dim for part in parts), point_layout=len(parts))
        self.parts = parts
        self._shapes = [part.shape for part in parts]
        self.centre: Point | None = None  # Random points are drawn around it.

    def _each(self, method: str, point: Point, *others: Point) -> list[Any]:
        """Call a method of every part, on its entry of each argument."""
        entries = zip(self.parts, shaped(point, self._shapes), *map(as_arrays, others), strict=True)
        try:
            return [getattr(part, method)(*arrays) for part, *arrays in entries]
        except ValueError:
            checked(point, self.parts)  # A part that rejects its entry cannot say which one it is.
            raise

    def inner_product(
        self, point: Point, tangent_vector_a: Point, tangent_vector_b: Point
    ) -> float:
        """The metric at A: `⟨U, V⟩ = Σ_k w_k tr(A_k⁻¹ U_k A_k⁻¹ V_k)`."""
        terms = self._each("inner_product", point, tangent_vector_a, tangent_vector_b)
        # pymanopt divides by inner products, and a zero must not raise as a Python float's would.
        return np.float64(sum(terms))

    def norm(self, point: Point, tangent_vector: Point) -> float:
        """The length of a tangent vector, `√⟨U, U⟩`."""
        return np.sqrt(self.inner_product(point, tangent_vector, tangent_vector))

    def projection(self, point: Point, vector: Point) -> TangentVector:
        """The tangent part `Π(U)`: `sym(U_k)`, less `tr(A_k⁻¹ U_k) A_k / d_k` for k ≥ 1."""
        return TangentVector(self._each("projection", checked(point, self.parts), vector))

    to_tangent_space = projection

    def euclidean_to_riemannian_gradient(
        self, point: Point, euclidean_gradient: Point
    ) -> TangentVector:
        """The Riemannian gradient `Π(A_k sym(G_k) A_k / w_k)`, from the Euclidean one, G."""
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
        """The Riemannian Hessian along U: `Π((A_k sym(H_k) A_k + U_k sym(G_k) A_k) / w_k)`.

        G is the Euclidean gradient, and H its change along U.
        """
        arguments = euclidean_gradient, euclidean_hessian, tangent_vector
        return TangentVector(self._each("euclidean_to_riemannian_hessian", point, *arguments))

    def exp(self, point: Point, tangent_vector: Point) -> list[Array]:
        """The end of the geodesic from A with velocity U: `A_k^½ exp(A_k^-½ U_k A_k^-½) A_k^½`."""
        if not _is_finite(tangent_vector):
            raise ValueError(f"The step has NaN or infinite entries. {_STEP_REMEDY}")
        end = self._each("exp", point, tangent_vector)
        try:
            return checked(end, self.parts)
        except ValueError as reason:
            raise ValueError(
                "The step is so long that float64 holds no positive-definite point at its end. "
                "Shorten it, or use `retraction`, which does that for you."
            ) from reason

    def log(self, point_a: Point, point_b: Point) -> TangentVector:
        """The velocity of the geodesic from A to B: `A_k^½ log(A_k^-½ B_k A_k^-½) A_k^½`."""
        return TangentVector(self._each("log", point_a, checked(point_b, self.parts)))

    def dist(self, point_a: Point, point_b: Point) -> float:
        """The geodesic's length, `‖log(A, B)‖ = (Σ_k w_k ‖log(A_k^-½ B_k A_k^-½)‖²)^½`."""
        return self.norm(point_a, self.log(point_a, point_b))

    def transport(self, point_a: Point, point_b: Point, tangent_vector_a: Point) -> TangentVector:
        """U carried along the geodesic from A to B: `E_k U_k E_kᵀ`, for `E_k = (B_k A_k⁻¹)^½`.

        Parallel transport has no closed form under Bures-Wasserstein. There this map carries the
        geodesic's own velocity exactly, and never lengthens a vector. Applied between n successive
        points of `geodesic`, it approaches parallel transport with an error of order 1/n.
        """
        end = checked(point_b, self.parts)
        return TangentVector(self._each("transport", point_a, end, tangent_vector_a))

    def retraction(self, point: Point, tangent_vector: Point) -> list[Array]:
        """`exp(A, U)`, with U shortened if it would leave the numerically definite matrices.

        If no part of the step can be taken, it warns and gives the same point. It does not raise,
        because pymanopt's line searches propose a NaN step where a gradient is exactly zero.
        """
        reason = f"it has NaN or infinite entries. {_STEP_REMEDY}"
        if _is_finite(tangent_vector):
            for step in self._ever_shorter(point, tangent_vector):
                moved = safe_step(self.parts, point, step)
                if moved is not None:
                    return moved
            reason = (
                "the point is at the edge of what float64 can hold. A factor is nearly singular, "
                "or of an extreme scale: check that the cost has a minimum, or start elsewhere."
            )
        entries = checked(point, self.parts)
        if any(entry.any() for entry in as_arrays(tangent_vector)):
            warn(f"A step was not taken, because {reason}", StepWarning)
        return [entry.copy() for entry in entries]

    def _ever_shorter(self, point: Point, vector: Point) -> Iterable[Point]:
        """The vector itself, and then the shorter steps along it that are worth trying."""
        yield vector
        step = TangentVector(as_arrays(vector))
        with np.errstate(all="ignore"):
            length = self.norm(point, step)
            # The square of a finite vector's length may overflow.
            while not length < math.inf and any(entry.any() for entry in step):
                step = step / _OVERFLOW_DIVISOR
                length = self.norm(point, step)
        step = step * (_LONGEST_STEP / max(length, _LONGEST_STEP))
        for halvings in range(1, _MOST_HALVINGS + 1):
            yield step / 2**halvings

    @property
    def typical_dist(self) -> float:
        """The manifold's scale for `TrustRegions`: `(Σ_k w_k dim_k)^½`."""
        return math.sqrt(sum(part.weight * part.dim for part in self.parts))

    def zero_vector(self, point: Point) -> TangentVector:
        """The tangent vector whose entries are all 0."""
        return TangentVector(np.zeros(shape) for shape in self._shapes)

    def random_point(self) -> list[Array]:
        """A point `exp(S_k)`, for random symmetric S_k whose eigenvalues are of order 1."""
        if self.centre is None:
            return [part.random_point(None) for part in self.parts]
        return self._each("random_point", self.centre)

    def random_tangent_vector(self, point: Point) -> TangentVector:
        """A tangent vector of length 1, in a direction that is uniform under the metric."""
        vector = TangentVector(self._each("random_tangent_vector", point))
        return vector / self.norm(point, vector)

    def pair_mean(self, point_a: Point, point_b: Point) -> list[Array]:
        """The middle of the geodesic between two points, `geodesic(A, B, ½)`."""
        return self.geodesic(point_a, point_b, 0.5)

    def geodesic(self, a: Point, b: Point, t: float) -> list[Array]:
        """A point on the geodesic through two others, `exp(a, t log(a, b))`.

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
        """The Fréchet mean: the point M with the least `Σ_i weights[i] dist(M, points[i])²`.

        Args:
            points: One or more points, or `KroneckerMatrix` objects.
            weights: One for each, not negative and not all zero; by default equal.

        Returns:
            The mean.

        Warns:
            ConvergenceWarning: If the iteration stops short of it.
        """
        stacks = stacked(points, self.parts, "points")
        count = len(stacks[0])
        shares = np.ones(count) if weights is None else finite_array(weights, "weights")
        if shares.shape != (count,) or (shares < 0).any() or not shares.any():
            raise ValueError(
                "A mean needs weights with one entry for each point, none negative and not all "
                "zero."
            )
        return frechet_mean(self, self.parts, stacks, shares / shares.sum())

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
        stacks = stacked(points, self.parts, "points")
        ends = stacks if others is None else stacked(others, self.parts, "others")
        return all_distances(self.parts, stacks, ends)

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
        stacks = stacked(points, self.parts, "points")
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
            stacked(points, self.parts, "result")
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


class KroneckerSPD(PartwiseManifold):
    """The manifold of Kronecker products of symmetric positive-definite matrices.

    A point is a list of one matrix for each mode, and so is a tangent vector; those that the
    methods return also support arithmetic. Under a named metric, every method of pymanopt's
    `Manifold` is exact: `retraction` is `exp` on any ordinary step, and `transport` is parallel.
    The exception is Bures-Wasserstein's `transport`, which is parallel only to first order.
    `egrad2rgrad` is short for `euclidean_to_riemannian_gradient`. Random points and vectors obey
    `np.random.seed`. A point of the wrong shape or off the manifold raises `ValueError`. A step
    that is NaN or infinite raises it in `exp`, and gives a `StepWarning` in `retraction`.

    The methods' formulas are those of the pullback metric. In them, A and B are points, U and V
    are tangent vectors at A, `w_k = p / d_k` is the weight of mode k, and `sym(M)` is
    `(M + Mᵀ) / 2`. A `KroneckerMatrix` may take the place of a point.

    Where the scales are free, `[c * A, B / c]` and `[A, B]` are different points with the same
    Kronecker product. So `dist` depends on how each point splits its scale among the factors, and
    so do `log`, `geodesic`, `mean`, `distances` and `coordinates`. To compare covariances,
    `normalize` them alike, or use the pullback metric, whose `dist` is that between the products.
    A `KroneckerMatrix` stands for the point with all of its scale in the first factor.

    Args:
        dims: The size of each of two or more modes.
        metric: `"pullback"` is the affine-invariant metric of the p×p product; every factor but
            the first has determinant 1. `"product"` (affine-invariant), `"log-cholesky"`,
            `"log-euclidean"` and `"bures-wasserstein"` apply to each factor, and leave the scales
            free. So does a callable from d to a pymanopt manifold of d×d matrices. A sequence
            gives one metric for each mode, and each mode has the geometry that it would have under
            that metric alone. So a `"pullback"` mode has the weight p / d, and determinant 1 unless
            it is the first. The first factor's scale, and so the overall one, is always free.
            Lengths under log-Cholesky and Bures-Wasserstein have the data's units, whereas
            pymanopt's first step and trust radius are fixed, so its optimizers can fail under those
            two in extreme units. A callable's manifold is called for one point at a time, which
            makes `distances`, `mean` and `coordinates` slower.

    Example:
        >>> manifold = km.KroneckerSPD((2, 3))
        >>> manifold.dim
        8
        >>> point = manifold.normalize([np.eye(2), 4 * np.eye(3)])
        >>> point[0]
        array([[4., 0.],
               [0., 4.]])
        >>> mixed = km.KroneckerSPD((2, 3), metric=["log-cholesky", "bures-wasserstein"])
        >>> mixed.normalize(point, split="even")[0]
        array([[2., 0.],
               [0., 2.]])

    References:
        Simonis and Wells (2025). Geodesic variational Bayes for multiway covariances.
        arXiv:2501.04935.
    """

    def __init__(self, dims: Iterable[int], *, metric: Metric = "pullback") -> None:
        self.dims = mode_sizes(dims)
        self.metric = metric
        name = f"Kronecker SPD manifold of dims {self.dims} with the {metric_name(metric)} metric"
        super().__init__(name, metric_parts(metric, self.dims))

    def normalize(
        self, factors: Iterable[ArrayLike] | KroneckerMatrix, split: str = "first"
    ) -> list[Array]:
        """The point with the same Kronecker product, and its scale split in a standard way.

        A factor's scale is the geometric mean of its eigenvalues.

        Args:
            factors: One positive-definite matrix for each mode, or a `KroneckerMatrix`.
            split: `"first"` puts all of the scale in the first factor, which gives a point under
                every named metric. `"even"` gives the same scale to every factor whose scale this
                metric leaves free, and the others keep determinant 1. Under the pullback metric
                only the first is free, so the two agree.

        Returns:
            A list of matrices.
        """
        return [factor.matrix for factor in split_scale(self._factors(factors), self.parts, split)]

    def _factors(self, factors: Iterable[ArrayLike] | KroneckerMatrix) -> Factors:
        """The caller's matrices, checked and factorised."""
        if isinstance(factors, KroneckerMatrix):
            factors = factors.factors
        return definite_factors(shaped(factors, [(size, size) for size in self.dims]))


def _is_finite(vector: Point) -> bool:
    return all(np.isfinite(entry).all() for entry in as_arrays(vector))


def definite_factors(matrices: Iterable[ArrayLike]) -> Factors:
    """Factorise each mode's matrix, or say which is not symmetric and positive definite."""
    factors: list[Factor] = []
    for mode, matrix in enumerate(matrices):
        try:
            factors.append(Cholesky.of(symmetric_matrix(matrix, f"Factor {mode}")))
        except np.linalg.LinAlgError:
            raise ValueError(f"Factor {mode} is not positive definite.") from None
    return factors


def split_scale(factors: Factors, parts: Sequence[Part], split: str) -> list[Factor]:
    """Factors of the same Kronecker product, with its scale in the first or shared evenly.

    Let `s_k = log|F_k| / d_k`. An even split gives `Σ s_k / m` to each of the m factors whose part
    leaves the scale free, and 0 to the others.
    """
    check_choice(split, "split", SPLITS)
    free_count = sum(not part.fixes_scale for part in parts)
    if split == "first" or free_count == 0:
        return unit_determinants(factors)
    log_scales = [factor.logdet / factor.rank for factor in factors]
    share = sum(log_scales) / free_count
    targets = [0.0 if part.fixes_scale else share for part in parts]
    return [
        factor.scaled(math.exp(target - log_scale))
        for factor, target, log_scale in zip(factors, targets, log_scales, strict=True)
    ]


def is_by_mode(metric: object) -> TypeGuard[Sequence[FactorMetric]]:
    """Whether a `metric` argument lists one metric for each mode."""
    return isinstance(metric, Sequence) and not isinstance(metric, str)


def metric_name(metric: object) -> str:
    """The text for a name, a callable, a sequence of those, or a manifold that has a metric."""
    if is_by_mode(metric):
        return " × ".join(map(metric_name, metric))
    if hasattr(metric, "__name__"):
        return str(metric.__name__)
    if isinstance(metric, KroneckerSPD):
        return metric_name(metric.metric)
    return str(getattr(metric, "metric", metric))


def check_metric(metric: object) -> None:
    """Refuse what is not a metric, as far as that can be told without the modes' sizes."""
    if not is_by_mode(metric):
        if not callable(metric):
            check_choice(metric, "metric", METRICS)
        return
    for mode, entry in enumerate(metric):
        if not callable(entry):
            check_choice(entry, f"The metric of mode {mode}, if not a callable,", METRICS)


def metric_parts(metric: Metric, dims: Dims) -> list[Part]:
    """The geometry of each mode's factor."""
    check_metric(metric)
    by_mode = metric if is_by_mode(metric) else [cast(FactorMetric, metric)] * len(dims)
    if len(by_mode) != len(dims):
        raise ValueError(
            f"metric lists {len(by_mode)} metrics, and there are {len(dims)} modes. Give one for "
            "each mode, or a single one that is not in a list."
        )
    parts = [
        OwnMetric(dims[mode], own(dims[mode])) if callable(own) else METRICS[own](dims, mode)
        for mode, own in enumerate(by_mode)
    ]
    if is_by_mode(metric) and parts[0].fixes_scale:
        raise ValueError(
            "The metric of mode 0 fixes its factor's determinant, but the first factor carries "
            "the overall scale. Give that mode a metric on all positive-definite matrices."
        )
    return parts
