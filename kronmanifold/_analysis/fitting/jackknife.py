"""The grouped jackknife: the spread of refits that each leave out some observations."""

import math

import numpy as np

from kronmanifold._inference.posterior.fitted import Fitted, Jackknife, fisher_z
from kronmanifold._inference.posterior.parameters import typical
from kronmanifold._inference.posterior.report import Report
from kronmanifold._inference.solving.solve import Rules, Solution, solve
from kronmanifold._matrices.structures.parametrised import Parametrised
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.preparation import resampled
from kronmanifold._model.model import Model
from kronmanifold._progress import progress_bar
from kronmanifold._types import Array
from kronmanifold._warnings import RankWarning, withheld

_MOST_GROUPS = 20
_LARGE = 2**18


class JackknifeError(ValueError):
    """The data can be fitted, but not without each group of them."""


def groups_of(data: Dataset) -> Array:
    """Runs of consecutive observations or, under a design, interleaved ones."""
    count, groups = data.mean.count, min(_MOST_GROUPS, data.mean.count)
    if count < (least := max(data.mean.spent + 1 + math.ceil(count / groups), 4)):
        raise JackknifeError(
            f"intervals='jackknife' needs at least {least} observations, and there are {count}. "
            "Use intervals='model'."
        )
    return (
        np.arange(count) * groups // count
        if data.mean.design is None
        else np.arange(count) % groups
    )


def _replicate(data: Dataset, fitted: Fitted, solution: Solution, mode: int) -> Array:
    factors, structure = solution.estimate, data.metadata.structures[mode]
    law = fitted.distribution.parameters_of(mode)
    if law is None or not isinstance(structure, Parametrised):
        return fisher_z(factors[mode], data.metadata.subspace.embeddings[mode])
    return structure.aligned(structure.frozen(typical(structure, factors, mode))[1], law.values)


def jackknife(
    data: Dataset, model: Model, solution: Solution, fitted: Fitted, progress: bool | None
) -> Jackknife:
    metadata, groups, modes = data.metadata, groups_of(data), range(len(data.metadata.structures))
    count, is_large = int(groups.max()) + 1, data.mean.count * solution.bound.cells > _LARGE
    # Large data are refitted to a fiftieth of what leaving out a group changes.
    errors = [2 * s.count / s.size / metadata.fibres(k) for k, s in enumerate(metadata.structures)]
    rules = Rules(math.sqrt(min(errors) / count) / 50 if is_large else 1e-7, is_rough=True)
    keep_pilot = is_large and max(errors) < 0.01
    replicates: list[list[Array]] = [[] for _ in modes]
    residual = 0.0
    with (
        progress_bar(progress, "jackknife", count) as tick,
        withheld(RankWarning),
    ):
        for group in range(count):
            rows = np.flatnonzero(groups != group)
            try:
                rest = resampled(data, data.source.subset(rows), data.mean.subset(rows), keep_pilot)
                refit = solve(rest, model, rules, near=solution)
            except ValueError as error:
                left_out = metadata.labels.describe_observation(
                    int(data.rows[(groups == group).argmax()])
                )
                raise JackknifeError(
                    f"The jackknife cannot refit without the group of observation {left_out}. "
                    f"In what is left of the data: {error} Or shuffle the rows, if alike ones "
                    "stand together, or use intervals='model'."
                ) from error
            for mode in modes:
                replicates[mode].append(_replicate(data, fitted, refit, mode))
            residual = max(residual, refit.residual)
            tick("")
    Report(residual, rules.tol).warn_unless_converged(
        "That is of a refit of the jackknife, whose intervals may be too narrow."
    )
    spreads = [
        (np.array(own) - np.mean(own, axis=0)) * math.sqrt((count - 1) / count)
        for own in replicates
    ]
    return Jackknife(
        count, [rows if rows.ndim == 2 else np.linalg.norm(rows, axis=0) for rows in spreads]
    )
