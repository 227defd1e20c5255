"""All the checks of one case."""

import warnings

import numpy as np

import kronmanifold as km

from .cases import random_case
from .outcomes import check_what_is_said, outcome_of
from .references import REFERENCES
from .symmetries import SYMMETRIES, OtherOptimumError, UnsettledError, check_symmetry

FITTED = "fitted"
UNSETTLED = "fitted, with a warning that the rounds did not settle"
REFUSED = "refused by name"
OTHER_OPTIMUM = "fitted with t tails to at most 12 observations, at one of several optima"
ENDINGS = [FITTED, UNSETTLED, OTHER_OPTIMUM, REFUSED]


def check_case(seed):
    """Raise if the case of this seed shows a fault, and otherwise say how it ended."""
    case = random_case(seed)
    try:
        return _check(case, np.random.default_rng([seed, 1]))
    except Exception as error:
        error.add_note(f"Seed {seed}: {case}")
        raise


def _check(case, rng):
    outcome = outcome_of(case)
    check_what_is_said(case, outcome)
    if outcome.refusal:
        return REFUSED
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", km.UnidentifiedWarning)
        for check in REFERENCES:
            check(case, outcome.posterior, rng)
        if not outcome.is_settled:
            return UNSETTLED
        try:
            for index in rng.choice(len(SYMMETRIES), 2, replace=False):
                check_symmetry(SYMMETRIES[index], case, outcome, rng)
        except OtherOptimumError:
            return OTHER_OPTIMUM
        except UnsettledError:
            return UNSETTLED
    return FITTED
