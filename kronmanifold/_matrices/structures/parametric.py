"""A caller's own function from parameters to a matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold._checks import finite_array, symmetric_matrix
from kronmanifold._matrices.factors.base import Factor
from kronmanifold._matrices.linalg.dense import eigh, identity
from kronmanifold._types import Array

from .base import ModeStructure, Structure
from .dense import DenseFunction
from .information import dense_information
from .levels import Levels
from .parametrised import LINEAR, POSITIVE, Parametrised, Quantity
from .scoring import minimise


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

    def on(self, levels: Levels) -> ModeStructure:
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
    name, heterogeneous = "parametric", False

    def __init__(self, function: Callable[[Any], Any], initial: Array, kept: Array) -> None:
        self._function, self._initial, self._kept = function, initial, np.ix_(kept, kept)
        self.size = len(kept)
        self.count = self._rank(np.append(0, initial))

    def _rank(self, parameters: Array) -> int:
        return self.information(parameters).ranks[0]

    def _matrix(self, shape: Array) -> Array:
        with np.errstate(all="ignore"):
            matrix = np.asarray(self._function(shape), float)[self._kept]
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError("The matrix is not finite.")
        return matrix

    def _derivatives(self, shape: Array) -> list[Array]:
        import autograd

        try:
            with np.errstate(all="ignore"):
                push = autograd.make_jvp(self._function)(shape)
                slopes = [push(unit)[1][self._kept] for unit in identity(len(shape))]
        except NotImplementedError:  # Some of autograd's functions have only a reverse mode.
            push = autograd.differential_operators.make_jvp_reversemode(self._function)(shape)
            slopes = [push(unit)[self._kept] for unit in identity(len(shape))]
        except (TypeError, ValueError, AttributeError) as error:
            raise TypeError(f"function must be written in autograd.numpy ({error}).") from error
        if not np.isfinite(slopes).all():
            raise ValueError(f"The derivative of function is not finite at {shape}.")
        return slopes

    def guess(self, statistic: Array, factor: Factor) -> Array:
        return self._with_best_scale(statistic, factor, self._initial)[1]

    def quantities(self) -> dict[str, Quantity]:
        return {}

    def frozen(self, parameters: Array) -> tuple[Parametrised, Array]:
        """If θ can change the scale itself, it takes that over, and the extra one is left fixed."""
        at, information = self._build(parameters), self._dense_information(parameters)
        has_own_scale = dense_information(information[1:, 1:]).ranks == (self._rank(parameters),)
        if has_own_scale:
            loss, limit = (
                partial(self.loss, identity(self.size), at),
                np.append(0, np.inf * np.ones_like(self._initial)),
            )
            folded = minimise(loss, self.solver, parameters, -limit, limit, self.size)
            parameters = folded if loss(folded)[0] - loss(parameters)[0] < 1e-10 else parameters
        slopes = self._whitened_derivatives(parameters, at)
        slopes[0] *= not has_own_scale
        return Linearised(at.root, slopes, parameters), parameters


class Linearised(DenseFunction):
    """A fitted `Parametric` near its estimate, `L exp(Σ δ_a T_a) Lᵀ`, which needs no function."""

    kind = name = "parametric"
    reports_levels = False

    def __init__(self, root: Array, slopes: Array, centre: Array) -> None:
        self.arguments = {"root": root, "slopes": slopes, "centre": centre}
        self._root, self._slopes, self._centre = root, slopes, centre
        self.size, self.count = len(root), self.information(centre).ranks[0]

    def _matrix(self, shape: Array) -> Array:
        values, vectors = eigh(np.tensordot(shape - self._centre[1:], self._slopes[1:], 1))
        half = self._root @ (vectors * np.exp((values - self._centre[0]) / 2))
        return half @ half.T

    def _derivatives(self, shape: Array) -> list[Array]:
        return list(self._root @ self._slopes[1:] @ self._root.T * math.exp(-self._centre[0]))

    def _dense_information(self, parameters: Array) -> Array:
        return np.tensordot(self._slopes, self._slopes, ((1, 2), (1, 2)))

    def scale_direction(self, parameters: Array) -> Array:
        """Where θ holds the scale, it is the δ with `Σ δ_a T_a = I`."""
        if self._slopes[0].any():
            return super().scale_direction(parameters)
        traces = np.trace(self._slopes, axis1=1, axis2=2)
        return self.solver(parameters, np.zeros(len(parameters), bool))(traces)

    def guess(self, statistic: Array, factor: Factor) -> Array:
        return self._centre

    def quantities(self) -> dict[str, Quantity]:
        named: dict[str, Quantity] = {"theta": (np.arange(1, len(self._centre)), LINEAR)}
        return named | (
            {"scale": (0, POSITIVE)} if self._slopes[0].any() or self._centre[0] else {}
        )
