"""The maximum of the likelihood, and why there may be none."""

import math
from collections.abc import Sequence
from dataclasses import replace

from kronmanifold._optimizers.iteration import Status
from kronmanifold._warnings import LeverageWarning, warn

from .dataset import Dataset
from .model import NO_PRIOR, Model
from .report import warn_unless_converged
from .solution import Settings, Solution, Step
from .solve import solve

_REMEDY = "Add observations, or turn to km.fit, whose mean-field prior makes up for them."
_REMEDY_WITH_NOISE = "Add observations, or turn to km.fit, whose penalty makes up for them."
# A fit drifts if this many iterations fail to halve a residual that is still this large.
_JUDGED_ITERATIONS = 100
_LARGE_RESIDUAL = 0.01


def likelihood_model(data: Dataset, model: Model) -> Model:
    """The model with no prior, and with the tails adjusted if their likelihood has no maximum."""
    metadata = data.metadata
    observed_cells = math.prod(metadata.subspace.ranks) * metadata.observed_share
    tails = model.tails.for_likelihood(observed_cells * data.mean.spent, metadata.residual_df)
    if tails.needs_leverage:
        warn(
            "With so many cells for each observation, the t likelihood grows without bound as the "
            "mean nears one of them. To prevent that, the mean is fitted with each observation's "
            "leverage added to its distance.",
            LeverageWarning,
        )
    return replace(model, family=NO_PRIOR, prior=None, tails=tails)


def _drifts(history: Sequence[Step]) -> bool:
    """Near a singular factor the residual jumps about, so only its least values are compared."""
    if len(history) <= 2 * _JUDGED_ITERATIONS:
        return False
    earlier = min(step.residual for step in history[:-_JUDGED_ITERATIONS])
    latest = min(step.residual for step in history[-_JUDGED_ITERATIONS:])
    return latest > max(_LARGE_RESIDUAL, earlier / 2)


def _is_singular(solution: Solution) -> bool:
    """Rounding can stall a run before a factor fails outright."""
    has_stalled = solution.status is Status.STALLED and solution.residual > _LARGE_RESIDUAL
    return has_stalled or solution.status is Status.SINGULAR


def maximum(data: Dataset, model: Model, settings: Settings) -> Solution:
    """The solution of a `likelihood_model`, or an error that says why it has none."""
    shortages = data.metadata.undersampled_modes()
    remedy = _REMEDY_WITH_NOISE if model.noise else _REMEDY
    if shortages:
        raise ValueError(f"No maximum-likelihood estimate exists: {shortages[0]}. {remedy}")
    solution = solve(data, model, settings)
    if _is_singular(solution) or _drifts(solution.history):
        raise ValueError(
            "No maximum-likelihood estimate exists: the likelihood rises without bound as a "
            f"factor becomes singular. {remedy}"
        )
    warn_unless_converged(solution)
    return solution
