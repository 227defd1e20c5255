"""Riemannian limited-memory BFGS."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import pymanopt
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from kronmanifold._checks import whole_number
from kronmanifold._linalg.dense import EPS

from .line_search import AnyPoint, AnyVector, Trial, search
from .two_loop import SecantPair, inverse_hessian_product

Pairs = list[SecantPair[AnyVector]]
# A change of the cost below this share of its recent size is taken for rounding.
_ROUNDING = 1e4 * EPS
# The recent size is the largest so far, with each earlier one shrunk by this for each iteration.
_FORGETTING = 0.5


class _Advance(NamedTuple):
    """The outcome of one line search.

    Attributes:
        trial: The accepted trial, or None if the cost did not fall.
        length: The length of its step.
        evaluations: The number of costs that were evaluated.
    """

    trial: Trial | None
    length: float = 0.0
    evaluations: int = 0


def _typical_distance(manifold: Manifold) -> float:
    try:
        return manifold.typical_dist
    except NotImplementedError:
        return 1.0


def _direction(problem: pymanopt.Problem, at: Trial, pairs: Pairs) -> AnyVector:
    """`−H gradient`. H starts from the preconditioner P, times the newest `⟨s, y⟩ / ⟨y, P y⟩`."""

    def inner(first: AnyVector, second: AnyVector) -> float:
        return float(problem.manifold.inner_product(at.point, first, second))

    def initial(vector: AnyVector) -> AnyVector:
        preconditioned = problem.preconditioner(at.point, vector)
        if not pairs:
            return preconditioned
        newest = pairs[-1]
        square = inner(newest.change, problem.preconditioner(at.point, newest.change))
        return preconditioned * (newest.curvature / square)

    return inverse_hessian_product(at.gradient * -1.0, pairs, initial, inner)


def _advance(
    problem: pymanopt.Problem, at: Trial, pairs: Pairs, reach: float, noise: float
) -> _Advance:
    """Search along the direction that the pairs give, if it descends.

    With no pairs the direction's length means little, so the first trial goes at most `reach`.
    It goes that far too if the cost's unit is so small that a whole step would not move the point.
    """
    direction = _direction(problem, at, pairs)
    slope = float(problem.manifold.inner_product(at.point, at.gradient, direction))
    if not slope < 0:
        return _Advance(None)
    length = float(problem.manifold.norm(at.point, direction))
    start = at._replace(step=0, slope=slope, direction=direction)
    first_step = 1.0 if pairs or EPS * reach < length < reach else reach / length
    trial, evaluations = search(problem, start, first_step, noise)
    if trial is None:
        return _Advance(None, evaluations=evaluations)
    return _Advance(trial, length * trial.step, evaluations)


class LBFGS(Optimizer):
    """Limited-memory BFGS with a strong Wolfe line search, on any manifold with a transport.

    It needs a cost and its gradient, and uses the problem's preconditioner, if any, as its first
    inverse Hessian. Where rounding hides the cost's changes, the line search follows the slopes.

    Args:
        memory: How many pairs of steps and changes of the gradient to keep.
        **options: Those of any pymanopt optimizer. `verbosity` is 0 by default.

    Example:
        >>> problem = km.VariationalProblem(np.random.default_rng(0).normal(size=(40, 4, 3)))
        >>> problem.posterior(km.LBFGS().run(problem).point).converged
        True

    References:
        Huang, Gallivan and Absil (2015). A Broyden class of quasi-Newton methods for Riemannian
        optimization. SIAM J. Optim. 25, 1660-1685.
    """

    def __init__(self, memory: int = 5, *, verbosity: int = 0, **options: Any) -> None:
        super().__init__(verbosity=verbosity, **options)
        self.memory = whole_number(memory, "memory", 0)

    def _carried(self, manifold: Manifold, old: Trial, new: Trial, pairs: Pairs) -> Pairs:
        """The pairs to remember at the new point: the latest old ones, and that of this step."""

        def carry(vector: AnyVector) -> AnyVector:
            return manifold.transport(old.point, new.point, vector)

        step = new.direction * new.step
        change = new.gradient - carry(old.gradient)
        curvature = float(manifold.inner_product(new.point, step, change))
        newest = [SecantPair(step, change, curvature)] if curvature > 0 and self.memory else []
        forgotten = max(len(pairs) + len(newest) - self.memory, 0)
        kept = [
            SecantPair(carry(pair.step), carry(pair.change), pair.curvature)
            for pair in pairs[forgotten:]
        ]
        return kept + newest

    def _report(self, iteration: int, at: Trial, norm: float) -> None:
        self._add_log_entry(iteration=iteration, point=at.point, cost=at.cost, gradient_norm=norm)
        if self._verbosity >= 2:
            print(f"{iteration:5d}  cost {at.cost:+.12e}  gradient norm {norm:.2e}")

    def run(
        self,
        problem: pymanopt.Problem,
        *,
        initial_point: AnyPoint = None,
        callback: Callable[[AnyPoint], object] | None = None,
    ) -> OptimizerResult:
        """Minimise a problem's cost.

        Args:
            problem: Any pymanopt problem.
            initial_point: A point on its manifold; by default a random one.
            callback: Called with the start and with each iterate.

        Returns:
            pymanopt's record of the run, with the last `point`.
        """
        started = time.time()
        manifold = problem.manifold
        reach = _typical_distance(manifold)
        point = manifold.random_point() if initial_point is None else initial_point
        cost = float(problem.cost(point))
        at = Trial(step=0, point=point, cost=cost, gradient=problem.riemannian_gradient(point))
        pairs: Pairs = []
        iteration = 0
        evaluations = 1
        step_length = math.inf
        recent_size = 0.0
        self._initialize_log(optimizer_parameters={"memory": self.memory})
        while True:
            norm = float(manifold.norm(at.point, at.gradient))
            self._report(iteration, at, norm)
            if callback:
                callback(at.point)
            reason = self._check_stopping_criterion(
                start_time=started,
                iteration=iteration,
                gradient_norm=norm,
                step_size=step_length,
                cost_evaluations=evaluations,
            )
            if reason:
                break

            recent_size = max(_FORGETTING * recent_size, abs(at.cost))
            noise = _ROUNDING * recent_size
            advance = _advance(problem, at, pairs, reach, noise)
            evaluations += advance.evaluations
            if advance.trial is None and pairs:
                pairs = []  # They may have misled the search, so the gradient alone has a turn.
                advance = _advance(problem, at, pairs, reach, noise)
                evaluations += advance.evaluations
            if advance.trial is None:
                reason = (
                    f"Terminated - the line search found no lower cost after {iteration} "
                    "iterations."
                )
                break

            pairs = self._carried(manifold, at, advance.trial, pairs)
            at = advance.trial
            step_length = advance.length
            iteration += 1
        if self._verbosity >= 1:
            print(reason)
        return self._return_result(
            start_time=started,
            point=at.point,
            cost=at.cost,
            iterations=iteration,
            stopping_criterion=reason,
            cost_evaluations=evaluations,
            gradient_norm=norm,
        )
