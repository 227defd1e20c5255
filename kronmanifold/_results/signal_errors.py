"""The uncertainty of a signal's correlations and parameters, where noise hides part of it.

The inverse of the information on the signal and the noise together gives it, by the delta method.
Much of it is doubt about how the variance divides between the two. The penalty moves the estimate
towards the separable fit, and that move counts as an error too.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.factors import Factor, Factors
from kronmanifold._model.family import Family
from kronmanifold._model.metadata import Metadata
from kronmanifold._model.noise_bound import NoisyBound
from kronmanifold._model.noise_charts import Chart, chart_of
from kronmanifold._model.noise_information import Information
from kronmanifold._model.solution import Solution
from kronmanifold._types import Array

from .parameter_errors import tail_efficiency, tail_error, typical

# With more free entries than this, the directions are random. A standard error is then good to 4%.
_MOST_DIRECTIONS = 400
# The penalty is no knowledge of the truth, so the information keeps only this share of it. That
# still bounds the errors of what the data leave open.
_TRUSTED_PENALTY = 0.1
_LEAST_UNEXPLAINED = 1e-14


def _correlation_changes(units: Array, white: Array) -> Array:
    """The changes of the plain and the partial correlations of `L (I + X) Lᵀ`, for a small X.

    The precision changes by −X where it is white, and a partial correlation is minus its
    correlation, so one formula serves both.
    """
    changes = units @ white @ units.swapaxes(1, 2)
    variances = np.einsum("kii->ki", changes)
    return changes - units @ units.swapaxes(1, 2) * (variances[:, :, None] + variances[:, None]) / 2


def _unit_roots(metadata: Metadata, mode: int, factor: Factor) -> Array:
    """Roots of the correlations of a factor and of its precision, at all levels."""
    embedding = metadata.subspace.embeddings[mode]
    roots = np.array([factor.root, factor.whitener.T])
    if embedding is not None:
        roots = embedding @ roots
    spreads = np.linalg.norm(roots, axis=2, keepdims=True)
    return roots / np.where(spreads > 0, spreads, 1)


def _z_errors(units: Array, squares: Array) -> Array:
    """The errors of Fisher's z, from the variances of the correlations that have these roots."""
    unexplained = 1 - (units @ units.swapaxes(1, 2)) ** 2
    is_free = unexplained > _LEAST_UNEXPLAINED
    return is_free * np.sqrt(squares) / np.where(is_free, unexplained, 1)


def _parameter_step(charts: Sequence[Chart], direction: Sequence[Array], mode: int) -> Array:
    """A mode's step, with the change of scale that the others' average variances give it."""
    of_others = sum(
        chart.log_trace(direction[other]) for other, chart in enumerate(charts) if other != mode
    )
    return direction[mode] + of_others * charts[mode].scaling


def _directions(
    bound: NoisyBound, factors: Factors, charts: Sequence[Chart], error: float
) -> Iterator[list[Array]]:
    """Steps whose outer products, times `error²`, sum to the mean squared error.

    The last is the bias: the Newton step that would undo the penalty.
    """
    basis = CommonBasis(*bound.by_term(factors))
    information = Information(basis, charts, bound.penalised(_TRUSTED_PENALTY).penalties(factors))
    pairs = zip(charts, bound.penalties(factors), strict=True)
    bias = information.solve([chart.pulled_back(pull.gradient / error) for chart, pull in pairs])
    return itertools.chain(information.directions(_MOST_DIRECTIONS), [bias])


def with_signal_errors(distribution: Family, solution: Solution) -> Family:
    """The distribution, with the errors of the correlations and parameters of its signal."""
    bound = solution.bound
    assert isinstance(bound, NoisyBound) and distribution.noise is not None
    metadata = solution.data.metadata
    signal = distribution.centre.factors
    noise = distribution.noise.covariance.factors
    estimates = [typical(own, signal, mode) for mode, own in enumerate(metadata.structures)]
    # A structured mode's chart is at its reported parameters, which only rescale it.
    charts = [
        chart_of(estimate.structure, estimate.estimate) if estimate else chart_of(structure, factor)
        for estimate, structure, factor in zip(estimates, metadata.structures, signal, strict=True)
    ]
    noise_charts = list(map(chart_of, bound.structures[bound.modes :], noise))
    # The information is that of twice the log likelihood of one observation.
    error = math.sqrt(2 / (metadata.residual_df * tail_efficiency(metadata, distribution.tails)))

    units = {
        mode: _unit_roots(metadata, mode, signal[mode])
        for mode, estimate in enumerate(estimates)
        if estimate is None
    }
    squares = {mode: np.zeros((2, root.shape[1], root.shape[1])) for mode, root in units.items()}
    steps: dict[int, list[Array]] = {mode: [] for mode in metadata.structured_modes}
    for direction in _directions(bound, [*signal, *noise], charts + noise_charts, error):
        for mode, roots in units.items():
            squares[mode] += _correlation_changes(roots, charts[mode].white(direction[mode])) ** 2
        for mode, rows in steps.items():
            rows.append(_parameter_step(charts, direction, mode))

    z_errors: list[Array | None] = [None] * bound.modes
    partial_z_errors = list(z_errors)
    parameters = list(estimates)
    for mode, estimate in enumerate(estimates):
        if estimate is None:
            z_errors[mode], partial_z_errors[mode] = error * _z_errors(units[mode], squares[mode])
        else:
            # R has fewer rows with the same outer products. Parameters rest on pairs of cells,
            # and taking the missing ones as scattered errs wide.
            spread = np.linalg.qr(steps[mode]).R * error / metadata.observed_share
            of_tails = tail_error(estimate, metadata, distribution.tails)
            parameters[mode] = estimate.with_parts(np.vstack([spread, of_tails]))
    return replace(
        distribution,
        noise=distribution.noise._replace(z_errors=z_errors, partial_z_errors=partial_z_errors),
        parameters=parameters if metadata.structured_modes else (),
    )
