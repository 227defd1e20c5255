"""Kriging: each observation at other levels of its structured modes, given its observed cells.

For a mode's correlations B on the old levels o and the new ones n, the weights are
`H = B_no B_oo⁻¹`. A prediction is the mean at the wanted cells, plus `⊗H` times the completed
residuals. Its variance is what all the old cells would leave unexplained, plus what the missing
ones add, plus the error of the mean. The error of the covariance widens the first two.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from kronmanifold._data.new_levels import Wanted
from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.modes import mode_product, mode_products, outer
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._model.noise import NOISES
from kronmanifold._types import Array

from .fitted import Fitted
from .fitted_mean import FittedMean
from .imputation import filled, propagate
from .prediction import VarianceMultiples, deviations_of, of_shared_mean, projected, residuals_of


class _ModeWeights:
    """One mode's H, from its kept levels to the wanted ones.

    Attributes:
        positions: For each wanted level, its index among the kept ones, or −1 if it is new.
        is_new: Whether each wanted level is new.
        unexplained: The share of each one's variance that the kept levels do not explain.
    """

    def __init__(self, fitted: Fitted, mode: int, wanted: Wanted) -> None:
        self.positions = wanted.fitted
        self.is_new = self.positions < 0
        self.unexplained = np.zeros(len(self.positions))
        if not self.is_new.any():
            return
        estimate = fitted.estimate.parameters_of(mode)
        assert estimate is not None
        try:
            extension = estimate.structure.extension(estimate.values, wanted.new)
        except np.linalg.LinAlgError:
            raise ValueError(
                f"The {estimate.structure.name} structure of {wanted.new.mode} is too near "
                "singular to predict from. Fit a simpler one."
            ) from None
        self._new_rows = extension.weights
        self.unexplained[self.is_new] = np.maximum(extension.unexplained, 0)

    def apply(self, arrays: Array, axis: int) -> Array:
        """Multiply each fibre along `axis` by H."""
        by_level = np.moveaxis(arrays, axis, 0)
        fibres = by_level.reshape(len(by_level), -1)
        result = fibres[self.positions]
        if self.is_new.any():
            result[self.is_new] = self._new_rows @ fibres
        return np.moveaxis(result.reshape(len(result), *by_level.shape[1:]), 0, axis)


class _Weights:
    """`⊗H`, from arrays at the kept levels to arrays of shape `dims`.

    Args:
        ranks: The number of kept levels in each mode.
        predicted: The H of each mode that has wanted levels.
        embeddings: For each mode that lacks rank, the H that gives all its levels.

    Attributes:
        new_levels: For each mode, whether each of its levels in the result is new.
        is_new: Whether each cell of the result has a new level.
    """

    def __init__(
        self,
        ranks: Sequence[int],
        predicted: dict[int, _ModeWeights],
        embeddings: Sequence[Array | None],
    ) -> None:
        self.predicted = predicted
        self._embeddings = embeddings
        self.new_levels = [
            np.zeros(rank if embedding is None else len(embedding), bool)
            for rank, embedding in zip(ranks, embeddings, strict=True)
        ]
        for mode, own in predicted.items():
            self.new_levels[mode] = own.is_new
        self.is_new = ~outer([~is_new for is_new in self.new_levels])
        self.dims = self.is_new.shape
        # With the modes that shrink first, no array on the way is larger than those at both ends.
        self._order = sorted(range(len(ranks)), key=lambda mode: self.dims[mode] / ranks[mode])

    def along(self, mode: int, arrays: Array, axis: int) -> Array:
        """Multiply each fibre along `axis` by one mode's H."""
        if mode in self.predicted:
            return self.predicted[mode].apply(arrays, axis)
        embedding = self._embeddings[mode]
        return arrays if embedding is None else mode_product(arrays, embedding, axis)

    def apply(self, arrays: Array) -> Array:
        """From shape `(n, *ranks)` to `(n, *dims)`."""
        for mode in self._order:
            arrays = self.along(mode, arrays, mode + 1)
        return arrays

    def unexplained(self, covariance: Kronecker) -> Array:
        """The variance of each wanted cell given all the old ones, whose covariance is given.

        For the modes' unexplained shares c it is `1 − Π (1 − c)` times the cell's whole variance.
        """
        share = np.zeros(1)
        variances = [factor.variances for factor in covariance.factors]
        for mode, own in self.predicted.items():
            share = share + (1 - share) * along(own.unexplained, mode, len(self.dims))
            variances[mode] = variances[mode].max(keepdims=True)  # Only a flat level has another.
        return share * outer(variances)


class _Predictor:
    """The linear map from complete residuals to the wanted cells, and what noise adds to its error.

    Only the signal reaches a new level, so there H is applied to the signal's conditional mean. A
    cell whose levels were all fitted is the measurement that was made there, noise and all.

    Attributes:
        of_noise: The variance of the signal that the noise hides, and of a new cell's own noise.
        of_remainder: The variance of H times the part of an array that is not taken for signal.
    """

    of_noise: Array | float = 0.0
    of_remainder: Array | float = 0.0

    def __init__(self, fitted: Fitted, weights: _Weights) -> None:
        self._weights = weights
        self._common = None
        noise = fitted.estimate.noise
        if noise is None or noise.is_at_boundary:
            return
        if NOISES[noise.kind].is_correlated and weights.is_new.any():
            raise ValueError(
                f"Under noise={noise.kind!r}, nothing says how a new level's noise is correlated "
                "with the others', so it cannot be predicted. Fit with 'constant' or 'diagonal'."
            )
        self._common = CommonBasis(fitted.estimate.centre.factors, noise.covariance.factors)
        basis = self._common.covariance.basis.factors
        squares = [weights.along(mode, one.root, 0) ** 2 for mode, one in enumerate(basis)]
        hidden, remainder = (mode_products(share, squares) for share in self._common.shares)
        # A new level's noise is taken to be that of the average fitted one.
        by_level = [
            np.where(weights.new_levels[mode], own.mean(), weights.along(mode, own, 0))
            for mode, own in enumerate(factor.variances for factor in noise.covariance.factors)
        ]
        self.of_noise = weights.is_new * (hidden + outer(by_level))
        self.of_remainder = weights.is_new * remainder

    def __call__(self, residuals: Array) -> Array:
        measurements = self._weights.apply(residuals)
        if self._common is None:
            return measurements
        signal = self._weights.apply(self._common.signal_of(residuals))
        return np.where(self._weights.is_new, signal, measurements)


def predicted(
    original: Fitted,
    fitted: Fitted,
    values: Array,
    rows: Array,
    wanted: Mapping[int, Wanted],
    wanted_rows: Array,
) -> tuple[Array, Array]:
    """The values and standard deviations at the wanted levels.

    The exact family is conditioned under its centre. The rest of its covariance has absorbed the
    fitted observations, which would then seem to have no uncertain cell.

    Args:
        original: The fit, whose counts say how well its covariance is known.
        fitted: That fit, carried to the levels of `values` if those are others.
        values: The observations, of shape `(n, *dims)`.
        rows: Their design.
        wanted: The levels to predict, by mode.
        wanted_rows: The design at those levels, which is another only under a formula.
    """
    metadata = fitted.metadata
    subspace = metadata.subspace
    covariance = fitted.estimate.modelled()
    by_mode = {mode: _ModeWeights(fitted, mode, levels) for mode, levels in wanted.items()}
    weights = _Weights(subspace.ranks, by_mode, subspace.embeddings)
    predictor = _Predictor(fitted, weights)
    means = fitted.mean.at(rows)
    residuals = residuals_of(values, means, metadata.labels)
    residuals = projected(metadata, fitted.estimate.covariance, residuals, means)
    completed, of_missing = propagate(covariance, residuals, predictor, weights.dims, subspace)
    # An error in the fitted mean or covariance stays in this part of the variance.
    exposed = of_missing + predictor.of_remainder

    # A new level is regressed along the predicted modes only, and a missing cell along all.
    inflation = VarianceMultiples(original, residuals, covariance.whiten(completed), subspace)
    axes = tuple(range(1, values.ndim))
    is_missing = np.isnan(residuals)
    is_estimated = is_missing | ~is_missing.any(axes, keepdims=True)
    along_predicted = inflation.by_covariance(wanted).mean(axes, keepdims=True)
    along_all = inflation.by_covariance().mean(axes, keepdims=True, where=is_estimated)
    variances = of_missing + predictor.of_noise + exposed * (along_all - 1)
    variances += weights.unexplained(fitted.centre) * along_predicted
    variances = inflation.with_tails(variances)

    if isinstance(fitted.mean, FittedMean):
        new_means, of_new_means = _kriged_means(fitted, means, weights)
        if fitted.mean.pooled:
            variances += _of_pooled_mean(fitted, residuals, rows, weights)
        else:
            # The errors of the cells' own means have the data's covariance, times the leverage.
            leverages = fitted.mean.leverages(rows) / metadata.observed_share
            variances += exposed * along(leverages, 0, values.ndim)
        variances = variances + of_new_means
    else:
        new_means = fitted.mean.at(wanted_rows)
        variances += of_shared_mean(fitted, covariance, residuals, rows, predictor, wanted_rows)
    prediction = new_means + predictor(completed)
    deviations = deviations_of(prediction, variances)

    for mode, own in by_mode.items():
        values = values.take(subspace.kept[mode][own.positions], mode + 1)
    is_measured = ~np.isnan(values) & ~weights.is_new
    return np.where(is_measured, values, prediction), np.where(is_measured, 0, deviations)


def _kriged_means(fitted: Fitted, means: Array, weights: _Weights) -> tuple[Array, Array]:
    """The means at the wanted cells, and their variances. A pooled mode keeps only one level."""
    for mode in weights.predicted:
        kept = fitted.metadata.subspace.kept[mode]
        means = means.take(kept[:1] if mode in fitted.mean.pooled else kept, mode + 1)
    modes = sorted(set(weights.predicted) - set(fitted.mean.pooled))
    if not modes:
        return means, np.zeros(means.shape)
    covariance = Kronecker([fitted.estimate.centre.factors[mode] for mode in modes])
    by_mode = dict(enumerate(weights.predicted[mode] for mode in modes))
    own = _Weights(covariance.dims, by_mode, [None] * len(modes))
    axes = [mode + 1 for mode in modes]
    last_axes = list(range(-len(modes), 0))
    fields = np.moveaxis(means, axes, last_axes)
    shape = fields.shape[: -len(modes)] + own.dims
    kriged = _ordinary_kriging(covariance, fields.reshape(-1, *covariance.dims), own)
    values, variances = (np.moveaxis(part.reshape(shape), last_axes, axes) for part in kriged)
    return values, variances


def _ordinary_kriging(
    covariance: Kronecker, means: Array, weights: _Weights
) -> tuple[Array, Array]:
    """The values and variances for each array of a stack, or NaN if too few means are known.

    An array's d known means m are taken for a constant μ plus a field with `s²` times the
    covariance. With P its precision at those cells, `μ = 1ᵀPm / 1ᵀP1` and
    `s² = (m − μ)ᵀ P (m − μ) / (d − 1)`. With `l = 1 − H1` and the unexplained variance c, the mean
    is `Hm + lμ`, and its variance is `s² (c + l² / 1ᵀP1)`.
    """

    def total(arrays: Array) -> Array:
        return np.nansum(arrays, axis=tuple(range(1, arrays.ndim)), keepdims=True)

    is_known = ~np.isnan(means)
    counts = total(is_known)
    with np.errstate(invalid="ignore", divide="ignore"):
        offsets = total(means) / counts  # Centred means keep their digits.
        centred, of_unknown = propagate(covariance, means - offsets, weights.apply, weights.dims)
        ones = filled(covariance, np.where(is_known, 1.0, np.nan))
        white = covariance.whiten(centred)
        white_ones = covariance.whiten(ones)
        information = total(white_ones**2)
        constant = total(white * white_ones) / information
        squares = total((white - constant * white_ones) ** 2)
        scale = np.where(counts > 1, squares / (counts - 1), np.nan)
        shortfall = 1 - weights.apply(ones)
        relative = weights.unexplained(covariance) + of_unknown + shortfall**2 / information
    values = offsets + weights.apply(centred) + shortfall * constant
    variances = np.where(relative == 0, 0, scale * relative)
    return np.where(np.isnan(variances), np.nan, values), variances


def _of_pooled_mean(fitted: Fitted, residuals: Array, rows: Array, weights: _Weights) -> Array:
    """The square of a pooled mean's standard error, less the part that the residuals carry back."""
    subspace = fitted.metadata.subspace
    assert isinstance(fitted.mean, FittedMean) and fitted.mean.errors is not None
    covariances = fitted.mean.errors.covariance
    covariances = np.broadcast_to(covariances, (*subspace.dims, *covariances.shape[-2:]))
    variances = np.maximum(np.einsum("...jk,ij,ik->i...", covariances, rows, rows), 0)
    errors = deviations_of(fitted.mean.at(rows), variances)
    at_wanted, _ = _kriged_means(fitted, errors, weights)

    shifts = subspace.select(np.where(np.isnan(residuals), np.nan, errors))
    averaging = [_averaging(fitted, mode) for mode in range(len(subspace.dims))]
    predictor = _Predictor(fitted, _Weights(subspace.ranks, weights.predicted, averaging))
    carried = predictor(filled(fitted.estimate.modelled(), shifts))
    return np.square(at_wanted - carried)


def _averaging(fitted: Fitted, mode: int) -> Array | None:
    """A mode's embedding for standard errors, which a relation's signs must not add or cancel."""
    subspace = fitted.metadata.subspace
    embedding = subspace.embeddings[mode]
    if embedding is None:
        return None
    deviations = np.sqrt(fitted.centre.factors[mode].variances)
    totals = np.abs(embedding) @ deviations[subspace.kept[mode]]
    scales = np.divide(deviations, totals, out=np.zeros(len(totals)), where=totals > 0)
    return np.abs(embedding) * scales[:, None]
