"""What came of fitting a case, and whether the user was told only what is true."""

import traceback
import warnings
from dataclasses import dataclass

import numpy as np

import kronmanifold as km
from kronmanifold._warnings import HeldCentreWarning

# What a refusal of ample data must say, for each defect that can justify one.
_SINGULAR = ["cannot pool along", "its matrix would be singular"]
_RELATION = "cannot have independent noise"
JUSTIFIED_REFUSALS = {
    "a flat level": [*_SINGULAR, "flat levels are left out", "levels that vary", "at a lag of"],
    "an average reference": [*_SINGULAR, _RELATION],
    "a repeated level": [*_SINGULAR, _RELATION],
}


@dataclass(frozen=True)
class Outcome:
    """A posterior or else a refusal, and the warnings on the way."""

    posterior: km.Posterior | None
    refusal: str | None
    warned: list

    @property
    def categories(self):
        return {warning.category for warning in self.warned}

    @property
    def is_settled(self):
        """Whether the fit claims to be the one answer, and not just where its rounds ended."""
        return not self.categories & {km.ConvergenceWarning, HeldCentreWarning}


def _is_named_refusal(error):
    """Whether the package itself raised it, on purpose."""
    origin = traceback.extract_tb(error.__traceback__)[-1]
    is_deliberate = "kronmanifold" in origin.filename and origin.line.startswith("raise")
    return is_deliberate and not isinstance(error, np.linalg.LinAlgError)


def outcome_of(case):
    """Any error but a named refusal is raised."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            return Outcome(case.fit(), None, warned)
        except (ValueError, TypeError) as error:
            if not _is_named_refusal(error):
                raise
            return Outcome(None, str(error), warned)


def _true_warnings(case):
    """The categories of warning for which the case gives a reason."""
    reasons = {
        km.RankWarning: case.defect or not case.is_ample,
        km.FewObservationsWarning: not case.is_ample,
        km.ConvergenceWarning: len(case.values) <= 8,
        km.UnidentifiedWarning: case.gaps or case.options.get("noise") == "separable",
        HeldCentreWarning: case.gaps and not case.is_ample,
        km.BoundaryWarning: "noise" in case.options
        or any(structure != "full" for structure in case.structures),
    }
    return {category for category, reason in reasons.items() if reason}


def check_what_is_said(case, outcome):
    for warning in outcome.warned:
        assert warning.category in _true_warnings(case), f"false warning: {warning.message!r}"
    if outcome.refusal and case.is_ample:
        justified = JUSTIFIED_REFUSALS.get(case.shown_defect, [])
        is_justified = any(words in outcome.refusal for words in justified)
        assert is_justified, f"false refusal: {outcome.refusal}"
