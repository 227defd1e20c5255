"""Multiple imputations: the gaps drawn again and again, each time under new parameters.

One completion draws the covariance, each observation's multiplier under heavy tails, and noise e
with that variance. It then draws the change b of the mean's coefficients, and the gaps of

    X b + e + fill(r − X b − e),

where r are the residuals, and `fill` puts each gap at its conditional mean under that covariance.

If the observations are the fitted ones, b is the generalised least squares of `r − e`. That is an
exact joint draw of the mean and the gaps, given the covariance. The next covariance is then drawn
given that completion, so the completions form a Markov chain. For other observations, b is the
least squares of fresh noise that has the fit's design and gaps, and completions are independent.
"""

import math
from functools import partial

import numpy as np

from kronmanifold._data.alignment import Aligned
from kronmanifold._data.blocks import ArrayBlocks
from kronmanifold._data.moments import Moments, cell_moments
from kronmanifold._inference.effects.fingerprint import are_among
from kronmanifold._inference.effects.normal_equations import NormalEquations
from kronmanifold._inference.effects.record import Record
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import row_squares
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._types import Array, Data
from kronmanifold._warnings import ChangedDataWarning, warn

from .augmentation import can_follow, given_completion
from .covariance_draws import Drawn, draw_covariance, filled, observed_counts
from .fitted import Fitted
from .imputation import impute
from .scoring import residuals_of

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
