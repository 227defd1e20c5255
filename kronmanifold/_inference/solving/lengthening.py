"""Longer steps of EM in the directions that gaps hide.

A full mode's whitened statistic is `W = S + U`, where U comes from the gaps' conditional
covariance. U only repeats the current factor, so in a direction where it holds the share u, EM's
step `W − I` is too short by about `1 − u`. The step `A (W − I) A`, with `A = (I − U)^(−1/2)`, makes
up for that. It has the same fixed point, and leads to `A S A`, which is still a covariance.
"""

import numpy as np

from kronmanifold._matrices.linalg.dense import eigh, identity
from kronmanifold._matrices.structures.base import Update
from kronmanifold._model.families.bound import Bound, Evaluation
from kronmanifold._model.likelihoods.e_step import EStep
from kronmanifold._types import Array

# A direction that is hidden more than this is lengthened no further.
_MOST_HIDDEN = 0.9
# The eigenvectors of a longer mode can cost more than the rounds that they save.
_MOST_LEVELS = 500


def _lengthened(update: Update, unseen: Array) -> Update:
    shares, directions = eigh(unseen)
    stretch = (directions / np.sqrt(1 - np.minimum(shares, _MOST_HIDDEN))) @ directions.T
    unit = identity(len(unseen))
    statistic = unit + stretch @ (update.statistic - unit) @ stretch
    return Update(update.structure, statistic, update.start)


def lengthened(evaluation: Evaluation, e_step: EStep, bound: Bound) -> Evaluation:
    """A round's evaluation, with the longer update for each full mode."""
    updates = list(evaluation.updates)
    for mode, update in enumerate(updates):
        unseen = e_step.unseen.sums[mode]
        has_gaps = np.ndim(unseen) > 0
        if has_gaps and 0 < update.structure.wishart_order <= _MOST_LEVELS:
            updates[mode] = _lengthened(update, unseen * bound.data_weight / bound.weights[mode])
    return Evaluation(evaluation.factors, evaluation.statistics, updates, evaluation.cost)
