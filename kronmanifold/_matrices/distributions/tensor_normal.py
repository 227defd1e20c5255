"""The normal distribution of an array with a structured covariance."""

import math

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold._checks import finite_array, whole_number
from kronmanifold._matrices.covariances.public import Covariance
from kronmanifold._types import Array, Dims, Seed

from .densities import normal_logpdf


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
