"""The inverse-Wishart distribution, with a Kronecker or a dense scale."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.linalg import lapack

from kronmanifold._checks import (
    check_dense_size,
    finite_array,
    positive_number,
    symmetric_matrix,
    whole_number,
)
from kronmanifold._types import Array, Seed

from .covariance import KroneckerMatrix
from .factors import Cholesky, semidefinite
from .operators import Kronecker, Operator
from .threads import map_stripes

_ALTERNATIVE = "draw fewer, or draw observations with `Posterior.sample_predictive`"
# A precision factor is drawn in panels of about this many entries, which stay in cache.
_PANEL_CELLS = 2**16
_LEAST_PANEL_WIDTH = 16
_SEED_RANGE = 2**63


def _halves(df: float, order: int) -> Array:
    return (df - np.arange(order)) / 2


def log_gamma(df: float, order: int) -> float:
    """`log Γ_order(df / 2)`."""
    constant = order * (order - 1) / 4 * np.log(np.pi)
    return float(constant + special.gammaln(_halves(df, order)).sum())


def log_gamma_rise(df: float, rise: float, order: int) -> float:
    """`log_gamma(df + rise) - log_gamma(df)`, without subtracting the two huge totals."""
    if 0 <= rise < order and rise == int(rise):
        # All but `rise` of the terms cancel, and those that are left lie `order` apart.
        halves = _halves(df + rise - order, int(rise))
        shift = order / 2
    else:
        halves = _halves(df, order)
        shift = rise / 2
    return float((special.gammaln(halves + shift) - special.gammaln(halves)).sum())


def digamma_rise(df: float, rise: float, order: int) -> float:
    """`ψ_order((df + rise) / 2) - ψ_order(df / 2)`."""
    halves = _halves(df, order)
    return float((special.digamma(halves + rise / 2) - special.digamma(halves)).sum())


def polygamma(derivative: int, df: float, order: int) -> float:
    """A derivative of `ψ_order` at `df / 2`."""
    halves = _halves(df, order)
    if derivative == 0:
        return float(special.digamma(halves).sum())
    sign = (-1) ** (derivative + 1)
    return float(sign * special.gamma(derivative + 1) * special.zeta(derivative + 1, halves).sum())


def bartlett_factor(
    df: float, order: int, rng: np.random.Generator, columns: range | None = None
) -> Array:
    """Columns of a lower triangular `T` such that `T Tᵀ` is Wishart with identity scale."""
    columns = range(order) if columns is None else columns
    factor = np.zeros((order, len(columns)))
    rng.standard_normal(out=factor[columns.start :])
    corner = factor[columns.start : columns.stop]
    corner *= np.tri(len(columns), k=-1)
    squares = rng.chisquare(df - np.arange(columns.start, columns.stop))
    np.fill_diagonal(corner, np.sqrt(squares))
    return factor


def draw_root(df: float, scale_root: Array, rng: np.random.Generator) -> Cholesky:
    """One inverse-Wishart draw, from the Cholesky root of its scale, as its own Cholesky root."""
    # Reversing both axes gives an upper factor, whose inverse transpose is lower.
    upper = bartlett_factor(df, len(scale_root), rng)[::-1, ::-1]
    inverse, _ = lapack.dtrtri(upper)
    return Cholesky(scale_root.dot(inverse.T))


def draw_dense(df: float, scale: Operator, count: int, rng: np.random.Generator) -> Array:
    """Inverse-Wishart draws `R T⁻ᵀ T⁻¹ Rᵀ`, of shape `(count, p, p)`.

    R is the scale's root and T a Bartlett factor. Draws of a singular scale lie in its subspace.
    """
    order = scale.order
    rank = math.prod(scale.ranks)
    check_dense_size(order, _ALTERNATIVE, count)
    draws = np.empty((count, order, order))
    for draw in draws:
        inverse, _ = lapack.dtrtri(bartlett_factor(df, rank, rng).T)
        half = scale.colour(inverse.T.reshape(rank, *scale.ranks)).reshape(rank, order)
        np.matmul(half.T, half, out=draw)
    return draws


class InverseWishart:
    """The inverse-Wishart distribution of a p×p matrix, parametrised as SciPy's `invwishart`.

    It is also how a prior is stated.

    Args:
        df: The degrees of freedom, above p − 1.
        scale: A positive-definite `KroneckerMatrix` or array.

    Example:
        >>> prior = km.InverseWishart(9, km.KroneckerMatrix([np.eye(2), np.eye(3)]))
        >>> prior.rvs(4, rng=0).shape
        (4, 6, 6)
        >>> round(prior.mean().trace(), 6)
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
        df = self.df
        order = self._order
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
        shape = (self._order, self._order)
        if matrices.shape[-2:] != shape:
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
        """The log density at X, from `log|X|` and `tr(scale X⁻¹)`."""
        df = self.df
        order = self._order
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
        generator = np.random.default_rng(rng)
        order = self._order
        check_dense_size(order, _ALTERNATIVE, count)
        width = max(_LEAST_PANEL_WIDTH, _PANEL_CELLS // order)
        spans = [range(start, min(start + width, order)) for start in range(0, order, width)]
        draws = np.empty((count, order, order))
        for draw in draws:
            # A stream for each panel keeps the draws the same for any number of threads.
            seeds = generator.integers(_SEED_RANGE, size=len(spans) - 1)
            streams = [generator, *map(np.random.default_rng, seeds)]
            map_stripes(partial(self._fill, draw), list(zip(spans, streams, strict=True)))
        return draws[0] if size is None else draws

    def _fill(self, draw: Array, panels: Sequence[tuple[range, np.random.Generator]]) -> None:
        """Write columns of `G = R⁻ᵀ T`, where R is the scale's root and T a Bartlett factor."""
        for columns, rng in panels:
            values = bartlett_factor(self.df, self._order, rng, columns)
            values = values.reshape(*self.operator.dims, -1)
            for axis, factor in enumerate(self.operator.factors):
                values = factor.whiten(values, axis, transpose=True)
            draw[:, columns.start : columns.stop] = values.reshape(self._order, -1)

    def __repr__(self) -> str:
        return f"InverseWishart(df={self.df:g}, scale of dims {self.operator.dims})"
