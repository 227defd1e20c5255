"""Whether a noise term would help a model, or what the one that it has comes to."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from kronmanifold._inference.posterior.assembly import for_prediction
from kronmanifold._inference.posterior.prediction import log_density
from kronmanifold._inference.solving.solution import Settings, Solution
from kronmanifold._inference.solving.solve import solve
from kronmanifold._inference.solving.with_noise import add_noise, check_noise, has_detected_noise
from kronmanifold._matrices.linalg.dense import correlation_matrix
from kronmanifold._model.families.joint import Joint
from kronmanifold._model.noise.kinds import NOISES
from kronmanifold._warnings import withheld

_SETTINGS = Settings(1e-4, 200, may_drop_noise=False)
# A fit with noise factorises each mode's dense matrix at every step, however it is structured.
_MOST_LEVELS = 500
# Under noise each gap costs as much as a whole observation, or the cells take a dense matrix.
_MOST_CELLS_WITH_GAPS = 1000
# Noise of one variance is taken to vary by level at most about this often.
_FALSE_ALARMS = 0.01


class NoiseFinding(NamedTuple):
    """What a fit with noise shows.

    Attributes:
        kind: That of the noise, or None if the data cannot tell any from none.
        share: Its share of a cell's variance, on average.
        shift: The most that it changes a correlation of any mode.
        obstacle: Why no such fit was made, if none was.
    """

    kind: str | None = None
    share: float = 0.0
    shift: float = 0.0
    obstacle: str = ""


def finding_of(solution: Solution) -> NoiseFinding:
    terms = solution.terms
    if solution.model.noise is None or terms.noise is None or solution.separable is None:
        return NoiseFinding()
    shifts = [
        np.abs(correlation_matrix(signal.matrix) - correlation_matrix(plain.matrix)).max()
        for signal, plain in zip(terms.signal.factors, solution.separable.estimate, strict=True)
    ]
    return NoiseFinding(
        kind=solution.model.noise.name,
        share=terms.noise_share(),
        shift=float(max(shifts)),
    )


def _deviance(solution: Solution) -> float:
    data = solution.data
    rows = data.mean.rows(slice(0, data.mean.count))
    fitted = for_prediction(solution)
    return -2 * float(log_density(fitted, data.source.load(), rows, is_predictive=False).sum())


def _simplest(constant: Solution, diagonal: Solution) -> Solution:
    """The fit with one variance, unless the other gains more than it would by chance."""
    extra = sum(size - 1 for size in constant.data.metadata.subspace.ranks)
    gain = _deviance(constant) - _deviance(diagonal)
    return diagonal if gain > chdtri(extra, _FALSE_ALARMS) else constant


def helpful_noise(near: Solution) -> NoiseFinding:
    """Add each kind of independent noise to a separable fit, as `fit` would."""
    data = near.data
    if max(data.metadata.subspace.ranks) > _MOST_LEVELS:
        return NoiseFinding(obstacle=f"A mode has over {_MOST_LEVELS} levels, so it would be slow.")
    if data.has_gaps and near.bound.cells > _MOST_CELLS_WITH_GAPS:
        reason = f"There are gaps among over {_MOST_CELLS_WITH_GAPS:,} cells, so it would be slow."
        return NoiseFinding(obstacle=reason)
    joint = replace(near.model, family=Joint)
    models = [replace(joint, noise=NOISES[name]) for name in ("constant", "diagonal")]
    try:
        check_noise(data.metadata, models[-1])
    except ValueError as error:
        return NoiseFinding(obstacle=str(error))

    with withheld():
        separable = solve(data, joint, _SETTINGS, near=near)
        try:
            fits = [add_noise(separable, model, _SETTINGS, near=None) for model in models]
        except np.linalg.LinAlgError:
            return NoiseFinding(obstacle="A fit with noise became singular.")
        # Only a fit that has converged is tested for whether its noise is more than chance.
        settled = [fit for fit in fits if fit.residual <= fit.tol]
        if not settled:
            return NoiseFinding(obstacle="No fit with noise converged.")
        # The first that passes vouches for those that contain it.
        detected = list(itertools.dropwhile(lambda fit: not has_detected_noise(fit), settled))
        if not detected:
            return NoiseFinding()
        return finding_of(detected[0] if len(detected) == 1 else _simplest(*detected))
