"""What all structures but the full one share: a vector of parameters, with its information."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.base import Factor
from kronmanifold._types import Array

from .base import ModeStructure, Update
from .scoring import minimise


class Link(NamedTuple):
    """How a parameter is reported: an increasing function of it, and that function's slope."""

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    has_null: bool = True  # whether zero is a hypothesis to test


def _tanh_slope(values: Array) -> Array:
    return 1 - np.tanh(values) ** 2


LINEAR, POSITIVE = Link(np.positive, np.ones_like), Link(np.exp, np.exp, False)
CORRELATION = Link(np.tanh, _tanh_slope)
# The positions of a quantity among the parameters, where -1 is a fixed zero, and its link.
Quantity = tuple[Any, Link]
_MOST_RIVALS = 4
# Two matrices whose root-mean-square relative difference is less than this are one optimum.
_SAME_OPTIMUM = 1e-3
# A parameter that is relatively this near a bound is taken to be at it.
_AT_BOUND = 1e-9


class Parametrised(ModeStructure):
    """Matrices `B(θ)`.

    Attributes:
        lower: The least value of each parameter.
        upper: The greatest.
        reports_levels: Whether a quantity with as many rows as levels has one for each level.
    """

    lower: Any = -np.inf
    upper: Any = np.inf
    reports_levels = True

    @abstractmethod
    def _build(self, parameters: Array) -> Factor: ...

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
        return parameters + log_scale * self.scale_direction(parameters)

    def aligned(self, parameters: Array, reference: Array) -> Array:
        """Of all the parameters with the same matrix, the nearest to `reference`."""
        return parameters

    def frozen(self, parameters: Array) -> "tuple[Parametrised, Array]":
        """The structure and the parameters that a posterior keeps."""
        return self, parameters

    def at_boundary(self, parameters: Array) -> list[str]:
        ends = np.append((parameters <= self.lower) | (parameters >= self.upper), False)
        return [name for name, (where, _) in self.quantities().items() if ends[where].any()]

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
        assert factor.origin is not None
        return self.rescaled(factor.origin[0], (factor.logdet - factor.origin[1]) / self.size)

    def _start(self, statistic: Array, factor: Factor, near: Factor) -> Array:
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
        trace = loss(start)[0] - self.factor(start).logdet
        start = self.rescaled(start, np.log(max(trace / self.size, 1e-12)))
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
        """Vectors whose outer products sum to the identity, exactly or on average."""
        if self.size <= 8:
            return np.eye(self.size)
        count = 4 if self.size < 10_000 else 1
        return np.random.default_rng(0).normal(size=(count, self.size)) / count**0.5

    def _relative_change(self, old: Factor, new: Factor) -> Array:
        """`(L⁻¹ B L⁻ᵀ − I) / √d` times each probe, where `old = L Lᵀ` and `new = B`."""
        moved = old.whiten(new.multiply(old.whiten(self._probes, 1, True), 1), 1)
        return (moved - self._probes) * self.size**-0.5

    def change(self, update: Update) -> Array:
        return self._relative_change(update.start, update.factor)
