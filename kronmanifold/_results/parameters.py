"""The distribution of each structured mode's parameters, from their information.

The uncertainty of a signal's correlations and parameters, where noise hides part of it.

It comes from the inverse of the information on the signal and the noise together, by the delta
method. Much of it is doubt about how the variance divides between the two. The penalty moves the
estimate towards the separable fit, and that move counts as an error too.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.factors import Factor, Factors
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.family import Family
from kronmanifold._model.metadata import Metadata
from kronmanifold._model.missing import gaps_by_block
from kronmanifold._model.missing_base import Effort
from kronmanifold._model.noise_bound import NoisyBound
from kronmanifold._model.noise_charts import Chart, chart_of
from kronmanifold._model.noise_information import Information
from kronmanifold._model.solution import Solution
from kronmanifold._model.tails import Tails
from kronmanifold._structures.base import ModeStructure
from kronmanifold._structures.uncertainty import ParameterUncertainty
from kronmanifold._types import Array

from .parameter_errors import tail_efficiency, tail_variance

# With more parameters than this, what gaps cost them is one share for all.
_FEW = 8
# That cost is measured on simulated arrays with about this many cells in all.
_PROBE_CELLS = 200_000
_LEAST_PROBES = 4
_MOST_PROBES = 4000
_PROBE_EFFORT = Effort(accuracy=1e-4, exact_limit=1000)
# An eigenvalue of the information is taken to be at least this share of the largest.
_LEAST_EIGENVALUE = 1e-12
# A full mode with too few fibres rests on its prior, which leaves the others something.
_LEAST_EFFICIENCY = 0.1


def typical(structure: ModeStructure, factors: Factors, mode: int) -> ParameterUncertainty | None:
    """A mode's parameters, if any, for a fibre of average variance, whoever carries the scale."""
    log_scale = sum(
        math.log(factor.variances.mean()) for other, factor in enumerate(factors) if other != mode
    )
    return structure.estimate(factors[mode], log_scale)


def _precision_times(covariance: Kronecker, arrays: Array, missing: Array) -> Array:
    """Multiply each array by the precision of its observed cells."""
    arrays = np.where(missing, np.nan, arrays)
    for rows, gaps in gaps_by_block(arrays, covariance, _PROBE_EFFORT):
        gaps.fill(arrays[rows])
    return covariance.inverse().multiply(arrays)


def _gap_patterns(data: Dataset, probes: int) -> Array:
    """Which kept cells are missing in evenly spread observations, repeated if they are too few."""
    positions = np.arange(probes) * data.mean.count // probes
    rows, repeats = np.unique(positions, return_counts=True)
    sample = data.source.subset(rows).restricted(data.metadata.subspace.kept).load()
    return np.repeat(np.isnan(sample), repeats, axis=0)


def _inverse_root(matrix: Array) -> Array:
    """The symmetric inverse square root."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, _LEAST_EIGENVALUE * values.max())
    return vectors / np.sqrt(values) @ vectors.T


def _retained(
    data: Dataset, factors: Factors, mode: int, uncertainty: ParameterUncertainty, directions: Array
) -> Array:
    """The information along r directions that the gaps leave, relative to complete data's.

    An entry of the r×r information is `tr(P ∂Σ P ∂Σ)`, where P is the precision of the observed
    cells. For draws y of Σ, it is the mean of `(∂Σ P y)ᵀ P (∂Σ P y)`. The same fixed draws give
    it with the gaps, as G, and without them, as C. The result is `C^-½ G C^-½`.
    """
    # The estimate holds the whole scale. Counted twice, it would overflow in extreme units.
    factors = [factor.scaled(1 / factor.variances.mean()) for factor in factors]
    at_estimate = list(factors)
    at_estimate[mode] = uncertainty.estimate
    covariance = Kronecker(at_estimate)
    probes = min(max(_PROBE_CELLS // covariance.order, _LEAST_PROBES), _MOST_PROBES)
    missing = _gap_patterns(data, probes)
    draws = covariance.colour(np.random.default_rng(0).normal(size=missing.shape))

    def information(mask: Array) -> Array:
        pulled = _precision_times(covariance, draws, mask)
        for other, factor in enumerate(factors):
            if other != mode:
                pulled = factor.multiply(pulled, other + 1)
        times_pulled = methodcaller("multiply", pulled, mode + 1)
        moved = [uncertainty.slope(times_pulled, direction) for direction in directions]
        solved = (_precision_times(covariance, arrays, mask) for arrays in moved)
        return np.array([[np.vdot(left, right) for right in moved] for left in solved])

    with_gaps = information(missing)
    root = _inverse_root(information(np.zeros_like(missing)))
    return root @ with_gaps @ root


def _with_gaps(
    data: Dataset, factors: Factors, mode: int, complete: ParameterUncertainty
) -> ParameterUncertainty:
    """The distribution for complete data, widened by the information that the gaps take."""
    if math.isfinite(complete.fibres):
        share = _retained(data, factors, mode, complete, complete.directions(1)).item()
        return replace(complete, fibres=complete.fibres * share)
    retained = _retained(data, factors, mode, complete, complete.spread)
    return replace(complete, spread=_inverse_root(retained) @ complete.spread)


def _whitening_efficiency(metadata: Metadata, mode: int) -> float:
    """The share of a mode's information that is left when the other modes are estimated too.

    A factor with r regressors that is fitted to m fibres absorbs `(r + 2) / (m + 2)` of their
    freedom. A full one of d levels has d − 1.
    """
    efficiency = 1.0
    for other, structure in enumerate(metadata.structures):
        if other != mode and structure.regressors:
            absorbed = (structure.regressors + 2) / (metadata.fibres(other) + 2)
            efficiency *= max(1 - absorbed, _LEAST_EFFICIENCY)
    return efficiency


def _of_mode(
    data: Dataset, factors: Factors, tails: Tails, mode: int
) -> ParameterUncertainty | None:
    """One mode's distribution: that of complete normal data, widened for gaps and for tails."""
    metadata = data.metadata
    estimate = typical(metadata.structures[mode], factors, mode)
    if estimate is None:
        return None
    fibres = metadata.fibres(mode) * tail_efficiency(metadata, tails)
    fibres *= _whitening_efficiency(metadata, mode)
    uncertainty = replace(estimate, fibres=fibres)
    if len(estimate.values) <= _FEW:
        uncertainty = replace(estimate, spread=uncertainty.directions(_FEW))
    if data.has_gaps:
        uncertainty = _with_gaps(data, factors, mode, uncertainty)
    if tails.has_weights:
        along_scale = estimate.structure.scale_direction(estimate.values)
        of_tails = along_scale * math.sqrt(tail_variance(metadata, tails))
        uncertainty = replace(uncertainty, spread=np.vstack([uncertainty.spread, of_tails]))
    return uncertainty


def parameter_uncertainties(
    data: Dataset, factors: Factors, tails: Tails
) -> list[ParameterUncertainty | None]:
    """Each mode's distribution with the other modes' shapes held, or None if it reports nothing."""
    return [_of_mode(data, factors, tails, mode) for mode in range(len(factors))]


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
    """Those of the plain and the partial correlations of `L (I + X) Lᵀ`, for a whitened change X.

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
    """Its parameters are those of a fibre of average variance, which the other modes move too."""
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
            # Parameters rest on pairs of cells. Taking the gaps as scattered errs wide.
            rows = _parameter_spread(estimate, spread, mode) * error / metadata.observed_share
            along_scale = estimate.structure.scale_direction(estimate.values)
            of_tails = along_scale * math.sqrt(tail_variance(metadata, distribution.tails))
            estimate = replace(estimate, spread=np.vstack([rows, of_tails]))
        parameters.append(estimate)
    return replace(
        distribution,
        noise=distribution.noise._replace(z_errors=z_errors, partial_z_errors=partial_z_errors),
        parameters=parameters if metadata.structured_modes else (),
    )
