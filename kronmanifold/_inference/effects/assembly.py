"""From what a fit made of its observations to the fitted mean."""

import numpy as np

from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.families.base import Family
from kronmanifold._model.likelihoods.expectation import Expectation
from kronmanifold._model.means.base import pseudo_inverse
from kronmanifold._types import Array, Dims
from kronmanifold._warnings import UnidentifiedWarning, warn

from .cell_errors import MeanFit, own_grams
from .exact_cells import exact_cells
from .fitted_mean import STATED, FittedMean
from .record import record_of
from .standard_errors import mean_errors

# A projection that is not zero has an entry far above the first; those below the second are noise.
_CLEARLY_NOT_ZERO = 1e-3
_ROUNDING = 1e-5


def _undetermined(grams: Array, inverses: Array, dims: Dims) -> Array | None:
    """For each cell the projection `I − G⁺G`, or None if all of those are zero."""
    projections = np.eye(grams.shape[-1]) - inverses @ grams
    if not (projections > _CLEARLY_NOT_ZERO).any():
        return None
    projections *= np.abs(projections) > _ROUNDING
    return np.broadcast_to(projections, (*dims, *projections.shape[-2:]))


def fitted_mean(expectation: Expectation, distribution: Family | None = None) -> FittedMean:
    """The mean of a fit. It has standard errors only if the `distribution` of Σ is given."""
    data = expectation.data
    mean = data.mean
    coefficients = expectation.coefficients
    average = np.ones(1) if mean.design is None else mean.design.mean(axis=0)
    inverse_gram = pseudo_inverse(mean.gram(expectation.weights)) * mean.share
    if not mean.is_estimated:
        return FittedMean(data.columns, coefficients, average, inverse_gram, errors=STATED)

    grams = own_grams(data, expectation.weights)
    fit = MeanFit(mean, coefficients, expectation.weights, pseudo_inverse(grams))
    exact = exact_cells(data)
    errors = mean_errors(data, distribution, fit, expectation, exact) if distribution else None
    if exact.where.any():
        # A cell that its own observations fit exactly has nothing to learn from the others.
        own = np.where(exact.where, data.coefficients, coefficients)
        coefficients = data.at_all_levels(data.metadata.subspace.select(own))
    return FittedMean(
        columns=data.columns,
        coefficients=coefficients,
        average=average,
        inverse_gram=inverse_gram,
        errors=errors,
        undetermined=_undetermined(grams, fit.own_inverses, data.metadata.labels.dims),
        pooled=mean.pooled,
        record=record_of(expectation, exact.where) if distribution else None,
    )


def warn_of_undetermined(mean: FittedMean, metadata: Metadata) -> None:
    if not mean.columns.coding or mean.undetermined is None:
        return
    places = np.argwhere(np.isnan(mean.at(mean.columns.transform)))
    column, *cell = places[0]
    warn(
        f"A cell's own observations do not determine {len(places):,} of the coefficients, "
        f"which are NaN. The first is {mean.names[column]!r} in "
        f"{metadata.labels.describe_cell(cell)}.",
        UnidentifiedWarning,
    )
