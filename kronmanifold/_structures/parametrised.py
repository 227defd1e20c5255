"""Structures whose matrix is a function `B(θ)` of a vector of parameters.

The loss `log|B| + tr(B⁻¹U)` has the gradient `tr((B⁻¹ − B⁻¹UB⁻¹) ∂B)`, and the expected Hessian
`tr(B⁻¹ ∂B B⁻¹ ∂B)`. The second is called the information here: it is twice the Fisher information
in one fibre, and the metric that θ inherits from the matrices.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kronmanifold._linalg.dense import identity
from kronmanifold._linalg.factors import Cholesky, Factor
from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array
from kronmanifold._variational.statistic import GRAM
from kronmanifold._variational.update import Update

from .base import ModeStructure
from .information import Blocks, bordered_information, dense_information
from .minimise import minimise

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


class Link(NamedTuple):
    """An increasing function by which a parameter is reported, and that function's slope."""

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    has_null: bool = True  # Whether zero is a hypothesis to test.


def _tanh_slope(values: Array) -> Array:
    return 1 - np.tanh(values) ** 2


LINEAR = Link(np.positive, np.ones_like)
POSITIVE = Link(np.exp, np.exp, has_null=False)
CORRELATION = Link(np.tanh, _tanh_slope)
# The positions of a quantity among the parameters, where -1 is a fixed zero, and its link.
Quantity = tuple[int | Array, Link]


class Parametrised(ModeStructure):
    """Matrices `B(θ)`.

    A subclass defines the six abstract methods, from which this class fits θ, puts it on a
    manifold and reports it. For a dense matrix of a few parameters, subclass `DenseFunction`.

    Attributes:
        kind: The name in a saved file.
        arguments: The constructor's arguments, which are saved. They are arrays or JSON values.
        lower: The least value of each parameter as an array, or one number for all.
        upper: The greatest value, likewise.
        is_closed_form: Whether `guess` is the minimum itself.
        reports_levels: Whether a quantity with as many rows as levels has one for each level.
    """

    kind: ClassVar[str]
    arguments: dict[str, Any]
    lower: Any = -np.inf
    upper: Any = np.inf
    is_closed_form = False
    reports_levels = True

    @abstractmethod
    def _build(self, parameters: Array) -> Factor:
        """`B(θ)`, or `LinAlgError` if that is not positive definite."""

    @abstractmethod
    def scale_direction(self, parameters: Array) -> Array:
        """The derivative of the parameters by the log of the matrix's scale."""

    @abstractmethod
    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        """`log|B| + tr(B⁻¹U)` and its gradient, for `U` stated relative to `factor`."""

    @abstractmethod
    def information(self, parameters: Array) -> Operator:
        """`tr(B⁻¹ ∂_a B B⁻¹ ∂_b B)` for each pair of parameters."""

    @abstractmethod
    def guess(self, statistic: Array, factor: Factor) -> Array:
        """Parameters near the best, from no earlier ones."""

    @abstractmethod
    def quantities(self) -> dict[str, Quantity]:
        """The reported quantities, by name."""

    # Between parameters and factors.

    def factor(self, parameters: Array) -> Factor:
        if not np.isfinite(parameters).all():
            raise np.linalg.LinAlgError("The parameters are not finite.")
        # Rounding can leave a value just inside its bound, where a search would stall.
        slack = _AT_BOUND * np.abs(parameters)
        parameters = np.where(parameters - slack <= self.lower, self.lower, parameters)
        parameters = np.where(parameters + slack >= self.upper, self.upper, parameters)
        factor = self._build(parameters)
        factor.origin = parameters, factor.logdet
        return factor

    def parameters(self, factor: Factor) -> Array:
        """The parameters that made the factor, moved by however it has been scaled since."""
        assert factor.origin is not None
        first_parameters, first_logdet = factor.origin
        log_scale = (factor.logdet - first_logdet) / self.size
        return self.rescaled(first_parameters, log_scale)

    def rescaled(self, parameters: Array, log_scale: float) -> Array:
        """The parameters of `exp(log_scale)` times the matrix."""
        return parameters + log_scale * self.scale_direction(parameters)

    def aligned(self, parameters: Array, reference: Array) -> Array:
        """Of all the parameters with the same matrix, the nearest to `reference`."""
        return parameters

    # Fitting.

    def gradient(self, statistic: Array, factor: Factor) -> Array:
        _, gradient = self.loss(statistic, factor, self.parameters(factor))
        return gradient

    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        if self.is_closed_form:
            return self.factor(self.guess(statistic, factor))
        near = near or factor
        start = self.guess(statistic, factor) if near.origin is None else self.parameters(near)
        return self.factor(self._local_minimum(statistic, factor, start))

    def _at_best_scale(self, statistic: Array, factor: Factor, start: Array) -> tuple[float, Array]:
        """The loss and the parameters after B is scaled by `tr(B⁻¹U) / d`."""
        value, gradient = self.loss(statistic, factor, start)
        trace = self.size - gradient @ self.scale_direction(start)
        log_scale = math.log(max(trace / self.size, _LEAST_RESCALING))
        return value - trace + self.size * (log_scale + 1), self.rescaled(start, log_scale)

    def _local_minimum(self, statistic: Array, factor: Factor, start: Array) -> Array:
        """The parameters of the local minimum that lies downhill of `start`."""
        # The scale is solved for first, since the loss is far from quadratic in it.
        _, start = self._at_best_scale(statistic, factor, start)
        loss = partial(self.loss, statistic, factor)
        return minimise(loss, self.information, start, self.lower, self.upper, self.size)

    def optima(self, statistic: Array, factor: Factor) -> list[Array]:
        """If the loss can have several local minima, the parameters of each, the best first."""
        return []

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

    # Reporting.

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


def dense_loss(statistic: Array, factor: Factor, at: Factor) -> tuple[float, Array]:
    """The loss at `B = L Lᵀ` and its d×d derivative by B, from U as whitened by `factor`.

    With `W = L⁻¹ U L⁻ᵀ`, they are `log|B| + tr W` and `L⁻ᵀ (I − W) L⁻¹`.
    """
    white = GRAM.rebased(statistic, factor, at)
    by_matrix = at.whitener.T @ (identity(at.size) - white) @ at.whitener
    return at.logdet + white.trace(), by_matrix


class DenseFunction(Parametrised):
    """The d×d matrices `B = exp(θ_0) M(θ_1, …, θ_k)`.

    The first parameter is the log of the scale, and the k others are called the `shape`. A subclass
    gives M and its derivatives, from which this class makes the loss and the information.
    """

    statistic = GRAM

    @abstractmethod
    def _matrix(self, shape: Array) -> Array:
        """M, of shape `(d, d)`."""

    @abstractmethod
    def _derivatives(self, shape: Array) -> list[Array]:
        """`∂M/∂θ_j` for each of the k parameters of the shape, each of shape `(d, d)`."""

    def _build(self, parameters: Array) -> Cholesky:
        return Cholesky.of(math.exp(parameters[0]) * self._matrix(parameters[1:]))

    def scale_direction(self, parameters: Array) -> Array:
        return identity(len(parameters))[0]

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        at = self._build(parameters)
        value, by_matrix = dense_loss(statistic, factor, at)
        by_unscaled = math.exp(parameters[0]) * by_matrix
        by_shape = [np.vdot(by_unscaled, slope) for slope in self._derivatives(parameters[1:])]
        trace = value - at.logdet
        return value, np.array([self.size - trace, *by_shape])

    def _whitened_derivatives(self, parameters: Array) -> Array:
        """`L⁻¹ (∂B/∂θ_j) L⁻ᵀ` for every parameter, of shape `(k + 1, d, d)`, where `B = L Lᵀ`."""
        at = self._build(parameters)
        scale = math.exp(parameters[0])
        by_scale = identity(self.size)  # The derivative of B by θ_0 is B itself.
        by_shape = [at.whitened(scale * slope) for slope in self._derivatives(parameters[1:])]
        return np.array([by_scale, *by_shape])

    def information(self, parameters: Array) -> Operator:
        return information_of_slopes(self._whitened_derivatives(parameters))


def information_of_slopes(slopes: Array) -> Operator:
    """`tr(T_a T_b)`, for a stack of whitened derivatives T."""
    return dense_information(np.tensordot(slopes, slopes, axes=((1, 2), (1, 2))))


class ScaledCorrelation(Parametrised):
    """The parameters are one log variance or d of them, and then φ, which is called the shape.

    Args:
        size: The number of levels, d.
        heterogeneous: Whether each level has a variance of its own.
        order: The length of φ, k.
        limit: The bound on the absolute value of each entry of φ.
    """

    def __init__(self, size: int, heterogeneous: bool, order: int, limit: float) -> None:
        self.arguments = {"size": size, "heterogeneous": heterogeneous}
        self.size = size
        self.heterogeneous = heterogeneous
        self.bridges_levels = not heterogeneous
        self.order = order
        self.variance_count = size if heterogeneous else 1
        self.count = self.variance_count + order
        self.upper = np.repeat([np.inf, limit], [self.variance_count, order])
        self.lower = -self.upper

    @abstractmethod
    def _information_blocks(self, shape: Array) -> Blocks:
        """The information at φ, as if each level had a variance of its own."""

    def _variances(self, parameters: Array) -> Array:
        """Each level's variance."""
        return np.exp(parameters[: self.variance_count]) * np.ones(self.size)

    def _shape(self, parameters: Array) -> Array:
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

    def information(self, parameters: Array) -> Operator:
        blocks = self._information_blocks(self._shape(parameters))
        if self.heterogeneous:
            return bordered_information(blocks)
        # One log variance moves all d, so their entries add up.
        between = blocks.border.sum(axis=0, keepdims=True)
        return dense_information(np.block([[self.size, between], [between.T, blocks.corner]]))
