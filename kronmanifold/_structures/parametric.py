"""A caller's own function from parameters to a matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold._checks import finite_array, symmetric_matrix
from kronmanifold._linalg.dense import eigh, identity
from kronmanifold._linalg.factors import Factor
from kronmanifold._types import Array

from .base import ModeStructure, Structure
from .information import dense_information
from .levels import ModeLevels
from .parametrised import LINEAR, POSITIVE, DenseFunction, Parametrised, Quantity, minimise

# If θ gives the fitted matrix to within this loss with no extra scale, the scale is left out.
_SAME_LOSS = 1e-10


class _NoDerivativeError(ValueError, ArithmeticError):
    """A line search steps back from such a point. Anywhere else it is the caller's to mend."""


@dataclass(frozen=True, eq=False)
class Parametric(Structure):
    """Your own `θ ↦ matrix`, times a scale. It reports `"theta"`, and a `"scale"` if θ has none.

    A posterior keeps the fitted matrix and its derivatives, never the function.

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
        self.count = self._free_count(np.append(0, initial))

    def _free_count(self, parameters: Array) -> int:
        """The number of independent directions in which the parameters change the matrix."""
        [rank] = self.information(parameters).ranks
        return rank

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
            slope_along = autograd.differential_operators.make_jvp_reversemode(self._function)(
                shape
            )
            slopes = [slope_along(direction)[self._kept] for direction in directions]
        except (TypeError, ValueError, AttributeError) as error:
            raise TypeError(f"function must be written in autograd.numpy ({error}).") from error
        if not np.isfinite(slopes).all():
            raise _NoDerivativeError(f"The derivative of function is not finite at {shape}.")
        return slopes

    def guess(self, statistic: Array, factor: Factor) -> Array:
        _, parameters = self._with_best_scale(statistic, factor, self._initial)
        return parameters

    def quantities(self) -> dict[str, Quantity]:
        return {}

    def _theta_has_scale(self, parameters: Array) -> bool:
        """Whether θ can rescale the matrix, so that the extra scale adds no direction."""
        of_theta = self._dense_information(parameters)[1:, 1:]
        [rank] = dense_information(of_theta).ranks
        return rank == self._free_count(parameters)

    def _with_scale_in_theta(self, parameters: Array, fitted: Factor) -> Array:
        """The parameters with a log scale of 0 that give the `fitted` matrix, if any are found."""
        loss = partial(self.loss, identity(self.size), fitted)  # Here U is the fitted matrix.
        limits = np.full(len(parameters), np.inf)
        limits[0] = 0
        found = minimise(loss, self.solver, parameters, -limits, limits, self.size)
        found_loss, _ = loss(found)
        least_loss, _ = loss(parameters)
        return found if found_loss - least_loss < _SAME_LOSS else parameters

    def frozen(self, parameters: Array) -> tuple[Parametrised, Array]:
        """If θ can change the scale itself, it takes that over, and the extra one is left fixed."""
        fitted = self._build(parameters)
        theta_has_scale = self._theta_has_scale(parameters)
        if theta_has_scale:
            parameters = self._with_scale_in_theta(parameters, fitted)
        slopes = self._whitened_derivatives(parameters, fitted)
        if theta_has_scale:
            slopes[0] = 0
        return Linearised(fitted.root, slopes, parameters), parameters


class Linearised(DenseFunction):
    """A fitted `Parametric` near its estimate, `L exp(Σ δ_a T_a) Lᵀ`, which needs no function.

    Args:
        root: L, a d×d root of the fitted matrix.
        slopes: The `T_a = L⁻¹ ∂_a B L⁻ᵀ`, for the log scale and then for each entry of θ. That of
            the scale is the identity, or zero if the scale is fixed.
        centre: The fitted parameters, from which δ is measured.
    """

    kind = "parametric"
    name = "parametric"
    reports_levels = False

    def __init__(self, root: Array, slopes: Array, centre: Array) -> None:
        self.arguments = {"root": root, "slopes": slopes, "centre": centre}
        self._root = root
        self._slopes = slopes
        self._centre = centre
        self.size = len(root)
        [self.count] = self.information(centre).ranks

    @property
    def _log_scale(self) -> float:
        """The fitted log scale. L includes it, and `_matrix` must not."""
        return self._centre[0]

    @property
    def _theta_slopes(self) -> Array:
        return self._slopes[1:]

    @property
    def _is_scale_free(self) -> bool:
        return bool(self._slopes[0].any())

    def _matrix(self, shape: Array) -> Array:
        change = shape - self._centre[1:]
        values, vectors = eigh(np.tensordot(change, self._theta_slopes, 1))
        half = self._root @ (vectors * np.exp((values - self._log_scale) / 2))
        return half @ half.T

    def _derivatives(self, shape: Array) -> list[Array]:
        """Those at the centre, `L T_a Lᵀ`, without the scale."""
        return list(self._root @ self._theta_slopes @ self._root.T * math.exp(-self._log_scale))

    def _dense_information(self, parameters: Array) -> Array:
        """`tr(T_a T_b)`."""
        return np.tensordot(self._slopes, self._slopes, ((1, 2), (1, 2)))

    def scale_direction(self, parameters: Array) -> Array:
        """Where θ holds the scale, it is the δ with `Σ δ_a T_a = I`, by least squares."""
        if self._is_scale_free:
            return super().scale_direction(parameters)
        traces = np.trace(self._slopes, axis1=1, axis2=2)
        solve = self.solver(parameters, held=np.zeros(len(parameters), bool))
        return solve(traces)

    def guess(self, statistic: Array, factor: Factor) -> Array:
        return self._centre

    def quantities(self) -> dict[str, Quantity]:
        quantities: dict[str, Quantity] = {"theta": (np.arange(1, len(self._centre)), LINEAR)}
        if self._is_scale_free or self._log_scale != 0:
            quantities["scale"] = (0, POSITIVE)
        return quantities
