"""The covariance of each cell's coefficients, by a sandwich that does not lean on separability."""

import math
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from .._covariances.kronecker import Kronecker
from .._data.dataset import Dataset
from .._likelihoods.expectation import Expectation
from .._linalg.dense import along, spreads
from .._means.base import Mean, cell_grams, pseudo_inverse
from .._types import Array

_MAX_SANDWICH_ORDER = 3000
# A fit with no design spends little on standard errors, since few callers want them.
_MAX_FLOPS = {True: 1e11, False: 3e7}
_LEAST_OBSERVATIONS = 5


class _Fit(NamedTuple):
    """What a pass needs to know of the fit."""

    mean: Mean
    coefficients: Array
    weights: Array
    covariance: Kronecker


def own_grams(data: Dataset, weights: Array) -> Array:
    """`XᵀWX` of the observations in which each cell, or any that is pooled with it, is seen."""
    mean, counts = data.mean, data.metadata.cell_counts
    if counts is None:
        return mean.gram(weights)
    if mean.design is None and not mean.pooled and (weights == 1).all():
        return counts[..., None, None].astype(float)
    return data.source.total(partial(_grams, mean, weights))


def _grams(mean: Mean, weights: Array, block: Array, rows: slice) -> Array:
    seen = ~np.isnan(block).all(tuple(mode + 1 for mode in mean.pooled), keepdims=True)
    return cell_grams(mean.rows(rows) * np.sqrt(weights[rows, None]), np.asarray(seen))


def _cell_squares(fit: _Fit, inverse: Array, has_gaps: bool, block: Array, rows: slice) -> Array:
    """The middle of each cell's own HC3 sandwich."""
    mean, design = fit.mean, fit.mean.rows(rows)
    residuals, weights = (
        mean.residuals(fit.coefficients, block, rows),
        along(fit.weights[rows], 0, block.ndim),
    )
    if mean.pooled and has_gaps:
        axes = tuple(mode + 1 for mode in mean.pooled)
        counts = (~np.isnan(residuals)).sum(axes, keepdims=True)
        residuals = np.nansum(residuals, axes, keepdims=True) / np.where(counts, counts, np.nan)
    elif mean.pooled:
        residuals = mean.project(residuals, fit.covariance.factors)
    inverse = inverse.reshape(*[1] * (block.ndim + 1 - inverse.ndim), *inverse.shape)
    rest = 1 - weights * np.einsum("...jk,ij,ik->i...", inverse, design, design)
    # An observation that alone fixes a coefficient has no residual; the model's variance stands in.
    modelled = fit.covariance.diagonal().mean(mean.pooled if has_gaps else (), keepdims=True)
    squares = (
        np.where(rest > 1e-8, (residuals / np.maximum(rest, 1e-8)) ** 2, modelled) * weights**2
    )
    return cell_grams(design, np.where(np.isnan(residuals), 0, squares))


def _precisions(dense: Array, missing: Array) -> Array:
    """For each observation, the precision of its observed cells, padded with zeros."""
    patterns, which = np.unique(missing, axis=0, return_inverse=True)
    spread = np.sqrt(dense.diagonal())
    both = (~patterns[:, None] & ~patterns[:, :, None]) / spread / spread[:, None]
    return (np.linalg.inv(dense * both + patterns[:, None] * np.eye(len(dense))) * both)[
        which.ravel()
    ]


def _sandwich_parts(fit: _Fit, dense: Array, free: Array, block: Array, rows: slice) -> list[Array]:
    """The information `Σ w x xᵀ ⊗ P`, and the sum of the outer products of the scores."""
    mean, design, weights = fit.mean, fit.mean.rows(rows), fit.weights[rows]
    residuals = mean.residuals(fit.coefficients, block, rows).reshape(len(block), -1)
    pulled = free.T @ _precisions(dense, np.isnan(residuals))
    information = cell_grams(design * np.sqrt(weights[:, None]), pulled @ free).transpose(
        0, 2, 1, 3
    )
    rest = 1 - weights * mean.leverages(pseudo_inverse(mean.gram(fit.weights)), rows) / mean.share
    pulls = (
        np.einsum("iab,ib->ia", pulled, np.nan_to_num(residuals))
        * (weights / np.maximum(rest, 1e-8))[:, None]
    )
    scores = (pulls[:, :, None] * design[:, None]).reshape(len(block), -1)
    return [information.reshape(scores.shape[1], -1), scores.T @ scores]


def _whole_sandwich(data: Dataset, fit: _Fit) -> Array:
    dims, columns = data.metadata.labels.dims, len(fit.coefficients)
    sizes = [1 if mode in data.mean.pooled else size for mode, size in enumerate(dims)]
    free: Array = reduce(
        lambda a, b: np.kron(a, b).astype(float),
        [np.eye(size) * np.ones((d, 1)) for d, size in zip(dims, sizes, strict=True)],
    )
    on_block = partial(_sandwich_parts, fit, fit.covariance.dense(), free)
    information, middle = data.source.total(on_block, cells=max(2**21 // len(free), len(free)))
    spread = spreads(information)
    inverse = (
        np.linalg.pinv(information / spread / spread[:, None], 1e-13, hermitian=True)
        / spread
        / spread[:, None]
    )
    left, right = (part.reshape(-1, columns, len(inverse)) for part in (inverse @ middle, inverse))
    return (left @ right.swapaxes(1, 2)).reshape(*sizes, columns, columns)


def _slope_under_tails(expected: Expectation | None) -> float:
    """The weights fall as a residual grows, which flattens the estimating equation."""
    if expected is None or math.isinf(df := expected.given.tails.df):
        return 1.0
    weights, cells = expected.weights, expected.cells
    return 1 - 2 * (weights**2 * expected.distances / (df + cells) / cells).sum() / weights.sum()


def mean_covariance(
    data: Dataset,
    coefficients: Array,
    covariance: Kronecker,
    expected: Expectation | None,
    grams: Array,
) -> tuple[Array, Array | float]:
    """The covariance, which broadcasts to `(*dims, q, q)`, and its degrees of freedom."""
    metadata, mean, columns = data.metadata, data.mean, len(coefficients)
    counts = metadata.count if metadata.cell_counts is None else metadata.cell_counts
    inverse, df = pseudo_inverse(grams), np.maximum(counts - columns, 1)
    is_normal = expected is None or math.isinf(expected.given.tails.df)
    fit = _Fit(
        mean, coefficients, expected.weights if expected else np.ones(mean.count), covariance
    )
    if mean.pooled:
        df = np.max(np.broadcast_to(df, covariance.dims), mean.pooled, keepdims=True)
    if (error := mean.error(covariance.factors)) and mean.count < columns + _LEAST_OBSERVATIONS:
        # So few observations cannot show the error, and only the model can.
        variances = Kronecker(error[0]).diagonal() / columns / metadata.observed_share
        return variances[..., None, None] * inverse, max(mean.count / mean.share - columns, 1)
    cells = covariance.order
    flops = mean.count * cells**2 * (4 * cells + columns**2)
    is_affordable = (
        flops < _MAX_FLOPS[mean.design is not None] and columns * cells <= _MAX_SANDWICH_ORDER
    )
    is_regular = (
        mean.design is None
        or np.max(mean.leverages(pseudo_inverse(mean.gram()), slice(0, mean.count)))
        < 0.999 * mean.share
    )
    if data.has_gaps and is_affordable and is_regular and metadata.subspace.is_full:
        return _whole_sandwich(data, fit) / _slope_under_tails(expected) ** 2, df
    if is_normal and mean.design is None and not mean.pooled:
        variances = np.where(counts > 1, data.moments.squares / df**2, covariance.diagonal())
        return variances[..., None, None], df
    fit = fit._replace(coefficients=data.coefficients) if is_normal and not mean.pooled else fit
    middle = data.source.total(partial(_cell_squares, fit, inverse, data.has_gaps))
    return inverse @ middle @ inverse / _slope_under_tails(expected) ** 2, df
