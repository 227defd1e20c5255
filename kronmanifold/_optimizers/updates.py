"""The closed-form block updates of a bound."""

import math
from collections.abc import Sequence

import numpy as np

from .._linalg.roots import Cholesky, Frame, cholesky, identity, symmetrize, unit_determinants
from .._scatter.base import Scatter
from .._types import Array
from .._variational.bound import Bound, Evaluation


def sweep(
    bound: Bound,
    scatter: Scatter,
    frame: Frame,
    modes: Sequence[int],
    known: Sequence[Array] = (),
    enough: float = 0.0,
) -> Evaluation:
    """Replace each of these modes' factors in turn by its best value, which never lowers the bound.

    Args:
        bound: The bound.
        scatter: Its scatter matrix, or a twin of that.
        frame: The start.
        modes: The modes to update.
        known: The Gram matrices at the start, if they are known.
        enough: A factor whose residual is within this is left alone, which saves a pass.
    """
    roots, grams = list(frame), dict(enumerate(known))
    for mode in modes:
        if mode not in grams:
            [grams[mode]] = scatter.grams(roots, [mode])
        update = bound.update(roots, mode, grams[mode])
        misfit = update - identity(len(update))
        if np.vdot(misfit, misfit) > enough**2 * len(update):
            step = Cholesky.of(update)
            roots[mode] = Cholesky(roots[mode].root.dot(step.root))
            grams = {mode: symmetrize(step.whiten(grams[mode]))}
    if stale := [mode for mode in range(len(roots)) if mode not in grams]:
        grams.update(zip(stale, scatter.grams(roots, stale), strict=True))
    return bound.evaluate(roots, [grams[mode] for mode in range(len(roots))])


def simultaneous(at: Evaluation, damping: float = 1.0) -> list[Array]:
    """The roots after all the updates of one pass are made at once, with unit determinants.

    Each update corrects the overall scale in full, so all but one of those corrections are undone.
    """
    scales = [update.trace() / len(update) for update in at.updates]
    roots, log_scale = [], sum(map(math.log, scales)) / len(scales)
    for root, update, scale in zip(at.frame, at.updates, scales, strict=True):
        shape = update / scale
        if damping < 1:
            shape = damping * shape + (1 - damping) * identity(len(update))
        roots.append(Cholesky(root.root.dot(cholesky(shape))))
    first, *rest = unit_determinants(roots)
    return [first.root * math.exp(log_scale / 2), *(root.root for root in rest)]


def scaled_misfits(at: Evaluation) -> list[Array]:
    """The residual as a vector whose length is in the pullback metric, over the root of p."""
    return [misfit / math.sqrt(len(misfit)) for misfit in at.misfits]


def frame_of(roots: Sequence[Array]) -> Frame:
    """The frame of extrapolated roots."""
    if not all(root.diagonal().min() > 0 for root in roots):
        raise np.linalg.LinAlgError("The extrapolation left the positive-definite matrices.")
    return list(map(Cholesky, roots))
