"""Which method gives the standard errors of the mean, and their degrees of freedom."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from kronmanifold._deferred import Deferred
from kronmanifold._linalg.operators import Operator
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.exact_missing import is_affordable
from kronmanifold._model.expectation import Expectation
from kronmanifold._model.family import Family
from kronmanifold._model.mean import Mean, pseudo_inverse
from kronmanifold._model.metadata import Metadata
from kronmanifold._model.solution import Solution
from kronmanifold._model.solve import under_exact_covariance
from kronmanifold._types import Array, Dims
from kronmanifold._warnings import UnidentifiedWarning, warn

from .fitted_data import Record, record_of
from .fitted_mean import STATED, FittedMean, MeanErrors
from .sandwich import (
    MeanFit,
    Satterthwaite,
    cell_errors,
    is_plain_average,
    model_df,
    own_grams,
    own_least_squares,
    pooled_shape,
    sandwich,
    seen_cells,
    weighting_cost,
)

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


# A projection that is not zero has an entry far above the first; those below the second are noise.
_CLEARLY_NOT_ZERO = 1e-3
_ROUNDING = 1e-5


def _undetermined(grams: Array, dims: Dims) -> Array | None:
    """For each cell the projection `I − G⁺G`, or None if all of those are zero."""
    projections = np.eye(grams.shape[-1]) - pseudo_inverse(grams) @ grams
    if not (projections > _CLEARLY_NOT_ZERO).any():
        return None
    projections *= np.abs(projections) > _ROUNDING
    return np.broadcast_to(projections, (*dims, *projections.shape[-2:]))


def _coefficients(expectation: Expectation) -> Array:
    """The fit's coefficients, except that a constant cell borrows nothing from the others."""
    data = expectation.data
    if not data.mean.is_estimated or not data.constant.any():
        return expectation.coefficients
    own = np.where(data.constant, data.coefficients, expectation.coefficients)
    return data.at_all_levels(data.metadata.subspace.select(own))


def fitted_mean(expectation: Expectation) -> FittedMean:
    """The mean under the fit's own covariance, without standard errors."""
    data = expectation.data
    mean = data.mean
    undetermined = None
    if mean.is_estimated:
        undetermined = _undetermined(
            own_grams(data, expectation.weights), data.metadata.labels.dims
        )
    return FittedMean(
        columns=data.columns,
        average=np.ones(1) if mean.design is None else mean.design.mean(axis=0),
        inverse_gram=pseudo_inverse(mean.gram(expectation.weights)) * mean.share,
        deferred_coefficients=Deferred.known(_coefficients(expectation)),
        deferred_errors=Deferred.known(None if mean.is_estimated else STATED),
        deferred_record=Deferred.known(None),
        undetermined=undetermined,
        pooled=mean.pooled,
    )


def needs_exact_covariance(mean: FittedMean, metadata: Metadata) -> bool:
    """Whether a separable covariance that nobody chose could bias the effects, as under dropout."""
    has_design = mean.columns.coding is not None
    return has_design and metadata.cell_counts is not None and not metadata.structured_modes


def can_take_exact_covariance(mean: FittedMean, metadata: Metadata) -> bool:
    """A pooled mean cannot: weights from so free a covariance make its errors too small."""
    return is_affordable(metadata) and not mean.pooled


def posterior_mean(solution: Solution, distribution: Family) -> FittedMean:
    """The mean of a posterior, with its standard errors. All its passes wait for first use."""
    data = solution.data
    mean = fitted_mean(solution.expectation)
    if mean.is_stated:
        return mean
    expectation = Deferred.known(solution.expectation)
    coefficients = mean.deferred_coefficients

    def refitted() -> Expectation:
        with data.read_again():
            return under_exact_covariance(solution, distribution.modelled())

    can_refit = (
        can_take_exact_covariance(mean, data.metadata) and not solution.expectation.is_refilled
    )
    if can_refit and needs_exact_covariance(mean, data.metadata):
        expectation = Deferred(refitted)
        coefficients = Deferred(lambda: _coefficients(expectation.get()))

    def errors() -> MeanErrors:
        with data.read_again():
            return mean_errors(distribution, coefficients.get(), expectation.get())

    def record() -> Record:
        with data.read_again():
            return record_of(expectation.get())

    return replace(
        mean,
        deferred_coefficients=coefficients,
        deferred_errors=Deferred(errors),
        deferred_record=Deferred(record),
    )


def warn_of_undetermined(mean: FittedMean, metadata: Metadata) -> None:
    if not mean.columns.coding or mean.undetermined is None:
        return
    places = np.argwhere(mean.is_undetermined_at(mean.columns.transform))
    column, *cell = places[0]
    warn(
        f"A cell's own observations do not determine {len(places):,} of the coefficients, "
        f"which are NaN. The first is {mean.names[column]!r} in "
        f"{metadata.labels.describe_cell(cell)}.",
        UnidentifiedWarning,
    )
