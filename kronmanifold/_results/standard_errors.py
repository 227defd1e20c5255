"""Standard errors of the mean: which method serves the data, for cells and for their combinations.

    complete data                      HC3
    missing values                     the sandwich, or HC3 for single cells if they are too many
    a pooled mean of few observations  the model's covariance, unless they come in clusters

Every sandwich is a sum over clusters, which are single observations unless the caller gave others.

Combinations are sparse weights L of shape `(r, g)`, on the g cells with pooled ones counted as one.
A contrast c has a weight for each of the q columns of the design.
"""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from kronmanifold._linalg.factors import Factor
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.family import Family
from kronmanifold._model.least_squares import MOST_DENSE
from kronmanifold._model.mean import Mean, pseudo_inverse
from kronmanifold._types import Array

from .combinations import by_cell, pooled_covariance, reciprocals, row_shares, white_weights
from .fitted_data import FittedData, cell_counts, packed
from .hc3 import HC3, Regressions, hc3, is_plain_average, own_grams, seen_cells
from .leave_out import OfSums, cluster_total
from .sandwich import Influence, Sandwich
from .satterthwaite import Satterthwaite, variance_form

# The sandwich of every cell inverts a matrix with a row for each coefficient. A fit with no design
# spends less on that, since few of its callers want standard errors.
_MOST_COEFFICIENTS = MOST_DENSE
_MOST_CELLS_WITHOUT_DESIGN = 500
# The residuals show the error of a pooled mean if there are so many observations beyond q.
_LEAST_OBSERVATIONS = 5
# Where only variances are wanted, this many combinations are solved for at a time.
_BATCH = 64

_BY_MODEL = "the model's covariance, as the observations are too few for a sandwich"
_BY_NOTHING = (
    "nothing: the fibres are too few to weigh the levels of a pooled mode. Give that mode a "
    "structure=, or add observations"
)
_TOO_MANY = " on each cell's own observations, as the cells are too many for a sandwich"
_LONE_CLUSTER = ", and none for an effect that rests on a single cluster"
_LONE_IN_CELL = ", with the cell's residual variance for an observation of leverage 1"
_LONE_IN_COMBINATION = (
    ", with the cells' residual variances and the model's correlations for an observation of "
    "leverage 1"
)


class CellErrors(NamedTuple):
    """The uncertainty of each cell's coefficients.

    Attributes:
        covariance: An array that broadcasts to `(*dims, q, q)`, and is zero in a constant cell.
        df: The degrees of freedom, or what gives them if they depend on the contrast.
        method: A phrase that says how it was made.
    """

    covariance: Array
    df: Array | Satterthwaite
    method: str


def _free_fibres(data: Dataset, mode: int) -> float:
    """The fibres along a pooled mode that the coefficients leave, less the missing share.

    A cluster's observations may be all but copies, so they count as one.
    """
    ranks = data.metadata.subspace.ranks
    means = math.prod(rank for other, rank in enumerate(ranks) if other not in data.mean.pooled)
    fibres = data.metadata.fibres(mode) - len(data.coefficients) * means
    if data.clusters is not None:
        fibres *= (data.clusters.max() + 1) / len(data.clusters)
    return fibres * data.metadata.observed_share


def _cost_of_pooling(data: Dataset) -> tuple[float, float]:
    """The factors on a pooled mean's variance and degrees of freedom, for its weights `F⁻¹1`.

    They regress the levels' average on r of their differences, over ν free fibres. That shrinks
    the residual variance by `(ν − r)/ν`, and as many degrees of freedom are lost. It also raises
    the true variance of the mean by `(ν − 1)/(ν − r − 1)`, which is infinite if ν ≤ r + 1. A full
    mode of d levels has r = d − 1. A structured mode has few parameters, and counts as r = 0.
    """
    inflation = 1.0
    df_share = 1.0
    for mode in data.mean.pooled:
        regressors = data.metadata.structures[mode].regressors
        if not regressors:
            continue
        fibres = _free_fibres(data, mode)
        if fibres <= regressors + 1:
            return math.inf, 0.0
        left = (fibres - regressors) / fibres
        inflation *= (fibres - 1) / (fibres - regressors - 1) / left
        df_share *= left
    return inflation, df_share


def _log_variances(is_pooled: bool, factor: Factor) -> Array:
    """A mode's part in the log variance of the mean: `−log 1ᵀF⁻¹1` if it is pooled."""
    if is_pooled:
        return -np.log(factor.solve(np.ones(factor.size), 0).sum(keepdims=True))
    return np.log(factor.variances)


def _model_df(data: Dataset, distribution: Family) -> float:
    """Satterthwaite's `2 / Var(log v)`, for the model's variance v of a pooled mean.

    Each mode adds the variance of its own part of `log v`, averaged over its levels. Each part
    includes that of the overall scale, which must count only once.
    """
    metadata = data.metadata
    cells = math.prod(metadata.subspace.ranks)
    free_count = metadata.residual_df - len(data.coefficients) * data.mean.share
    values = max(free_count * cells * metadata.observed_share, 1)
    of_scale = 2 / values
    total = of_scale
    for mode, rank in enumerate(metadata.subspace.ranks):
        is_pooled = mode in data.mean.pooled
        parameters = distribution.parameters_of(mode)
        if parameters is not None:
            errors = parameters.standard_error(partial(_log_variances, is_pooled))
            of_mode = float(np.square(errors).mean())
        elif is_pooled:
            of_mode = 2 / max(_free_fibres(data, mode) - rank + 1, 1)
        else:
            of_mode = 2 * rank / values
        total += max(of_mode - of_scale, 0)
    return max(2 / total, 1)


def _packed_seen(mean: Mean, block: Array, _: slice) -> list[Array]:
    return [packed(seen_cells(mean, block))]


def _complete_parts(
    fit: Regressions, weights: csr_array, multipliers: Array, block: Array, rows: slice
) -> Array:
    residuals = fit.pooled_residuals(block, rows).reshape(len(block), -1)
    return residuals @ weights.T * multipliers[rows, None]


def _products(sums: Array, _: Array) -> Array:
    return sums.T @ sums


def _squares(sums: Array, _: Array) -> Array:
    return np.square(sums).sum(axis=0)


def _white_squares(whitener: Array, count: int, sums: Array, clusters: Array) -> Array:
    """These clusters' squared lengths after whitening, in their places among all `count`."""
    return np.bincount(clusters, np.square(sums @ whitener.T).sum(axis=1), count)


def _in_place(count: int, sums: Array, clusters: Array) -> Array:
    """These clusters' sums, in their places among all `count`."""
    placed = np.zeros((count, sums.shape[1]))
    placed[clusters] = sums
    return placed


def _single_contrast(influence: Influence, block: Array, rows: slice) -> Array:
    return influence.parts(block, rows)[:, :, 0]


class Uncertainty:
    """The errors of an estimated mean. Each pass over the data waits until it is needed.

    Args:
        data: The fitted observations.
        coefficients: Their mean at all levels, of shape `(q, *dims)`.
        distribution: The distribution of Σ.

    Attributes:
        varies: The mask of the g cells that are not constant, with 1 along a pooled mode.
        deviations: The model's standard deviations of those cells, in the same shape.
    """

    def __init__(self, data: FittedData, coefficients: Array, distribution: Family) -> None:
        self._data = dataset = data.dataset
        self._record = data.record
        self._distribution = distribution
        mean = dataset.mean
        subspace = dataset.metadata.subspace
        self._inflation, self._df_share = _cost_of_pooling(dataset)
        is_few = bool(mean.pooled) and mean.count < len(coefficients) + _LEAST_OBSERVATIONS
        self._clusters = dataset.clusters
        self._is_by_model = (is_few and self._clusters is None) or math.isinf(self._inflation)

        modelled = distribution.modelled()
        is_averaged = mean.pooled and not dataset.has_missing
        grams = own_grams(dataset, data.weights)
        self._fit = Regressions(
            mean=mean,
            coefficients=coefficients,
            weights=data.weights,
            design=mean.weighted_rows(data.weights),
            inverses=pseudo_inverse(grams),
            pooling=modelled.embedded(subspace.embeddings) if is_averaged else None,
        )
        self._new_sandwich = partial(Sandwich, data, self._fit, grams)
        self._has_sandwich = dataset.has_missing and not self._is_by_model
        covariance = data.record.covariance if self._has_sandwich else modelled
        assert covariance is not None
        self._of_cells = pooled_covariance(covariance, mean.pooled, subspace)
        self.varies = ~np.asarray(dataset.constant.all(mean.pooled, keepdims=True))
        self.deviations = np.sqrt(self._of_cells.diagonal()) * self.varies

    @cached_property
    def _hc3(self) -> HC3:
        return hc3(self._data, self._fit)

    @cached_property
    def _sandwich(self) -> Sandwich:
        return self._new_sandwich()

    @cached_property
    def _satterthwaite(self) -> Satterthwaite:
        seen = self._record.seen
        if seen is not None and self._fit.mean.pooled:
            [seen] = self._data.source.gather(partial(_packed_seen, self._fit.mean))
        shape = self.varies.shape
        return Satterthwaite(self._fit.design, shape, seen, self._df_share, self._clusters)

    @property
    def _scale(self) -> float:
        """The factor on a covariance from residuals, for pooling and for heavy tails."""
        return self._inflation / self._record.equation_slope**2

    def _name(self, is_sandwich: bool) -> str:
        weighted = "weighted " if self._fit.is_weighted else ""
        name = f"a {weighted}sandwich across cells" if is_sandwich else f"{weighted}HC3"
        if self._clusters is None:
            return name
        name += f" over {self._clusters.max() + 1:,} clusters"
        return name + _LONE_CLUSTER if self._hc3.has_lone_cluster else name

    def of_cells(self) -> CellErrors:
        """The covariance of each cell's coefficients."""
        errors = self._from_model if self._is_by_model else self._from_residuals()
        covariance = np.where(self.varies[..., None, None], errors.covariance, 0)
        return errors._replace(covariance=covariance)

    @cached_property
    def _from_model(self) -> CellErrors:
        df = np.array(_model_df(self._data, self._distribution))
        if math.isinf(self._inflation):
            return CellErrors(np.zeros_like(self._fit.inverses), df, _BY_NOTHING)
        variances = self.deviations**2 * self._inflation / self._data.metadata.observed_share
        return CellErrors(variances[..., None, None] * self._fit.inverses, df, _BY_MODEL)

    def _from_residuals(self) -> CellErrors:
        fit = self._fit
        own = self._hc3
        most = _MOST_CELLS_WITHOUT_DESIGN if fit.mean.design is None else _MOST_COEFFICIENTS
        is_sandwich = self._has_sandwich and fit.coefficients.size <= most
        measured = self._sandwich.of_each_cell() if is_sandwich else own.measured
        covariance = (measured + own.assumed) * self._scale * own.has_residuals[..., None, None]

        method = self._name(is_sandwich)
        if self._has_sandwich and not is_sandwich:
            method += _TOO_MANY
        if own.assumed.any():
            method += _LONE_IN_CELL
        return CellErrors(covariance, self._df_of_cells(), method)

    def _df_of_cells(self) -> Array | Satterthwaite:
        """The degrees of freedom themselves, where that is all that a posterior need keep."""
        fit = self._fit
        if len(fit.coefficients) > 1 or self._clusters is not None:
            return self._satterthwaite
        if is_plain_average(fit.mean, fit.weights):
            return np.maximum(cell_counts(self._data.metadata) - 1.0, 1)
        return self._satterthwaite.of_cells(np.ones(1))

    def _has_lone(self, weights: csr_array) -> bool:
        has_lone = np.broadcast_to(self._hc3.assumed.any(axis=(-2, -1)), self.varies.shape)
        return bool(has_lone.ravel()[weights.indices].any())

    def method(self, weights: csr_array) -> str | None:
        """How these combinations get their errors, or None if that is as for single cells."""
        if not self._has_sandwich:
            return None
        name = self._name(is_sandwich=True)
        return name + _LONE_IN_COMBINATION if self._has_lone(weights) else name

    def _total(self, weights: csr_array, contrast: Array, of_sums: OfSums) -> Array:
        """The total of a function of the clusters' parts ψ in r combinations.

        With complete data A cancels, and `ψ_i = a_i L r_i` with the `a_i` of `variance_form`.
        """
        if self._has_sandwich:
            parts = partial(_single_contrast, self._sandwich.influence(weights, contrast[None]))
        else:
            everyone = np.ones((1, self._fit.mean.count), bool)
            [multipliers], _, _ = variance_form(
                self._fit.design, everyone, contrast, self._clusters
            )
            parts = partial(_complete_parts, self._fit, weights, multipliers)
        return cluster_total(self._data.source, self._clusters, parts, of_sums)

    def parts(self, weights: csr_array, contrast: Array) -> Array:
        """Each of the m clusters' parts ψ, of shape `(m, r)`. The model's covariance has none."""
        if self._is_by_model:
            return np.zeros((1, weights.shape[0]))
        of_sums = partial(_in_place, len(self._satterthwaite.counts))
        return self._total(weights, contrast, of_sums) * math.sqrt(self._scale)

    def _is_replicated(self, weights: csr_array, contrast: Array) -> Array:
        """Whether each combination can still be estimated without any one of the clusters."""
        if self._clusters is None:
            return np.ones(weights.shape[0], bool)
        return ~np.isnan(self.df(weights, contrast))

    def covariance(self, weights: csr_array, contrast: Array) -> Array:
        """The covariance of the combinations, with a variance of 0 for one that has no error."""
        if self._is_by_model:
            # Each cell keeps its own standard error, and the cells have the model's correlations.
            variances = np.maximum(self._from_model.covariance @ contrast @ contrast, 0)
            scales = np.sqrt(variances) * reciprocals(self.deviations)
            white = white_weights(by_cell(weights, scales.ravel()), self._of_cells)
            return white @ white.T
        covariance = self._total(weights, contrast, _products)
        has_error = self._is_replicated(weights, contrast)
        if self._has_sandwich:
            own = self._hc3
            if self._has_lone(weights):
                covariance += self._sandwich.assumed(weights, contrast, own.residual_variances)
            has_residuals = abs(weights) @ ~own.has_residuals.ravel() == 0
            has_error &= has_residuals & self._sandwich.is_determined(weights, contrast)
        return covariance * np.outer(has_error, has_error) * self._scale

    def variances(self, weights: csr_array, contrast: Array) -> Array:
        """The diagonal of `covariance`, for combinations that are too many for all of it."""
        if self._is_by_model or self._has_sandwich:
            starts = range(0, weights.shape[0], _BATCH)
            batches = (weights[start : start + _BATCH] for start in starts)
            return np.concatenate([self.covariance(one, contrast).diagonal() for one in batches])
        variances = self._total(weights, contrast, _squares)
        return variances * self._is_replicated(weights, contrast) * self._scale

    def _variance_shares(self, weights: csr_array) -> csr_array:
        # The first shares are only there so that no square can overflow.
        return row_shares(row_shares(by_cell(weights, self.deviations.ravel())).power(2))

    def df(self, weights: csr_array, contrast: Array) -> Array:
        """The degrees of freedom of each combination's variance."""
        if self._is_by_model:
            return np.full(weights.shape[0], self._from_model.df)
        return self._satterthwaite.of_combinations(contrast, self._variance_shares(weights))

    def joint_df(self, weights: csr_array, contrast: Array, rank: int) -> float:
        """The degrees of freedom of the covariance, if `rank` combinations are independent."""
        if not self._has_sandwich:
            return float(self.df(weights, contrast)[0])
        return self._satterthwaite.of_covariance(contrast, self._variance_shares(weights), rank)

    def welch_share(self, weights: csr_array, contrast: Array, whitener: Array) -> float:
        """The share of `joint_df` that is left, given how the clusters' variances differ.

        `whitener` takes the combinations to independent ones of unit estimated variance.
        """
        if self._is_by_model:
            return 1.0
        of_sums = partial(_white_squares, whitener, len(self._satterthwaite.counts))
        sizes = self._total(weights, contrast, of_sums)
        shares = self._variance_shares(weights)
        return self._satterthwaite.welch_share(contrast, shares, sizes, np.sqrt(self._fit.weights))
