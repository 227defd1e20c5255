"""The exact family: the conjugate posterior of the unstructured model.

Under the prior `IW(ν₀, Λ)`, the posterior is `IW(ν₀ + n, Λ + S)`. By default Λ is a multiple of the
joint family's fit, the *centre*. `Λ + S` is then a Kronecker product plus a matrix of rank at most
n, so after whitening the data one thin SVD gives its determinant and its inverse.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from kronmanifold._archive import Archive, require
from kronmanifold._checks import check_dense_size
from kronmanifold._linalg.common_basis import CommonBasis, DiagonalInBasis
from kronmanifold._linalg.factors import OnSubspace
from kronmanifold._linalg.modes import row_squares
from kronmanifold._linalg.operators import Kronecker, KroneckerPlusLowRank, Operator
from kronmanifold._optimizers.iteration import Status
from kronmanifold._structures.registry import load_factors, save_factors
from kronmanifold._types import Array, Dims
from kronmanifold._variational.bound import Terms
from kronmanifold._variational.joint import JointBound
from kronmanifold._variational.scatter import KroneckerScatter, Scatter

from .e_step import EStep
from .empirical_bayes import (
    EmpiricalBayes,
    Weight,
    evidence_constant,
    log_evidence,
    with_free_variances,
)
from .exact_em import ExactEM, ExactEStep, WhitePrior, WholeMatrix, is_affordable, white_rows
from .expectation import Residuals
from .family import Family, Joint, MeanField, NoPrior
from .mean import LONE
from .solution import Settings, Solution, Step
from .tails import check_not_collapsed

# An eigenvalue below this share of the largest is dropped.
_ROUNDING = 1e-15


class Exact(Joint):
    name = "exact"

    @classmethod
    def at(cls, solution: Solution) -> Self:
        """The conjugate posterior around the joint fit. Heavy tails are then fitted again."""
        joint = Joint.at(solution)
        metadata = solution.data.metadata
        expectation = solution.expectation
        if isinstance(expectation, ExactEStep):
            centre = expectation.centre
            # The expected scatter belongs to the prior that EM ran under.
            is_expected = solution.model.prior_name in ("empirical-bayes", None)
        else:
            centre = _centre(solution, joint)
            is_expected = False
        prior_df, scale, evidence = _conjugate(solution, centre, is_expected)
        spare_df = prior_df + metadata.residual_df - centre.order - 1
        normal = cls(
            centre=joint.centre,
            noise=joint.noise,
            covariance=scale.scaled(1 / spare_df),
            dfs=[prior_df + metadata.residual_df * metadata.observed_share],
            prior_dfs=joint.prior_dfs,
            added_dfs=joint.added_dfs,
            elbo=evidence if expectation.is_plain else None,
            separability=max(0.0, 1 - metadata.residual_df / spare_df),
        )
        if not joint.tails.has_weights:
            return normal

        # The fit's own distances collapse, so the tails and their scale come from left-out ones.
        # Only a scatter of whole observations can have one of them left out.
        drawn_scale = (
            _conjugate(solution, centre, is_expected=False).scale if is_expected else scale
        )
        residuals = expectation.residuals()
        distances = _left_out_distances(residuals, drawn_scale)
        is_known = ~np.isnan(distances)
        check_not_collapsed(distances[is_known])
        tails, multiple = joint.tails.refitted_with_scale(distances[is_known], centre.order)
        # The distances hold the mean's error, which prediction adds again.
        widening = 1 + residuals.leverages[is_known].mean()
        covariance = scale.scaled(multiple / widening)
        return replace(normal, covariance=covariance, tails=tails, left_out=distances / multiple)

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


DISTRIBUTIONS: dict[str, type[Family]] = {
    kind.name: kind for kind in (Joint, MeanField, Exact, NoPrior)
}


def refilled(solution: Solution, settings: Settings) -> Solution:
    """An exact fit, with its missing values and its mean under the family's own covariance.

    Any other fit is left as it is, and so is one whose covariance is too large: its missing cells
    keep a draw. The factors do not change, so a refit that wants only those does not call this.
    """
    data = solution.data
    if solution.model.family != "exact" or not data.has_missing or not is_affordable(data.metadata):
        return solution
    centre = _centre(solution, Joint.at(solution))
    own_prior = None
    # A named prior is too weak to stop EM from fitting its imputations, so the default serves.
    if not solution.model.prior_name:
        assert isinstance(solution.bound, JointBound)
        prior = solution.bound.prior
        assert prior.scale is not None
        own_prior = WhitePrior(Weight(prior.df - centre.order - 1), _dense(prior.scale, centre))
    history = list(solution.history[:-1])

    def record(residual: float) -> None:
        history.append(Step(len(history), None, residual))
        settings.tick(f"EM residual {residual:.1e}")

    em = ExactEM(solution.e_step, centre, own_prior)
    last, status, _ = em.run(solution.tol, settings.max_iterations - len(history), record)
    history[-1] = history[-1]._replace(residual=max(last.residual, solution.residual))
    solution = replace(solution, expectation=last.expectation, history=history)
    return solution if status is Status.CONVERGED else replace(solution, status=status, detail="")


def _centre(solution: Solution, joint: Joint) -> Operator:
    """The joint fit or, with noise, that with each variance in the common basis set free.

    Where the noise is at its boundary, they are set free only if the data call for it. Data with
    few fibres along a full mode cannot: the basis is then fitted to their accidents.
    """
    data = solution.data
    if joint.noise is None or not (joint.has_noise or data.metadata.has_ample_fibres):
        return joint.centre
    summed = CommonBasis(joint.centre.factors, joint.noise.covariance.factors).covariance
    # The expected scatter is preferred, since a draw depends on the order of the observations.
    is_expected = data.has_missing and is_affordable(data.metadata)
    if _has_few_rows(solution, summed, is_expected):
        squares = np.square(white_rows(solution.expectation.residuals(), summed)).sum(axis=0)
    else:
        squares = _white_scatter(solution, summed, is_expected).diagonal()
    squares = squares.reshape(summed.ranks)
    freed, is_significant = with_free_variances(summed, squares, data.metadata)
    return freed if joint.has_noise or is_significant else joint.centre


def _dense(scatter: Scatter, base: Operator) -> Array:
    """The p×p matrix of a scatter, whitened by a base."""
    if isinstance(base, DiagonalInBasis):
        spreads = np.sqrt(base.variances).ravel()
        return scatter.dense(base.basis.factors) / spreads / spreads[:, None]
    assert isinstance(base, Kronecker)
    return scatter.dense(base.factors)


def _white_scatter(solution: Solution, base: Operator, is_expected: bool) -> Array:
    """S as a p×p matrix, whitened by `base`.

    Unless S is the expected scatter, each missing cell holds a conditional draw.
    """
    check_dense_size(base.order, "use family='joint' or 'mean-field'")
    expectation = solution.expectation
    if not isinstance(expectation, EStep):
        return _dense(solution.bound.scatter, base)
    if is_expected:
        return expectation.scatter.read(WholeMatrix(base, base))[0]
    rows = white_rows(expectation.residuals(), base)
    return rows.T @ rows


def _has_few_rows(solution: Solution, base: Operator, is_expected: bool) -> bool:
    """Whether S is the scatter of fewer whole observations than cells."""
    return not is_expected and 0 < len(solution.data.rows) < base.order


def _spectrum(solution: Solution, base: Operator, is_expected: bool) -> tuple[Array, Array]:
    """The non-zero eigenvalues of S whitened by `base`, and their vectors as rows."""
    if _has_few_rows(solution, base, is_expected):
        rows = white_rows(solution.expectation.residuals(), base)
        vectors, singular, _ = np.linalg.svd(rows.T, full_matrices=False)
        values = singular**2
    else:
        values, vectors = np.linalg.eigh(_white_scatter(solution, base, is_expected))
    is_kept = values > _ROUNDING * values.max()
    return values[is_kept], vectors.T[is_kept]


class _Conjugate(NamedTuple):
    """The posterior `IW(prior_df + n, scale)`, and the log evidence."""

    prior_df: float
    scale: KroneckerPlusLowRank
    evidence: float


def _conjugate(solution: Solution, centre: Operator, is_expected: bool) -> _Conjugate:
    """The posterior under the caller's prior, which by default is a multiple of `centre`."""
    assert isinstance(solution.bound, JointBound)
    prior = solution.bound.prior
    if solution.model.prior_name == "empirical-bayes":
        values, vectors = _spectrum(solution, centre, is_expected)
        if isinstance(solution.expectation, ExactEStep):
            weight = solution.expectation.prior.weight
        else:
            weight = EmpiricalBayes(solution.data).weight(values)
        weight.warn_if_singular(centre.order)
        prior_df = centre.order + 1 + weight.value
        prior_scale = centre.scaled(weight.value)
        values = values / weight.value
    elif isinstance(prior.scale, KroneckerScatter):
        prior_df = prior.df
        prior_scale = Kronecker(prior.scale.factors)
        values, vectors = _spectrum(solution, prior_scale, is_expected)
    else:
        return _under_dense_prior(solution, centre, is_expected)
    evidence = log_evidence(solution.data.metadata.residual_df, prior_df, prior_scale, values)
    return _Conjugate(prior_df, KroneckerPlusLowRank(prior_scale, vectors, values), evidence)


def _under_dense_prior(solution: Solution, centre: Operator, is_expected: bool) -> _Conjugate:
    """For a caller's dense scale, or the sample covariance, `Λ + S` is formed in full."""
    bound = solution.bound
    assert isinstance(bound, JointBound)
    prior = bound.prior
    if prior.scale is None and not solution.expectation.is_plain:
        raise ValueError(
            "With a formula, missing values, t tails or a pooled mean, the exact family does not "
            "take the 'sample-covariance' prior. Use the default one."
        )
    prior_logdets = bound.prior_logdets()
    if prior_logdets is None:
        raise ValueError(
            "The sample covariance is singular, so under the 'sample-covariance' prior the "
            "exact posterior is improper. Use the default prior, or family='joint'."
        )
    total = bound.data_weight * _white_scatter(solution, centre, is_expected)
    if prior.scale:
        total += _dense(prior.scale, centre)
    values, vectors = np.linalg.eigh(total)
    scale = KroneckerPlusLowRank(centre, vectors.T, values - 1)

    residual_df = solution.data.metadata.residual_df
    evidence = evidence_constant(residual_df, prior.df, centre.order)
    evidence += prior.df / 2 * prior_logdets[0] - (prior.df + residual_df) / 2 * scale.logdet()
    return _Conjugate(prior.df, scale, evidence)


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
