"""The grouped jackknife: the spread of refits that each leave out some observations."""

import math
from collections.abc import Sequence

import numpy as np

from kronmanifold._inference.posterior.fitted import Fitted, Jackknife
from kronmanifold._inference.posterior.parameters import typical
from kronmanifold._inference.posterior.report import Report
from kronmanifold._inference.solving.solution import Settings, Solution
from kronmanifold._inference.solving.solve import solve
from kronmanifold._matrices.factors.correlations import fisher_z
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.dataset.preparation import resampled
from kronmanifold._progress import progress_bar
from kronmanifold._types import Array
from kronmanifold._warnings import RankWarning, withheld

_MOST_GROUPS = 20
_LEAST_OBSERVATIONS = 4
# Data with more values than this are refitted only as accurately as their spread needs.
_LARGE = 2**18
_SHARE_OF_CHANGE = 0.02
_TOLERANCE = 1e-7
# If no factor's relative squared error reaches this, the refits of large data keep the pilot.
_SMALL_ERROR = 0.01


class JackknifeError(ValueError):
    """The data can be fitted, but not without each group of them."""


def groups_of(data: Dataset) -> Array:
    """Runs of consecutive observations or, under a design, interleaved ones."""
    count = data.mean.count
    groups = min(_MOST_GROUPS, count)
    largest_group = math.ceil(count / groups)
    least = max(data.mean.spent + 1 + largest_group, _LEAST_OBSERVATIONS)
    if count < least:
        raise JackknifeError(
            f"intervals='jackknife' needs at least {least} observations, and there are {count}. "
            "Use intervals='model'."
        )
    rows = np.arange(count)
    return rows * groups // count if data.mean.design is None else rows % groups


def _squared_errors(metadata: Metadata) -> list[float]:
    """Each factor's mean square relative error: `2 q / (d m)`, for q parameters and m fibres."""
    return [
        2 * structure.count / structure.size / metadata.fibres(mode)
        for mode, structure in enumerate(metadata.structures)
    ]


def _replicate(data: Dataset, fitted: Fitted, refit: Solution, mode: int) -> Array:
    """A refit's vector of parameters for a mode, or if it has none, the matrix of Fisher's z."""
    factors = refit.terms.signal.factors
    original = fitted.distribution.parameters_of(mode)
    refitted = typical(data.metadata.structures[mode], factors, mode)
    if original is None or refitted is None:
        return fisher_z(factors[mode], data.metadata.subspace.embeddings[mode])
    return refitted.structure.aligned(refitted.values, original.values)


def _partial_replicate(data: Dataset, refit: Solution, mode: int) -> Array:
    """Fisher's z of a refit's partial correlations."""
    embedding = data.metadata.subspace.embeddings[mode]
    return fisher_z(refit.estimate[mode], embedding, partial=True)


def _spread(replicates: Sequence[Array], biased: Array | None = None) -> Array:
    """The deviations of g replicates from their mean, times `√((g − 1) / g)`.

    Their outer products sum to the jackknife's covariance. Of matrices, only the standard errors
    are kept. If the estimate from all the data is given as `biased`, the sum gains the outer
    product of Quenouille's estimate of its bias.
    """
    groups = len(replicates)
    deviations = np.array(replicates) - np.mean(replicates, axis=0)
    rows = deviations * math.sqrt((groups - 1) / groups)
    if biased is not None:
        rows += (groups - 1) * (np.mean(replicates, axis=0) - biased) / math.sqrt(groups)
    return rows if rows.ndim == 2 else np.linalg.norm(rows, axis=0)


def _refit_error(data: Dataset, is_left_out: Array, cause: ValueError) -> JackknifeError:
    first_row = int(data.rows[is_left_out.argmax()])
    name = data.metadata.labels.describe_observation(first_row)
    return JackknifeError(
        f"The jackknife cannot refit without the group of observation {name}. "
        f"In what is left of the data: {cause} Or shuffle the rows, if alike ones "
        "stand together, or use intervals='model'."
    )


def jackknife(solution: Solution, fitted: Fitted, progress: bool | None) -> Jackknife:
    """Refit the data without each group in turn, starting from the solution for all of them."""
    data = solution.data
    membership = groups_of(data)
    count = int(membership.max()) + 1
    modes = range(len(data.metadata.structures))
    is_large = data.mean.count * solution.bound.cells > _LARGE
    errors = _squared_errors(data.metadata)
    typical_change = math.sqrt(min(errors) / count)
    tol = _SHARE_OF_CHANGE * typical_change if is_large else _TOLERANCE
    settings = Settings(tol, is_rough=True)
    keep_pilot = is_large and max(errors) < _SMALL_ERROR
    replicates: list[list[Array]] = [[] for _ in modes]
    partials: list[list[Array]] = [[] for _ in modes]
    residual = 0.0
    with progress_bar(progress, "jackknife", count) as tick, withheld(RankWarning):
        for group in range(count):
            rows = np.flatnonzero(membership != group)
            try:
                rest = resampled(data, data.source.subset(rows), data.mean.subset(rows), keep_pilot)
                refit = solve(rest, solution.model, settings, near=solution)
            except ValueError as error:
                raise _refit_error(data, membership == group, error) from error
            for mode in modes:
                replicates[mode].append(_replicate(data, fitted, refit, mode))
                if fitted.distribution.parameters_of(mode) is None:
                    partials[mode].append(_partial_replicate(data, refit, mode))
            residual = max(residual, refit.residual)
            tick("")
    Report(residual, settings.tol).warn_unless_converged(
        "That is of a refit of the jackknife, whose intervals may be too narrow."
    )
    # With noise, the penalty draws the estimate and all the refits the same way.
    has_bias = fitted.distribution.has_noise
    biased = [_replicate(data, fitted, solution, mode) if has_bias else None for mode in modes]
    partial_spreads: list[Array | None] = [None] * len(modes)
    for mode, of_mode in enumerate(partials):
        if of_mode:
            whole = _partial_replicate(data, solution, mode) if has_bias else None
            partial_spreads[mode] = _spread(of_mode, whole)
    return Jackknife(count, list(map(_spread, replicates, biased)), partial_spreads)
