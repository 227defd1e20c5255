"""How an optimizer says that its run diverged, for which pymanopt's result has only words."""

from pymanopt.optimizers.optimizer import OptimizerResult


class DivergedResult(OptimizerResult):
    """The result of a run that ended at its last finite point."""


def as_diverged(result: OptimizerResult) -> OptimizerResult:
    return DivergedResult(**vars(result))
