"""The exact family: the conjugate posterior of the unstructured model.

Its scale `Λ + S` is a Kronecker product plus a matrix of rank at most n, so after whitening the
data one thin SVD gives its determinant and its inverse.
"""

import math
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from .._checks import check_dense_size
from .._data.dataset import CompleteData
from .._distributions.special import log_gamma_rise
from .._linalg.kronecker import KroneckerMatrix
from .._linalg.low_rank import KroneckerPlusLowRank
from .._scatter.kronecker import KroneckerScatter
from .._types import Array
from .._warnings import RankWarning, warn
from .joint import JointBound
from .laws import ExactLaw
from .priors import WEAK_WEIGHT

# The prior's weight, per observation, is searched between the inverse of this and this.
_MAX_ODDS = 1e4
_NEGLIGIBLE = 1e-10


def _spectrum(data: CompleteData, base: KroneckerMatrix) -> tuple[Array, Array]:
    """The non-zero eigenvalues of the scatter whitened by `base`, and their vectors as rows."""
    layout, cells = data.layout, base.shape[0]
    if data.blocks is not None and layout.count < cells:
        white = base._whiten(data.blocks.load() - layout.subspace.select(layout.mean))
        vectors, singular, _ = np.linalg.svd(white.reshape(-1, cells).T, full_matrices=False)
        values = singular**2
    else:
        check_dense_size(cells, "use family='joint' or 'mean-field'")
        values, vectors = np.linalg.eigh(data.scatter.dense(base._roots))
    kept = values > 1e-15 * values.max()
    return values[kept], vectors.T[kept]


def _log_evidence(n: float, prior_df: float, scale: KroneckerMatrix, values: Array) -> float:
    """`values` are the eigenvalues of `Λ⁻¹ S`."""
    cells = scale.shape[0]
    constant = log_gamma_rise(prior_df, n, cells) - n * cells / 2 * math.log(math.pi)
    return constant - n / 2 * scale.logdet() - (prior_df + n) / 2 * float(np.log1p(values).sum())


def _best_weight(data: CompleteData, centre: KroneckerMatrix, values: Array) -> float:
    """The w that maximises the evidence under `IW(p + 1 + w, w · centre)`."""
    n, cells = data.layout.n, centre.shape[0]
    rank = int((values > _NEGLIGIBLE * values.max()).sum())
    if n * cells > (cells + 1 + n) * rank:  # The evidence grows without bound as w falls.
        rows = () if data.blocks is None else data.blocks.load()
        distinct = len({row.tobytes() for row in rows}) - (data.layout.count - n)
        if distinct * cells > (cells + 1 + distinct) * rank:
            warn(
                f"The data span only {rank} of their {cells} cells' dimensions, so the cells obey "
                "a linear relation, or some never vary. The exact fit is nearly singular, and its "
                "separability means nothing. Mark such cells as missing, or use another family.",
                RankWarning,
            )
            return WEAK_WEIGHT
        # Repeated observations would be taken as proof of a singular covariance.
        n, values = rank, values * rank / n

    def loss(log_weight: float) -> float:
        weight = math.exp(log_weight)
        return -_log_evidence(n, cells + 1 + weight, centre * weight, values / weight)

    grid = math.log(n) + np.linspace(-1, 1, 41) * math.log(_MAX_ODDS)
    best = int(np.argmin([loss(x) for x in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return math.exp(minimize_scalar(loss, bounds=bounds, method="bounded").x)


def _with_kronecker_prior(
    n: float, prior_df: float, scale: KroneckerMatrix, values: Array, vectors: Array
) -> tuple[KroneckerPlusLowRank, float]:
    return KroneckerPlusLowRank(scale, vectors, values), _log_evidence(n, prior_df, scale, values)


def _with_dense_prior(
    bound: JointBound, base: KroneckerMatrix
) -> tuple[KroneckerPlusLowRank, float]:
    cells, n, prior = bound.cells, bound.sketch.n, bound.prior
    logdets = bound.prior_logdets()
    if logdets is None:
        raise ValueError(
            "The sample covariance is singular, so under the 'sample-covariance' prior the exact "
            "posterior is improper. Use the default prior, or family='joint'."
        )
    total = bound.data_weight * bound.scatter.dense(base._roots)
    if prior.scale is not None:
        total += prior.scale.dense(base._roots)
    values, vectors = np.linalg.eigh(total)
    scale = KroneckerPlusLowRank(base, vectors.T, values - 1)
    constant = log_gamma_rise(prior.df, n, cells) - n * cells / 2 * math.log(math.pi)
    return scale, constant + prior.df / 2 * logdets[0] - (prior.df + n) / 2 * scale.logdet()


def is_empirical_bayes(prior: Any) -> bool:
    return prior is None or (isinstance(prior, str) and prior == "empirical-bayes")


def exact_law(
    data: CompleteData, bound: JointBound, centre: KroneckerMatrix, choose_prior: bool
) -> tuple[ExactLaw, float]:
    """The posterior and its log evidence.

    Args:
        data: The data.
        bound: The joint family's bound on them.
        centre: The posterior mean at that bound's optimum.
        choose_prior: Whether to centre the prior there and weight it by empirical Bayes, rather
            than take the bound's.
    """
    n, cells, prior_df = data.layout.n, bound.cells, bound.prior.df
    if choose_prior:
        values, vectors = _spectrum(data, centre)
        weight = _best_weight(data, centre, values)
        prior_df = cells + 1 + weight
        scale, evidence = _with_kronecker_prior(
            n, prior_df, centre * weight, values / weight, vectors
        )
    elif isinstance(bound.prior.scale, KroneckerScatter):
        base = KroneckerMatrix._from_roots(bound.prior.scale.roots)
        scale, evidence = _with_kronecker_prior(n, prior_df, base, *_spectrum(data, base))
    else:
        scale, evidence = _with_dense_prior(bound, centre)
    spare = prior_df + n - cells - 1
    separability = max(0.0, 1 - n / spare)
    return ExactLaw(
        centre, scale / spare, [prior_df + n], bound.prior_dfs, [n], separability
    ), evidence
