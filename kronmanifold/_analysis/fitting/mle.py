"""The maximum-likelihood Kronecker covariance."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._data.labels import Mode
from kronmanifold._inference.posterior.assembly import warn_of_boundaries
from kronmanifold._inference.solving.loop import Status
from kronmanifold._inference.solving.solution import Settings, Solution, Step
from kronmanifold._inference.solving.solve import solve
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.pitfalls import warn_of_unpaired_levels
from kronmanifold._model.dataset.preparation import from_observations
from kronmanifold._model.families.no_prior import NoPrior
from kronmanifold._model.model import Model
from kronmanifold._model.options import Center, Design, Modes, Structures
from kronmanifold._model.tails.registry import stated_tails
from kronmanifold._progress import progress_bar
from kronmanifold._types import Data
from kronmanifold._warnings import LeverageWarning, warn

from .maximum_likelihood import MaximumLikelihood, estimate_of
from .settings import stated_settings, warn_unless_converged

_REMEDY = "Add observations, or turn to km.fit, whose mean-field prior makes up for them."
# A fit drifts if this many iterations fail to halve a residual that is still this large.
_JUDGED_ITERATIONS = 100
_LARGE_RESIDUAL = 0.01


def likelihood_model(data: Dataset, model: Model) -> Model:
    """The model with no prior, and with the tails adjusted if their likelihood has no maximum."""
    metadata = data.metadata
    observed_cells = math.prod(metadata.subspace.ranks) * metadata.observed_share
    tails = model.tails.for_likelihood(observed_cells * data.mean.spent, metadata.freedom)
    if tails.needs_leverage:
        warn(
            "With so many cells for each observation, the t likelihood grows without bound as the "
            "mean nears one of them. Each distance includes its leverage to prevent that.",
            LeverageWarning,
        )
    return replace(model, family=NoPrior, prior=None, tails=tails)


def _drifts(history: Sequence[Step]) -> bool:
    """Near a singular factor the residual jumps about, so only its least values are compared."""
    if len(history) <= 2 * _JUDGED_ITERATIONS:
        return False
    earlier = min(step.residual for step in history[:-_JUDGED_ITERATIONS])
    latest = min(step.residual for step in history[-_JUDGED_ITERATIONS:])
    return latest > max(_LARGE_RESIDUAL, earlier / 2)


def maximum(data: Dataset, model: Model, settings: Settings) -> Solution:
    """The solution of a `likelihood_model`, or an error that says why it has none."""
    shortages = data.metadata.undersampled_modes()
    if shortages:
        raise ValueError(f"No maximum-likelihood estimate exists: {shortages[0]}. {_REMEDY}")
    solution = solve(data, model, settings)
    if solution.status is Status.SINGULAR or _drifts(solution.history):
        raise ValueError(
            "No maximum-likelihood estimate exists: the likelihood rises without bound as a "
            f"factor becomes singular. {_REMEDY}"
        )
    warn_unless_converged(solution)
    return solution


def mle(
    data: Data,
    *,
    center: Center = True,
    rank: Mapping[Mode, int] | None = None,
    structure: Structures = None,
    design: Design = None,
    pool_mean: Modes = None,
    tails: str | float = "normal",
    optimizer: str | Optimizer = "flip-flop",
    tol: float | None = None,
    max_iterations: int = 1000,
    sample: str | None = None,
    progress: bool | None = None,
) -> MaximumLikelihood:
    """The maximum-likelihood estimate of a separable covariance.

    Its divisor is the full count of observations, whether or not the mean is estimated.

    Args:
        data: As for `fit`, and so are the other arguments.

    Returns:
        The covariance or, under t tails, the scale matrix. It is a `KroneckerMatrix` that also has
        `fitted_mean`, `coefficients`, `tail_df`, `weights`, `converged` and `iterations`.

    Warns:
        LeverageWarning: If a t likelihood has no maximum, because the mean could collapse onto
            one observation. Distances then include each observation's leverage, as in `fit`.

    Raises:
        ValueError: If the likelihood has no maximum, as happens with too few observations.

    Example:
        >>> km.mle(np.random.default_rng(0).normal(size=(40, 4, 3)))
        KroneckerMatrix(dims=(4, 3))

    References:
        Dutilleul (1999). The MLE algorithm for the matrix normal distribution. J. Stat. Comput.
        Simul. 64, 105-123.
    """
    settings = stated_settings(optimizer, tol, max_iterations)
    model = Model(
        tails=stated_tails(tails),
        structure=structure,
        rank=rank,
        center=center,
        design=design,
        pool_mean=pool_mean,
        sample=sample,
    )
    with serial_blas():
        dataset = from_observations(data, model)
        warn_of_unpaired_levels(dataset.metadata)
        model = likelihood_model(dataset, model)
        with progress_bar(progress, "fit") as tick:
            solution = maximum(dataset, model, settings._replace(tick=tick))
        warn_of_boundaries(dataset.metadata, solution.estimate)
        return estimate_of(solution)
