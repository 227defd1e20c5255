"""The exact family: the conjugate posterior of the unstructured model.

Its scale `Λ + S` is a Kronecker product plus a matrix of rank at most n, so after whitening the
data one thin SVD gives its determinant and its inverse.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln

from kronmanifold._archive import Archive, require
from kronmanifold._checks import check_dense_size
from kronmanifold._linalg.common_basis import CommonBasis, DiagonalInBasis
from kronmanifold._linalg.factors import OnSubspace
from kronmanifold._linalg.modes import row_squares
from kronmanifold._linalg.operators import Kronecker, KroneckerPlusLowRank, Operator
from kronmanifold._structures.registry import load_factors, save_factors
from kronmanifold._types import Array, Dims
from kronmanifold._variational.bound import Bound, Terms
from kronmanifold._variational.joint import JointBound
from kronmanifold._variational.scatter import KroneckerScatter, Scatter

from .dataset import Dataset
from .e_step import EStep
from .exact_missing import OwnEStep, OwnRounds, WhitePrior, WholeMatrix, is_affordable, white_rows
from .exact_weight import EmpiricalBayes, Weight, evidence_constant, log_evidence
from .expectation import Residuals
from .family import Optimum, Prior, Refilling, UnsuitedTypeError, prior_name
from .mean import LONE
from .metadata import Metadata
from .pilot import Pilot
from .separable import Joint
from .tails import Tails, check_not_collapsed

# The weight of the fitted variances is sought between these numbers of observations.
_LEAST_WEIGHT = 0.01
_MOST_WEIGHT = 1e8
# A parameter at the end of its range gains more than this in one dataset of a hundred.
_CHANCE_DEVIANCE = 5.4
# Variances this near to each other, relatively, differ by no more than a fit's own error.
_TIED = 1e-6


class Freed(NamedTuple):
    """A covariance with free variances, and whether those gain more evidence than by chance."""

    covariance: DiagonalInBasis
    is_significant: bool


def _summed_over_ties(values: Array, variances: Array) -> Array:
    """Each entry's sum over the coordinates that differ from it only by tied levels.

    Two levels of a mode are tied if they have the same ratio of signal to noise, as an exchangeable
    mode's do. They are then neighbours, and their `variances` agree.
    """
    for mode, size in enumerate(variances.shape):
        by_level = np.moveaxis(variances, mode, 0).reshape(size, -1)
        is_tied = np.isclose(by_level[1:], by_level[:-1], rtol=_TIED, atol=0).all(axis=1)
        is_first = np.append(True, ~is_tied)
        sums = np.add.reduceat(values, np.flatnonzero(is_first), axis=mode)
        values = sums.take(np.cumsum(is_first) - 1, axis=mode)
    return values


def _prior_shares(own: Array, modes: list[int]) -> Array:
    """The share of each variance that the fit owes to its prior, from the data's `own` shares.

    With no prior, `own` would average about 1 along each level of a full mode. A level that falls
    short is one that the prior holds up, as where the fibres are too few to span the mode.
    """
    overall = own.mean()
    explained = np.ones(own.shape)
    for mode in modes:
        others = tuple(axis for axis in range(own.ndim) if axis != mode)
        explained *= own.mean(axis=others, keepdims=True) / overall
    return np.maximum(1 - overall * explained, 0)


def with_free_variances(centre: DiagonalInBasis, squares: Array, metadata: Metadata) -> Freed:
    """Let each variance in the common basis leave what the signal and the noise give it.

    Relative to that, each has the prior `IW₁(v + 2, v)`, whose mean is 1. With q its whitened sum
    of squares on n degrees of freedom, its posterior mean is `(v + q) / (v + n)`. The weight v
    maximises the evidence of them all. Among tied levels any rotation of the basis would do, so
    they share one variance. What the fit owes to its prior is added to q, or freeing would undo it.
    """
    ties = _summed_over_ties(np.ones(squares.shape), centre.variances)
    squares = _summed_over_ties(squares, centre.variances)
    counts = metadata.freedom * ties
    squares = squares + counts * _prior_shares(squares / counts, metadata.full_modes)

    def loss(log_weight: float) -> float:
        weight = math.exp(log_weight)
        normalisers = betaln(weight / 2 + 1, counts / 2) + counts / 2 * log_weight
        losses = normalisers + (weight + 2 + counts) / 2 * np.log1p(squares / weight)
        return float((losses / ties).mean())

    bounds = math.log(_LEAST_WEIGHT), math.log(_MOST_WEIGHT)
    best = minimize_scalar(loss, bounds=bounds, method="bounded")
    weight = math.exp(best.x)
    variances = centre.variances * (weight + squares) / (weight + counts)
    deviance = 2 * squares.size * (loss(bounds[1]) - best.fun)
    return Freed(DiagonalInBasis(centre.basis, variances), deviance > _CHANCE_DEVIANCE)


def whitened_dense(scatter: Scatter, base: Operator) -> Array:
    """The p×p matrix of a scatter, whitened by a base."""
    if isinstance(base, DiagonalInBasis):
        spreads = np.sqrt(base.variances).ravel()
        return scatter.dense(base.basis.factors) / spreads / spreads[:, None]
    assert isinstance(base, Kronecker)
    return scatter.dense(base.factors)


def save_base(archive: Archive, base: Operator) -> None:
    if isinstance(base, DiagonalInBasis):
        archive.arrays["base_variances"] = base.variances
        for mode, factor in enumerate(base.basis.factors):
            archive.arrays[f"basis_{mode}"] = factor.root
        return
    assert isinstance(base, Kronecker)
    save_factors(archive, "base", base.factors)


def load_base(archive: Archive, ranks: Dims) -> Operator:
    if "base_variances" not in archive.arrays:
        return Kronecker(load_factors(archive, "base", ranks))
    variances = archive.array("base_variances", ranks)
    require((variances > 0).all(), "a variance of the base is not positive")
    roots = [archive.array(f"basis_{mode}", [rank, rank]) for mode, rank in enumerate(ranks)]
    return DiagonalInBasis(Kronecker([OnSubspace(root) for root in roots]), variances)


# An eigenvalue below this share of the largest is dropped.
_ROUNDING = 1e-15


class _Spectrum(NamedTuple):
    """The non-zero eigenvalues of a whitened scatter matrix, and their vectors as rows."""

    values: Array
    vectors: Array


class _Data:
    """The scatter S of an optimum's data, in whichever form is the smaller."""

    def __init__(self, optimum: Optimum) -> None:
        self._optimum = optimum

    def centre(self, joint: Joint) -> Operator:
        """The joint fit or, with noise, that with each variance in the common basis set free.

        Where the noise is at its boundary, they are set free only if the data call for it. Data
        with few fibres along a full mode cannot: the basis is then fitted to their accidents.
        """
        if joint.noise is None:
            return joint.centre
        metadata = self._optimum.data.metadata
        if not joint.has_noise and not metadata.has_ample_fibres:
            return joint.centre
        summed = CommonBasis(joint.centre.factors, joint.noise.covariance.factors).covariance
        freed = with_free_variances(summed, self.squares(summed), metadata)
        return freed.covariance if joint.has_noise or freed.is_significant else joint.centre

    def expected(self) -> "_Data | None":
        """The scatter with each gap's conditional covariance in place of a draw, if it is known."""
        return None

    @cached_property
    def residuals(self) -> Residuals:
        """Each gap holds a conditional draw, because conditional means are too smooth."""
        return self._optimum.expectation.residuals()

    def dense(self, base: Operator) -> Array:
        """S, whitened by `base`."""
        check_dense_size(base.order, "use family='joint' or 'mean-field'")
        if self._optimum.expectation.is_plain:
            return whitened_dense(self._optimum.bound.scatter, base)
        rows = white_rows(self.residuals, base)
        return rows.T @ rows

    def squares(self, base: Operator) -> Array:
        """The diagonal of S, whitened by `base`, of shape `base.ranks`.

        With missing values it is the expected one if it can be, since a draw depends on the order.
        """
        data = self._optimum.data
        if data.has_gaps and is_affordable(data.metadata):
            [expected] = self._optimum.bound.scatter.read(WholeMatrix(base, base))
            return expected.diagonal().reshape(base.ranks)
        if self._has_few_rows(base):
            return np.square(white_rows(self.residuals, base)).sum(axis=0).reshape(base.ranks)
        return self.dense(base).diagonal().reshape(base.ranks)

    def _has_few_rows(self, base: Operator) -> bool:
        return 0 < len(self._optimum.data.rows) < base.order

    def spectrum(self, base: Operator) -> _Spectrum:
        """That of S, whitened by `base`."""
        if self._has_few_rows(base):
            rows = white_rows(self.residuals, base)
            vectors, singular, _ = np.linalg.svd(rows.T, full_matrices=False)
            values = singular**2
        else:
            values, vectors = np.linalg.eigh(self.dense(base))
        is_kept = values > _ROUNDING * values.max()
        return _Spectrum(values[is_kept], vectors.T[is_kept])

    def weight(self, values: Array) -> Weight:
        """The prior's best weight, given the spectrum whitened by the centre."""
        return EmpiricalBayes(self._optimum.data).weight(values)


class _Refilled(_Data):
    """That of data whose gaps were drawn under the family's own covariance."""

    def __init__(self, optimum: Optimum, e_step: OwnEStep) -> None:
        super().__init__(optimum)
        self._e_step = e_step

    def centre(self, joint: Joint) -> Operator:
        return self._e_step.centre

    def weight(self, values: Array) -> Weight:
        return self._e_step.prior.weight

    def expected(self) -> _Data | None:
        """It belongs to the prior that EM ran under, which is never a weak one by name."""
        prior = self._optimum.model.prior
        if prior_name(prior) and not _is_empirical_bayes(prior):
            return None
        return _Expected(self._optimum, self._e_step)


class _Expected(_Refilled):
    """The scatter that is expected under the family's own covariance."""

    def _has_few_rows(self, base: Operator) -> bool:
        return False

    def dense(self, base: Operator) -> Array:
        centre = self._e_step.centre
        if base is centre:
            return self._e_step.white_scatter
        columns = centre.colour(np.eye(centre.order).reshape(-1, *centre.ranks))
        change = base.whiten(columns).reshape(centre.order, -1)
        return change.T @ self._e_step.white_scatter @ change


def _data_of(optimum: Optimum) -> _Data:
    e_step = optimum.expectation
    return _Refilled(optimum, e_step) if isinstance(e_step, OwnEStep) else _Data(optimum)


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
        tails: The tails.
        multiple: Their scale matrix, over `Λ + S`.
        distances: The distances under that matrix.
    """

    tails: Tails
    multiple: float
    distances: Array


def _left_out_tails(tails: Tails, residuals: Residuals, scale: Operator) -> _LeftOutTails:
    """The fit's own distances collapse, so the tails and the scale come from left-out ones."""
    distances = _left_out_distances(residuals, scale)
    is_known = ~np.isnan(distances)
    check_not_collapsed(distances[is_known])
    refitted, multiple = tails.refitted_with_scale(distances[is_known], scale.order)
    # The distances hold the mean's error, which prediction adds again.
    widening = 1 + residuals.leverages[is_known].mean()
    return _LeftOutTails(refitted, multiple / widening, distances / multiple)


def _is_empirical_bayes(prior: Prior) -> bool:
    return prior is None or prior_name(prior) == "empirical-bayes"


class _Conjugate(NamedTuple):
    """The posterior `IW(prior_df + n, Λ + S)`, and the log evidence."""

    prior_df: float
    scale: KroneckerPlusLowRank
    evidence: float


def _under_separable_prior(
    freedom: float, prior_df: float, prior_scale: Operator, spectrum: _Spectrum
) -> _Conjugate:
    """`spectrum` is that of S, whitened by the prior's scale."""
    scale = KroneckerPlusLowRank(prior_scale, spectrum.vectors, spectrum.values)
    evidence = log_evidence(freedom, prior_df, prior_scale, spectrum.values)
    return _Conjugate(prior_df, scale, evidence)


def _under_dense_prior(optimum: Optimum, data: _Data, centre: Operator) -> _Conjugate:
    """For a caller's dense scale, or the sample covariance, `Λ + S` is formed in full."""
    bound = optimum.bound
    assert isinstance(bound, JointBound)
    prior = bound.prior
    if prior.scale is None and not optimum.expectation.is_plain:
        raise ValueError(
            "With gaps, t tails or a pooled mean, the exact family does not take the "
            "'sample-covariance' prior. Use the default one."
        )
    prior_logdets = bound.prior_logdets()
    if prior_logdets is None:
        raise ValueError(
            "The sample covariance is singular, so under the 'sample-covariance' prior the "
            "exact posterior is improper. Use the default prior, or family='joint'."
        )
    total = bound.data_weight * data.dense(centre)
    if prior.scale:
        total += whitened_dense(prior.scale, centre)
    values, vectors = np.linalg.eigh(total)
    scale = KroneckerPlusLowRank(centre, vectors.T, values - 1)

    freedom = optimum.data.metadata.freedom
    evidence = evidence_constant(freedom, prior.df, centre.order)
    evidence += prior.df / 2 * prior_logdets[0] - (prior.df + freedom) / 2 * scale.logdet()
    return _Conjugate(prior.df, scale, evidence)


def _conjugate(optimum: Optimum, data: _Data, centre: Operator) -> _Conjugate:
    """The posterior under the caller's prior, which by default is a multiple of `centre`."""
    freedom = optimum.data.metadata.freedom
    if _is_empirical_bayes(optimum.model.prior):
        values, vectors = data.spectrum(centre)
        chosen = data.weight(values)
        chosen.warn_if_singular(centre.order)
        weight = chosen.value
        spectrum = _Spectrum(values / weight, vectors)
        prior_df = centre.order + 1 + weight
        return _under_separable_prior(freedom, prior_df, centre.scaled(weight), spectrum)
    assert isinstance(optimum.bound, JointBound)
    prior = optimum.bound.prior
    if isinstance(prior.scale, KroneckerScatter):
        scale = Kronecker(prior.scale.factors)
        return _under_separable_prior(freedom, prior.df, scale, data.spectrum(scale))
    return _under_dense_prior(optimum, data, centre)


def _own_prior(optimum: Optimum, centre: Operator) -> WhitePrior | None:
    """The caller's own prior. A named one is too weak to stop EM from fitting its imputations."""
    if prior_name(optimum.model.prior):
        return None
    assert isinstance(optimum.bound, JointBound)
    prior = optimum.bound.prior
    assert prior.scale is not None
    return WhitePrior(Weight(prior.df - centre.order - 1), whitened_dense(prior.scale, centre))


class Exact(Joint):
    name = "exact"
    is_variational = False

    @classmethod
    def bound(cls, prior: Prior, scatter: Scatter, pilot: Pilot) -> Bound:
        """The joint family's, whose optimum is the centre."""
        return Joint.bound(None if _is_empirical_bayes(prior) else prior, scatter, pilot)

    @classmethod
    def check(cls, data: Dataset) -> None:
        if not data.source.is_local:
            raise UnsuitedTypeError(
                "The exact family's posterior can be as large as the data, so it does not take a "
                "Dask array. Call .compute() first, or use family='joint' or 'mean-field'."
            )

    @classmethod
    def refilling(cls, optimum: Optimum) -> Refilling | None:
        """If its covariance is too large for that, the gaps keep one draw under the centre."""
        if not optimum.data.has_gaps or not is_affordable(optimum.data.metadata):
            return None
        assert isinstance(optimum.expectation, EStep)
        centre = _Data(optimum).centre(Joint.at(optimum))
        return OwnRounds(optimum.expectation, centre, _own_prior(optimum, centre))

    @classmethod
    def at(cls, optimum: Optimum) -> Self:
        """The conjugate posterior around the joint fit. Heavy tails are then fitted again."""
        joint = Joint.at(optimum)
        metadata = optimum.data.metadata
        data = _data_of(optimum)
        centre = data.centre(joint)
        drawn = _conjugate(optimum, data, centre)
        expected = data.expected()
        posterior = _conjugate(optimum, expected, centre) if expected else drawn
        spare_df = posterior.prior_df + metadata.freedom - centre.order - 1
        normal = cls(
            centre=joint.centre,
            noise=joint.noise,
            covariance=posterior.scale.scaled(1 / spare_df),
            dfs=[posterior.prior_df + metadata.freedom * metadata.observed_share],
            prior_dfs=joint.prior_dfs,
            added_dfs=joint.added_dfs,
            elbo=posterior.evidence if optimum.expectation.is_plain else None,
            separability=max(0.0, 1 - metadata.freedom / spare_df),
        )
        if not joint.tails.has_weights:
            return normal
        # Only a scatter of whole observations can have one of them left out.
        left_out = _left_out_tails(joint.tails, data.residuals, drawn.scale)
        return replace(
            normal,
            covariance=posterior.scale.scaled(left_out.multiple),
            tails=left_out.tails,
            left_out=left_out.distances,
        )

    def save_covariance(self, archive: Archive) -> None:
        assert isinstance(self.covariance, KroneckerPlusLowRank)
        save_base(archive, self.covariance.base)
        archive.arrays["directions"] = self.covariance.directions
        archive.arrays["excess"] = self.covariance.excess

    @classmethod
    def load_covariance(cls, archive: Archive, terms: Terms) -> Operator:
        excess = archive.array("excess", [None])
        require((excess > -1).all(), "excess is below -1")
        directions = archive.array("directions", [len(excess), terms.signal.order])
        return KroneckerPlusLowRank(load_base(archive, terms.signal.dims), directions, excess)
