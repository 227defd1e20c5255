"""The variational problem, as pymanopt sees it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._checks import positive_number
from kronmanifold._data.labels import Mode
from kronmanifold._inference.posterior.assembly import assemble
from kronmanifold._inference.posterior.posterior import Posterior
from kronmanifold._inference.posterior.report import DEFAULT_TOLERANCE, Report
from kronmanifold._inference.solving.solution import Step
from kronmanifold._manifold.kronecker_spd import Metric
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._model.dataset import preparation
from kronmanifold._model.families.base import Prior
from kronmanifold._model.model import Model
from kronmanifold._model.noise.kinds import stated_noise
from kronmanifold._model.options import Center, Design, Modes, Structures
from kronmanifold._model.tails.registry import stated_tails
from kronmanifold._types import Data, Point

from .bound_problem import BoundProblem, Preconditioner, problem_of
from .coordinates import Coordinates
from .source import source_of, variational_family


class VariationalProblem(BoundProblem):
    """The ELBO of a covariance's posterior, as a cost for any pymanopt optimizer to minimise.

    The cost is −2 · ELBO over the degrees of freedom, less a constant, so that its Hessian is
    near the identity in the pullback metric. It has a closed-form gradient and Hessian, and all
    three share one pass over the data. The manifold's random points are drawn around
    `initial_point()`, so they are in the data's units, unless the metric is a whole manifold.

    With missing cells, t tails or a pooled mean, EM runs first. The problem is then that of its
    last round, whose optimum is `fit`'s answer.

    Args:
        data: As for `fit`. Data on disk or on Dask must not change while it is in use.
        family: `"joint"` or `"mean-field"`.
        prior: As for `fit`, and so are `center`, `rank`, `design`, `pool_mean`, `tails` and
            `sample`.
        structure: As for `fit`. A structured mode's entry of the point is its vector of
            parameters, under the metric pulled back from its matrix.
        noise: As for `fit`. A point is then the signal's factors, followed by the noise's, of
            which constant or diagonal ones are vectors of log variances. The cost includes `fit`'s
            weak penalty, and the ELBO does not. Hessian products are differences of gradients.
        metric: That of `KroneckerSPD`, or a whole pymanopt manifold of lists of factors.
        scales: Under mean-field, `"solved"` shares the scale among the factors in the best way at
            each point, and `"free"` leaves that to the optimizer. By default they are solved
            only where the metric fixes them, as the pullback does.
        df: With `"optimal"` the degrees of freedom are at their known optimum, and a point is the
            list of factors `B_k` with `E[Σ⁻¹] = ⊗B_k⁻¹`. With `"free"` it is the paper's: the
            scales `A_k`, then one array `z`, with `ν = order + 1 + exp(z)`.
        preconditioner: As for pymanopt's `Problem`. With noise, under the pullback metric, the
            default divides by the information.

    Example:
        >>> from pymanopt.optimizers import ConjugateGradient
        >>> problem = km.VariationalProblem(np.random.default_rng(0).normal(size=(40, 4, 3)))
        >>> result = ConjugateGradient(verbosity=0).run(problem)
        >>> problem.posterior(result.point).converged
        True

    References:
        Simonis and Wells (2025). Geodesic variational Bayes for multiway covariances.
        arXiv:2501.04935.
    """

    def __init__(
        self,
        data: Data,
        *,
        family: str = "joint",
        prior: Prior = None,
        center: Center = True,
        rank: Mapping[Mode, int] | None = None,
        structure: Structures = None,
        noise: str | None = None,
        design: Design = None,
        pool_mean: Modes = None,
        tails: str | float = "normal",
        metric: Metric | Manifold = "pullback",
        scales: str | None = None,
        df: str = "optimal",
        preconditioner: Preconditioner | None = None,
        sample: str | None = None,
    ) -> None:
        model = Model(
            family=variational_family(family),
            prior=prior,
            tails=stated_tails(tails),
            structure=structure,
            noise=stated_noise(noise),
            rank=rank,
            center=center,
            design=design,
            pool_mean=pool_mean,
            sample=sample,
        )
        coordinates = Coordinates(metric, df, scales)
        coordinates.check()
        with serial_blas():
            source = source_of(preparation.from_observations(data, model, copy=True), model)
            self._set_up(source, coordinates, preconditioner, share=1.0)

    @classmethod
    def from_scatter(
        cls,
        S: ArrayLike,
        n: float,
        dims: Sequence[int],
        *,
        family: str = "joint",
        prior: Prior = None,
        structure: Structures = None,
        noise: str | None = None,
        metric: Metric | Manifold = "pullback",
        scales: str | None = None,
        df: str = "optimal",
        preconditioner: Preconditioner | None = None,
    ) -> Self:
        """The problem of a dense scatter matrix. Its posterior takes the mean to be zero.

        Args:
            S: The p×p sum of the outer products of the flattened observations.
            n: Its degrees of freedom: the count, less one if the mean was removed.
            dims: The size of each mode.
            family: As for the class, and so are the other arguments.

        Returns:
            The problem.
        """
        model = Model(
            family=variational_family(family),
            prior=prior,
            structure=structure,
            noise=stated_noise(noise),
        )
        coordinates = Coordinates(metric, df, scales)
        coordinates.check()
        source = source_of(preparation.from_scatter(S, n, dims, model), model)
        return problem_of(cls, source, coordinates, preconditioner)

    def elbo(self, point: Point) -> float | None:
        """The bound on the log evidence, with its constants.

        Args:
            point: A point of the manifold.

        Returns:
            Its value, or None if the prior is improper. After EM it is the last round's, which
            ranks points but does not bound the evidence.
        """
        return self.objective.elbo(self.objective.state(point))

    def posterior(self, point: Point, *, tol: float = DEFAULT_TOLERANCE) -> Posterior:
        """The approximation that a point stands for.

        Args:
            point: A point of the manifold.
            tol: The residual that counts as converged.

        Returns:
            The posterior.

        Warns:
            ConvergenceWarning: If the point's residual is above `tol`.
        """
        state = self.objective.state(point)
        solution = replace(
            self.source,
            factors=state.evaluation.factors,
            free_dfs=state.dfs,
            tol=positive_number(tol, "tol"),
            history=[Step(0, self.elbo(point), state.residual)],
        )
        report = Report.of(solution)._replace(history=())
        report.warn_unless_converged("Run the optimizer for longer, or from `initial_point()`.")
        return Posterior(replace(assemble(solution), report=report))
