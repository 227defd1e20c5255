"""The closed-form block updates of a bound."""

import math
from collections.abc import Sequence

import numpy as np

from .._linalg.roots import Cholesky, Frame, cholesky, symmetrize, unit_determinants
from .._scatter.base import Scatter
from .._types import Array
from .._variational.bound import Bound, Evaluation


def relax(bound: Bound, scatter: Scatter, frame: Frame, mode: int) -> tuple[Frame, Array]:
    """Replace one factor by its best value. Also give that mode's Gram matrix afterwards."""
    gram = scatter.gram(frame, mode)
    step = Cholesky.of(bound.update(mode, gram, bound.penalty(frame)[1][mode]))
    root = Cholesky(frame[mode].root.dot(step.root))
    return [*frame[:mode], root, *frame[mode + 1 :]], symmetrize(step.whiten(gram))


def sweep(bound: Bound, frame: Frame) -> Frame:
    """Relax each mode in turn. This never lowers the bound, and takes a pass for each mode."""
    for mode in range(len(frame)):
        frame = relax(bound, bound.scatter, frame, mode)[0]
    return unit_determinants(frame)


def simultaneous(at: Evaluation, damping: float = 1.0) -> list[Array]:
    """The roots after all the updates of one pass are made at once, with unit determinants.

    Each update corrects the overall scale in full, so all but one of those corrections are undone.
    """
    scales = [update.trace() / len(update) for update in at.updates]
    roots, log_scale = [], sum(map(math.log, scales)) / len(scales)
    for root, update, scale in zip(at.frame, at.updates, scales, strict=True):
        shape = update / scale
        if damping < 1:
            shape = damping * shape + (1 - damping) * np.eye(len(update))
        roots.append(Cholesky(root.root.dot(cholesky(shape))))
    first, *rest = unit_determinants(roots)
    return [first.root * math.exp(log_scale / 2), *(root.root for root in rest)]


def scaled_misfits(at: Evaluation) -> list[Array]:
    """The residual as a vector whose length is in the pullback metric, over the root of p."""
    return [misfit / math.sqrt(len(misfit)) for misfit in at.misfits]


def frame_of(roots: Sequence[Array]) -> Frame:
    """The frame of extrapolated roots, with unit determinants."""
    if not all(root.diagonal().min() > 0 for root in roots):
        raise np.linalg.LinAlgError("The extrapolation left the positive-definite matrices.")
    return unit_determinants(list(map(Cholesky, roots)))
