"""Algorithm 2 of Simonis and Wells: gradient ascent on the ELBO along geodesics, in fixed steps."""

from typing import Any

from kronmanifold._checks import positive_number
from kronmanifold._metrics.points import safe_step
from kronmanifold._types import Array, Point
from kronmanifold._variational.free_df import FreeDfObjective
from kronmanifold._variational.objective import Objective

from .base import VariationalOptimizer, Visit
from .iteration import Status

# A step to a cost of this size has diverged.
_DIVERGED_COST = 1e100


class GeodesicDescent(VariationalOptimizer):
    """The paper's Algorithm 2, and its mean-field form, for a `VariationalProblem`.

    With `df="free"`, each iteration takes a gradient step in `z` and then moves all the factors at
    once along their geodesics. With `df="optimal"` there is only the second half. There is no line
    search. A step that diverges ends the run at the last finite point, with that reason.

    Args:
        step_size: The multiplier of the Riemannian gradient of the ELBO itself, as in the paper,
            not of the problem's scaled cost. By default, one that is stable near the optimum
            under the affine-invariant metrics.
        df_step_size: The multiplier of the gradient in `z`. By default `step_size`, if that is
            given, and otherwise a stable one.
        **options: `max_iterations`, `max_time`, `min_gradient_norm`, `verbosity` (0 by default)
            and `log_verbosity`, as for any pymanopt optimizer.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
        >>> problem = km.VariationalProblem(Y, df="free")
        >>> optimizer = km.GeodesicDescent(1e-2, df_step_size=2e-3, min_gradient_norm=1e-8)
        >>> round(problem.posterior(optimizer.run(problem).point).df, 2)  # 39 + the prior's 13.01
        52.01

    References:
        Simonis and Wells (2025). Geodesic variational Bayes for multiway covariances.
        arXiv:2501.04935.
    """

    def __init__(
        self, step_size: float | None = None, df_step_size: float | None = None, **options: Any
    ) -> None:
        super().__init__(**options)
        self.step_size = None if step_size is None else positive_number(step_size, "step_size")
        self.df_step_size = self.step_size
        if df_step_size is not None:
            self.df_step_size = positive_number(df_step_size, "df_step_size")

    def _stages(self, objective: Objective) -> list[list[float]]:
        """For each half of an iteration, the step of each entry of the point."""
        weights = objective.bound.weights
        # A part for the degrees of freedom, if there is one, comes last and has no weight.
        weighted_parts = zip(weights, objective.parts, strict=False)
        curvature = sum(weight / part.weight for weight, part in weighted_parts) / 2
        factor_steps = [self.step_size or 1 / curvature] * len(weights)
        if not isinstance(objective, FreeDfObjective):
            return [factor_steps]
        df_step = self.df_step_size or 1 / (len(objective.bound.dfs) * objective.z_curvature())
        df_stage = [0.0] * len(weights) + [df_step]
        factor_stage = [*factor_steps, 0.0]
        return [df_stage, factor_stage]

    def _solve(
        self, objective: Objective, start: Point | None, visit: Visit
    ) -> tuple[list[Array], float, Status]:
        """Step along the ELBO's gradient, which is the cost's times `−divisor / 2`."""
        manifold = objective.manifold
        stages = self._stages(objective)
        point = list(start or objective.start)

        def gradient_at(point: list[Array]) -> list[Array]:
            objective.work.note("gradient", None)
            return manifold.euclidean_to_riemannian_gradient(point, objective.gradient(point))

        while True:
            state = objective.state(point)
            status = visit(point, state.cost, state.residual)
            if status:
                return point, state.cost, status
            gradient = gradient_at(point)
            if manifold.norm(point, gradient) < self._min_gradient_norm:
                return point, state.cost, Status.SMALL_GRADIENT
            for stage, steps in enumerate(stages):
                if stage > 0:
                    gradient = gradient_at(point)
                ascent = [
                    -step * objective.bound.divisor / 2 * slope
                    for step, slope in zip(steps, gradient, strict=True)
                ]
                moved = safe_step(objective.parts, point, ascent)
                if moved is None or not objective.value(moved) < _DIVERGED_COST:
                    return point, objective.value(point), Status.DIVERGED
                point = moved
