"""From the solution of a bound to what a posterior holds."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._data.dataset import Dataset
from .._data.metadata import Metadata
from .._families.base import Optimum, Residuals
from .._families.mean_field import MeanField
from .._likelihoods.expectation import Expectation
from .._likelihoods.information import pair_information
from .._solvers.solve import Model, Solution
from .._types import Array
from .fitted import Fitted
from .report import Report


def _with_pair_information(metadata: Metadata, expected: Expectation) -> Metadata:
    information = list(metadata.pair_information)
    for mode, shares in enumerate(information):
        if shares is not None:
            root, embedding = expected.given.factors[mode].root, metadata.subspace.embeddings[mode]
            root = root if embedding is None else embedding @ root
            unseen = expected.unseen[mode] / (metadata.fibres(mode) * expected.given.scale)
            information[mode] = pair_information(shares, root @ root.T, root @ unseen @ root.T)
    return replace(metadata, pair_information=information)


def _residuals(data: Dataset) -> Residuals:
    coefficients, rows = data.metadata.subspace.select(data.coefficients), slice(0, data.mean.count)
    values = data.mean.residuals(coefficients, data.blocks.load(), rows)
    return Residuals(values, np.ones(len(values)), np.zeros(len(values)))


def _coefficients(data: Dataset, expected: Expectation | None) -> Array:
    if expected is None:
        return data.coefficients
    coefficients, counts = (
        data.at_all_levels(expected.given.coefficients),
        data.metadata.cell_counts,
    )
    return (
        coefficients if counts is None else np.where(counts < data.mean.spent, np.nan, coefficients)
    )


def assemble(
    data: Dataset, model: Model, solution: Solution, report: Report, dfs: Sequence[float] = ()
) -> Fitted:
    """`dfs` are the degrees of freedom, if they are not the optimal ones."""
    bound, expected, metadata = solution.bound, solution.expectation, data.metadata
    elbo = None if expected else solution.history[-1].elbo
    residuals = partial(_residuals, data)
    optimum = Optimum(data, model.prior, bound, solution.factors, dfs or bound.dfs, elbo, residuals)
    if expected and model.family is MeanField:
        metadata = _with_pair_information(metadata, expected)
    return Fitted(model.family.at(optimum), metadata, _coefficients(data, expected)[0], report)
