"""The fast optimizer: block updates, accelerated and safeguarded by the bound."""

from typing import Any

from kronmanifold._checks import positive_number
from kronmanifold._model.flip_flop import Sweeps
from kronmanifold._model.iteration import Status, iterate
from kronmanifold._model.solution import FLIP_FLOP_TOLERANCE
from kronmanifold._types import Array, Point
from kronmanifold._variational.bound import Evaluation
from kronmanifold._variational.objective import Objective

from .base import VariationalOptimizer, Visit


class FlipFlop(VariationalOptimizer):
    """Closed-form updates of each factor given the others, for this package's problems.

    Data in memory are swept one mode at a time. For data on disk or in Dask, one pass gives the
    updates of all the modes. Anderson extrapolation speeds up slow runs; a step that would lower
    the bound is replaced by a plain sweep, which cannot. Mean-field scales are balanced exactly at
    each step. The metric plays no part. On a `LikelihoodProblem` the updates are those of EM, or
    Tyler's.

    Args:
        tol: Stop when the fixed-point residual is at most this.
        accelerate: If False, make only plain sweeps.
        **options: `max_iterations`, `max_time`, `verbosity` (0 by default) and `log_verbosity`,
            as for any pymanopt optimizer.

    Example:
        >>> problem = km.VariationalProblem(np.random.default_rng(0).normal(size=(40, 4, 3)))
        >>> problem.posterior(km.FlipFlop().run(problem).point, tol=1e-8).converged
        True

    References:
        Dutilleul (1999). The MLE algorithm for the matrix normal distribution. J. Stat. Comput.
        Simul. 64, 105-123. Walker and Ni (2011). Anderson acceleration for fixed-point
        iterations. SIAM J. Numer. Anal. 49, 1715-1735.
    """

    def __init__(
        self, *, tol: float = FLIP_FLOP_TOLERANCE, accelerate: bool = True, **options: Any
    ) -> None:
        super().__init__(**options)
        self.tol = positive_number(tol, "tol")
        self.accelerate = accelerate

    def _solve(
        self, objective: Objective, start: Point | None, visit: Visit
    ) -> tuple[list[Array], float, Status]:
        """Run the fit's own loop of sweeps, and show each of its states as a point."""
        bound = objective.bound.profiled()
        if not bound.has_sweeps:
            raise ValueError("With noise=, no factor has a closed-form update. Use km.LBFGS.")
        charged_passes = bound.passes
        factors = bound.start if start is None else objective.factors_of(start)
        sweeps = Sweeps(bound, factors, self.tol, self.accelerate)
        first = sweeps.evaluate(factors)

        def observe(state: Evaluation) -> Status | None:
            nonlocal charged_passes
            passes = max(bound.passes - charged_passes, 1)
            objective.work.charge(objective.share * passes)
            point = objective.point_of(objective.gauged(state.factors))
            status = visit(point, state.cost, state.residual)
            charged_passes = bound.passes  # What the visitor asked of the bound is not our work.
            return status

        last, status, _ = iterate(sweeps, first, self.tol, self._max_iterations, observe)
        return objective.point_of(objective.gauged(last.factors)), last.cost, status
