"""Multiple imputations: the gaps drawn again and again, each time under new parameters.

One completion draws the covariance, each observation's multiplier under heavy tails, and noise e
with that variance. It then draws the change b of the mean's coefficients, and the gaps of

    X b + e + fill(r − X b − e),

where r are the residuals, and `fill` puts each gap at its conditional mean under that covariance.

If the observations are the fitted ones, b is the generalised least squares of `r − e`. That is an
exact joint draw of the mean and the gaps, given the covariance. The next covariance is then drawn
given that completion, so the completions form a Markov chain. For other observations, b is the
least squares of fresh noise that has the fit's design and gaps, and completions are independent.

One draw of the covariance for a multiple imputation, and noise that has that covariance.

The noise e is what turns a conditional mean into a conditional draw: for residuals r, the gaps of
`e + fill(r − e)` are drawn given the observed cells.

The distribution of Σ given one completion of the fitted observations.

A fit lowers its degrees of freedom by the share of its cells that are missing. That is too little
where the gaps hide more than their share, as when those with high values drop out. Drawing Σ and
the gaps in turn, each given the other, finds the whole uncertainty. This is data augmentation.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kronmanifold._data.alignment import Aligned
from kronmanifold._data.blocks import ArrayBlocks, Moments, cell_moments
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.factors import Cholesky, OnSubspace
from kronmanifold._linalg.modes import mode_gram, row_squares
from kronmanifold._linalg.operators import Kronecker, KroneckerPlusLowRank, Operator, Unstructured
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._linalg.wishart import draw_root
from kronmanifold._model.exact import Exact
from kronmanifold._model.family import Family
from kronmanifold._model.metadata import Metadata, Subspace
from kronmanifold._model.missing import gaps_by_block
from kronmanifold._model.separable import WEAK_WEIGHT, Joint, MeanField
from kronmanifold._types import Array, Data
from kronmanifold._warnings import ChangedDataWarning, warn

from .fitted import Fitted
from .fitted_data import Record, are_among
from .imputation import impute
from .prediction import residuals_of
from .sandwich import EFFORT, NormalEquations

# An inverse-Wishart matrix of up to this order is drawn in full.
_MOST_DENSE_CELLS = 256


class Drawn(NamedTuple):
    """The covariance under which to fill the gaps, and noise of shape `(n, *ranks)`."""

    covariance: Operator
    noise: Array


def filled(residuals: Array, covariance: Operator) -> Array:
    """A copy with each gap at its conditional mean."""
    result = residuals.copy()
    for rows, gaps in gaps_by_block(result, covariance, EFFORT):
        gaps.fill(result[rows])
    return result


def observed_counts(residuals: Array) -> Array:
    """The number of observed cells in each observation."""
    return (~np.isnan(residuals)).reshape(len(residuals), -1).sum(axis=1)


def spare_df(distribution: Joint) -> float:
    """`ν − p − 1`, which is the inverse-Wishart's scale matrix over its mean."""
    return distribution.dfs[0] - distribution.covariance.order - 1


def draw_separable(distribution: Family, rng: np.random.Generator) -> Operator:
    """The mean-field family draws each factor."""
    kept = Subspace.of_levels([np.ones(size, bool) for size in distribution.centre.dims])
    [matrix] = distribution.draw(1, kept, rng)
    return matrix.operator


def _dense(distribution: Joint, rng: np.random.Generator) -> Operator:
    """`R W Rᵀ`, for a root R of the posterior mean and `W ~ IW(ν, (ν − p − 1) I)`."""
    mean = distribution.covariance
    scale_root = math.sqrt(spare_df(distribution)) * np.eye(mean.order)
    white_root = draw_root(distribution.dfs[0], scale_root, rng).root
    columns = mean.colour(white_root.T.reshape(mean.order, *mean.ranks))
    return Unstructured(OnSubspace(columns.reshape(mean.order, -1).T), mean.dims)


def _by_its_effect(
    distribution: Joint, residuals: Array, multipliers: Array, rng: np.random.Generator
) -> Drawn:
    """An inverse-Wishart draw that is too large to form, known by what it does to the gaps.

    Let `s = ν − p − 1`, and let Z hold the whitened residuals in its rows, with o observed cells in
    each. If the observations had the same gaps, those would follow a matrix t distribution. Between
    observations its covariance is `(s I + Z Zᵀ) / (s + o)`, times the conditional covariance under
    the posterior mean. The second term is the error of the regression on the observed cells, which
    the observations share. This draws normal noise with those moments, which the t's many degrees
    of freedom make a close match, and with each observation's own o.
    """
    mean = distribution.covariance
    spare = spare_df(distribution)
    count = len(residuals)
    white = mean.whiten(filled(residuals, mean)).reshape(count, -1)
    [upper] = scipy.linalg.qr(white.T, mode="r")
    shared_root = upper[:count].T  # A root of Z Zᵀ, with no more columns than it needs.
    shared = shared_root @ rng.standard_normal((shared_root.shape[1], mean.order))
    own = np.sqrt(spare * multipliers)[:, None] * rng.standard_normal(white.shape)
    noise = (own + shared) / np.sqrt(spare + observed_counts(residuals))[:, None]
    return Drawn(mean, mean.colour(noise.reshape(count, *mean.ranks)))


def draw_covariance(
    distribution: Family, residuals: Array, multipliers: Array, rng: np.random.Generator
) -> Drawn:
    """One draw at the kept levels, which all the observations share.

    Args:
        distribution: That of Σ.
        residuals: Those of the observations, of shape `(n, *ranks)`, with NaN in the gaps.
        multipliers: Each observation's variance over Σ.
        rng: The generator.
    """
    if not isinstance(distribution, Joint):
        covariance = draw_separable(distribution, rng)
    elif distribution.covariance.order <= _MOST_DENSE_CELLS:
        covariance = _dense(distribution, rng)
    else:
        return _by_its_effect(distribution, residuals, multipliers, rng)
    white = rng.standard_normal(residuals.shape) * along(np.sqrt(multipliers), 0, residuals.ndim)
    return Drawn(covariance, covariance.colour(white))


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


_DIMENSION = "imputation"
# Where gaps hide the share F of the information, a step has the correlation F with the one before.
# This many are passed over before each copy, which leaves a third of it if F is 0.8.
_SKIPPED_STEPS = 4
# Data that are within this share of each cell's spread of the fitted ones are those, rounded.
_ROUNDING = 1e-2


def _match(record: Record, moments: Moments, values: Array, rows: Array) -> bool:
    """Whether observations, each of which has a cell, have the record's values and design."""
    if record.moments.differences(moments, _ROUNDING).any():
        return False
    marks = record.marker()(values)
    if record.design is None:
        return are_among(record.marks, marks, _ROUNDING)
    # The basis has columns of unit root mean square, so each term may be off by the tolerance.
    slack = _ROUNDING * len(marks)
    products = rows.T @ np.column_stack([marks, rows])
    expected = record.design.T @ np.column_stack([record.marks, record.design])
    return bool((np.abs(products - expected) <= slack).all())


def _are_the_fitted(fitted: Fitted, values: Array, rows: Array) -> bool:
    """Whether these are the fit's observations, in any order, each with its own design."""
    record = fitted.mean.record
    metadata = fitted.metadata
    has_cells = observed_counts(values) > 0
    if record is None or has_cells.sum() != metadata.count:
        return False
    moments = cell_moments(ArrayBlocks(values))
    counts = metadata.count if metadata.cell_counts is None else metadata.cell_counts
    if np.any(moments.counts != counts):
        return False
    if _match(record, moments, values[has_cells], rows[has_cells]):
        return True
    warn(
        "Y has as many observations as the fit, and as many gaps in each cell, but other values "
        "or another design. So its observations are taken as new ones. If they are the fitted "
        "ones, the copies may vary too little: pass them as they were fitted, or fit them again.",
        ChangedDataWarning,
    )
    return False


def _no_gaps(count: int, covariance: Operator, rows: slice) -> Array:
    return np.zeros((count, *covariance.dims), bool)[rows]


def _fitted_equations(fitted: Fitted, covariance: Operator) -> NormalEquations:
    """Those of the fit's own design and gaps, under another covariance."""
    mean = fitted.mean
    record = mean.record
    if record is not None and record.gaps is not None:
        weights = fitted.weights[~np.isnan(fitted.weights)]
        design = np.ones((len(weights), 1)) if record.design is None else record.design
        missing = partial(record.gaps.missing, fitted.metadata.subspace)
        return NormalEquations(design * np.sqrt(weights)[:, None], missing, covariance, mean.pooled)
    # With no gaps only `XᵀWX` matters, so the q rows of its root stand for the design.
    sharing_cells = math.prod(covariance.dims[mode] for mode in mean.pooled)
    root = np.linalg.cholesky(np.linalg.inv(mean.inverse_gram * sharing_cells))
    return NormalEquations(
        root.T, partial(_no_gaps, len(root), covariance), covariance, mean.pooled
    )


def _error_of_the_fit(fitted: Fitted, covariance: Operator, rng: np.random.Generator) -> Array:
    """A draw from `N(0, A⁻¹)`. Heavy tails flatten A by the slope of the estimating equation."""

    def noise(rows: slice) -> Array:
        return covariance.colour(rng.standard_normal((rows.stop - rows.start, *covariance.ranks)))

    record = fitted.mean.record
    slope = record.equation_slope if record else 1.0
    return _fitted_equations(fitted, covariance).least_squares(noise) / math.sqrt(slope)


class _Imputer:
    """It draws the residuals of one stack of observations, with their gaps completed.

    Args:
        fitted: The fit.
        residuals: Of shape `(n, *dims)`, with NaN in the gaps.
        rows: The basis of the design, of shape `(n, q)`.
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
        self._cells = observed_counts(self._kept)
        self._distribution = fitted.distribution
        self._is_chain = are_fitted and can_follow(fitted.distribution, fitted.metadata)

        # The exact family absorbs its own observations, so their distances under it collapse.
        covariance = self._distribution.modelled() if are_fitted else self._distribution.covariance
        self._distances = row_squares(covariance.whiten(filled(self._kept, covariance)))

    def _mean_change(self, drawn: Drawn, roots: Array, rng: np.random.Generator) -> Array:
        """b, which broadcasts to `(q, *ranks)`. `roots` are those of the observations' weights."""
        mean = self._fitted.mean
        if mean.is_stated:
            return np.zeros([1] * self._kept.ndim)
        if not self._are_fitted:
            return _error_of_the_fit(self._fitted, drawn.covariance, rng)
        design = self._rows * roots[:, None]
        missing = self._missing.__getitem__
        equations = NormalEquations(design, missing, drawn.covariance, mean.pooled)
        weighted = (self._kept - drawn.noise) * along(roots, 0, self._kept.ndim)
        return equations.least_squares(weighted.__getitem__)

    def _conditional_means(self, residuals: Array, covariance: Operator) -> Array:
        """The residuals at the kept levels, with their gaps filled."""
        if self._subspace.is_full:
            return filled(residuals, covariance)
        # An observed level that was dropped as redundant binds the gaps of the kept ones.
        completed, _ = impute(self._subspace, covariance, residuals)
        return completed

    def _step(self, rng: np.random.Generator) -> Array:
        """One completion at the kept levels. In a chain, the distribution of Σ then follows it."""
        fitted = self._fitted
        multipliers = self._distribution.tails.draw_given(self._distances, self._cells, rng)
        roots = 1 / np.sqrt(multipliers)
        drawn = draw_covariance(self._distribution, self._kept, multipliers, rng)
        shifts = np.tensordot(self._rows, self._mean_change(drawn, roots, rng), 1)
        rest = self._residuals - self._subspace.embed(shifts + drawn.noise)
        completed = drawn.noise + self._conditional_means(rest, drawn.covariance)
        if self._is_chain:
            weighted = (completed * along(roots, 0, completed.ndim))[self._cells > 0]
            self._distribution = given_completion(
                fitted.distribution, fitted.metadata, self._distribution, weighted, rng
            )
        return shifts + completed

    def draw(self, rng: np.random.Generator) -> Array:
        """The residuals from the fitted mean, of shape `(n, *dims)`. Only the gaps' are of use."""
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
    if mean.record is None and not mean.is_stated and fitted.metadata.cell_counts is not None:
        raise ValueError(
            "This posterior comes from a file of an earlier release, which kept too little of its "
            "gaps for sample_missing to draw the mean. Fit the data again."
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
    rows = np.broadcast_to(rows, (len(values), rows.shape[1]))
    with serial_blas():
        imputer = _Imputer(fitted, residuals, rows, _are_the_fitted(fitted, values, rows))
        for copy in copies:
            np.copyto(copy, means + np.where(is_known, 0, imputer.draw(rng)), where=missing)
    return _like_input(aligned, copies)
