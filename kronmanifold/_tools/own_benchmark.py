"""A benchmark on any pymanopt problem, which is judged by the least cost known.

With the least cost f_L, a run has converged when `f − f_L ≤ tol² (f₀ − f_L)`. No multiple of the
cost and no added constant changes that. See Moré and Wild (2009), Benchmarking derivative-free
optimization algorithms, SIAM J. Optim. 20, 172-191. Here f₀ is at most the cost at a random point
near the optimum, and an excess within the cost's rounding error counts as none.
"""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymanopt

from kronmanifold._linalg.factors import Factors
from kronmanifold._model.parametrisation import Parametrisation
from kronmanifold._optimizers.points import AnyPoint
from kronmanifold.manifold import definite_factors, metric_name

from .comparison import Target
from .own_optimum import Search, rounding_error
from .own_problem import Layout, OwnProblem, cost_at
from .recording import Row, Run, set_excess
from .starts import Start, each_matrix, global_seed

# A search for the optimum may take this many evaluations, and three for each that the runs took.
_BASE_ALLOWANCE = 1000
_ALLOWANCE_PER_EVALUATION = 3
# A change of the cost is none below this share of what a relative change of about 1 makes.
_NEGLIGIBLE = 1e-9


class OtherMetricError(ValueError):
    """The problem's derivatives hold only under its own metric."""


class OwnBenchmark:
    """Any pymanopt problem with a gradient. It has no ELBO, and no residual until it is judged.

    Attributes:
        has_other_variants: Whether the cost depends on the split of the scale, and a run's metric
            fixed other scales than the problem's own. It is known after `judge`.
    """

    family = "own cost"
    is_last_round = False
    has_other_variants = False

    def __init__(self, given: pymanopt.Problem, truth: Any) -> None:
        self._given = given
        self._layout = Layout(given.manifold)
        try:
            self._is_euclidean = getattr(given, "euclidean_gradient", None) is not None
        except NotImplementedError:  # pymanopt raises this for a derivative that it cannot make.
            self._is_euclidean = False
        self._truth = None if truth is None else self._checked_truth(truth)

    def _checked_truth(self, truth: Any) -> list[Factors]:
        """With several covariances in a point, the truth lists one for each."""
        indices = list(self._layout.dims)
        truths = [truth] if len(indices) == 1 else list(each_matrix(truth))
        if len(truths) != len(indices):
            raise ValueError(f"truth must list {len(indices)} covariances, not {len(truths)}.")
        return list(map(definite_factors, map(self._layout.checked_matrices, truths, indices)))

    @property
    def default_optimizers(self) -> list[str]:
        """Trust regions need a Hessian, which pymanopt shows to be absent only when called."""
        first_order = ["l-bfgs", "steepest-descent", "conjugate-gradient"]
        manifold = self._layout.manifold
        point = self._layout.plain_point()
        try:
            with np.errstate(all="ignore"):
                self._given.riemannian_hessian(point, manifold.zero_vector(point))
        except NotImplementedError:
            return first_order
        except Exception:  # Any other trouble is for a run to report.
            pass
        return [*first_order, "trust-regions"]

    def only_metric(self, *, is_asked: bool) -> dict[str, Any] | None:
        """The problem's own metric by label, if it is to run under no other."""
        layout = self._layout
        if layout.kronecker and (is_asked or self._is_euclidean):
            return None
        names = [metric_name(layout.components[index]) for index in layout.kronecker]
        return {", ".join(dict.fromkeys(names)) or "own": layout.manifold}

    def start(self, given: AnyPoint, *, is_random: bool) -> Start:
        """The start of one repeat. Random covariances lie around those of the default start."""
        layout = self._layout
        if given is not None:
            return Start(layout.checked_point(given, "start"), "caller")
        if callable(getattr(self._given, "initial_point", None)):
            point = layout.checked_point(self._given.initial_point(), "initial_point()")
            return Start(layout.scattered(point)) if is_random else Start(point, "problem")
        if not is_random:
            return Start(layout.plain_point())
        return Start(layout.random_around(layout.plain_point()))

    def problem(self, coordinates: Parametrisation, start: Start) -> OwnProblem:
        """A fresh problem, whose `initial_point()` is the start."""
        is_own = self._layout.is_own(coordinates.metric)
        if not (is_own or self._is_euclidean):
            raise OtherMetricError(
                "The problem has no Euclidean gradient, so it runs only under its own metric. "
                "Leave out metrics=, or give it euclidean_gradient=."
            )
        keeps_split = start.chosen_by == "caller"
        if start.chosen_by == "problem":  # Its split suits its own metric, and may slow another.
            keeps_split = is_own or self._depends_on_split(start.point)
        point = self._layout.placed(start.point, coordinates.metric, keeps_split=keeps_split)
        preconditioner = self._given.preconditioner if is_own else None
        return self._layout.problem(self._given, coordinates.metric, point, preconditioner)

    def measures(self, problem: OwnProblem, point: AnyPoint) -> Row:
        """No measure is known during a run. A point that is not definite fails its own run."""
        self._layout.covariances(point)
        return {}

    def _nearby(self, point: AnyPoint) -> AnyPoint:
        """Always the same point at a relative change of about 1 from this one."""
        with global_seed(0):
            return self._layout.scattered(point)

    def _ignores(self, point: AnyPoint, index: int, multiples: Mapping[int, float]) -> bool:
        """Whether the cost near a point stays the same when some factors are multiplied."""
        nearby = self._nearby(point)
        matrices = enumerate(self._layout.matrices(nearby, index))
        scaled = [matrix * multiples.get(mode, 1) for mode, matrix in matrices]
        cost = cost_at(self._given, nearby)
        change = cost_at(self._given, self._layout.replaced(nearby, {index: scaled})) - cost
        typical = abs(cost - cost_at(self._given, point))
        return abs(change) <= _NEGLIGIBLE * typical + 10 * rounding_error(self._given, nearby)

    def _depends_on_split(self, point: AnyPoint) -> bool:
        """Whether `[c A, B / c]` and `[A, B]` have different costs."""
        return not all(
            self._ignores(point, index, {0: 2, mode: 1 / 2})
            for index in self._layout.kronecker
            for mode in range(1, len(self._layout.dims[index]))
        )

    def _judge_rivals(self, runs: Sequence[Run], metric: Any, tol: float) -> None:
        """Judge runs that have the same optimum, which is sought under this metric."""
        layout = self._layout
        evaluations = sum(run.rows[-1]["evaluations"] for run in runs)
        allowance = _BASE_ALLOWANCE + _ALLOWANCE_PER_EVALUATION * evaluations
        search = Search(self._given, metric, allowance)
        leader = min(runs, key=lambda run: run.best_cost)
        first_row, first_point = leader.unmeasured[0]
        best = search.descend(leader.best_point)
        rounding = rounding_error(self._given, best.point)
        # From a far start, even a tiny share of the decrease is much. So f₀ is at most this cost.
        nearby = layout.placed(self._nearby(best.point), metric)
        nearby_cost = cost_at(self._given, nearby)
        most_decrease = nearby_cost - best.cost if nearby_cost > best.cost else math.inf

        target: Target = "no optimum found"
        is_known = search.is_stationary(best, [nearby, first_point])
        if is_known:
            tie = rounding + _NEGLIGIBLE * min(most_decrease, first_row["cost"] - best.cost)
            with global_seed(1):
                starts = [layout.random_around(best.point)]
            starts += [run.best_point for run in runs if run.best_cost <= best.cost + tie]
            best, target = search.restart(best, starts, tie)
            is_known = best.is_settled
        references = layout.covariances(best.point)
        scale_free = []
        if self._truth is not None:
            references = self._truth
            scale_free = [k for k in layout.dims if self._ignores(best.point, k, {0: 2})]
            target = "truth up to scale" if scale_free else "truth"

        set_excess(runs, best.cost)
        for run in runs:
            decrease = min(run.rows[0]["excess"], most_decrease)
            scale = max(decrease, rounding / tol**2, sys.float_info.min)
            run.target = target
            run.allowed_excess = math.inf if is_known and math.isfinite(scale) else math.nan
            for row in run.rows:
                row["residual"] = math.sqrt(row["excess"] / scale)
            for row, point in run.unmeasured:
                row["distance"] = layout.distance(point, references, scale_free)

    def _search_metric(self, metric: Any, is_split_in_cost: bool) -> Any:
        """The metric to search under: if possible an affine-invariant one, which has no units."""
        if self._is_euclidean and self._layout.kronecker:
            for candidate in "pullback", "product":
                is_alike = self._layout.fixed_scales(candidate) == self._layout.fixed_scales(metric)
                if is_alike or not is_split_in_cost:
                    return candidate
        return metric

    def _judge_variants(self, runs: Sequence[Run], tol: float) -> None:
        """If the cost depends on the split, each set of fixed scales has an optimum of its own."""
        layout = self._layout
        best = min(runs, key=lambda run: run.best_cost).best_point
        scales = [layout.fixed_scales(run.metric) for run in runs]
        is_split_in_cost = self._is_euclidean and self._depends_on_split(best)
        own_scales = layout.fixed_scales(layout.manifold)
        self.has_other_variants = is_split_in_cost and set(scales) != {own_scales}
        variants: dict[tuple[bool, ...], list[Run]] = {}
        for run, fixed in zip(runs, scales, strict=True):
            variants.setdefault(fixed if is_split_in_cost else (), []).append(run)
        for variant, rivals in enumerate(variants.values()):
            for run in rivals:
                run.variant = variant
            metric = self._search_metric(rivals[0].metric, is_split_in_cost)
            self._judge_rivals(rivals, metric, tol)

    def judge(self, runs: Sequence[Run], tol: float) -> None:
        """Give each run its excess, residual and distance, once all the runs are over."""
        set_excess(runs, math.nan)
        try:
            self._judge_variants([run for run in runs if math.isfinite(run.best_cost)], tol)
        except Exception:  # The cost may fail anywhere, and that must not lose the runs.
            for run in runs:
                run.target = "no optimum found"
                run.allowed_excess = math.nan
