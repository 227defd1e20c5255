"""A limit on a run's evaluations, which holds for any optimizer."""

from kronmanifold._optimization.problems.counted import Work

# Shares of the data that should add up to the budget may pass it by rounding.
_ROUNDING = 1e-9


class BudgetSpent(BaseException):
    """Ends a run from inside. It is no `Exception`, so that an optimizer does not catch it."""


class LimitedWork(Work):
    """It refuses the evaluation that would pass the budget, whoever asks for it."""

    def __init__(self, budget: float) -> None:
        self._limit = budget * (1 + _ROUNDING)
        super().__init__()

    def charge(self, share: float) -> None:
        if self.evaluations + share > self._limit:
            raise BudgetSpent
        super().charge(share)
