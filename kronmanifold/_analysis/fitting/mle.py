"""The maximum-likelihood Kronecker covariance."""

from collections.abc import Mapping

from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._data.labels import Mode
from kronmanifold._inference.maximum import likelihood_model, maximum
from kronmanifold._inference.posterior.boundaries import warn_of_boundaries
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._model.dataset.pitfalls import warn_of_unpaired_levels
from kronmanifold._model.dataset.preparation import from_observations
from kronmanifold._model.model import Model
from kronmanifold._model.noise.kinds import stated_noise
from kronmanifold._model.options import Center, Design, Modes, Structures
from kronmanifold._model.tails.registry import stated_tails
from kronmanifold._progress import progress_bar
from kronmanifold._types import Data

from .maximum_likelihood import MaximumLikelihood, NoisyMaximumLikelihood, estimate_of
from .settings import stated_settings


def mle(
    data: Data,
    *,
    center: Center = True,
    rank: Mapping[Mode, int] | None = None,
    structure: Structures = None,
    noise: str | None = None,
    design: Design = None,
    pool_mean: Modes = None,
    tails: str | float = "normal",
    optimizer: str | Optimizer | None = None,
    tol: float | None = None,
    max_iterations: int = 1000,
    sample: str | None = None,
    progress: bool | None = None,
) -> MaximumLikelihood | NoisyMaximumLikelihood:
    """The maximum-likelihood estimate of a separable covariance.

    Its divisor is the full count of observations, whether or not the mean is estimated.

    Args:
        data: As for `fit`, and so are the other arguments.

    Returns:
        The covariance or, under t tails, the scale matrix. It is a `KroneckerMatrix` that also has
        `fitted_mean`, `coefficients`, `tail_df`, `weights`, `converged` and `iterations`.
        With noise it is the sum of its `signal` and its `noise`, and has no `factors`.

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
    model = Model(
        tails=stated_tails(tails),
        structure=structure,
        noise=stated_noise(noise),
        rank=rank,
        center=center,
        design=design,
        pool_mean=pool_mean,
        sample=sample,
    )
    settings = stated_settings(optimizer, tol, max_iterations, model.noise)
    with serial_blas():
        dataset = from_observations(data, model)
        warn_of_unpaired_levels(dataset.metadata)
        model = likelihood_model(dataset, model)
        with progress_bar(progress, "fit") as tick:
            solution = maximum(dataset, model, settings._replace(tick=tick))
        warn_of_boundaries(solution)
        return estimate_of(solution)
