"""Information matrices of parameters as operators: dense, banded, or banded with a border."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cholesky_banded

from kronmanifold._linalg.dense import eigh, spreads
from kronmanifold._linalg.factors import Factor, OnSubspace
from kronmanifold._linalg.operators import Kronecker, KroneckerPlusLowRank, Operator
from kronmanifold._types import Array

from .banded import Banded

# An eigenvalue below this share of the largest is zero but for rounding.
_NEGLIGIBLE_EIGENVALUE = 1e-11
# A border leaves each direction at least this share of its information, to stay definite.
_LEAST_SHARE = 1e-14
_MOST_RESTRICTED = 200


class _WithWhitener(OnSubspace):
    """A singular matrix with a generalised inverse that follows the units of its rows.

    The Moore–Penrose inverse does not, and loses every digit where loadings of 1e-13 stand beside
    logarithms.
    """

    def __init__(self, root: Array, whitener: Array) -> None:
        super().__init__(root)
        self.whitener = whitener

    def _times(self, scale: float) -> Factor:
        return _WithWhitener(self.root * math.sqrt(scale), self.whitener / math.sqrt(scale))


def dense_information(matrix: Array) -> Operator:
    """A matrix without the directions that change nothing, such as a rotation of loadings."""
    spread = spreads(matrix)[:, None]
    values, vectors = eigh(matrix / spread / spread.T)
    kept = values > _NEGLIGIBLE_EIGENVALUE * values.max()
    vectors = vectors[:, kept]
    lengths = np.sqrt(values[kept])
    return Kronecker([_WithWhitener(vectors * spread * lengths, (vectors / spread / lengths).T)])


def restricted(information: Operator, held: Array) -> Operator:
    """The information among the parameters that are not `held`, if they are few enough to form."""
    if not held.any() or len(held) > _MOST_RESTRICTED:
        return information
    return dense_information(information.dense() * np.outer(~held, ~held))


def banded_information(bands: Array) -> Operator:
    """The banded matrix I, from an array that holds `I[i, i − lag]` at `[i, lag]`."""
    # A Cholesky factor of the reversed matrix is the banded whitener of the inverse.
    reversed_root = cholesky_banded(bands[::-1].T, lower=True)
    whitener = np.ascontiguousarray(reversed_root.T[::-1])
    return Kronecker([Banded(whitener).inverse()])


class Blocks(NamedTuple):
    """The information in d log variances, and then in k other parameters.

    Attributes:
        bands: The bands of the log variances' d×d block, without the constant.
        border: The d×k block between the log variances and the others.
        corner: The k×k block of the others.
        constant: A number that adds to every entry of the d×d block.
    """

    bands: Array
    border: Array
    corner: Array
    constant: float = 0


def bordered_information(blocks: Blocks) -> Operator:
    """The matrix as `banded + Vᵀ K V`, so that no d×d matrix is formed.

    The banded part has the bands and the corner's diagonal. The 1 + 2k rows of V are ones on the
    log variances, the k columns of the border, and a unit vector for each other parameter. The
    core K pairs those rows to give the rest. With `banded = L Lᵀ` and the QR decomposition
    `L⁻¹ Vᵀ = Q R`, the sum is `L (I + Q R K Rᵀ Qᵀ) Lᵀ`.
    """
    size, order = blocks.border.shape
    bands = np.pad(blocks.bands, [(0, order), (0, 0)])
    bands[size:, 0] = blocks.corner.diagonal()
    banded = banded_information(bands)

    eye = np.eye(order)
    vectors = block_diag(np.vstack([np.ones(size), blocks.border.T]), eye)
    pairing = np.block([[0 * eye, eye], [eye, blocks.corner * (1 - eye)]])
    core = block_diag(blocks.constant, pairing)

    basis, upper = np.linalg.qr(banded.whiten(vectors).T)
    excess, rotation = np.linalg.eigh(upper @ core @ upper.T)
    directions = (basis @ rotation).T
    return KroneckerPlusLowRank(banded, directions, np.maximum(excess, _LEAST_SHARE - 1))
