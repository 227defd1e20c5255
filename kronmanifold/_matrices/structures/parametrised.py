"""What all structures but the full one share: a vector of parameters, with its information."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.base import Factor
from kronmanifold._types import Array

from .base import Manifold, ModeStructure, Update
from .scoring import minimise
from .uncertainty import ParameterUncertainty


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
