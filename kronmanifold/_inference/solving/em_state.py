"""All that a round of EM starts from, in coordinates in which EM may extrapolate."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._model.likelihoods.e_step import EStep
from kronmanifold._types import Array


class EMState(NamedTuple):
    """The same record also holds a round's changes, each in units that make it relative.

    Attributes:
        coefficients: Those of the mean, of shape `(q, *ranks)`.
        gram: `XᵀWX`, of shape `(q, q)`.
        tails: The parameters of the tails.
        log_variances: For each mode, those of the diagonal fit behind the default prior.
        covariance: For each mode, the parameters of its factor.
    """

    coefficients: Array
    gram: Array
    tails: Array
    log_variances: Sequence[Array] = ()
    covariance: Sequence[Array] = ()

    def packed(self) -> list[Array]:
        """Its arrays in a row, as the loop extrapolates them."""
        return [self.coefficients, self.gram, self.tails, *self.log_variances, *self.covariance]

    def largest(self) -> float:
        """The length of its longest part."""
        return math.sqrt(max(np.vdot(part, part) for part in self.packed()))

    @classmethod
    def unpacked(cls, arrays: Sequence[Array], modes: int) -> "EMState":
        """Undo `packed`."""
        remaining = iter(arrays)
        return cls(
            coefficients=next(remaining),
            gram=next(remaining),
            tails=next(remaining),
            log_variances=list(itertools.islice(remaining, modes)),
            covariance=list(remaining),
        )


class Refit(NamedTuple):
    """The mean and the tails that follow from an E-step, and how far they have moved."""

    state: EMState
    changes: EMState


def refitted(e_step: EStep) -> Refit:
    given = e_step.given
    mean_step = e_step.likelihood.mean_step(e_step)
    state = EMState(
        coefficients=given.coefficients + mean_step,
        gram=e_step.data.mean.gram(e_step.weights),
        tails=e_step.refitted_tails().parameters,
    )
    changes = EMState(
        coefficients=e_step.covariance.whiten(mean_step) / math.sqrt(mean_step.size),
        gram=(state.gram - given.gram) / state.gram.trace(),
        tails=state.tails - given.tails.parameters,
    )
    return Refit(state, changes)


def log_variances(variances: Sequence[Array]) -> list[Array]:
    """The logs of a diagonal fit, with all of the scale in the first mode."""
    first, *rest = map(np.log, variances)
    scale = sum(logs.mean() for logs in rest)
    return [first + scale, *(logs - logs.mean() for logs in rest)]
