"""The tensor normal and t distributions: log densities, and the t's most likely df and scale."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaln, gammaln

from kronmanifold._checks import finite_array, whole_number
from kronmanifold._types import Array, Dims, Seed

from .covariance import Covariance

_LOG_DF_TOLERANCE = 1e-11


def normal_logpdf(distances: Array, logdets: Array | float, cells: Array | float) -> Array:
    """`−(δ + log|Σ| + p log 2π) / 2`, for squared distances δ over p cells. They broadcast."""
    return -(distances + logdets + cells * math.log(2 * math.pi)) / 2


def t_logpdf(distances: Array, logdets: Array | float, cells: Array | float, df: float) -> Array:
    """The t's log density, for squared distances δ over p cells. The arguments broadcast.

    It is `log Γ((ν + p)/2) − log Γ(ν/2) − (log|Σ| + p log πν)/2 − (ν + p)/2 · log(1 + δ/ν)`.
    """
    half = np.maximum(cells, 1) / 2
    # The beta function gives the ratio of the gammas without cancelling when df is huge.
    log_ratio = np.where(cells, gammaln(half) - betaln(df / 2, half), 0)
    normaliser = log_ratio - (logdets + cells * (math.log(math.pi) + math.log(df))) / 2
    return normaliser - (df + cells) / 2 * np.log1p(distances / df)


def cell_means(mean: object, dims: Dims, name: str) -> Array:
    """A copy of the argument called `name`, broadcast to the shape of one observation."""
    values = finite_array(mean, name)
    try:
        return np.broadcast_to(values, dims).copy()
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, which does not broadcast to one observation's "
            f"shape, {dims}."
        ) from None


class TensorNormal:
    """The distribution of an array whose `ravel()` is normal with a Kronecker covariance.

    Args:
        covariance: A `KroneckerMatrix`, or the covariance of any posterior. If it is singular,
            the density is that of the projection onto the subspace it spans.
        mean: The mean of each cell, or anything that broadcasts to it.

    Example:
        >>> normal = km.TensorNormal(km.KroneckerMatrix([np.eye(2), np.eye(3)]))
        >>> normal.logpdf(normal.rvs(10, rng=0)).shape
        (10,)

    References:
        Hoff (2011). Separable covariance arrays via the Tucker product. Bayesian Anal. 6, 179-196.
    """

    def __init__(self, covariance: Covariance, mean: ArrayLike = 0) -> None:
        if not isinstance(covariance, Covariance):
            raise TypeError(
                f"covariance must be a KroneckerMatrix, not {type(covariance).__name__}. "
                "Pass km.KroneckerMatrix(factors)."
            )
        self.covariance = covariance
        self.mean = cell_means(mean, covariance.dims, "mean")

    def logpdf(self, Y: ArrayLike) -> Array:
        """The log density.

        Args:
            Y: One complete array of shape `dims`, or a stack of them.

        Returns:
            One value for each array.
        """
        dims = self.covariance.dims
        arrays = finite_array(Y, "Y")
        if arrays.shape[-len(dims) :] != dims:
            raise ValueError(f"Y has shape {arrays.shape}, which does not end in {dims}.")
        white = self.covariance.operator.whiten((arrays - self.mean).reshape(-1, *dims))
        rank = math.prod(self.covariance.operator.ranks)
        stack_shape = arrays.shape[: -len(dims)]
        distances = np.square(white).reshape(*stack_shape, rank).sum(axis=-1)
        return normal_logpdf(distances, self.covariance.logdet(), rank)

    def rvs(self, size: int | None = None, rng: Seed = None) -> Array:
        """Draw arrays.

        Args:
            size: How many; by default a single one.
            rng: A seed or a NumPy generator.

        Returns:
            An array of shape `(size, *dims)`, or `dims`.
        """
        count = 1 if size is None else whole_number(size, "size", 0)
        noise = np.random.default_rng(rng).standard_normal((count, *self.covariance.operator.ranks))
        draws = self.covariance.operator.colour(noise)
        draws += self.mean
        return draws[0] if size is None else draws

    def __repr__(self) -> str:
        return f"TensorNormal({self.covariance!r})"
