"""The grouped jackknife: the spread of refits that each leave out a run of observations.

The mean is held, so no refit can lose an arm of the design. The runs can then be consecutive, which
keeps most related neighbours of a time series together. Where the observations come in clusters, a
run is made of whole clusters.

A correlation's error is the larger of the refits' spread and a floor from the model, combined with
the prior's pull, which all the refits share and so cannot show. Under clusters they also share
a bias of the scale, which counts in the errors of a structure's parameters.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kronmanifold._data.blocks import cell_moments
from kronmanifold._data.clusters import cluster_sums
from kronmanifold._deferred import Deferred
from kronmanifold._linalg.factors import Factor, fisher_z
from kronmanifold._linalg.modes import level_sums, row_squares
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.family import Family
from kronmanifold._model.mean import LONE, Mean, Shared, whitening_basis
from kronmanifold._model.metadata import Metadata
from kronmanifold._model.noise_bound import NoisyBound
from kronmanifold._model.noise_fit import on_fixed_bound
from kronmanifold._model.preparation import resampled
from kronmanifold._model.report import Report
from kronmanifold._model.solution import Settings, Solution
from kronmanifold._model.solve import solve
from kronmanifold._optimizers.flip_flop import simultaneous
from kronmanifold._progress import progress_bar
from kronmanifold._types import Array
from kronmanifold._variational.pilot import AMPLE_FIBRES
from kronmanifold._warnings import withheld

from .fitted import Fitted, Jackknife, Spreads
from .intervals import signal_z_errors
from .leave_out import cluster_total
from .parameter_errors import typical

_MOST_GROUPS = 20
# The residuals must have this many degrees of freedom, and the observations be one more.
_LEAST_RESIDUAL_DF = 3
# A refit stops when its residual is this share of the change that leaving out a run makes,
_SHARE_OF_CHANGE = 0.03
# unless the values are so few that it can cheaply go to a tolerance that no digit shows.
_FEW_VALUES = 2**13
_TOLERANCE = 1e-6
# If no factor's relative squared error reaches this, the refits keep the prior's centre.
_SMALL_ERROR = 0.01
# This share of the fitted factor makes the data's own estimate of it definite.
_RIDGE = 1e-10
# With this share of the noise's penalty, a fit is all but free of it and still has an optimum.
_LEAST_PENALTY = 0.01
# Refits cannot show the chance of what never happened, such as two rare events together. On normal
# data, 20 of them give less than this share of the model's error once in 2,000.
_LEAST_SHARE_OF_MODEL = 0.5
# A correlation with no spare fibre is taken to have this many, so that its interval is (−1, 1).
_LEAST_SPARE_FIBRES = 1e-2


def _clusters(data: Dataset) -> Array:
    """Each observation's cluster, which is its own if they are independent."""
    return np.arange(data.mean.count) if data.clusters is None else data.clusters


def _spent_observations(data: Dataset) -> float:
    """The q observations that the mean uses up. A formula's columns are shared among the cells."""
    if isinstance(data.mean, Shared):
        return len(data.coefficients) / math.prod(data.source.dims)
    return data.mean.spent


def _average_leverages(data: Dataset, clusters: Array) -> Array:
    """The leverage of each cluster's average, in an average cell.

    A column that varies only within clusters adds nothing. A cluster's own intercept is left out,
    as it does not tie that cluster's residuals to the others'.
    """
    mean = data.mean
    sizes = np.bincount(clusters)
    design = np.ones((mean.count, 1)) if mean.design is None else mean.design
    sums = cluster_sums(clusters, design).reshape(len(sizes), -1, design.shape[-1])
    singular_values = np.linalg.svdvals(sums @ whitening_basis(mean.gram()))
    leverages = singular_values**2 / sizes[:, None]
    share = 1 / math.prod(data.source.dims) if isinstance(mean, Shared) else mean.share
    return share * leverages.sum(axis=1, where=leverages < 1 - LONE)


def _spent_clusters(data: Dataset) -> float:
    """The number of clusters that the mean uses up."""
    if data.clusters is None:
        return _spent_observations(data)
    return float(_average_leverages(data, data.clusters).sum())


def _least_count(spent: float) -> int:
    """The fewest clusters that show a spread, if the mean uses up so many."""
    return max(round(spent), 1) + _LEAST_RESIDUAL_DF


def uses_jackknife(data: Dataset, intervals: str | None) -> bool:
    """Whether a fit's intervals are the jackknife's. It refuses a choice that the data rule out."""
    count = data.mean.count
    least = _least_count(_spent_observations(data))
    if data.clusters is None:
        if intervals == "jackknife" and count < least:
            raise ValueError(
                f"intervals='jackknife' needs at least {least} observations, and there are "
                f"{count}. Use intervals='model'."
            )
        return intervals != "model" and count >= least
    remedy = "pass cluster=1, which takes the observations as independent"
    if intervals == "model":
        raise ValueError(
            "intervals='model' does not go with cluster=, as the model's intervals ignore "
            f"clusters. Leave intervals= out, or {remedy}."
        )
    cluster_count = data.clusters.max() + 1
    least_clusters = _least_count(_spent_clusters(data))
    if cluster_count < least_clusters or count < least:
        raise ValueError(
            f"With this mean, cluster= needs at least {least_clusters} clusters and {least} "
            f"observations to tell their spread, and there are {cluster_count} and {count}. Use "
            f"more clusters or a simpler mean, or {remedy}."
        )
    return True


def _scaled_residuals(
    mean: Mean, coefficients: Array, scales: Array, block: Array, rows: slice
) -> Array:
    residuals = np.nan_to_num(mean.residuals(coefficients, block, rows))
    return (residuals * scales).reshape(len(block), -1)


def _weighted_squares(weights: Array, sums: Array, clusters: Array) -> Array:
    return weights[clusters] @ row_squares(sums)


def _hidden_variance(data: Dataset) -> float:
    """The share of a cell's variance that the fitted mean absorbs, beyond that of independent data.

    It is the fitted mean's own variance. A cluster of m, whose average has the leverage h and whose
    residuals have the sum s, adds about `h s² / ((1 − h) m)` to that. Independence would give h.
    """
    if data.clusters is None:
        return 0.0
    leverages = _average_leverages(data, data.clusters)
    weights = leverages / (1 - leverages) / np.bincount(data.clusters)
    varies = ~data.constant & (data.squares > 0)
    scales = varies / np.sqrt(np.where(varies, data.squares, 1))
    residuals = partial(_scaled_residuals, data.mean, data.coefficients, scales)
    total = cluster_total(
        data.source, data.clusters, residuals, partial(_weighted_squares, weights)
    )
    of_independent = leverages.sum() / data.metadata.residual_df
    return max(float(total / varies.sum() - of_independent), 0.0)


def _squared_errors(metadata: Metadata) -> list[float]:
    """Each factor's mean square relative error: `2 q / (d m)`, for q parameters and m fibres."""
    return [
        2 * structure.count / structure.size / metadata.fibres(mode)
        for mode, structure in enumerate(metadata.structures)
    ]


def _within_level_shares(pair_shares: Array, cell_shares: Array, mode: int) -> Array:
    """No two levels are observed together in a larger share of the fibres than either is."""
    level_shares = level_sums(cell_shares, mode) * len(pair_shares) / cell_shares.size
    return np.minimum(pair_shares, np.minimum.outer(level_shares, level_shares))


def _around_held_mean(solution: Solution, rows: Array) -> Dataset:
    """Some of the observations, with the mean that all of them gave."""
    data = solution.data
    coefficients = solution.expectation.coefficients
    mean = data.mean.held(coefficients).subset(rows)
    source = data.source.subset(rows)
    data = replace(data, coefficients=coefficients, clusters=None)
    if not data.has_missing:
        # The diagonal fit is held too, so a level that varies only in this run is no fault.
        rest = resampled(data, source, mean, keep_pilot=True)
        if max(_squared_errors(data.metadata)) < _SMALL_ERROR:
            return rest
        assert rest.pilot is not None and rest.scatter is not None
        statistics = rest.scatter.statistics(rest.pilot.diagonal)
        return replace(rest, pilot=replace(rest.pilot, statistics=statistics))
    # A level that is now unobserved is no fault: it has no pairs, so EM holds the prior's centre.
    moments = cell_moments(source)
    counts = np.broadcast_to(moments.counts, source.dims)
    pair_information = [
        None if shares is None else _within_level_shares(shares, counts / len(rows), mode)
        for mode, shares in enumerate(data.metadata.pair_information)
    ]
    metadata = replace(
        data.metadata,
        count=len(rows),
        residual_df=len(rows),
        cell_counts=counts,
        pair_information=pair_information,
    )
    return replace(data, metadata=metadata, source=source, rows=rows, moments=moments, mean=mean)


def _first_step(solution: Solution, statistics: Sequence[Array], run: Array) -> Solution:
    """The update of all the factors that leaving out a run causes, from a pass over that run alone.

    It starts the refit of complete normal data, whose `statistics` at the solution are given.
    """
    bound = solution.bound
    of_run = solution.expectation.of_rows(run, 1.0).statistics(solution.factors)
    kept_share = 1 - len(run) / solution.data.mean.count
    of_rest = [(whole - part) / kept_share for whole, part in zip(statistics, of_run, strict=True)]
    updated = simultaneous(bound.evaluate(solution.factors, of_rest))
    pairs = zip(bound.structures, updated, strict=True)
    return replace(solution, factors=[structure.factor(values) for structure, values in pairs])


def _z(metadata: Metadata, mode: int, factor: Factor) -> Array:
    """Fisher's z of a factor's plain and partial correlations, of shape `(2, d, d)`."""
    embedding = metadata.subspace.embeddings[mode]
    return np.array([fisher_z(factor, embedding), fisher_z(factor, embedding, partial=True)])


def _replicate(distribution: Family, refit: Solution, mode: int) -> Array:
    """A refit's vector of parameters for a structured mode, and `_z` for a full one."""
    metadata = refit.data.metadata
    factors = refit.terms.signal.factors
    original = distribution.parameters_of(mode)
    refitted = typical(metadata.structures[mode], factors, mode)
    if original is None or refitted is None:
        return _z(metadata, mode, factors[mode])
    return refitted.structure.aligned(refitted.values, original.values)


def _without_prior(solution: Solution, settings: Settings) -> Solution:
    """The solution with each full factor fitted to the data alone, or the noise all but free."""
    bound = solution.bound
    if isinstance(bound, NoisyBound):
        return on_fixed_bound(replace(solution, bound=bound.penalised(_LEAST_PENALTY)), settings)
    metadata = solution.data.metadata
    factors = list(solution.factors)
    grams = bound.scatter.statistics(solution.factors, metadata.full_modes)
    for mode, gram in zip(metadata.full_modes, grams, strict=True):
        definite = gram / gram.diagonal().mean() + _RIDGE * np.eye(len(gram))
        factors[mode] = metadata.structures[mode].best(definite, factors[mode])
    return replace(solution, factors=factors)


def _model_errors(fitted: Fitted, mode: int, least_observed: Array) -> Array:
    """The model's standard errors of `_z` where the prior decides it, and a share elsewhere.

    The prior steadies every refit alike, so there their spread is too small. That is so of a signal
    under noise, and of a pair with few fibres. From m fibres, z has the variance `1 / (m − 2)`,
    or `1 / (m − d)` for a partial correlation.

    Args:
        fitted: The fit of all the data.
        mode: A full mode.
        least_observed: For each kept level, the fewest fibres that it has in any refit.
    """
    if fitted.estimate.has_noise:
        return np.array([signal_z_errors(fitted, mode, partial) for partial in (False, True)])
    metadata = fitted.metadata
    kept = metadata.subspace.kept[mode]
    pairs = np.ix_(kept, kept)
    fibres = np.full((len(kept), len(kept)), metadata.fibres(mode))
    shares = metadata.pair_information[mode] if metadata.pair_information else None
    if shares is not None:
        fibres *= shares[pairs]
    in_every_refit = np.minimum(fibres, np.minimum.outer(least_observed, least_observed))
    trusted = np.where(in_every_refit < AMPLE_FIBRES * len(kept), 1, _LEAST_SHARE_OF_MODEL)
    np.fill_diagonal(trusted, 0)

    size = metadata.subspace.dims[mode]
    errors = np.zeros((2, size, size))
    for of_kind, spent in zip(errors, (2, len(kept)), strict=True):
        of_kind[pairs] = trusted / np.sqrt(np.maximum(fibres - spent, _LEAST_SPARE_FIBRES))
    return errors


def _deviations(data: Dataset, replicates: Sequence[Array]) -> Array:
    """Rows whose outer products sum to the jackknife's covariance, one for each of g replicates.

    The usual factor on the squares is `(g − 1) / g`. Residuals from q columns vary less among
    themselves than n independent observations do, by `(n − q − 1) / (n − 1)`. With clusters, n
    counts those, and q is `_spent_clusters`.
    """
    groups = len(replicates)
    count = _clusters(data).max() + 1
    of_held_mean = (count - 1) / (count - _spent_clusters(data) - 1)
    deviations = np.array(replicates) - np.mean(replicates, axis=0)
    return deviations * math.sqrt(of_held_mean * (groups - 1) / groups)


def _most_df(data: Dataset, groups: int) -> float:
    """The degrees of freedom of normal deviations. Clusters of sizes m count as `(Σm)² / Σm²`."""
    sizes = np.bincount(_clusters(data))
    effective_count = sizes.sum() ** 2 / np.square(sizes).sum()
    left = float(effective_count - _spent_clusters(data))
    return max(min(groups - 1, left), 1)


def _satterthwaite_df(deviations: Array) -> float:
    """The degrees of freedom of a variance from g deviations of excess kurtosis κ.

    They are `(g − 1) / (1 + κ/2)`, since under heavy tails a few runs decide the variance. κ is
    pooled over the pairs of a mode, whose deviations have the shape `(g, d, d)`. For normal ones,
    `Σx⁴ / (Σx²)²` has the mean `3 (g − 1) / (g (g + 1))`.
    """
    groups, size, _ = deviations.shape
    squares = np.square(deviations[:, *np.triu_indices(size, 1)])
    totals = squares.sum(axis=0)
    shares = squares[:, totals > 0] / totals[totals > 0]
    if not shares.size:
        return groups - 1
    of_normal = 3 * (groups - 1) / (groups * (groups + 1))
    excess = 3 * (np.square(shares).sum(axis=0).mean() / of_normal - 1)
    return float((groups - 1) / (1 + max(excess, 0) / 2))


def _refits(solution: Solution, groups: int, settings: Settings) -> Iterator[Solution]:
    """Refit the covariance without each run in turn, starting from the solution for all of them."""
    data = solution.data
    clusters = _clusters(data)
    membership = clusters * groups // (clusters.max() + 1)
    is_plain = solution.expectation.is_plain and not isinstance(solution.bound, NoisyBound)
    has_first_step = is_plain and max(_squared_errors(data.metadata)) < _SMALL_ERROR
    statistics = solution.bound.scatter.statistics(solution.factors) if has_first_step else ()
    for group in range(groups):
        rest = _around_held_mean(solution, np.flatnonzero(membership != group))
        run = np.flatnonzero(membership == group)
        near = _first_step(solution, statistics, run) if has_first_step else solution
        yield solve(rest, solution.model, settings, near=near)


def _spreads(solution: Solution, fitted: Fitted, groups: int, progress: bool | None) -> Spreads:
    """Each mode's errors and their degrees of freedom, from the refits and the prior's pull."""
    data = solution.data
    distribution = fitted.estimate
    metadata = data.metadata
    modes = range(len(metadata.structures))
    typical_change = math.sqrt(min(_squared_errors(metadata)) / groups)
    rough_tolerance = _SHARE_OF_CHANGE * typical_change
    is_small = data.mean.count * solution.bound.cells <= _FEW_VALUES
    settings = Settings(_TOLERANCE if is_small else rough_tolerance)

    replicates: list[list[Array]] = [[] for _ in modes]
    least_observed = [metadata.observed_fibres(mode) for mode in modes]
    residual = 0.0
    with data.read_again(), progress_bar(progress, "jackknife", groups) as tick, withheld():
        for refit in _refits(solution, groups, settings):
            for mode in modes:
                replicates[mode].append(_replicate(distribution, refit, mode))
                observed = refit.data.metadata.observed_fibres(mode)
                least_observed[mode] = np.minimum(least_observed[mode], observed)
            residual = max(residual, refit.residual)
            tick("")
        free = _without_prior(solution, settings)
        log_scale_bias = math.log1p(_hidden_variance(data))
    Report(residual, rough_tolerance).warn_unless_converged(
        "That is of a refit of the jackknife, whose intervals may be too narrow."
    )

    spreads = Spreads([], [], [])
    for mode in modes:
        deviations = _deviations(data, replicates[mode])
        # No refit shows the bias that all of them share, so the prior's pull counts as an error.
        pull = _replicate(distribution, free, mode) - _replicate(distribution, solution, mode)
        df = _most_df(data, groups)
        parameters = distribution.parameters_of(mode)
        if parameters is None:
            df = min(df, _satterthwaite_df(deviations[:, 0]))
            of_refits = np.linalg.norm(deviations, axis=0)
            of_model = _model_errors(fitted, mode, least_observed[mode])
            plain, of_partial = np.hypot(np.maximum(of_refits, of_model), pull)
        else:
            bias = log_scale_bias * parameters.structure.scale_direction(parameters.values)
            if distribution.has_noise:
                bias = bias + pull
            # The g deviations sum to zero, so this adds `bias biasᵀ` to their covariance.
            plain = deviations + bias / math.sqrt(groups)
            of_partial = None
        spreads.plain.append(plain)
        spreads.partial.append(of_partial)
        spreads.df.append(df)
    return spreads


def jackknife(solution: Solution, fitted: Fitted, progress: bool | None) -> Jackknife:
    """The jackknife of a fit, whose refits wait until an interval is asked for."""
    groups = min(_MOST_GROUPS, int(_clusters(solution.data).max()) + 1)
    return Jackknife(groups, Deferred(partial(_spreads, solution, fitted, groups, progress)))
