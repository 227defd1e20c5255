"""The normal law of an array with a structured covariance."""

import math
from typing import Any

import numpy as np

from .._checks import finite_array, whole_number
from .._linalg.covariance import Covariance
from .._types import Array, Dims, Seed


def cell_means(mean: Any, dims: Dims, name: str) -> Array:
    values = finite_array(mean, name)
    try:
        return np.broadcast_to(values, dims).copy()
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, which does not broadcast to one observation's "
            f"shape, {dims}."
        ) from None


def normal_logpdf(distances: Any, logdet: Any, cells: Any) -> Array:
    return -(distances + logdet + cells * math.log(2 * math.pi)) / 2


class TensorNormal:
    """The law of an array whose `ravel()` is normal with a Kronecker covariance.

    Args:
        covariance: A `KroneckerMatrix`, or the covariance of any posterior. If it is singular,
            the density is that of the projection onto the subspace it spans.
        mean: The mean of each cell, or anything that broadcasts to it.

    Example:
        >>> law = km.TensorNormal(km.KroneckerMatrix([np.eye(2), np.eye(3)]))
        >>> law.logpdf(law.rvs(10, rng=0)).shape
        (10,)
    """

    def __init__(self, covariance: Covariance, mean: Any = 0) -> None:
        if not isinstance(covariance, Covariance):
            raise TypeError(
                f"covariance must be a KroneckerMatrix, not {type(covariance).__name__}. "
                "Pass km.KroneckerMatrix(factors)."
            )
        self.covariance = covariance
        self.mean = cell_means(mean, covariance.dims, "mean")

    def logpdf(self, Y: Any) -> Array:
        """The log density of one array of shape `dims`, or of each in a stack of them."""
        dims = self.covariance.dims
        arrays = finite_array(Y, "Y")
        if arrays.shape[-len(dims) :] != dims:
            raise ValueError(f"Y has shape {arrays.shape}, which does not end in {dims}.")
        white = self.covariance._whiten((arrays - self.mean).reshape(-1, *dims))
        rank = math.prod(self.covariance._ranks)
        distances = np.square(white).reshape(*arrays.shape[: -len(dims)], rank).sum(axis=-1)
        return normal_logpdf(distances, self.covariance.logdet(), rank)

    def rvs(self, size: int | None = None, rng: Seed = None) -> Array:
        """`size` arrays stacked on a first axis, or a single array."""
        count = 1 if size is None else whole_number(size, "size", 0)
        noise = np.random.default_rng(rng).standard_normal((count, *self.covariance._ranks))
        draws = self.covariance._colour(noise)
        draws += self.mean
        return draws[0] if size is None else draws

    def __repr__(self) -> str:
        return f"TensorNormal({self.covariance!r})"
