"""The inverse-Wishart law, with a Kronecker or a dense scale."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from kronmanifold._checks import (
    check_dense_size,
    finite_array,
    positive_number,
    symmetric_matrix,
    whole_number,
)
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.covariances.public import KroneckerMatrix
from kronmanifold._matrices.factors.cholesky import Cholesky, semidefinite
from kronmanifold._matrices.linalg.threads import map_stripes
from kronmanifold._types import Array, Seed

from .special import log_gamma, polygamma

_ALTERNATIVE = "draw fewer, or draw observations with `Posterior.sample_predictive`"
_PANEL_CELLS = 2**16


def bartlett_factor(
    df: float, order: int, rng: np.random.Generator, columns: range | None = None
) -> Array:
    """Columns of a lower triangular `T` such that `T Tᵀ` is Wishart with identity scale."""
    columns = range(order) if columns is None else columns
    factor = np.zeros((order, len(columns)))
    rng.standard_normal(out=factor[columns.start :])
    corner = factor[columns.start : columns.stop]
    corner *= np.tri(len(columns), k=-1)
    np.fill_diagonal(corner, np.sqrt(rng.chisquare(df - np.arange(columns.start, columns.stop))))
    return factor


def draw_root(df: float, scale_root: Array, rng: np.random.Generator) -> Cholesky:
    """One inverse-Wishart draw, from the Cholesky root of its scale, as its own Cholesky root."""
    # Reversing both axes gives an upper factor, whose inverse transpose is lower.
    upper = bartlett_factor(df, len(scale_root), rng)[::-1, ::-1]
    return Cholesky(scale_root.dot(lapack.dtrtri(upper)[0].T))


def draw_dense(df: float, scale: Operator, count: int, rng: np.random.Generator) -> Array:
    """Dense inverse-Wishart draws. Those of a singular scale lie in its subspace."""
    order, rank = scale.order, math.prod(scale.ranks)
    check_dense_size(order, _ALTERNATIVE, count)
    draws = np.empty((count, order, order))
    for draw in draws:
        white = lapack.dtrtri(bartlett_factor(df, rank, rng).T)[0].T
        half = scale.colour(white.reshape(rank, *scale.ranks)).reshape(rank, order)
        np.matmul(half.T, half, out=draw)
    return draws


class InverseWishart:
    """The inverse-Wishart law of a p×p matrix, parametrised as SciPy's `invwishart`.

    It is also how a prior is stated.

    Args:
        df: The degrees of freedom, above p − 1.
        scale: A positive-definite `KroneckerMatrix` or array.

    Example:
        >>> law = km.InverseWishart(9, km.KroneckerMatrix([np.eye(2), np.eye(3)]))
        >>> law.rvs(4, rng=0).shape
        (4, 6, 6)
        >>> round(law.mean().trace(), 6)
        3.0

    References:
        Gupta and Nagar (2000). Matrix Variate Distributions, chapter 3. Chapman & Hall.
    """

    def __init__(self, df: float, scale: KroneckerMatrix | ArrayLike) -> None:
        if isinstance(scale, KroneckerMatrix):
            self.operator = scale.operator
        else:
            scale = symmetric_matrix(scale, "scale")
            self.operator = Kronecker([semidefinite(scale, "scale")])
        if self.operator.ranks != self.operator.dims:
            raise ValueError("scale is singular; it must be positive definite.")
        self.scale: KroneckerMatrix | Array = scale
        self.df = positive_number(df, "df")
        self._order = self.operator.order
        if self.df <= self._order - 1:
            raise ValueError(
                f"df must be above {self._order - 1} for a scale of order {self._order}, not {df}."
            )

    def mean(self) -> KroneckerMatrix | Array:
        """The mean, which exists for df above p + 1.

        Returns:
            `scale / (df − p − 1)`, of the scale's type.
        """
        if self.df <= self._order + 1:
            raise ValueError(f"The mean exists only for df above {self._order + 1}, not {self.df}.")
        return self.scale / (self.df - self._order - 1)

    def entropy(self) -> float:
        """The differential entropy.

        Returns:
            Its value in nats.
        """
        df, order = self.df, self._order
        return (
            log_gamma(df, order)
            + df * order / 2
            + (order + 1) / 2 * (self.operator.logdet() - order * math.log(2))
            - (df + order + 1) / 2 * polygamma(0, df, order)
        )

    def logpdf(self, matrix: KroneckerMatrix | ArrayLike) -> float | Array:
        """The log density.

        Args:
            matrix: A `KroneckerMatrix`, a p×p array, or a stack of such arrays.

        Returns:
            One value for each matrix; −∞ for one that is not positive definite.
        """
        if isinstance(matrix, KroneckerMatrix) and matrix.dims == self.operator.dims:
            if matrix.operator.ranks != matrix.dims:
                return -math.inf
            pairs = zip(matrix.operator.factors, self.operator.factors, strict=True)
            trace = math.prod(np.square(own.whiten(scale.root, 0)).sum() for own, scale in pairs)
            return self._logpdf(matrix.logdet(), trace)
        matrices = finite_array(matrix, "matrix")
        if matrices.shape[-2:] != (shape := (self._order, self._order)):
            raise ValueError(f"matrix has shape {matrices.shape}, not {shape}.")
        if matrices.ndim > 2:
            return np.array([self.logpdf(one) for one in matrices])
        try:
            root = Cholesky.of(symmetric_matrix(matrices, "matrix"))
        except np.linalg.LinAlgError:
            return -math.inf
        product = self.operator.multiply(root.precision.reshape(-1, *self.operator.dims))
        return self._logpdf(root.logdet, float(product.reshape(shape).trace()))

    def _logpdf(self, logdet: float, trace: float) -> float:
        df, order = self.df, self._order
        constant = df / 2 * (self.operator.logdet() - order * math.log(2)) - log_gamma(df, order)
        return constant - (df + order + 1) / 2 * logdet - trace / 2

    def rvs(self, size: int | None = None, rng: Seed = None) -> Array:
        """Draw dense matrices.

        Args:
            size: How many; by default a single one.
            rng: A seed or a NumPy generator.

        Returns:
            An array of shape `(size, p, p)`, or `(p, p)`. It is refused past 2 GB.
        """
        count = 1 if size is None else whole_number(size, "size", 0)
        draws = draw_dense(self.df, self.operator, count, np.random.default_rng(rng))
        return draws[0] if size is None else draws

    def rvs_precision_factor(self, size: int | None = None, rng: Seed = None) -> Array:
        """Draws of `G` such that `G Gᵀ` is the inverse of a draw.

        This is Algorithm 1 of Simonis and Wells: a Bartlett factor times one small matrix along
        each mode, in `p² Σd` operations where `rvs` takes `p³`.

        Args:
            size: How many; by default a single one.
            rng: A seed or a NumPy generator.

        Returns:
            An array of shape `(size, p, p)`, or `(p, p)`. It is refused past 2 GB.
        """
        count = 1 if size is None else whole_number(size, "size", 0)
        order, generator = self._order, np.random.default_rng(rng)
        check_dense_size(order, _ALTERNATIVE, count)
        width = max(16, _PANEL_CELLS // order)
        panels = [range(start, min(start + width, order)) for start in range(0, order, width)]
        draws = np.empty((count, order, order))

        def fill(share: Sequence[tuple[Array, range, np.random.Generator]]) -> None:
            for draw, columns, stream in share:
                panel = bartlett_factor(self.df, order, stream, columns)
                panel = panel.reshape(*self.operator.dims, -1)
                for axis, factor in enumerate(self.operator.factors):
                    panel = factor.whiten(panel, axis, transpose=True)
                draw[:, columns.start : columns.stop] = panel.reshape(order, -1)

        for draw in draws:
            # A stream for each panel keeps the draws the same for any number of threads.
            streams = [
                generator,
                *map(np.random.default_rng, generator.integers(2**63, size=len(panels) - 1)),
            ]
            map_stripes(fill, [(draw, *pair) for pair in zip(panels, streams, strict=True)])
        return draws[0] if size is None else draws

    def __repr__(self) -> str:
        return f"InverseWishart(df={self.df:g}, scale of dims {self.operator.dims})"
