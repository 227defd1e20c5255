"""The uncertainty of a signal's correlations and parameters, where noise hides part of it.

The inverse of the information on the signal and the noise together gives it, by the delta method.
Much of it is doubt about how the variance divides between the two. The penalty moves the estimate
towards the separable fit, and that move counts as an error too.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.factors import Factor, Factors
from kronmanifold._model.family import Family
from kronmanifold._model.metadata import Metadata
from kronmanifold._model.noise_bound import NoisyBound
from kronmanifold._model.noise_charts import Chart, chart_of
from kronmanifold._model.noise_information import Information
from kronmanifold._model.solution import Solution
from kronmanifold._structures.uncertainty import ParameterUncertainty
from kronmanifold._types import Array

from .parameter_errors import parameter_uncertainties, tail_efficiency, typical, with_tail_error

# HANDOVER: import the first two from .parameter_errors, delete `__all__`, and rename this file to
# signal_errors.py.
__all__ = ["parameter_uncertainties", "typical", "with_signal_errors"]

# With more free entries than this, the directions are random. A standard error is then good to 4%.
_MOST_DIRECTIONS = 400
# The penalty is no knowledge of the truth, so the information keeps only this share of it. That
# still bounds the errors of what the data leave open.
_TRUSTED_PENALTY = 0.1
_LEAST_UNEXPLAINED = 1e-14


class _Spread(NamedTuple):
    """The signal's changes along the directions of its uncertainty.

    Attributes:
        steps: For each structured mode, its step along each direction.
        log_traces: The change of each factor's log trace, of shape `(directions, modes)`.
        squares: For each full mode, the sum of the squared changes of its correlations, and
            of its partial ones, of shape `(2, d, d)`.
    """

    steps: dict[int, list[Array]]
    log_traces: Array
    squares: dict[int, Array]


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


def _spread(
    directions: Iterable[list[Array]], charts: Sequence[Chart], metadata: Metadata
) -> _Spread:
    """Follow the signal's factors, which have these charts, along each direction."""
    structured = metadata.structured_modes
    full = [mode for mode in range(len(charts)) if mode not in structured]
    roots = {mode: _unit_roots(metadata, mode, charts[mode].factor) for mode in full}
    steps: dict[int, list[Array]] = {mode: [] for mode in structured}
    squares = {mode: np.zeros((2, root.shape[1], root.shape[1])) for mode, root in roots.items()}
    log_traces = []
    for direction in directions:
        for mode in structured:
            steps[mode].append(direction[mode])
        for mode in full:
            squares[mode] += (
                _correlation_changes(roots[mode], charts[mode].white(direction[mode])) ** 2
            )
        if structured:
            log_traces.append([chart.log_trace(direction[k]) for k, chart in enumerate(charts)])
    return _Spread(steps, np.array(log_traces), squares)


def _parameter_spread(estimate: ParameterUncertainty, spread: _Spread, mode: int) -> Array:
    """The changes of a mode's parameters, whose scale the other modes' average variances move."""
    of_others = spread.log_traces.sum(axis=1) - spread.log_traces[:, mode]
    along_scale = estimate.structure.scale_direction(estimate.values)
    rows = np.array(spread.steps[mode]) + np.outer(of_others, along_scale)
    return np.linalg.qr(rows).R  # These are fewer rows with the same outer products.


def _directions(
    bound: NoisyBound, factors: Factors, charts: Sequence[Chart], error: float
) -> Iterator[list[Array]]:
    """Steps whose outer products, times `error²`, sum to the mean squared error.

    The last is the bias: the Newton step that would undo the penalty.
    """
    basis = CommonBasis(*bound.by_term(factors))
    information = Information(basis, charts, bound.penalised(_TRUSTED_PENALTY).pulls(factors))
    pairs = zip(charts, bound.pulls(factors), strict=True)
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
    error = math.sqrt(2 / (metadata.freedom * tail_efficiency(metadata, distribution.tails)))
    directions = _directions(bound, [*signal, *noise], charts + noise_charts, error)
    spread = _spread(directions, charts, metadata)

    z_errors: list[Array | None] = [None] * bound.modes
    partial_z_errors = list(z_errors)
    for mode, squares in spread.squares.items():
        units = _unit_roots(metadata, mode, signal[mode])
        unexplained = 1 - (units @ units.swapaxes(1, 2)) ** 2
        is_free = unexplained > _LEAST_UNEXPLAINED
        errors = is_free * error * np.sqrt(squares) / np.where(is_free, unexplained, 1)
        z_errors[mode], partial_z_errors[mode] = errors

    parameters = []
    for mode, estimate in enumerate(estimates):
        if estimate is not None:
            # Parameters rest on pairs of cells. Taking missing ones as scattered errs wide.
            rows = _parameter_spread(estimate, spread, mode) * error / metadata.observed_share
            estimate = with_tail_error(replace(estimate, spread=rows), metadata, distribution.tails)
        parameters.append(estimate)
    return replace(
        distribution,
        noise=distribution.noise._replace(z_errors=z_errors, partial_z_errors=partial_z_errors),
        parameters=parameters if metadata.structured_modes else (),
    )
