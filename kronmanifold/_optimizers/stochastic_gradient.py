"""Riemannian stochastic gradient descent."""

from pymanopt.manifolds.manifold import Manifold

from .line_search import AnyPoint, AnyVector
from .step_sizes import Direction
from .stochastic import Steering, StochasticOptimizer


class _Gradient(Steering):
    """The direction is the batch's gradient itself."""

    def direction(self, point: AnyPoint, gradient: AnyVector, age: int) -> Direction:
        return Direction(of_step=gradient, of_batch=gradient)


class StochasticGradient(StochasticOptimizer):
    """Stochastic gradient descent on any manifold, for a problem with `resample` or minibatches.

    Each step retracts along minus the step size times one batch's Riemannian gradient. A batch is
    the problem that `resample(rng)` returns, or else a minibatch. Each pass of minibatches takes
    every observation once, in a new random order. The run ends at a limit, near the optimum but not
    converged to it. The problem's preconditioner is not used.

    Args:
        step_size: A number, or a function of the step's number from 0, which is used as it is. By
            default it is measured by line searches on a few batches, so it follows the units of
            the data and the cost, and it shrinks once noise outweighs the progress. Each component
            of a `Product` then has its own.
        batch_size: The most observations in a minibatch. A pass is cut into nearly equal batches.
        max_passes: Stop after this many passes over the observations, by default 10. It may be a
            fraction, or `math.inf`. A problem with `resample` has no passes, and its run takes
            `max_iterations` steps, by default 1,000.
        rng: A seed or a NumPy generator, for the batches. By default they obey `np.random.seed`.
        **options: Those of any pymanopt optimizer. By default `verbosity` is 0, and the only other
            limit is `max_time`. Gradient norms and cost evaluations are those of batches.

    Example:
        >>> problem = km.VariationalProblem(np.random.default_rng(0).normal(size=(640, 4, 3)))
        >>> optimizer = km.StochasticGradient(max_passes=3, rng=0)
        >>> result = optimizer.run(problem, initial_point=[100 * np.eye(4), np.eye(3)])
        >>> result.iterations, problem.residual(result.point) < 0.05
        (60, True)

    References:
        Bonnabel (2013). Stochastic gradient descent on Riemannian manifolds. IEEE Trans. Autom.
        Control 58, 2217-2229. Kesten (1958). Accelerated stochastic approximation. Ann. Math.
        Statist. 29, 41-59.
    """

    def _steering(self, manifold: Manifold) -> Steering:
        return _Gradient()
