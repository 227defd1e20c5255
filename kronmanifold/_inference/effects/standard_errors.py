"""Which method gives the standard errors of the mean, and their degrees of freedom."""

import math
from functools import partial

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.families.base import Family
from kronmanifold._model.likelihoods.expectation import Expectation
from kronmanifold._model.means.base import Mean, pseudo_inverse
from kronmanifold._types import Array

from .cell_errors import (
    MeanFit,
    cell_errors,
    is_plain_average,
    own_grams,
    own_least_squares,
    seen_cells,
)
from .fitted_mean import MeanErrors
from .pooling import model_df, weighting_cost
from .sandwich import sandwich
from .satterthwaite import Satterthwaite, pooled_shape

# The sandwich inverts a matrix with a row for each coefficient of each cell. A fit with no design
# spends less on that, since few of its callers want standard errors.
_MOST_COEFFICIENTS = 3000
_MOST_CELLS_WITHOUT_DESIGN = 500
_LEAST_OBSERVATIONS = 5


def packed_seen(mean: Mean, block: Array, _: slice) -> list[Array]:
    return [np.packbits(seen_cells(mean, block).reshape(len(block), -1), axis=1)]


def _degrees_of_freedom(data: Dataset, fit: MeanFit) -> Array | Satterthwaite:
    """The numbers themselves if there is only one coefficient, and else what gives them."""
    metadata = data.metadata
    if is_plain_average(fit.mean, fit.weights):
        counts = metadata.count if metadata.cell_counts is None else metadata.cell_counts
        return np.maximum(counts - 1.0, 1)
    seen = None
    if data.has_gaps:
        [seen] = data.source.gather(partial(packed_seen, fit.mean))
    shape = pooled_shape(metadata.labels.dims, fit.mean.pooled)
    share = weighting_cost(data).df_share
    df = Satterthwaite(fit.design(slice(0, fit.mean.count)), shape, seen, share)
    return df.of(np.ones(1)) if len(fit.coefficients) == 1 else df


def needs_the_model(data: Dataset) -> bool:
    """Whether a pooled mean has too few observations for their residuals to show its error."""
    least = len(data.coefficients) + _LEAST_OBSERVATIONS
    return bool(data.mean.pooled) and data.mean.count < least


def _from_the_model(
    data: Dataset, distribution: Family, fit: MeanFit, centre: Operator
) -> MeanErrors:
    error = data.mean.error(centre)
    assert error is not None
    variances = error.diagonal() / data.metadata.observed_share
    return MeanErrors(
        variances[..., None, None] * fit.own_inverses,
        np.array(model_df(data, distribution)),
        "the model's covariance, as the observations are too few for a sandwich",
    )


def _from_residuals(
    data: Dataset, fit: MeanFit, centre: Operator, expectation: Expectation
) -> MeanErrors:
    """Errors that do not assume the covariance: HC3 or, with gaps, a sandwich across cells.

    The sandwich allows for what a cell's coefficients borrow from the other cells. Where it is too
    large, each cell is judged by its own observations alone, which errs wide.
    """
    is_weighted = fit.is_weighted
    own = cell_errors(data, own_least_squares(data, fit), centre)
    most = _MOST_CELLS_WITHOUT_DESIGN if fit.mean.design is None else _MOST_COEFFICIENTS

    measured = own.measured
    method = "weighted HC3" if is_weighted else "HC3"
    if data.has_gaps and fit.coefficients.size > most:
        method += " on each cell's own observations, as the cells are too many for a sandwich"
    elif data.has_gaps:
        measured = sandwich(data, fit, expectation.covariance)
        method = "a weighted sandwich across cells" if is_weighted else "a sandwich across cells"
    if own.assumed.any():
        method += ", with the cell's residual variance for an observation of leverage 1"

    covariance = (measured + own.assumed) / expectation.equation_slope() ** 2
    covariance = np.where(own.has_residuals[..., None, None], covariance, 0)
    return MeanErrors(covariance, _degrees_of_freedom(data, fit), method)


def mean_errors(distribution: Family, coefficients: Array, expectation: Expectation) -> MeanErrors:
    """The uncertainty of a mean that was estimated."""
    data = expectation.data
    own_inverses = pseudo_inverse(own_grams(data, expectation.weights))
    fit = MeanFit(data.mean, coefficients, expectation.weights, own_inverses)
    centre = distribution.modelled().embedded(data.metadata.subspace.embeddings)
    if needs_the_model(data):
        errors = _from_the_model(data, distribution, fit, centre)
    else:
        errors = _from_residuals(data, fit, centre, expectation)
    inflation = weighting_cost(data).inflation
    if math.isinf(inflation):
        method = (
            "nothing: the fibres are too few to weigh the levels of a pooled mode. Give that mode "
            "a structure=, or add observations"
        )
        return MeanErrors(np.zeros_like(errors.covariance), errors.df, method)
    varies = ~np.asarray(data.constant.all(data.mean.pooled, keepdims=True))
    covariance = np.where(varies[..., None, None], errors.covariance * inflation, 0)
    return errors._replace(covariance=covariance)
