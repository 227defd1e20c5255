"""The distribution of Σ given one completion of the fitted observations.

A fit lowers its degrees of freedom by the share of its cells that are missing. That is too little
where the gaps hide more than their share, as when those with high values drop out. Drawing Σ and
the gaps in turn, each given the other, finds the whole uncertainty. This is data augmentation.
"""

import math
from dataclasses import replace

import numpy as np

from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.covariances.low_rank import KroneckerPlusLowRank
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.modes import mode_gram
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.families.base import Family
from kronmanifold._model.families.exact import Exact
from kronmanifold._model.families.joint import WEAK_WEIGHT
from kronmanifold._model.families.mean_field import MeanField
from kronmanifold._types import Array

from .covariance_draws import draw_separable, spare_df


def _free_modes(distribution: Family, metadata: Metadata) -> list[int]:
    """The full modes under a weak prior, whose factors follow the completed data in closed form.

    A structure has no such update, and nor has a signal with noise. A caller's own strong prior is
    not kept in a posterior. All of those keep the distribution that the fit gave them.
    """
    if distribution.has_noise:
        return []
    modes = []
    for mode in range(len(metadata.structures)):
        index, order = distribution.wishart_of(mode)
        if mode not in metadata.structured_modes and distribution.prior_dfs[index] <= order + 2:
            modes.append(mode)
    return modes


def can_follow(distribution: Family, metadata: Metadata) -> bool:
    """Whether a completion changes the distribution at all."""
    return isinstance(distribution, Exact) or bool(_free_modes(distribution, metadata))


def _swept(fit: Family, last: Kronecker, modes: list[int], completed: Array) -> Kronecker:
    """One sweep from `last`: `F_k ← (a F̂_k + T_k) / (a + m)`, for m fibres and the fit's `F̂_k`.

    With a = d + 2 fibres, the fit holds in place what the observed cells do not determine.
    """
    factors = list(last.factors)
    for mode in modes:
        white = completed
        for other, factor in enumerate(factors):
            if other != mode:
                white = factor.whiten(white, other + 1)
        fitted = fit.centre.factors[mode]
        anchor = fitted.size + 2
        fibres = completed.size / fitted.size
        total = anchor * fitted.matrix + mode_gram(white, mode + 1)
        factors[mode] = Cholesky.of(total / (anchor + fibres))
    return Kronecker(factors)


def _drawn_centre(fit: Exact, centre: Kronecker, count: int, rng: np.random.Generator) -> Operator:
    """The exact family's centre is itself an estimate, with the errors of a separable fit.

    The draws have the centre's inverse as their mean precision.
    """
    dfs = [size + 2 + count * centre.order / size for size in centre.dims]
    excess = math.prod(
        df / (df - size - 1)
        for mode, (df, size) in enumerate(zip(dfs, centre.dims, strict=True))
        if fit.parameters_of(mode) is None
    )
    mean = centre.scaled(excess)
    separable = MeanField(mean, mean, dfs, (), (), parameters=fit.parameters)
    return draw_separable(separable, rng)


def _exact(fit: Exact, centre: Kronecker, completed: Array, rng: np.random.Generator) -> Exact:
    """`IW(p + 1 + w + n, w K + S)`, with the fit's own prior weight w."""
    assert isinstance(fit.covariance, KroneckerPlusLowRank) and fit.separability is not None
    base = fit.covariance.base
    is_default_prior = fit.prior_dfs[0] < base.order + 2
    if is_default_prior and isinstance(base, Kronecker):
        base = _drawn_centre(fit, centre, len(completed), rng)
    else:
        # The base has the shape of K, but not its scale.
        base = base.scaled(math.exp((fit.modelled().logdet() - base.logdet()) / base.order))
    weight = max(fit.separability * spare_df(fit), WEAK_WEIGHT)
    spare = weight + len(completed)
    base = base.scaled(weight / spare)
    white = base.whiten(completed).reshape(len(completed), -1)
    _, singular, directions = np.linalg.svd(white, full_matrices=False)
    covariance = KroneckerPlusLowRank(base, directions, singular**2 / spare)
    return replace(fit, centre=centre, covariance=covariance, dfs=[base.order + 1 + spare])


def given_completion(
    fit: Family, metadata: Metadata, last: Family, completed: Array, rng: np.random.Generator
) -> Family:
    """The distribution that complete data would give.

    Args:
        fit: The fitted distribution.
        metadata: The fit's.
        last: The distribution under which the gaps were drawn.
        completed: The residuals from the drawn mean, of shape `(n, *ranks)`, each over the root of
            its multiplier.
        rng: The generator.
    """
    modes = _free_modes(fit, metadata)
    # A sweep matches the inverse of the mean precision, which is below mean-field's centre.
    excess = math.exp(fit.scale_bias(metadata))
    centre = _swept(fit, last.centre, modes, completed * math.sqrt(excess))
    if isinstance(fit, Exact):
        return _exact(fit, centre, completed, rng)
    held = set(range(len(centre.dims))) - set(modes)
    dfs = list(fit.dfs)
    for mode in modes:
        index, order = fit.wishart_of(mode)
        # An inverse-Wishart that also holds a mode that does not follow keeps what the gaps cost.
        if all(fit.wishart_of(other)[0] != index for other in held):
            dfs[index] = fit.prior_dfs[index] + completed.size / order
    return replace(fit, centre=centre, covariance=centre, dfs=dfs)
