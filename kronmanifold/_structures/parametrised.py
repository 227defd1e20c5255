"""What all structures but the full one share: a vector of parameters, with its information."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kronmanifold._linalg.dense import identity
from kronmanifold._linalg.factors import Cholesky, Factor
from kronmanifold._linalg.operators import Operator
from kronmanifold._optimizers.two_loop import SecantPair, inverse_hessian_product
from kronmanifold._types import Array
from kronmanifold._variational.statistic import GRAM

from .base import Manifold, ModeStructure, Update
from .information import banded_information, dense_information, dense_solver, plus_low_rank
from .uncertainty import ParameterUncertainty

Loss = Callable[[Array], tuple[float, Array]]
# From a point and the parameters to hold, to the function that divides by the information.
Solver = Callable[[Array, Array], Callable[[Array], Array]]
# A bound for each parameter, or one for all.
Limit = Array | float

_MEMORY = 6
_MAX_STEPS = 200
_MAX_HALVINGS = 30
# Distances are lengths of the scoring step, in the information's metric and for each level.
_SETTLED_DISTANCE = 1e-12
_SETTLED_SHARE = 1e-7  # Of the first distance, or of 1 if that is less.
# The information changes slowly and costs more than a gradient, so within this it is reused.
_NEAR_DISTANCE = 0.05
# A change of the loss below this, for each level, may be rounding.
_ROUNDING = 1e-9
# A step must gain this share of what its slope promised.
_DECREASE = 1e-4
# Where the gain is rounding, the slope may turn upwards by this share of its first size.
_OVERSHOOT = 0.9


class _Iterate(NamedTuple):
    point: Array
    value: float
    gradient: Array


def at_bounds(point: Array, gradient: Array, lower: Limit, upper: Limit) -> Array:
    """The parameters that descent would take out of their range."""
    return ((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0))


def _backtrack(
    loss: Loss, start: _Iterate, direction: Array, lower: Limit, upper: Limit, size: int
) -> tuple[Array, _Iterate] | None:
    """Halve a step until it lowers the loss, and return it with where it leads, if one does."""
    for halvings in range(_MAX_HALVINGS):
        step = np.clip(start.point + direction / 2**halvings, lower, upper) - start.point
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                value, gradient = loss(start.point + step)
        except (np.linalg.LinAlgError, ArithmeticError):
            continue
        rise = value - start.value
        slope = start.gradient @ step
        if abs(rise) < _ROUNDING * size:
            # Near the minimum the values are rounding, and the slopes decide.
            is_better = gradient @ step < -_OVERSHOOT * slope
        else:
            is_better = rise < _DECREASE * slope
        if slope < 0 and is_better:
            return step, _Iterate(np.clip(start.point + step, lower, upper), value, gradient)
    return None


def minimise(
    loss: Loss, solver: Solver, point: Array, lower: Limit, upper: Limit, size: int
) -> Array:
    """The minimum within bounds, for a structure on `size` levels.

    This is L-BFGS with the inverse information as its first inverse Hessian. Parameters that
    press on a bound are held there, and the pairs are forgotten when that set changes.
    """
    point = np.clip(point, lower, upper)
    at = _Iterate(point, *loss(point))
    pairs: list[SecantPair[Array]] = []
    held = np.zeros(len(point), bool)
    distance = math.inf
    first_distance = 0.0
    for _ in range(_MAX_STEPS):
        held_before = held
        held = at_bounds(at.point, at.gradient, lower, upper)
        pairs = pairs[-_MEMORY:] if (held == held_before).all() else []
        if distance > _NEAR_DISTANCE or not pairs:
            solve = solver(at.point, held)

        free_gradient = at.gradient * ~held
        distance = math.sqrt(max(free_gradient @ solve(free_gradient), 0) / size)
        first_distance = first_distance or distance
        if distance <= max(_SETTLED_DISTANCE, _SETTLED_SHARE * min(first_distance, 1)):
            break

        direction = -inverse_hessian_product(free_gradient, pairs, solve, np.matmul) * ~held
        length = math.sqrt(abs(free_gradient @ direction) / size)
        accepted = _backtrack(loss, at, direction / max(1, length), lower, upper, size)
        if accepted is None:
            if not pairs:
                break
            pairs = []  # They may have misled the step, so plain scoring has a turn.
            continue

        step, new = accepted
        change = (new.gradient - at.gradient) * ~held
        curvature = step @ change
        if curvature > 0:
            pairs.append(SecantPair(step, change, curvature))
        at = new
    return at.point


class Link(NamedTuple):
    """How a parameter is reported: an increasing function of it, and that function's slope."""

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    has_null: bool = True  # whether zero is a hypothesis to test


def _tanh_slope(values: Array) -> Array:
    return 1 - np.tanh(values) ** 2


LINEAR = Link(np.positive, np.ones_like)
POSITIVE = Link(np.exp, np.exp, has_null=False)
CORRELATION = Link(np.tanh, _tanh_slope)
# The positions of a quantity among the parameters, where -1 is a fixed zero, and its link.
Quantity = tuple[int | Array, Link]

_MOST_RIVALS = 4
# Two matrices whose root-mean-square relative difference is less than this are one optimum.
_SAME_OPTIMUM = 1e-3
# A parameter that is relatively this near a bound is taken to be at it.
_AT_BOUND = 1e-9
# The start of a search is scaled down by no more than this.
_LEAST_RESCALING = 1e-12
# A change is measured exactly up to this many levels, and along random vectors past it.
_MOST_LEVELS_PROBED_EXACTLY = 8
_PROBES = 4
_LEVELS_FOR_ONE_PROBE = 10_000


class Parametrised(ModeStructure):
    """Matrices `B(θ)`, for a vector θ.

    A subclass defines the six abstract methods, from which this class fits θ, puts it on a
    manifold and reports it. For a dense matrix of a few parameters, subclass `DenseFunction`.

    Attributes:
        kind: Its name in a saved file.
        arguments: Those of its constructor, which are saved. They are arrays or JSON values.
        lower: The least value of each parameter as an array, or one number for all.
        upper: The greatest.
        reports_levels: Whether a quantity with as many rows as levels has one for each level.
    """

    kind: ClassVar[str]
    arguments: dict[str, Any]
    lower: Any = -np.inf
    upper: Any = np.inf
    reports_levels = True

    # What a subclass must define.

    @abstractmethod
    def _build(self, parameters: Array) -> Factor:
        """`B(θ)`. It raises `LinAlgError` if that is not positive definite."""

    @abstractmethod
    def scale_direction(self, parameters: Array) -> Array:
        """The derivative of the parameters by the log of the matrix's scale."""

    @abstractmethod
    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        """`log|B| + tr(B⁻¹U)` and its gradient, for `U` stated relative to `factor`."""

    @abstractmethod
    def information(self, parameters: Array) -> Operator:
        """`tr(B⁻¹ ∂B B⁻¹ ∂B)`: twice the information in one fibre, and the pullback metric."""

    @abstractmethod
    def guess(self, statistic: Array, factor: Factor) -> Array:
        """Parameters near the best, from no earlier ones."""

    @abstractmethod
    def quantities(self) -> dict[str, Quantity]:
        """What is reported, by name."""

    # What a subclass may define.

    def optima(self, statistic: Array, factor: Factor) -> list[Array]:
        """If the loss can have several local minima, the parameters of each, the best first."""
        return []

    def is_closed_form(self) -> bool:
        """Whether `guess` is the best itself."""
        return False

    def solver(self, parameters: Array, held: Array) -> Callable[[Array], Array]:
        """Division by the information. One with few parameters leaves out those that are `held`."""
        inverse = self.information(parameters).inverse()
        return lambda gradient: inverse.multiply(gradient[None])[0]

    def rescaled(self, parameters: Array, log_scale: float) -> Array:
        """The parameters of `exp(log_scale)` times the matrix."""
        return parameters + log_scale * self.scale_direction(parameters)

    def aligned(self, parameters: Array, reference: Array) -> Array:
        """Of all the parameters with the same matrix, the nearest to `reference`."""
        return parameters

    def frozen(self, parameters: Array) -> "tuple[Parametrised, Array]":
        """The structure and the parameters that a posterior keeps."""
        return self, parameters

    def at_boundary(self, parameters: Array) -> list[str]:
        """The names of the quantities that have a parameter at an end of its range."""
        is_at_end = (parameters <= self.lower) | (parameters >= self.upper)
        is_at_end = np.append(is_at_end, False)  # The last position is that of a fixed zero.
        return [
            name for name, (positions, _) in self.quantities().items() if is_at_end[positions].any()
        ]

    # Between parameters and factors.

    def _within_bounds(self, parameters: Array) -> Array:
        """Extrapolation rounds a value at its bound to just inside, where a search would stall."""
        slack = _AT_BOUND * np.abs(parameters)
        parameters = np.where(parameters - slack <= self.lower, self.lower, parameters)
        return np.where(parameters + slack >= self.upper, self.upper, parameters)

    def factor(self, parameters: Array) -> Factor:
        if not np.isfinite(parameters).all():
            raise np.linalg.LinAlgError("The parameters are not finite.")
        parameters = self._within_bounds(parameters)
        factor = self._build(parameters)
        factor.origin = parameters, factor.logdet
        return factor

    def parameters(self, factor: Factor) -> Array:
        """Those that the factor was made with, moved by however it has been scaled since."""
        assert factor.origin is not None
        first_parameters, first_logdet = factor.origin
        log_scale = (factor.logdet - first_logdet) / self.size
        return self.rescaled(first_parameters, log_scale)

    # Fitting by updates.

    def _start(self, statistic: Array, factor: Factor, near: Factor) -> Array:
        """The parameters of `near`, or a guess if it is not in the structure."""
        return self.guess(statistic, factor) if near.origin is None else self.parameters(near)

    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        if self.is_closed_form():
            return self.factor(self.guess(statistic, factor))
        start = self._start(statistic, factor, near or factor)
        return self.factor(self._descended(statistic, factor, start))

    def _descended(self, statistic: Array, factor: Factor, start: Array) -> Array:
        """The parameters of the local minimum that lies downhill of `start`."""
        loss = partial(self.loss, statistic, factor)
        # The scale is solved for first, since the loss is far from quadratic in it.
        value, _ = loss(start)
        trace = value - self.factor(start).logdet
        best_scale = max(trace / self.size, _LEAST_RESCALING)
        start = self.rescaled(start, np.log(best_scale))
        return minimise(loss, self.solver, start, self.lower, self.upper, self.size)

    def rivals(self, statistic: Array, factor: Factor) -> list[Factor]:
        rivals: list[Factor] = []
        for parameters in self.optima(statistic, factor):
            rival = self.factor(self.aligned(parameters, self.parameters(factor)))
            changes = [self._relative_change(known, rival) for known in (factor, *rivals)]
            if min(map(np.linalg.norm, changes)) > _SAME_OPTIMUM:
                rivals.append(rival)
            if len(rivals) == _MOST_RIVALS:
                break
        return rivals

    @cached_property
    def _probes(self) -> Array:
        """Rows whose outer products sum to the identity, exactly or on average."""
        if self.size <= _MOST_LEVELS_PROBED_EXACTLY:
            return np.eye(self.size)
        rows = _PROBES if self.size < _LEVELS_FOR_ONE_PROBE else 1
        return np.random.default_rng(0).normal(size=(rows, self.size)) / rows**0.5

    def _relative_change(self, old: Factor, new: Factor) -> Array:
        """`(L⁻¹ B L⁻ᵀ − I) / √d` times each probe, where `old = L Lᵀ` and `new = B`."""
        pulled = old.whiten(self._probes, 1, transpose=True)
        moved = old.whiten(new.multiply(pulled, 1), 1)
        return (moved - self._probes) * self.size**-0.5

    def change(self, update: Update) -> Array:
        return self._relative_change(update.start, update.factor)

    # Fitting on a manifold, where its entry of a point is θ.

    def entry_of(self, factor: Factor) -> Array:
        return self.parameters(factor)

    def factor_of(self, entry: Array) -> Factor:
        return self.factor(entry)

    def gradient(self, statistic: Array, factor: Factor) -> Array:
        _, gradient = self.loss(statistic, factor, self.parameters(factor))
        return gradient

    def manifold(
        self, of_matrices: Manifold, of_parameters: "Callable[[Parametrised], Manifold]"
    ) -> Manifold:
        return of_parameters(self)

    # Reporting.

    def estimate(self, factor: Factor, log_scale: float) -> ParameterUncertainty:
        structure, values = self.frozen(self.rescaled(self.parameters(factor), log_scale))
        return ParameterUncertainty(structure, values, spread=np.empty((0, len(values))))

    def boundary_names(self, factor: Factor) -> list[str]:
        return self.at_boundary(self.parameters(factor))

    def is_by_level(self, name: str) -> bool:
        """Whether a reported quantity has a row for each level."""
        positions, _ = self.quantities()[name]
        return self.reports_levels and np.shape(positions)[:1] == (self.size,)

    def has_no_units(self, parameters: Array) -> Array:
        """For each parameter, whether it is bounded or is a logarithm."""
        flags = np.full(len(parameters), np.isfinite(self.upper))
        for positions, link in self.quantities().values():
            if link is POSITIVE:
                flags[positions] = True
        return flags


# The `least_fibres` of a structure that a single fibre can fit.
ANY_FIBRES = 0.25


class InformationParts(NamedTuple):
    """The information in d log variances and the k entries of φ, in blocks.

    Attributes:
        variance_bands: The bands of the log variances' d×d block, without the constant.
        variance_constant: What adds to every entry of that block.
        between: The d×k block between the log variances and φ.
        of_shape: The k×k block of φ.
    """

    variance_bands: Array
    variance_constant: float
    between: Array
    of_shape: Array


class ScaledCorrelation(Parametrised):
    """Standard deviations s, and a correlation matrix C whose parameters φ are called its shape.

    Args:
        size: The number of levels, d.
        heterogeneous: Whether each level has a variance of its own.
        order: The length of φ, k.
        limit: The bound on the absolute value of each entry of φ.

    Attributes:
        variance_count: The number of log variances, which is also where φ starts.
    """

    def __init__(self, size: int, heterogeneous: bool, order: int, limit: float) -> None:
        self.size = size
        self.heterogeneous = heterogeneous
        self.order = order
        self.variance_count = size if heterogeneous else 1
        self.count = self.variance_count + order
        self.upper = np.repeat([np.inf, limit], [self.variance_count, order])
        self.lower = -self.upper

    @abstractmethod
    def _information_parts(self, shape: Array) -> InformationParts:
        """The information at φ, as if each level had a variance of its own."""

    def _variances(self, parameters: Array) -> Array:
        """Each level's variance."""
        return np.exp(parameters[: self.variance_count]) * np.ones(self.size)

    def _shape(self, parameters: Array) -> Array:
        """The parameters of the correlations, φ."""
        return parameters[self.variance_count :]

    def _gradient(self, by_level: Array, by_shape: Array | list[float]) -> Array:
        """The gradient by the parameters, from that by each level's log variance and that by φ."""
        by_variance = by_level if self.heterogeneous else by_level.sum(keepdims=True)
        return np.concatenate([by_variance, by_shape])

    def _log_variances(self, variances: Array) -> Array:
        """The parameters that fit these variances of the levels: all their logs, or only one."""
        if not self.heterogeneous:
            variances = variances.mean(keepdims=True)
        if not variances.min() > 0:
            raise np.linalg.LinAlgError("A variance is zero.")
        return np.log(variances)

    def scale_direction(self, parameters: Array) -> Array:
        return np.repeat([1.0, 0.0], [self.variance_count, self.order])

    def quantities(self) -> dict[str, Quantity]:
        positions = np.arange(self.size) if self.heterogeneous else 0
        return {"variance": (positions, POSITIVE)}

    def _homogeneous_information(self, parameters: Array) -> Array:
        """The (1 + k)×(1 + k) matrix. One log variance moves all d, so their entries add up."""
        parts = self._information_parts(self._shape(parameters))
        between = parts.between.sum(axis=0)
        matrix = np.empty((self.count, self.count))
        matrix[0, 0] = self.size
        matrix[0, 1:] = between
        matrix[1:, 0] = between
        matrix[1:, 1:] = parts.of_shape
        return matrix

    def _heterogeneous_information(self, parameters: Array) -> Operator:
        """The information as `banded + Vᵀ K V`, so that no d×d matrix is formed.

        The banded part has the bands of the log variances, and the diagonal of φ's block. The
        1 + 2k rows of V are: ones on the log variances, the k columns of `between`, and a unit
        vector for each entry of φ. The core K pairs those rows to give the rest.
        """
        parts = self._information_parts(self._shape(parameters))
        size = self.size
        order = self.order
        bands = np.pad(parts.variance_bands, [(0, order), (0, 0)])
        bands[size:, 0] = parts.of_shape.diagonal()

        eye = np.eye(order)
        between_rows = slice(1, 1 + order)
        unit_rows = slice(1 + order, None)
        vectors = np.zeros((1 + 2 * order, self.count))
        vectors[0, :size] = 1
        vectors[between_rows, :size] = parts.between.T
        vectors[unit_rows, size:] = eye

        core = np.zeros((len(vectors), len(vectors)))
        core[0, 0] = parts.variance_constant
        core[between_rows, unit_rows] = eye
        core[unit_rows, between_rows] = eye
        core[unit_rows, unit_rows] = parts.of_shape * (1 - eye)
        return plus_low_rank(banded_information(bands), vectors, core)

    def information(self, parameters: Array) -> Operator:
        if self.heterogeneous:
            return self._heterogeneous_information(parameters)
        return dense_information(self._homogeneous_information(parameters))

    def solver(self, parameters: Array, held: Array) -> Callable[[Array], Array]:
        if self.heterogeneous:
            return super().solver(parameters, held)
        return dense_solver(self._homogeneous_information(parameters), held)


class DenseFunction(Parametrised):
    """The d×d matrices `B = exp(θ_0) M(θ_1, …, θ_k)`.

    The first parameter is the log of the scale, and the k others are called the `shape`. A subclass
    gives M and its derivatives, from which this class makes the loss and the information.

    In the formulas `B = L Lᵀ`, and U is the matrix that B is fitted to. An argument `statistic` is
    U as whitened by `factor`.
    """

    statistic = GRAM
    least_fibres = 0.25

    @abstractmethod
    def _matrix(self, shape: Array) -> Array:
        """M, of shape `(d, d)`."""

    @abstractmethod
    def _derivatives(self, shape: Array) -> list[Array]:
        """`∂M/∂θ_j` for each of the k parameters of the shape, each of shape `(d, d)`."""

    def _build(self, parameters: Array) -> Cholesky:
        scale = math.exp(parameters[0])
        return Cholesky.of(scale * self._matrix(parameters[1:]))

    def scale_direction(self, parameters: Array) -> Array:
        return identity(len(parameters))[0]

    def _whitened_derivatives(self, parameters: Array, at: Cholesky) -> Array:
        """`L⁻¹ (∂B/∂θ_j) L⁻ᵀ` for every parameter, of shape `(k + 1, d, d)`, where `at` is B."""
        scale = math.exp(parameters[0])
        by_scale = identity(self.size)  # The derivative of B by θ_0 is B itself.
        by_shape = [at.whitened(scale * slope) for slope in self._derivatives(parameters[1:])]
        return np.array([by_scale, *by_shape])

    def _with_best_scale(
        self, statistic: Array, factor: Factor, shape: Array
    ) -> tuple[float, Array]:
        """The loss of a shape at its best scale, and the parameters there.

        That scale is `exp(θ_0) = tr(M⁻¹U) / d`, where the loss is `log|M| + d (θ_0 + 1)`.
        """
        unscaled = self._build(np.append(0, shape))
        white = GRAM.rebased(statistic, factor, unscaled)
        log_scale = math.log(white.trace() / self.size)
        loss = unscaled.logdet + self.size * (log_scale + 1)
        return loss, np.append(log_scale, shape)

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        """`log|B| + tr W` and its gradient, of shape `(k + 1,)`, where `W = L⁻¹ U L⁻ᵀ`.

        The derivative by B is `L⁻ᵀ (I − W) L⁻¹`, and that by `θ_0` is `d − tr W`.
        """
        at = self._build(parameters)
        white = GRAM.rebased(statistic, factor, at)
        trace = white.trace()

        scale = math.exp(parameters[0])
        misfit = identity(self.size) - white
        by_matrix = at.whitener.T @ misfit @ at.whitener * scale  # The derivative by M.
        by_shape = [np.vdot(by_matrix, slope) for slope in self._derivatives(parameters[1:])]
        by_scale = self.size - trace
        return at.logdet + trace, np.array([by_scale, *by_shape])

    def _dense_information(self, parameters: Array) -> Array:
        """`tr(B⁻¹ ∂_i B B⁻¹ ∂_j B)` for each pair of parameters, of shape `(k + 1, k + 1)`."""
        slopes = self._whitened_derivatives(parameters, self._build(parameters))
        return np.tensordot(slopes, slopes, axes=((1, 2), (1, 2)))

    def information(self, parameters: Array) -> Operator:
        return dense_information(self._dense_information(parameters))

    def solver(self, parameters: Array, held: Array) -> Callable[[Array], Array]:
        return dense_solver(self._dense_information(parameters), held)
