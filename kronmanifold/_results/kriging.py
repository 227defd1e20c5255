"""From observations at the fitted levels to their values and deviations at the wanted ones.

The value is the mean there, plus `⊗H` times the completed residuals. Its variance has three parts:
what all the fitted cells would leave unexplained, what the gaps add, and the error of the mean.
The error of the covariance widens the first two.

Prediction of a new measurement, where the fitted ones hold noise.

Only the signal reaches a new level, so H is applied to its conditional mean. A cell whose levels
were all fitted is the measurement that was made there, noise and all.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._data.labels import Mode
from kronmanifold._data.new_levels import Wanted, wanted_levels
from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.modes import mode_product, mode_products, outer, row_squares
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._model.family import Family
from kronmanifold._model.metadata import Subspace
from kronmanifold._model.noise import NOISES
from kronmanifold._structures.base import ModeStructure
from kronmanifold._structures.levels import Extension
from kronmanifold._types import Array

from .fitted import Fitted
from .imputation import completion, completion_roots, filled, gap_roots
from .prediction import inflation_by_the_covariance, inflation_by_the_tails, projected, residuals_of


class ModeWeights(NamedTuple):
    """One mode's H, from its d kept levels to m wanted ones.

    Attributes:
        fitted: For each wanted level, its index among the kept ones, or −1 if it is new.
        extension: The regression of the new ones on the kept ones, if any is new.
    """

    fitted: Array
    extension: Extension | None

    @classmethod
    def of(cls, structure: ModeStructure, parameters: Array, wanted: Wanted) -> "ModeWeights":
        if not wanted.new.size:
            return cls(wanted.fitted, None)
        try:
            return cls(wanted.fitted, structure.extension(parameters, wanted.new))
        except np.linalg.LinAlgError:
            raise ValueError(
                f"The {structure.name} structure of {wanted.new.mode} is too near singular to "
                "predict from. Fit a simpler one."
            ) from None

    @property
    def unexplained(self) -> Array:
        """The share of each wanted level's variance that the kept levels do not explain."""
        shares = np.zeros(len(self.fitted))
        if self.extension is not None:
            shares[self.fitted < 0] = np.maximum(self.extension.unexplained, 0)
        return shares

    def apply(self, arrays: Array, axis: int) -> Array:
        """Multiply each fibre along `axis` by H."""
        if self.extension is None:
            return arrays.take(self.fitted, axis)
        by_level = np.moveaxis(arrays, axis, 0)
        fibres = by_level.reshape(len(by_level), -1)
        is_new = self.fitted < 0
        result = np.empty((len(is_new), fibres.shape[1]))
        result[~is_new] = fibres[self.fitted[~is_new]]
        result[is_new] = self.extension.weights @ fibres
        return np.moveaxis(result.reshape(len(is_new), *by_level.shape[1:]), 0, axis)


class Weights:
    """`⊗H`, from arrays of shape `ranks` to arrays of shape `dims`.

    Args:
        ranks: The number of kept levels in each mode.
        predicted: The H of each mode that has wanted levels.
        embeddings: For each other mode that lacks rank, the matrix that gives all of its levels.
    """

    def __init__(
        self,
        ranks: Sequence[int],
        predicted: dict[int, ModeWeights],
        embeddings: Sequence[Array | None] = (),
    ) -> None:
        self.predicted = predicted
        self._embeddings = {
            mode: embedding
            for mode, embedding in enumerate(embeddings)
            if embedding is not None and mode not in predicted
        }
        dims = list(ranks)
        for mode, embedding in self._embeddings.items():
            dims[mode] = len(embedding)
        for mode, own in predicted.items():
            dims[mode] = len(own.fitted)
        self.dims = tuple(dims)
        # With the modes that shrink first, no array on the way is larger than those at both ends.
        self._order = sorted(predicted, key=lambda mode: dims[mode] / ranks[mode])
        self.most_cells = max(math.prod(ranks), math.prod(dims))

    def apply(self, arrays: Array) -> Array:
        """From shape `(n, *ranks)` to `(n, *dims)`."""
        for mode in self._order:
            arrays = self.predicted[mode].apply(arrays, mode + 1)
        for mode, embedding in self._embeddings.items():
            arrays = mode_product(arrays, embedding, mode + 1)
        return arrays

    def along(self, mode: int, columns: Array) -> Array:
        """One mode's map alone, applied to each column of a matrix."""
        if mode in self.predicted:
            return self.predicted[mode].apply(columns, 0)
        return self._embeddings[mode] @ columns if mode in self._embeddings else columns

    def new_levels(self, mode: int) -> Array:
        """Whether each of a mode's levels in the result is new."""
        if mode in self.predicted:
            return self.predicted[mode].fitted < 0
        return np.zeros(self.dims[mode], bool)

    def is_new(self) -> Array:
        """Whether each cell of the result has a new level."""
        return ~outer([~self.new_levels(mode) for mode in range(len(self.dims))])

    def unexplained(self, variances: Sequence[Array]) -> Array:
        """The variance at the wanted cells given all the kept ones, of shape `dims`.

        For the modes' unexplained shares c it is `1 − Π (1 − c)` times the cell's whole variance.

        Args:
            variances: Those of each factor, at all of its mode's levels.
        """
        order = len(self.dims)
        share = np.zeros([1] * order)
        whole = np.ones([1] * order)
        for mode, of_levels in enumerate(variances):
            if mode in self.predicted:
                share = share + (1 - share) * along(self.predicted[mode].unexplained, mode, order)
                whole = whole * of_levels.max()  # All its levels have this one, unless flat.
            else:
                whole = whole * along(of_levels, mode, order)
        return np.broadcast_to(share * whole, self.dims)


class ThroughNoise:
    """The prediction from complete residuals, and its error given the mean."""

    def __init__(self, distribution: Family, weights: Weights) -> None:
        noise = distribution.noise
        assert noise is not None
        self._weights = weights
        self._noise = noise.covariance
        self._common = CommonBasis(distribution.centre.factors, noise.covariance.factors)
        self._is_new = weights.is_new()
        if NOISES[noise.kind].is_correlated and self._is_new.any():
            raise ValueError(
                f"Under noise={noise.kind!r}, nothing says how a new level's noise is correlated "
                "with the others', so it cannot be predicted. Fit with 'constant' or 'diagonal'."
            )

    def apply(self, residuals: Array) -> Array:
        """From shape `(n, *ranks)` to `(n, *weights.dims)`."""
        signal = self._common.signal_of(residuals)
        return np.where(self._is_new, self._weights.apply(signal), self._weights.apply(residuals))

    def _at_new_cells(self, variances: Array) -> Array:
        """The variances of H times an array that has these variances in the common basis."""
        factors = self._common.covariance.basis.factors
        roots = [self._weights.along(mode, factor.root) for mode, factor in enumerate(factors)]
        return self._is_new * mode_products(variances, [root**2 for root in roots])

    def variances(self) -> Array:
        """What the noise hides of the signal, and its own variance at a new cell.

        A new level's noise is taken to be that of the average fitted one.
        """
        by_level = []
        for mode, factor in enumerate(self._noise.factors):
            own = self._weights.along(mode, factor.variances[:, None])[:, 0]
            by_level.append(np.where(self._weights.new_levels(mode), factor.variances.mean(), own))
        signal_share, _ = self._common.shares
        return self._at_new_cells(signal_share) + self._is_new * outer(by_level)

    def not_removed(self) -> Array:
        """The variances of H times the part of an array that is not taken for signal."""
        _, noise_share = self._common.shares
        return self._at_new_cells(noise_share)


def left_by_gaps(
    roots: Iterable[tuple[list[int], Array]],
    linear: Callable[[Array], Array],
    shape: tuple[int, ...],
) -> Array:
    """The diagonal of `A V Aᵀ` for each array, where V is the conditional covariance of its gaps.

    Args:
        roots: Those of each V, as `gap_roots` gives them.
        linear: A, which takes a stack of arrays to another.
        shape: That of the result, `(n, *weights.dims)`.
    """
    variances = np.zeros(shape)
    for rows, stack in roots:
        variances[rows] += np.square(linear(stack)).sum(axis=0)
    return variances


class Conditioned(NamedTuple):
    """What the observed cells of n arrays say of the wanted ones, were the mean known.

    Attributes:
        means: Of shape `(n, *weights.dims)`. They are linear in the observed cells.
        variances: What the gaps and any noise add to the variances, in the same shape.
        of_mean: The variance that an error of the cells' means would add, if it had the covariance
            of one array.
        distances: The squared distance of each array's observed cells.
    """

    means: Array
    variances: Array
    of_mean: Array
    distances: Array


def conditioned(
    distribution: Family, subspace: Subspace, residuals: Array, weights: Weights
) -> Conditioned:
    """Condition on `residuals`, of shape `(n, *dims)`, which are NaN at the gaps.

    The exact family is conditioned under its centre. The rest of its covariance has absorbed the
    fitted observations, which would then seem to have no uncertain cell.
    """
    covariance = distribution.modelled()
    noise = ThroughNoise(distribution, weights) if distribution.has_noise else None
    linear = noise.apply if noise else weights.apply
    completed = completion(subspace, covariance, residuals)
    roots = completion_roots(subspace, covariance, residuals, weights.most_cells)
    of_gaps = left_by_gaps(roots, linear, (len(residuals), *weights.dims))
    return Conditioned(
        means=linear(completed),
        variances=of_gaps + noise.variances() if noise else of_gaps,
        of_mean=of_gaps + noise.not_removed() if noise else of_gaps,
        distances=row_squares(covariance.whiten(completed)),
    )


def conditional_means(distribution: Family, coordinates: Array, weights: Weights) -> Array:
    """Only the means of `conditioned`, given only the kept cells."""
    linear = ThroughNoise(distribution, weights).apply if distribution.has_noise else weights.apply
    return linear(filled(distribution.modelled(), coordinates))


class Kriged(NamedTuple):
    """Means at the wanted cells, and their variances. Both are NaN if too few means are known."""

    values: Array
    variances: Array


def _krige(covariance: Kronecker, means: Array, weights: Weights) -> Kriged:
    """Ordinary kriging of each array of a stack, whose modes are all predicted.

    An array's d known means m are taken for a constant μ plus a field with `s²` times the
    covariance. With P its precision at those cells, `μ = 1ᵀPm / 1ᵀP1` and
    `s² = (m − μ)ᵀ P (m − μ) / (d − 1)`. With `l = 1 − H1` and the unexplained variance c, the mean
    is `Hm + lμ`, and its variance is `s² (c + l² / 1ᵀP1)`.
    """

    def each(values: Array) -> Array:
        return along(values, 0, means.ndim)

    axes = tuple(range(1, means.ndim))
    is_unknown = np.isnan(means)
    counts = (~is_unknown).sum(axis=axes)
    with np.errstate(invalid="ignore", divide="ignore"):
        offsets = each(np.nansum(means, axis=axes) / counts)  # Centred means keep their digits.
        centred = filled(covariance, means - offsets)
        ones = filled(covariance, np.where(is_unknown, np.nan, 1.0))
        white = covariance.whiten(centred)
        white_ones = covariance.whiten(ones)
        information = each(row_squares(white_ones))
        constant = (white * white_ones).sum(axis=axes, keepdims=True) / information
        squares = row_squares(white - constant * white_ones)
        scale = each(np.where(counts > 1, squares / (counts - 1), np.nan))

        shortfall = 1 - weights.apply(ones)
        unexplained = weights.unexplained([factor.variances for factor in covariance.factors])
        roots = gap_roots(covariance, is_unknown, weights.most_cells)
        of_unknown = left_by_gaps(roots, weights.apply, shortfall.shape)
        relative = unexplained + of_unknown + shortfall**2 / information
    values = offsets + weights.apply(centred) + shortfall * constant
    variances = np.where(relative == 0, 0, scale * relative)
    return Kriged(np.where(np.isnan(variances), np.nan, values), variances)


def _at_kept_levels(fitted: Fitted, arrays: Array, weights: Weights) -> Array:
    """Along each predicted mode, only its kept levels, or just one if the mean is pooled there."""
    for mode in weights.predicted:
        kept = fitted.metadata.subspace.kept[mode]
        arrays = arrays.take(kept[:1] if mode in fitted.mean.pooled else kept, mode + 1)
    return arrays


def kriged_means(fitted: Fitted, means: Array, weights: Weights) -> Kriged:
    """From `means` at all levels, of shape `(n, *dims)`. A pooled mode keeps only one level."""
    means = _at_kept_levels(fitted, means, weights)
    modes = sorted(set(weights.predicted) - set(fitted.mean.pooled))
    if not modes:
        return Kriged(means, np.zeros(means.shape))
    covariance = Kronecker([fitted.distribution.centre.factors[mode] for mode in modes])
    own = Weights(covariance.dims, dict(enumerate(weights.predicted[mode] for mode in modes)))
    axes = [mode + 1 for mode in modes]
    last_axes = list(range(-len(modes), 0))
    fields = np.moveaxis(means, axes, last_axes)
    kriged = _krige(covariance, fields.reshape(-1, *covariance.dims), own)
    shape = fields.shape[: -len(modes)] + own.dims
    return Kriged(*(np.moveaxis(part.reshape(shape), last_axes, axes) for part in kriged))


def wanted_by_mode(fitted: Fitted, at: Mapping[Mode, Any] | None) -> dict[int, Wanted]:
    """A caller's `at=`, checked against the fit."""
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise TypeError("at must be a dict from modes to their levels, as in {0: [10, 11]}.")
    metadata = fitted.metadata
    wanted = {}
    for key, given in at.items():
        mode = metadata.labels.index(key)
        if mode in wanted:
            raise ValueError("at names a mode twice, by its index and by its name.")
        structure = metadata.structures[mode]
        structure.check_extends(metadata.labels.describe(mode))
        kept = metadata.subspace.kept[mode]
        wanted[mode] = wanted_levels(
            metadata.labels, mode, kept, given, structure.takes_coordinates
        )
    return wanted


def _weights(fitted: Fitted, wanted: Mapping[int, Wanted]) -> Weights:
    by_mode = {}
    for mode, levels in wanted.items():
        estimate = fitted.distribution.parameters_of(mode)
        assert estimate is not None
        by_mode[mode] = ModeWeights.of(estimate.structure, estimate.values, levels)
    subspace = fitted.metadata.subspace
    return Weights(subspace.ranks, by_mode, subspace.embeddings)


def _pooled_errors(fitted: Fitted, rows: Array, shape: tuple[int, ...]) -> Array:
    """The standard error of each observation's mean in each cell, of shape `(n, *dims)`."""
    assert fitted.mean.errors is not None
    covariance = fitted.mean.errors.covariance
    covariance = np.broadcast_to(covariance, (*shape[1:], *covariance.shape[-2:]))
    variances = np.einsum("...jk,ij,ik->i...", covariance, rows, rows)
    return np.broadcast_to(np.sqrt(np.maximum(variances, 0)), shape)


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


def _of_pooled_mean(fitted: Fitted, residuals: Array, rows: Array, weights: Weights) -> Array:
    """The square of a pooled mean's standard error, less the part that the residuals carry back."""
    subspace = fitted.metadata.subspace
    errors = _pooled_errors(fitted, rows, residuals.shape)
    errors = np.where(np.isnan(fitted.mean.at(rows)), np.nan, errors)
    shifts = subspace.select(np.where(np.isnan(residuals), np.nan, errors))
    averaging = [_averaging(fitted, mode) for mode in range(len(subspace.dims))]
    of_errors = Weights(subspace.ranks, weights.predicted, averaging)
    carried = conditional_means(fitted.distribution, shifts, of_errors)
    return np.square(kriged_means(fitted, errors, weights).values - carried)


def _measured(fitted: Fitted, values: Array, weights: Weights) -> Array:
    """The observed value of each wanted cell, or NaN."""
    for mode, own in weights.predicted.items():
        values = values.take(fitted.metadata.subspace.kept[mode][own.fitted], mode + 1)
    return np.where(weights.is_new(), np.nan, values)


def predicted(
    fitted: Fitted, values: Array, rows: Array, wanted: Mapping[int, Wanted]
) -> tuple[Array, Array]:
    """The values and standard deviations at the wanted levels, for `values` of shape `(n, *dims)`.

    `rows` is the design's basis at the observations, or one row for all.
    """
    metadata = fitted.metadata
    distribution = fitted.distribution
    weights = _weights(fitted, wanted)
    means = fitted.mean.at(rows)
    residuals = residuals_of(values, means, metadata.labels)
    residuals = projected(metadata, distribution.covariance, residuals, means)
    given = conditioned(distribution, metadata.subspace, residuals, weights)

    if fitted.mean.pooled:
        of_fitted_mean = _of_pooled_mean(fitted, residuals, rows, weights)
    else:
        # The errors of the cells' own means have the covariance of the data, times the leverage.
        leverages = fitted.mean.leverages(rows) / metadata.observed_share
        of_fitted_mean = given.of_mean * along(leverages, 0, values.ndim)

    # A new level is regressed along the predicted modes only, and a missing cell along all.
    is_seen = ~np.isnan(residuals)
    axes = tuple(range(1, values.ndim))
    along_predicted = inflation_by_the_covariance(fitted, is_seen, given.distances, wanted)
    along_all = inflation_by_the_covariance(fitted, is_seen, given.distances)
    is_estimated = ~is_seen | is_seen.all(axes, keepdims=True)
    unexplained = weights.unexplained([factor.variances for factor in fitted.centre.factors])
    variances = given.variances + unexplained * along_predicted.mean(axes, keepdims=True)
    variances += given.of_mean * (along_all.mean(axes, keepdims=True, where=is_estimated) - 1)
    by_tails = inflation_by_the_tails(fitted, is_seen, given.distances)
    np.multiply(variances, by_tails, out=variances, where=variances > 0)

    kriged = kriged_means(fitted, means, weights)
    prediction = kriged.values + given.means
    deviations = np.sqrt(variances + of_fitted_mean + kriged.variances)
    deviations = np.where(np.isnan(prediction), np.nan, deviations)
    measured = _measured(fitted, values, weights)
    is_measured = ~np.isnan(measured)
    return np.where(is_measured, measured, prediction), np.where(is_measured, 0, deviations)
