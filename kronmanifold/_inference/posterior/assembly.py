"""From the solution of a bound to what a posterior holds."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from kronmanifold._data.labels import some
from kronmanifold._inference.effects.cell_errors import MeanFit, own_grams
from kronmanifold._inference.effects.exact_cells import exact_cells
from kronmanifold._inference.effects.fitted_mean import STATED, FittedMean
from kronmanifold._inference.effects.standard_errors import mean_errors
from kronmanifold._inference.solving.solve import Solution
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.structures.parametrised import Parametrised
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.families.base import Family, Optimum, Residuals
from kronmanifold._model.families.mean_field import MeanField
from kronmanifold._model.gaps.base import Effort
from kronmanifold._model.likelihoods.expectation import Expectation
from kronmanifold._model.likelihoods.information import pair_information
from kronmanifold._model.means.base import pseudo_inverse
from kronmanifold._model.model import Model
from kronmanifold._types import Array, Dims
from kronmanifold._warnings import BoundaryWarning, UnidentifiedWarning, warn

from .fitted import Fitted
from .parameters import parameter_uncertainties
from .report import Report
from .scoring import gaps_by_block


def _with_pair_information(metadata: Metadata, expected: Expectation) -> Metadata:
    information = list(metadata.pair_information)
    for mode, shares in enumerate(information):
        if shares is None:
            continue
        root = expected.given.factors[mode].root
        # It is a plain zero if the only gaps are in levels that were dropped.
        unseen = np.broadcast_to(expected.unseen[mode], root.shape)
        unseen = unseen / (metadata.fibres(mode) * expected.given.scale)
        embedding = metadata.subspace.embeddings[mode]
        if embedding is not None:
            root = embedding @ root
        information[mode] = pair_information(shares, root @ root.T, root @ unseen @ root.T)
    return replace(metadata, pair_information=information)


def _residuals(data: Dataset, expected: Expectation | None) -> Residuals:
    """Each gap takes a conditional draw, from a fixed seed: conditional means are too smooth."""
    mean, rows = data.mean, slice(0, data.mean.count)
    kept = (
        expected.given.coefficients
        if expected
        else data.metadata.subspace.select(data.coefficients)
    )
    values = mean.residuals(kept, data.blocks.load(), rows)
    weights = expected.weights / expected.weights.mean() if expected else np.ones(len(values))
    inverse = pseudo_inverse(mean.gram(weights))
    if expected and data.has_gaps:
        covariance, rng = expected.given.covariance, np.random.default_rng(0)
        for block, gaps in gaps_by_block(values, covariance, Effort(exact_limit=2000)):
            noise = covariance.colour(rng.standard_normal(values[block].shape))
            values[block] = gaps.draw(
                values[block], noise / along(np.sqrt(weights[block]), 0, noise.ndim)
            )
        shift = np.tensordot(inverse @ mean.rows(rows).T * weights, values, 1)
        values -= mean.at(mean.project(shift, covariance.factors), rows)
    return Residuals(values, weights, mean.leverages(inverse, rows))


def _undetermined(grams: Array, inverses: Array, dims: Dims) -> Array | None:
    """For each cell the projection `I − G⁺G`, or None if all of those are zero."""
    unknown = np.eye(grams.shape[-1]) - inverses @ grams
    if not (unknown > 1e-3).any():
        return None
    return np.broadcast_to(unknown * (np.abs(unknown) > 1e-5), (*dims, *unknown.shape[-2:]))


def _fitted_mean(data: Dataset, law: Family | None, expected: Expectation | None) -> FittedMean:
    """With no `law`, it has no standard errors."""
    mean = data.mean
    weights = expected.weights if expected else np.ones(mean.count)
    coefficients = (
        data.at_all_levels(expected.given.coefficients) if expected else data.coefficients
    )
    average = np.ones(1) if mean.design is None else mean.design.mean(axis=0)
    inverse = pseudo_inverse(mean.gram(weights)) * mean.share
    if not mean.share:
        return FittedMean(data.columns, coefficients, average, inverse, STATED)
    grams = own_grams(data, weights)
    fit = MeanFit(mean, coefficients, weights, pseudo_inverse(grams))
    exact = exact_cells(data)
    errors = None if law is None else mean_errors(data, law, fit, expected, exact)
    if expected and exact.where.any():
        own = np.where(exact.where, data.coefficients, coefficients)
        coefficients = data.at_all_levels(data.metadata.subspace.select(own))
    undetermined = _undetermined(grams, fit.own_inverses, data.metadata.labels.dims)
    return FittedMean(
        data.columns, coefficients, average, inverse, errors, undetermined, mean.pooled
    )


def _warn_of_undetermined(mean: FittedMean, metadata: Metadata) -> None:
    if mean.columns.coding and mean.undetermined is not None:
        column, *cell = (places := np.argwhere(np.isnan(mean.at(mean.columns.transform))))[0]
        warn(
            f"A cell's own observations do not determine {len(places):,} of the coefficients, "
            f"which are NaN. The first is {mean.names[column]!r} in "
            f"{metadata.labels.describe_cell(cell)}.",
            UnidentifiedWarning,
        )


def warn_of_boundaries(metadata: Metadata, factors: Factors) -> None:
    for mode, (structure, factor) in enumerate(zip(metadata.structures, factors, strict=True)):
        if isinstance(structure, Parametrised) and (
            names := structure.at_boundary(structure.parameters(factor))
        ):
            warn(
                f"In the {structure.name} structure of {metadata.labels.describe(mode)}, "
                f"the estimate of {some(names)} is at the boundary of its range, where a standard "
                "error is only a rough guide. Another structure may suit the data better.",
                BoundaryWarning,
            )


def distribution_at(
    data: Dataset, model: Model, solution: Solution, dfs: Sequence[float] = ()
) -> Family:
    """`dfs` are the degrees of freedom, if they are not the optimal ones."""
    expected = solution.expectation
    tails = expected.given.tails if expected else model.tails
    optimum = Optimum(
        data=data,
        prior=model.prior,
        bound=solution.bound,
        factors=solution.factors,
        dfs=dfs or solution.bound.dfs,
        elbo=None if expected else solution.history[-1].elbo,
        residuals=cache(partial(_residuals, data, expected)),
        tails=tails,
        is_plain=expected is None,
    )
    return model.family.at(optimum)


def for_prediction(data: Dataset, model: Model, solution: Solution) -> Fitted:
    """Enough to score observations, without the cost of standard errors."""
    mean, report = _fitted_mean(data, None, solution.expectation), Report(solution.residual, 0)
    return Fitted(distribution_at(data, model, solution), data.metadata, mean, report, np.empty(0))


def assemble(
    data: Dataset, model: Model, solution: Solution, report: Report, dfs: Sequence[float] = ()
) -> Fitted:
    law, expected, metadata = (
        distribution_at(data, model, solution, dfs),
        solution.expectation,
        data.metadata,
    )
    if expected and model.family is MeanField:
        metadata = _with_pair_information(metadata, expected)
    if not all(structure.is_full for structure in metadata.structures):
        warn_of_boundaries(metadata, law.centre.factors)
        law = replace(law, parameters=parameter_uncertainties(data, law.centre.factors, law.tails))
        pairs = zip(metadata.structures, law.parameters, strict=True)
        metadata = replace(metadata, structures=[own.structure if own else s for s, own in pairs])
    mean = _fitted_mean(data, law, expected)
    _warn_of_undetermined(mean, metadata)
    weights = np.full(len(data.rows) + len(data.moments.empty), math.nan)
    weights[data.rows] = expected.weights if expected else 1
    metadata = replace(metadata, labels=replace(metadata.labels, covariates={}))
    return Fitted(
        law,
        metadata,
        mean,
        report._replace(is_simulated=bool(expected and expected.is_simulated)),
        weights,
    )
