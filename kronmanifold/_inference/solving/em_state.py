"""All that a round of EM starts from, in coordinates in which EM may extrapolate."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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
    log_variances: Sequence[Array]
    covariance: Sequence[Array]

    def packed(self) -> list[Array]:
        """Its arrays in a row, as the loop extrapolates them."""
        return [self.coefficients, self.gram, self.tails, *self.log_variances, *self.covariance]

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


def log_variances(variances: Sequence[Array]) -> list[Array]:
    """The logs of a diagonal fit, with all of the scale in the first mode."""
    first, *rest = map(np.log, variances)
    scale = sum(logs.mean() for logs in rest)
    return [first + scale, *(logs - logs.mean() for logs in rest)]
