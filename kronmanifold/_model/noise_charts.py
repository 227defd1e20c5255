"""Local coordinates of one factor `B = L Lᵀ`: its whitened change, or that of its parameters.

A step and a gradient are both flat arrays of a chart's `length` numbers. The two kinds of chart
have the same methods, which `WholeMatrix` describes.
"""

import math
from collections.abc import Callable
from operator import attrgetter, methodcaller

import numpy as np

from kronmanifold._deferred import Deferred
from kronmanifold._linalg.dense import identity, symmetrize
from kronmanifold._linalg.factors import Cholesky, DiagonalFactor, Factor
from kronmanifold._linalg.memo import cached_property
from kronmanifold._linalg.operators import Operator
from kronmanifold._structures.minimise import at_bounds
from kronmanifold._structures.parametrised import Parametrised
from kronmanifold._structures.uncertainty import ParameterUncertainty, Spread
from kronmanifold._types import Array
from kronmanifold._variational.update import FactorSet


class WholeMatrix:
    """The chart of a full factor. A step is a symmetric X, and leads to `L O exp(X) Oᵀ Lᵀ`.

    The rotation O is the `frame`. It is carried along each step by parallel transport, which keeps
    what L-BFGS remembers true near a singular factor, as at many maxima of the likelihood.
    """

    def __init__(self, factor: Factor, frame: Array | None = None) -> None:
        self.factor = factor
        self.frame = identity(factor.size) if frame is None else frame
        self.length = factor.size**2

    @property
    def scaling(self) -> Array:
        """The step that raises the log of the factor's scale at the rate 1."""
        return identity(self.factor.size).ravel()

    @property
    def log_scale_gradient(self) -> Array:
        """The gradient of the factor's mean log eigenvalue."""
        return self.scaling / self.factor.size

    def white(self, step: Array) -> Array:
        """`L⁻¹ ∂B L⁻ᵀ` along a step, of shape `(d, d)`."""
        return symmetrize(self.frame @ step.reshape(self.factor.size, -1) @ self.frame.T)

    def pulled_back(self, white: Array) -> Array:
        """The gradient by a step, from one by the whitened matrix: the transpose of `white`."""
        return (self.frame.T @ white @ self.frame).ravel()

    def lowered(self, step: Array) -> Array:
        """The gradient whose product with any step is that of their `white` matrices."""
        return step

    def gradient(self, statistic: Array) -> Array:
        """The gradient of the loss `log|B| + tr(B⁻¹U)`, from the structure's statistic of U."""
        return self.pulled_back(identity(self.factor.size) - statistic)

    def residual(self, statistic: Array) -> float:
        """The root-mean-square relative change of the factor that this loss calls for."""
        return float(np.linalg.norm(self.gradient(statistic)) / math.sqrt(self.factor.size))

    def held(self, gradient: Array) -> Array:
        """Whether each coordinate is at a bound that descent would cross."""
        return np.zeros(self.length, bool)

    def reach(self, step: Array) -> float:
        """The largest change that a step makes in the log of any variance."""
        return float(np.abs(np.linalg.eigvalsh(step.reshape(self.factor.size, -1))).max())

    def moved(self, step: Array) -> "WholeMatrix":
        """The chart after a step."""
        exponents, axes = np.linalg.eigh(self.white(step))
        half = axes * np.exp(exponents / 2) @ axes.T
        growth = Cholesky.of(symmetrize(half @ half))
        factor = Cholesky(self.factor.root @ growth.root)
        return WholeMatrix(factor, growth.whitener @ half @ self.frame)

    def log_trace(self, step: Array) -> float:
        """The derivative of the log of the factor's trace along a step."""
        root = self.factor.root
        return float(np.vdot(root @ self.white(step), root) / np.vdot(root, root))

    def step_of(self, tangent: Array) -> Array:
        """The step for a change of the factor's entry in a point of a manifold."""
        whitener = self.frame.T @ self.factor.whitener
        return (whitener @ tangent @ whitener.T).ravel()

    def tangent_of(self, step: Array) -> Array:
        """The inverse of `step_of`."""
        return symmetrize(self.factor.root @ self.white(step) @ self.factor.root.T)


class ByParameters:
    """The chart of a structured factor. A step is added to its parameters, within their bounds."""

    def __init__(self, factor: Factor, structure: Parametrised) -> None:
        self.factor = factor
        self._structure = structure
        self._values = structure.parameters(factor)
        self.length = len(self._values)
        no_spread = Deferred.known(Spread(np.empty((0, self.length))))
        self._about = ParameterUncertainty(structure, self._values, no_spread)

    @cached_property
    def _information(self) -> Operator:
        return self._structure.information(self._values)

    @property
    def scaling(self) -> Array:
        return self._structure.scale_direction(self._values)

    @property
    def log_scale_gradient(self) -> Array:
        return self.lowered(self.scaling) / self.factor.size

    def lowered(self, step: Array) -> Array:
        return self._information.multiply(step[None])[0]

    @cached_property
    def units(self) -> Array:
        """For each parameter, the step whose whitened change has norm 1, or 0 if there is none."""
        squares = self._information.diagonal()
        return (squares > 0) / np.sqrt(np.where(squares > 0, squares, 1))

    @cached_property
    def is_logarithmic(self) -> Array:
        """For each parameter, whether it is a log or the like, so that a step of 1 is long."""
        return self._structure.has_no_units(self._values)

    def gradient(self, statistic: Array) -> Array:
        return self._structure.gradient(statistic, self.factor)

    def residual(self, statistic: Array) -> float:
        """Each parameter takes its own Newton step, as far as its bounds allow.

        A log steps by 1 at most. So one that tends to minus infinity, as that of a unique variance
        may, has settled when it no longer changes the matrix.
        """
        longest = np.where(self.is_logarithmic, 1, np.inf)
        step = np.clip(-self.gradient(statistic) * self.units**2, -longest, longest)
        structure = self._structure
        step = np.clip(step, structure.lower - self._values, structure.upper - self._values)
        return self._in_units(step) / math.sqrt(self.factor.size)

    def _in_units(self, step: Array) -> float:
        """The length of a step, with each parameter measured in its unit."""
        return float(np.linalg.norm(step / np.where(self.units > 0, self.units, np.inf)))

    def pulled_back(self, white: Array) -> Array:
        read = self._structure.statistic.of_gram
        # The loss has the gradient `I − U`. It is scaled so that it is not lost beside I, and so
        # that U is positive definite, which a structure may rely on.
        size = 2 * np.linalg.norm(white) or 1.0
        return size * self.gradient(read(identity(len(white)) - white / size, self.factor))

    def slope(self, function: Callable[[Factor], Array], step: Array) -> Array:
        """The derivative of a function of the factor along a step."""
        size = self._in_units(step) or 1.0
        return size * self._about.slope(function, step / size)

    def changed(self, columns: Array, step: Array) -> Array:
        """`∂B` along a step, times a matrix of d rows."""
        if isinstance(self.factor, DiagonalFactor):  # Then no matrix need be differenced.
            return self.slope(attrgetter("variances"), step)[:, None] * columns
        return self.slope(methodcaller("multiply", columns, 0), step)

    def white(self, step: Array) -> Array:
        return symmetrize(self.factor.whiten(self.changed(self.factor.whitener.T, step), 0))

    def reach(self, step: Array) -> float:
        """A parameter that has units is judged by the matrix."""
        of_parameters = np.abs(step * self.is_logarithmic).max()
        squared = step @ self.lowered(step)
        return float(max(of_parameters, np.sqrt(abs(squared) / self.factor.size)))

    def moved(self, step: Array) -> "ByParameters":
        values = np.clip(self._values + step, self._structure.lower, self._structure.upper)
        return ByParameters(self._structure.factor(values), self._structure)

    def log_trace(self, step: Array) -> float:
        return float(self.slope(lambda factor: np.log(factor.variances.sum()), step))

    def held(self, gradient: Array) -> Array:
        return at_bounds(self._values, gradient, self._structure.lower, self._structure.upper)

    def step_of(self, tangent: Array) -> Array:
        return tangent

    def tangent_of(self, step: Array) -> Array:
        return step


Chart = WholeMatrix | ByParameters


def chart_of(structure: FactorSet, factor: Factor) -> Chart:
    if isinstance(structure, Parametrised):
        return ByParameters(factor, structure)
    return WholeMatrix(factor)
