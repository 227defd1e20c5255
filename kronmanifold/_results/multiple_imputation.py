"""Multiple imputation: the missing values drawn again and again, each time under new parameters.

One completion draws the covariance, each observation's multiplier under heavy tails, and noise e
with that variance. It then draws the change b of the mean's coefficients, and the missing cells of

    X b + e + fill(r − X b − e),

where r are the residuals, and `fill` puts each missing cell at its conditional mean. The noise is
what turns that mean into a conditional draw.

If the observations are the fitted ones, b is the generalised least squares of `r − e`. That is an
exact joint draw of the mean and the missing values, given the covariance. The next covariance is
drawn given that completion, so the completions form a Markov chain: this is data augmentation. It
finds the whole uncertainty where missing values hide more than their share, as under dropout.

For other observations, b is the least squares of fresh noise that has the fit's design and missing
cells, and the completions are independent.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from kronmanifold._data.alignment import Aligned
from kronmanifold._data.blocks import Blocks, cell_moments
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.factors import Cholesky, OnSubspace
from kronmanifold._linalg.modes import mode_gram, row_squares
from kronmanifold._linalg.operators import Kronecker, KroneckerPlusLowRank, Operator, Unstructured
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._linalg.wishart import draw_root
from kronmanifold._model.exact import Exact
from kronmanifold._model.family import Family, Joint, MeanField
from kronmanifold._model.least_squares import EFFORT, KroneckerDesign, NormalEquations
from kronmanifold._model.metadata import Metadata, Subspace
from kronmanifold._model.missing import missing_by_block
from kronmanifold._types import Array, Data
from kronmanifold._variational.joint import WEAK_WEIGHT
from kronmanifold._warnings import ChangedDataWarning, warn

from .fitted import Fitted
from .fitted_data import cell_counts
from .imputation import impute
from .prediction import residuals_of
from .shared_mean import SharedMean

# An inverse-Wishart matrix of up to this order is drawn in full.
_MOST_DENSE_CELLS = 256
# Where the share F of the information is missing, a step has the correlation F with the one before.
# This many are passed over before each copy, which leaves a third of it if F is 0.8.
_SKIPPED_STEPS = 4
# Data that are within this share of each cell's spread of the fitted ones are those, rounded.
_ROUNDING = 1e-2
# The least squares serve random draws, which need no more digits than this.
_REDUCTION = 1e-6
_DIMENSION = "imputation"


def _filled(residuals: Array, covariance: Operator) -> Array:
    """A copy with each missing cell at its conditional mean."""
    result = residuals.copy()
    for rows, unobserved in missing_by_block(result, covariance, EFFORT):
        unobserved.fill(result[rows])
    return result


def _observed_counts(residuals: Array) -> Array:
    """The number of observed cells in each observation."""
    return (~np.isnan(residuals)).reshape(len(residuals), -1).sum(axis=1)


def _spare_df(distribution: Joint) -> float:
    """`ν − p − 1`, which is the inverse-Wishart's scale matrix over its mean."""
    return distribution.dfs[0] - distribution.covariance.order - 1


def _draw_separable(distribution: Family, rng: np.random.Generator) -> Operator:
    """One draw of each factor of the mean-field family."""
    kept = Subspace.of_levels([np.ones(size, bool) for size in distribution.centre.dims])
    [matrix] = distribution.draw(1, kept, rng)
    return matrix.operator


def _dense(distribution: Joint, rng: np.random.Generator) -> Operator:
    """`R W Rᵀ`, for a root R of the posterior mean and `W ~ IW(ν, (ν − p − 1) I)`."""
    mean = distribution.covariance
    scale_root = math.sqrt(_spare_df(distribution)) * np.eye(mean.order)
    white_root = draw_root(distribution.dfs[0], scale_root, rng).root
    columns = mean.colour(white_root.T.reshape(mean.order, *mean.ranks))
    return Unstructured(OnSubspace(columns.reshape(mean.order, -1).T), mean.dims)


def _by_its_effect(
    distribution: Joint, residuals: Array, multipliers: Array, rng: np.random.Generator
) -> tuple[Operator, Array]:
    """An inverse-Wishart draw that is too large to form, known by its effect on missing cells.

    Let `s = ν − p − 1`, and let Z hold the whitened residuals in its rows, with o observed cells in
    each. If all lacked the same cells, those would follow a matrix t distribution. Between
    observations its covariance is `(s I + Z Zᵀ) / (s + o)`, times the conditional covariance under
    the posterior mean. The second term is the error of the regression on the observed cells, which
    the observations share. This draws normal noise with those moments, which the t's many degrees
    of freedom make a close match, and with each observation's own o.
    """
    mean = distribution.covariance
    spare = _spare_df(distribution)
    count = len(residuals)
    white = mean.whiten(_filled(residuals, mean)).reshape(count, -1)
    [upper] = scipy.linalg.qr(white.T, mode="r")
    shared_root = upper[:count].T  # A root of Z Zᵀ, with no more columns than it needs.
    shared = shared_root @ rng.standard_normal((shared_root.shape[1], mean.order))
    own = np.sqrt(spare * multipliers)[:, None] * rng.standard_normal(white.shape)
    noise = (own + shared) / np.sqrt(spare + _observed_counts(residuals))[:, None]
    return mean, mean.colour(noise.reshape(count, *mean.ranks))


def _draw_covariance(
    distribution: Family, residuals: Array, multipliers: Array, rng: np.random.Generator
) -> tuple[Operator, Array]:
    """One covariance at the kept levels, which all the observations share, and noise with it.

    Args:
        distribution: The distribution of Σ.
        residuals: An array of shape `(n, *ranks)`, with NaN for a missing value.
        multipliers: Each observation's variance over Σ.
        rng: The generator.
    """
    if not isinstance(distribution, Joint):
        covariance = _draw_separable(distribution, rng)
    elif distribution.covariance.order <= _MOST_DENSE_CELLS:
        covariance = _dense(distribution, rng)
    else:
        return _by_its_effect(distribution, residuals, multipliers, rng)
    white = rng.standard_normal(residuals.shape) * along(np.sqrt(multipliers), 0, residuals.ndim)
    return covariance, covariance.colour(white)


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
    return _draw_separable(separable, rng)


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
    weight = max(fit.separability * _spare_df(fit), WEAK_WEIGHT)
    spare = weight + len(completed)
    base = base.scaled(weight / spare)
    white = base.whiten(completed).reshape(len(completed), -1)
    _, singular, directions = np.linalg.svd(white, full_matrices=False)
    covariance = KroneckerPlusLowRank(base, directions, singular**2 / spare)
    return replace(fit, centre=centre, covariance=covariance, dfs=[base.order + 1 + spare])


def _given_completion(
    fit: Family, metadata: Metadata, last: Family, completed: Array, rng: np.random.Generator
) -> Family:
    """The distribution that complete data would give.

    Args:
        fit: The fitted distribution.
        metadata: The fit's metadata.
        last: The distribution under which the missing values were drawn.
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
        # An inverse-Wishart that also holds a mode that does not follow keeps its lowered df.
        if all(fit.wishart_of(other)[0] != index for other in held):
            dfs[index] = fit.prior_dfs[index] + completed.size / order
    return replace(fit, centre=centre, covariance=centre, dfs=dfs)


def _are_the_fitted(fitted: Fitted, values: Array, rows: Array) -> bool:
    """Whether these are the fit's observations, in any order, each with its own design.

    A formula keeps no record, so the counts decide. Other observations with the same counts are
    then imputed from their own information, which is as much as the fit's.
    """
    has_cells = _observed_counts(values) > 0
    if has_cells.sum() != fitted.metadata.count:
        return False
    moments = cell_moments(Blocks(values))
    if np.any(moments.counts != cell_counts(fitted.metadata)):
        return False
    record = fitted.mean.record
    if record is None:
        return isinstance(fitted.mean, SharedMean)
    is_same = record.has_observations_in_any_order(values[has_cells], rows[has_cells], _ROUNDING)
    if is_same and not record.differing_cells(moments, _ROUNDING).any():
        return True
    warn(
        "Y has as many observations as the fit, and as many missing values in each cell, but other "
        "values or another design. So its observations are taken as new ones. If they are the "
        "fitted ones, the copies may vary too little: pass them as they were fitted, or fit them "
        "again.",
        ChangedDataWarning,
    )
    return False


def _least_squares(equations: NormalEquations, arrays: Callable[[slice], Array]) -> Array:
    """The coefficients `A⁻¹ Σ X_iᵀ P_i y_i`, of shape `(q, *ranks)`."""
    design = equations.design
    white = equations.solve(equations.right_side(arrays), _REDUCTION)
    return design.coefficients(white).reshape(-1, *design.covariance.dims)


def _shared_least_squares(rows: Array, arrays: Array, covariance: Operator, roots: Array) -> Array:
    """Weighted generalised least squares on a formula's `rows`, of shape `(n, *dims, q)`.

    Filling and then whitening an array takes it to coordinates in which `P_i` is the identity.
    """
    blocks = list(missing_by_block(arrays, covariance, EFFORT))
    white = []
    for column in arrays, *np.moveaxis(rows, -1, 0):
        completed = np.array(column, order="C")
        for block, unobserved in blocks:
            unobserved.fill(completed[block])
        white.append(np.ravel(covariance.whiten(completed) * along(roots, 0, arrays.ndim)))
    return np.linalg.lstsq(np.transpose(white[1:]), white[0])[0]


def _error_of_the_fit(fitted: Fitted, covariance: Operator, rng: np.random.Generator) -> Array:
    """A draw from `N(0, A⁻¹)`, for the fit's own design and missing cells."""
    mean = fitted.mean
    if isinstance(mean, SharedMean):
        return mean.errors.root @ rng.standard_normal(len(mean.names))
    record = mean.record
    # Heavy tails flatten A by the slope of the estimating equation.
    scale = 1 / math.sqrt(record.equation_slope) if record else 1.0
    if record is None or record.seen is None:
        # With complete data only `XᵀWX` matters, so the q rows of its root stand for the design.
        sharing_cells = math.prod(covariance.dims[mode] for mode in mean.pooled)
        root = np.linalg.cholesky(np.linalg.inv(mean.inverse_gram * sharing_cells))
        design = KroneckerDesign(root.T, covariance, mean.pooled)
        white = rng.standard_normal((1, design.size))
        return design.coefficients(white).reshape(-1, *covariance.dims) * scale

    def noise(rows: slice) -> Array:
        return covariance.colour(rng.standard_normal((rows.stop - rows.start, *covariance.ranks)))

    roots = np.sqrt(fitted.weights[~np.isnan(fitted.weights), None])
    rows = roots if record.design is None else record.design * roots
    design = KroneckerDesign(rows, covariance, mean.pooled)
    equations = NormalEquations(design, partial(record.missing, fitted.metadata.subspace))
    return _least_squares(equations, noise) * scale


class _Imputer:
    """The sampler of the residuals of one stack of observations, with none missing.

    Args:
        fitted: The fit.
        residuals: An array of shape `(n, *dims)`, with NaN for a missing value.
        rows: The basis of the design, of shape `(n, q)`, or a formula's `(n, *dims, q)`.
        are_fitted: Whether these are the fit's own observations.
    """

    def __init__(self, fitted: Fitted, residuals: Array, rows: Array, are_fitted: bool) -> None:
        self._fitted = fitted
        self._residuals = residuals
        self._rows = rows
        self._are_fitted = are_fitted
        self._subspace = fitted.metadata.subspace
        self._kept = self._subspace.select(residuals)
        self._missing = np.isnan(self._kept)
        self._cells = _observed_counts(self._kept)
        self._distribution = fitted.distribution
        has_free_modes = bool(_free_modes(fitted.distribution, fitted.metadata))
        self._is_chain = are_fitted and (has_free_modes or isinstance(fitted.distribution, Exact))

        # The exact family absorbs its own observations, so their distances under it collapse.
        covariance = self._distribution.modelled() if are_fitted else self._distribution.covariance
        self._distances = row_squares(covariance.whiten(_filled(self._kept, covariance)))

    def _mean_change(
        self, covariance: Operator, noise: Array, roots: Array, rng: np.random.Generator
    ) -> Array:
        """b, in the shape of the coefficients. `roots` are those of the observations' weights."""
        mean = self._fitted.mean
        if mean.is_stated:
            return np.zeros([1] * self._kept.ndim)
        if not self._are_fitted:
            return _error_of_the_fit(self._fitted, covariance, rng)
        if isinstance(mean, SharedMean):
            root = mean.errors.root  # It makes the columns well scaled.
            arrays = self._kept - noise
            return root @ _shared_least_squares(self._rows @ root, arrays, covariance, roots)
        design = KroneckerDesign(self._rows * roots[:, None], covariance, mean.pooled)
        equations = NormalEquations(design, self._missing.__getitem__)
        weighted = (self._kept - noise) * along(roots, 0, self._kept.ndim)
        return _least_squares(equations, weighted.__getitem__)

    def _conditional_means(self, residuals: Array, covariance: Operator) -> Array:
        """The residuals at the kept levels, with the missing ones filled."""
        if self._subspace.is_full:
            return _filled(residuals, covariance)
        # An observed level that was dropped as redundant binds the missing cells of the kept ones.
        completed, _ = impute(self._subspace, covariance, residuals)
        return completed

    def _step(self, rng: np.random.Generator) -> Array:
        """One completion at the kept levels. In a chain, the distribution of Σ then follows it."""
        fitted = self._fitted
        multipliers = self._distribution.tails.draw_given(self._distances, self._cells, rng)
        roots = 1 / np.sqrt(multipliers)
        covariance, noise = _draw_covariance(self._distribution, self._kept, multipliers, rng)
        shifts = np.tensordot(self._rows, self._mean_change(covariance, noise, roots, rng), 1)
        rest = self._residuals - self._subspace.embed(shifts + noise)
        completed = noise + self._conditional_means(rest, covariance)
        if self._is_chain:
            weighted = (completed * along(roots, 0, completed.ndim))[self._cells > 0]
            self._distribution = _given_completion(
                fitted.distribution, fitted.metadata, self._distribution, weighted, rng
            )
        return shifts + completed

    def draw(self, rng: np.random.Generator) -> Array:
        """The residuals from the fitted mean, of shape `(n, *dims)`, for the missing cells."""
        for _ in range(_SKIPPED_STEPS if self._is_chain else 0):
            self._step(rng)
        return self._subspace.embed(self._step(rng))


def _like_input(aligned: Aligned, copies: Array) -> Data:
    """A stack of arrays of the shape of `aligned.values`, each in the form of the input."""
    shown = [aligned.like_input(copy, same_units=True) for copy in copies]
    if aligned.source is None:
        return np.stack(shown)
    import xarray

    name = _DIMENSION
    while name in aligned.source.dims or name in aligned.source.coords:
        name += "_"
    return xarray.concat(shown, name)


def completions(
    fitted: Fitted, aligned: Aligned, rows: Array, count: int, rng: np.random.Generator
) -> Data:
    """`Posterior.sample_missing`, given the observations' `rows` of the design, or one for all."""
    mean = fitted.mean
    needs_record = not (mean.is_stated or isinstance(mean, SharedMean))
    if needs_record and mean.record is None and fitted.metadata.cell_counts is not None:
        raise ValueError(
            "This posterior comes from a file of an earlier release, which kept too little of its "
            "missing values for sample_missing to draw the mean. Fit the data again."
        )
    values = aligned.values
    means = mean.at(rows)
    residuals = residuals_of(values, means, fitted.metadata.labels)
    missing = np.isnan(values)
    copies = np.repeat(values[None].astype(float), count, axis=0)
    if not missing.any():
        return _like_input(aligned, copies)

    # A constant cell is known, even where it is missing.
    is_known = missing & (mean.record.constant if mean.record else False)
    residuals[is_known & ~np.isnan(means)] = 0
    rows = np.broadcast_to(np.nan_to_num(rows), (len(values), *rows.shape[1:]))
    with serial_blas():
        imputer = _Imputer(fitted, residuals, rows, _are_the_fitted(fitted, values, rows))
        for copy in copies:
            np.copyto(copy, means + np.where(is_known, 0, imputer.draw(rng)), where=missing)
    return _like_input(aligned, copies)
