"""The exact family: the conjugate posterior of the unstructured model.

Its scale `Λ + S` is a Kronecker product plus a matrix of rank at most n, so after whitening the
data one thin SVD gives its determinant and its inverse.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import minimize_scalar

from kronmanifold._archive import Archive, require
from kronmanifold._checks import check_dense_size
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.covariances.low_rank import KroneckerPlusLowRank
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.distributions.special import log_gamma_rise
from kronmanifold._matrices.factors.saving import load_factors, save_factors
from kronmanifold._matrices.linalg.modes import row_squares
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.pilot import Pilot
from kronmanifold._model.means.base import LONE
from kronmanifold._model.scatter.base import Scatter
from kronmanifold._model.scatter.kronecker import KroneckerScatter
from kronmanifold._model.tails.base import Tails
from kronmanifold._types import Array
from kronmanifold._warnings import RankWarning, warn

from .base import Family, Optimum, Residuals, UnsuitedTypeError, prior_name
from .bound import Bound
from .joint import WEAK_WEIGHT, Joint, JointBound

# The prior's weight, per observation, is searched between the inverse of this and this.
_MAX_ODDS = 1e4
_NEGLIGIBLE = 1e-10


def _white_rows(optimum: Optimum, base: Kronecker) -> Array:
    values, weights, _ = optimum.residuals()
    return base.whiten(values).reshape(len(values), -1) * np.sqrt(weights)[:, None]


def _spectrum(optimum: Optimum, base: Kronecker) -> tuple[Array, Array]:
    """The non-zero eigenvalues of the scatter whitened by `base`, and their vectors as rows."""
    if 0 < len(optimum.data.rows) < base.order:
        vectors, singular, _ = np.linalg.svd(_white_rows(optimum, base).T, full_matrices=False)
        values = singular**2
    else:
        values, vectors = np.linalg.eigh(_dense_scatter(optimum, base))
    kept = values > 1e-15 * values.max()
    return values[kept], vectors.T[kept]


def _dense_scatter(optimum: Optimum, base: Kronecker) -> Array:
    check_dense_size(base.order, "use family='joint' or 'mean-field'")
    if optimum.is_plain:
        return optimum.bound.scatter.dense(base.factors)
    return (rows := _white_rows(optimum, base)).T @ rows


def _left_out_distances(residuals: Residuals, scale: Operator) -> Array:
    """Each observation's squared distance, under the mean and the `Λ + S` of the others.

    With `g = rᵀ (Λ + S)⁻¹ r` and `c = 1 / (1 − w h)`, it is `c² g / (1 − c w g)`. It is NaN for an
    observation that alone fixes a coefficient, since the others then give it no mean.
    """
    unabsorbed = 1 - residuals.weights * residuals.leverages
    stretch = 1 / np.where(unabsorbed > LONE, unabsorbed, np.nan)
    own = row_squares(scale.whiten(residuals.values))
    remaining = np.maximum(1 - stretch * residuals.weights * own, 1e-14)
    return np.maximum(stretch**2 * own / remaining, 1e-30)


class _LeftOutTails(NamedTuple):
    """The tails that fit the left-out distances.

    Attributes:
        tails: Their law.
        scale: Their scale matrix.
        distances: The distances under that.
    """

    tails: Tails
    scale: Operator
    distances: Array


def _left_out_tails(optimum: Optimum, scale: Operator) -> _LeftOutTails:
    """The fit's own distances collapse, so the tails and the scale come from left-out ones."""
    residuals = optimum.residuals()
    distances = _left_out_distances(residuals, scale)
    is_known = ~np.isnan(distances)
    tails, multiple = optimum.tails.refitted_with_scale(distances[is_known], scale.order)
    # The distances hold the mean's error, which prediction adds again.
    widening = 1 + residuals.leverages[is_known].mean()
    return _LeftOutTails(tails, scale.scaled(multiple / widening), distances / multiple)


def _log_evidence(n: float, prior_df: float, scale: Kronecker, values: Array) -> float:
    """`values` are the eigenvalues of `Λ⁻¹ S`."""
    constant = log_gamma_rise(prior_df, n, scale.order) - n * scale.order / 2 * math.log(math.pi)
    return constant - n / 2 * scale.logdet() - (prior_df + n) / 2 * float(np.log1p(values).sum())


def _best_weight(data: Dataset, centre: Kronecker, values: Array) -> float:
    """The w that maximises the evidence under `IW(p + 1 + w, w · centre)`."""
    n, cells = data.metadata.freedom, centre.order
    rank = int((values > _NEGLIGIBLE * values.max()).sum())
    if n * cells > (cells + 1 + n) * rank:  # The evidence grows without bound as w falls.
        distinct = len({row.tobytes() for row in data.blocks.load()}) - data.mean.spent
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
        return -_log_evidence(n, cells + 1 + weight, centre.scaled(weight), values / weight)

    grid = math.log(n) + np.linspace(-1, 1, 41) * math.log(_MAX_ODDS)
    best = int(np.argmin([loss(x) for x in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return math.exp(minimize_scalar(loss, bounds=bounds, method="bounded").x)


def _is_empirical_bayes(prior: Any) -> bool:
    return prior is None or (isinstance(prior, str) and prior == "empirical-bayes")


def _posterior_scale(
    optimum: Optimum, centre: Kronecker
) -> tuple[float, KroneckerPlusLowRank, float]:
    """The prior's degrees of freedom, `Λ + S`, and the log evidence."""
    bound, n = optimum.bound, optimum.data.metadata.freedom
    assert isinstance(bound, JointBound)
    prior, df = bound.prior, bound.prior.df
    if _is_empirical_bayes(optimum.prior):
        values, vectors = _spectrum(optimum, centre)
        weight = _best_weight(optimum.data, centre, values)
        df, base, values = centre.order + 1 + weight, centre.scaled(weight), values / weight
    elif isinstance(prior.scale, KroneckerScatter):
        values, vectors = _spectrum(optimum, base := Kronecker(prior.scale.factors))
    else:
        if prior.scale is None and not optimum.is_plain:
            raise ValueError(
                "With gaps, t tails or a pooled mean, the exact family does not take the "
                "'sample-covariance' prior. Use the default one."
            )
        if prior.scale is None and bound.prior_logdets() is None:
            raise ValueError(
                "The sample covariance is singular, so under the 'sample-covariance' prior the "
                "exact posterior is improper. Use the default prior, or family='joint'."
            )
        total = bound.data_weight * _dense_scatter(optimum, centre)
        values, vectors = np.linalg.eigh(
            total + (prior.scale.dense(centre.factors) if prior.scale else 0)
        )
        scale = KroneckerPlusLowRank(centre, vectors.T, values - 1)
        constant = log_gamma_rise(df, n, centre.order) - n * centre.order / 2 * math.log(math.pi)
        [logdet] = bound.prior_logdets() or ()
        return df, scale, constant + df / 2 * logdet - (df + n) / 2 * scale.logdet()
    return df, KroneckerPlusLowRank(base, vectors, values), _log_evidence(n, df, base, values)


class Exact(Joint):
    name, is_variational = "exact", False
    assumptions = "Correlations are those of the separable centre. " + Joint.assumptions

    @classmethod
    def bound(cls, prior: Any, scatter: Scatter, pilot: Pilot) -> Bound:
        """The joint family's, whose optimum is the centre."""
        return Joint.bound(None if _is_empirical_bayes(prior) else prior, scatter, pilot)

    @classmethod
    def imputing(cls, data: Dataset, prior: Any) -> tuple[type[Family], Any]:
        if not data.source.is_local:
            raise UnsuitedTypeError(
                "The exact family's posterior can be as large as the data, so it does not take a "
                "Dask array. Call .compute() first, or use family='joint' or 'mean-field'."
            )
        return Joint.imputing(data, prior) if data.has_gaps and prior_name(prior) else (cls, prior)

    @classmethod
    def at(cls, optimum: Optimum) -> Self:
        joint = Joint.at(optimum)
        n = optimum.data.metadata.freedom
        prior_df, scale, evidence = _posterior_scale(optimum, joint.centre)
        spare = prior_df + n - scale.order - 1
        law = cls(
            centre=joint.centre,
            mean=scale.scaled(1 / spare),
            dfs=[prior_df + n],
            prior_dfs=joint.prior_dfs,
            added_dfs=joint.added_dfs,
            elbo=evidence if optimum.is_plain else None,
            separability=max(0.0, 1 - n / spare),
        )
        if not optimum.tails.has_weights:
            return law
        left_out = _left_out_tails(optimum, scale)
        return replace(law, mean=left_out.scale, tails=left_out.tails, left_out=left_out.distances)

    def save_mean(self, archive: Archive) -> None:
        assert isinstance(self.mean, KroneckerPlusLowRank)
        save_factors(archive, "base", self.mean.base.factors)
        archive.arrays |= {"directions": self.mean.directions, "excess": self.mean.excess}

    @classmethod
    def load_mean(cls, archive: Archive, centre: Kronecker) -> Operator:
        excess = archive.array("excess", [None])
        require((excess > -1).all(), "excess is below -1")
        directions = archive.array("directions", [len(excess), centre.order])
        base = Kronecker(load_factors(archive, "base", centre.dims))
        return KroneckerPlusLowRank(base, directions, excess)
