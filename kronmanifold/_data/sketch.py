"""A one-pass sketch of a scatter matrix, from which priors and starting points are made."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg.modes import contract_others
from .._linalg.roots import Cholesky, Diagonal, Frame, cholesky
from .._scatter.base import Scatter
from .._types import Array, Dims


def _level_sums(values: Array, mode: int) -> Array:
    return contract_others(values, [np.ones(size) for size in values.shape], mode)


@np.errstate(all="ignore")
def diagonal_fit(
    squares: Array, counts: Array | float, start: Sequence[Array] | None = None
) -> list[Array]:
    """The variances of each mode's levels in the best diagonal Kronecker covariance.

    Args:
        squares: Each cell's sum of squares.
        counts: The degrees of freedom of each sum, or of all.
        start: Variances near the answer.
    """
    totals = [
        _level_sums(counts, mode)
        if isinstance(counts, np.ndarray)
        else counts * squares.size / size
        for mode, size in enumerate(squares.shape)
    ]
    precisions = [1 / v for v in start] if start else [np.ones(size) for size in squares.shape]
    change, sweeps = math.inf, 0
    while change > 1e-8 and (sweeps := sweeps + 1) <= 200:
        before = np.concatenate(precisions)
        for mode, total in enumerate(totals):
            precisions[mode] = total / contract_others(squares, precisions, mode)
        change = np.abs(np.concatenate(precisions) / before - 1).max()
    if not change < 1e-2 and (math.isnan(change) or not squares.all()):
        raise ValueError(
            "So many cells of data never vary, and in such a block, that no separable covariance "
            "fits: it would need variances of zero and infinity. Set those cells to NaN if they "
            "are not real observations."
        )
    return [1 / precision for precision in precisions]


@dataclass(frozen=True)
class Sketch:
    """The Gram matrices of a scatter matrix in the frame of its diagonal fit.

    Attributes:
        n: The scatter's degrees of freedom.
        trace: Its trace.
        diagonal: The roots of its diagonal fit.
        grams: Its Gram matrices in that frame.
    """

    n: float
    trace: float
    diagonal: Frame
    grams: Sequence[Array]

    @classmethod
    def of(cls, scatter: Scatter, squares: Array, n: float) -> "Sketch":
        diagonal = [Diagonal.of(variances) for variances in diagonal_fit(squares, n)]
        return cls(n, float(squares.sum()), diagonal, scatter.grams(diagonal))

    @cached_property
    def dims(self) -> Dims:
        return tuple(len(gram) for gram in self.grams)

    def fibres(self, mode: int) -> float:
        return self.n * math.prod(self.dims) / self.dims[mode]

    def shrunk(self, shares: Sequence[float]) -> Frame:
        """Each mode's pooled covariance, mixed with this share of its diagonal fit."""
        frame = []
        for mode, (root, gram) in enumerate(zip(self.diagonal, self.grams, strict=True)):
            mixed = gram * ((1 - shares[mode]) / self.fibres(mode))
            mixed.flat[:: len(gram) + 1] += shares[mode]
            frame.append(Cholesky(root.root.diagonal()[:, None] * cholesky(mixed)))
        return frame

    @cached_property
    def centre(self) -> Frame:
        """The centre of the default priors. It is definite however few the fibres are.

        The diagonal's share reaches zero, or it would put a floor under the small eigenvalues.
        """
        ratios = [(self.fibres(mode) / size) ** 2 for mode, size in enumerate(self.dims)]
        shares = [max(0.0, (16 - ratio) / (16 + 16 * ratio)) for ratio in ratios]
        try:
            return self.shrunk(shares)
        except np.linalg.LinAlgError:
            return self.shrunk([max(share, 1e-10) for share in shares])
