"""A caller's own function from parameters to a matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold._checks import finite_array, symmetric_matrix
from kronmanifold._linalg.dense import eigh, identity
from kronmanifold._linalg.factors import Factor
from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array

from .base import ModeStructure, Structure
from .levels import ModeLevels
from .minimise import minimise
from .parametrised import (
    LINEAR,
    POSITIVE,
    DenseFunction,
    Parametrised,
    Quantity,
    information_of_slopes,
)

# If θ gives the fitted matrix to within this loss with no extra scale, the scale is left out.
_SAME_LOSS = 1e-10


class _NoDerivativeError(ValueError, ArithmeticError):
    """A line search steps back from such a point. Anywhere else it is the caller's to mend."""


@dataclass(frozen=True, eq=False)
class Parametric(Structure):
    """Your own `θ ↦ matrix`, times a scale. It reports `"theta"`, and a `"scale"` if θ has none.

    A posterior keeps the fitted matrix and its derivatives, never the function. The order of the
    levels is not checked, since only you know whether the matrix depends on it.

    Args:
        function: From a vector to a d×d positive-definite matrix, written in `autograd.numpy`.
        initial: The vector from which to search.

    Example:
        >>> import autograd.numpy as anp
        >>> apart = np.abs(np.subtract.outer(range(6), range(6)))
        >>> power = km.structures.Parametric(lambda t: (1 + apart) ** -anp.exp(t[0]), [0.0])
        >>> Y = km.TensorNormal(km.KroneckerMatrix([(1.0 + apart) ** -1, np.eye(9)])).rvs(400, 0)
        >>> abs(km.fit(Y, structure={0: power}).parameters(0)["theta"].value.round(1))
        array([0.])
    """

    function: Callable[[Any], Any]
    initial: ArrayLike
    is_dense = True

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must be callable, not {self.function!r}.")

    def on(self, levels: ModeLevels) -> ModeStructure:
        initial = np.atleast_1d(finite_array(self.initial, "initial"))
        if initial.ndim != 1 or not initial.size:
            raise ValueError(f"initial must be a vector, not of shape {initial.shape}.")
        matrix = symmetric_matrix(self.function(initial), "function(initial)")
        if len(matrix) != levels.total:
            raise ValueError(
                f"function(initial) has order {len(matrix)}, and {levels.mode} has {levels.total} "
                "levels."
            )
        try:
            return ParametricMode(self.function, initial, levels.kept)
        except np.linalg.LinAlgError:
            raise ValueError("function(initial) is not positive definite.") from None


class ParametricMode(DenseFunction):
    """The parameters are a log scale and then θ. The matrix is the function's at kept levels."""

    name = "parametric"
    heterogeneous = False

    def __init__(self, function: Callable[[Any], Any], initial: Array, kept: Array) -> None:
        self._function = function
        self._initial = initial
        self._kept = np.ix_(kept, kept)
        self.size = len(kept)
        [self.count] = self.information(np.append(0, initial)).ranks

    def _matrix(self, shape: Array) -> Array:
        with np.errstate(all="ignore"):
            matrix = np.asarray(self._function(shape), float)[self._kept]
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError("The matrix is not finite.")
        return matrix

    def _derivatives(self, shape: Array) -> list[Array]:
        """The derivative of the matrix by each entry of θ, by automatic differentiation."""
        import autograd

        directions = identity(len(shape))
        try:
            with np.errstate(all="ignore"):
                value_and_slope = autograd.make_jvp(self._function)(shape)
                slopes = [slope[self._kept] for _, slope in map(value_and_slope, directions)]
        except NotImplementedError:  # Some of autograd's functions have only a reverse mode.
            make_jvp = autograd.differential_operators.make_jvp_reversemode
            slope_along = make_jvp(self._function)(shape)
            slopes = [slope_along(direction)[self._kept] for direction in directions]
        except (TypeError, ValueError, AttributeError) as error:
            raise TypeError(f"function must be written in autograd.numpy ({error}).") from error
        if not np.isfinite(slopes).all():
            raise _NoDerivativeError(f"The derivative of function is not finite at {shape}.")
        return slopes

    def guess(self, statistic: Array, factor: Factor) -> Array:
        """The caller's θ, with the determinant of `factor`."""
        unscaled = self._build(np.append(0, self._initial))
        return np.append((factor.logdet - unscaled.logdet) / self.size, self._initial)

    def quantities(self) -> dict[str, Quantity]:
        return {}

    def _with_scale_in_theta(self, parameters: Array, fitted: Factor) -> Array:
        """The parameters with a log scale of 0 that give the `fitted` matrix, if any are found."""

        def loss(theta: Array) -> tuple[float, Array]:
            value, gradient = self.loss(identity(self.size), fitted, np.append(0, theta))
            return value, gradient[1:]

        def information(theta: Array) -> Operator:
            return information_of_slopes(self._whitened_derivatives(np.append(0, theta))[1:])

        theta = minimise(loss, information, parameters[1:], -np.inf, np.inf, self.size)
        excess = loss(theta)[0] - fitted.logdet - self.size
        return np.append(0, theta) if excess < _SAME_LOSS else parameters

    def frozen(self, parameters: Array) -> tuple[Parametrised, Array]:
        """If θ can change the scale itself, it takes that over, and the extra one is left fixed."""
        fitted = self._build(parameters)
        slopes = self._whitened_derivatives(parameters)
        if information_of_slopes(slopes[1:]).ranks == information_of_slopes(slopes).ranks:
            parameters = self._with_scale_in_theta(parameters, fitted)
            slopes = self._whitened_derivatives(parameters)
            slopes[0] = 0
        return Linearised(fitted.root, slopes, parameters), parameters


class Linearised(DenseFunction):
    """A fitted `Parametric` near its estimate, `L exp(Σ δ_a T_a) Lᵀ`, which needs no function.

    Args:
        root: L, a d×d root of the fitted matrix.
        slopes: The `T_a = L⁻¹ ∂_a B L⁻ᵀ`, for the log scale and then for each entry of θ. The
            first is the identity, or zero if the scale is fixed.
        centre: The fitted parameters, from which δ is measured.
    """

    kind = "parametric"
    name = "parametric"
    reports_levels = False

    def __init__(self, root: Array, slopes: Array, centre: Array) -> None:
        self.arguments = {"root": root, "slopes": slopes, "centre": centre}
        self._slopes = slopes
        self._centre = centre
        self._is_scale_free = bool(slopes[0].any())
        self._unscaled_root = root * math.exp(-centre[0] / 2)
        self.size = len(root)
        [self.count] = self.information(centre).ranks

    def _matrix(self, shape: Array) -> Array:
        change = shape - self._centre[1:]
        values, vectors = eigh(np.tensordot(change, self._slopes[1:], 1))
        half = self._unscaled_root @ (vectors * np.exp(values / 2))
        return half @ half.T

    def _derivatives(self, shape: Array) -> list[Array]:
        """The derivatives at the centre, `L T_a Lᵀ`, without the scale."""
        return list(self._unscaled_root @ self._slopes[1:] @ self._unscaled_root.T)

    def _whitened_derivatives(self, parameters: Array) -> Array:
        return self._slopes

    def scale_direction(self, parameters: Array) -> Array:
        """Where θ holds the scale, this is the δ with `Σ δ_a T_a = I`, by least squares."""
        if self._is_scale_free:
            return super().scale_direction(parameters)
        traces = np.trace(self._slopes, axis1=1, axis2=2)
        return self.information(parameters).inverse().multiply(traces)

    def guess(self, statistic: Array, factor: Factor) -> Array:
        return self._centre

    def quantities(self) -> dict[str, Quantity]:
        quantities: dict[str, Quantity] = {"theta": (np.arange(1, len(self._centre)), LINEAR)}
        if self._is_scale_free or self._centre[0] != 0:
            quantities["scale"] = (0, POSITIVE)
        return quantities
