"""The Kronecker product that is nearest to a dense covariance."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold._checks import check_choice, mode_sizes, symmetric_matrix
from kronmanifold._linalg.covariance import KroneckerMatrix, wrap
from kronmanifold._linalg.dense import from_root, symmetrize
from kronmanifold._linalg.factors import semidefinite, unit_determinants
from kronmanifold._linalg.modes import contract_others
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._model.maximum import likelihood_model, maximum
from kronmanifold._model.model import Model
from kronmanifold._model.preparation import from_scatter
from kronmanifold._model.solution import Settings
from kronmanifold._types import Array, Dims
from kronmanifold._warnings import ConvergenceWarning, warn

# Alternating least squares stops once no factor of unit norm changes by more than this.
_TOLERANCE = 1e-12
_MAX_SWEEPS = 10_000


def nearest_kronecker(
    S: ArrayLike, dims: Sequence[int], *, divergence: str = "kl"
) -> KroneckerMatrix:
    """The Kronecker product K that is nearest to a dense covariance S.

    Args:
        S: A p×p covariance of `array.ravel()`, positive definite or semi-definite.
        dims: The size of each of two or more modes. Their product is p.
        divergence: `"kl"` minimises `log|K| + tr(K⁻¹ S)`, and so the Kullback-Leibler divergence
            `KL(N(0, S) ‖ N(0, K))`. It is what `mle` finds from data whose covariance is S, and
            it follows any change of a level's units. `"frobenius"` minimises `‖S − K‖`, so the
            levels of largest variance count most. With three or more modes that can have several
            local minima, and this is the one reached from the leading singular vectors.

    Returns:
        K, with all of its scale in the first factor.

    Raises:
        ValueError: If S is no covariance of that size, or is so singular that no K has the least
            Kullback-Leibler divergence.

    Example:
        >>> S = np.kron([[2.0, 1.0], [1.0, 2.0]], np.eye(3))
        >>> km.nearest_kronecker(S, (2, 3)).factors[0].round(6)
        array([[2., 1.],
               [1., 2.]])

    References:
        Van Loan and Pitsianis (1993). Approximation with Kronecker products. In Linear Algebra for
        Large Scale and Real-Time Applications, 293-314.
    """
    check_choice(divergence, "divergence", ("kl", "frobenius"))
    sizes = mode_sizes(dims)
    matrix = symmetric_matrix(S, "S")
    cells = math.prod(sizes)
    if len(matrix) != cells:
        raise ValueError(f"With dims {sizes}, S must be {cells}×{cells}, not {matrix.shape}.")
    semidefinite(matrix, "S")
    find = _by_flip_flop if divergence == "kl" else _by_least_squares
    nearest = find(matrix, sizes)
    return wrap(Kronecker(unit_determinants(nearest.factors)), KroneckerMatrix)


def _by_flip_flop(matrix: Array, dims: Dims) -> Kronecker:
    """The maximum-likelihood estimate from p observations whose covariance is this matrix."""
    count = len(matrix)
    try:
        with serial_blas():
            dataset = from_scatter(count * matrix, count, dims, Model())
            solution = maximum(dataset, likelihood_model(dataset, Model()), Settings())
    except ValueError as error:
        raise ValueError(
            "S is too nearly singular to have a nearest Kronecker product: the divergence falls "
            "as a factor becomes singular. Add to the diagonal of S, or pass "
            "divergence='frobenius'."
        ) from error
    return Kronecker(solution.estimate).embedded(dataset.metadata.subspace.embeddings)


def _leading_factors(rearranged: Array, dims: Dims) -> list[Array]:
    """Each mode's leading singular vector in turn, which is the optimum if there are two modes."""
    factors = []
    rest = rearranged
    for size in dims:
        left, _, right = np.linalg.svd(rest.reshape(size**2, -1), full_matrices=False)
        rest = right[0]
        # A singular vector's sign is arbitrary, and its matrix's absolute value fits as well.
        axes, values, _ = np.linalg.svd(left[:, 0].reshape(size, size))
        factors.append(from_root(axes * np.sqrt(values)).ravel())
    return factors


def _by_least_squares(matrix: Array, dims: Dims) -> Kronecker:
    """The best approximation of rank one to the matrix rearranged to shape `(d_0², d_1², …)`."""
    unit = matrix.max()  # Squares of the entries themselves might overflow or underflow.
    pairing = [mode + side for mode in range(len(dims)) for side in (0, len(dims))]
    rearranged = np.ascontiguousarray(matrix.reshape(dims * 2).transpose(pairing)) / unit
    vectors = _leading_factors(rearranged, dims)
    for _ in range(_MAX_SWEEPS):
        change = 0.0
        for mode in range(len(dims)):
            contraction = contract_others(rearranged, vectors, mode)
            length = np.linalg.norm(contraction)
            best = contraction / length
            change = max(change, float(np.linalg.norm(best - vectors[mode])))
            vectors[mode] = best
        if change <= _TOLERANCE:
            break
    else:
        warn(
            f"The nearest Kronecker product did not converge: a factor still moves {change:.1g}.",
            ConvergenceWarning,
        )
    factors = [
        semidefinite(symmetrize(vector.reshape(size, size)), "S")
        for vector, size in zip(vectors, dims, strict=True)
    ]
    return Kronecker(factors).scaled(float(length * unit))
