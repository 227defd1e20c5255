"""Normal tails, for data to which no t distribution can be fitted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kronmanifold._inference.posterior.fitted import Fitted
from kronmanifold._model.model import Model
from kronmanifold._model.tails.normal import NORMAL
from kronmanifold._warnings import SkippedWarning, warn, withheld

# A fit whose next round would still change it by this share is not on its way to an optimum.
_ADRIFT = 0.01


def _is_adrift(fitted: Fitted) -> bool:
    return not fitted.report.converged and not fitted.report.residual < _ADRIFT


def _repeat(caught: list[Warning]) -> None:
    for warning in caught:
        warn(str(warning), type(warning))


def with_tails_that_fit(fit: Callable[[Model], Fitted], model: Model) -> Fitted:
    """`fit(model)` or, if that breaks down and normal tails do not, the fit with those.

    Where most observations share a value in some cells, as at the blank edge of an image, a t
    likelihood grows without bound as the covariance collapses onto those observations.
    """
    if not model.tails.has_weights:
        return fit(model)
    try:
        with withheld() as heavy_warnings, np.errstate(all="ignore"):
            heavy = fit(model)
    except ValueError:
        # A collapse may overflow inside a round of EM, before the exact family can refuse it.
        # If the tails are not the cause, the next fit raises the error again.
        heavy = None
    if heavy is not None and not _is_adrift(heavy):
        _repeat(heavy_warnings)
        return heavy

    with withheld() as normal_warnings:
        normal = fit(replace(model, tails=NORMAL))
    if heavy is not None and not normal.report.converged:
        _repeat(heavy_warnings)
        return heavy
    _repeat(normal_warnings)
    warn(
        "The fit with t tails broke down, as it does where most observations share a value in "
        "some cells, so normal tails are used. Pass tails='normal' to skip the attempt.",
        SkippedWarning,
    )
    return normal
