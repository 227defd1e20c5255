"""The race on a signal and its noise, which has no flip-flop."""

from functools import cached_property

from kronmanifold._inference.solving.solution import Solution
from kronmanifold._inference.solving.with_noise import on_fixed_bound

from .bound import OPTIMUM, BoundContest


class NoisyContest(BoundContest):
    """A distance is the larger of the signal's and the noise's."""

    default_optimizers = ("l-bfgs", "steepest-descent", "conjugate-gradient", "trust-regions")
    _advice_on_factors = " With noise=, list the signal's factors and then the noise's."

    @cached_property
    def _optimum(self) -> Solution:
        return on_fixed_bound(self._source, OPTIMUM)
