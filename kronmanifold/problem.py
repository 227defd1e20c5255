"""The ELBO and the likelihood as pymanopt problems.

These two classes only gather their arguments. The cost is the ELBO in `_variational/`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._model import preparation

from ._checks import check_choice, positive_number
from ._data.labels import Mode
from ._linalg.covariance import Covariance, public
from ._linalg.threads import serial_blas
from ._model.bound_problem import BoundProblem, Preconditioner, problem_of
from ._model.maximum import likelihood_model, maximum
from ._model.mean import Center, Design, Modes
from ._model.model import Model, Prior, Structures, check_variational
from ._model.observed_likelihood import at_held_mean
from ._model.parametrisation import Parametrisation
from ._model.pitfalls import warn_of_unpaired_levels
from ._model.report import DEFAULT_TOLERANCE, Report
from ._model.solution import Settings, Step
from ._model.solve import problem_source
from ._model.tails import NAMED, Tyler
from ._results.fitted import assemble, mean_of
from ._results.posterior import Posterior
from ._types import Data, Point
from .manifold import Metric


class VariationalProblem(BoundProblem):
    """The ELBO of a covariance's posterior, as a cost for any pymanopt optimizer to minimise.

    The cost is −2 · ELBO over the degrees of freedom, less a constant, so that its Hessian is
    near the identity in the pullback metric. It has a closed-form gradient and Hessian, and all
    three share one pass over the data. The manifold's random points are drawn around
    `initial_point()`, so they are in the data's units, unless the metric is a whole manifold.

    With missing cells, t tails or a shared mean, EM runs first. The problem is then that of its
    last iteration, whose optimum is `fit`'s answer.

    Args:
        data: As for `fit`. Data on disk or on Dask must not change while it is in use.
        family: `"joint"` or `"mean-field"`.
        prior: As for `fit`, and so are `center`, `rank`, `design`, `formula`, `pool_mean`,
            `tails` and `sample`.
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
            scales `A_k`, then one array `z`. The joint family has `ν = p + 1 + exp(z)`, and
            mean-field has `ν_k = d_k + 1 + exp(z_k)`.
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
        formula: str | None = None,
        pool_mean: Modes = None,
        tails: str | float = "normal",
        metric: Metric | Manifold = "pullback",
        scales: str | None = None,
        df: str = "optimal",
        preconditioner: Preconditioner | None = None,
        sample: str | None = None,
    ) -> None:
        check_variational(family)
        model = Model.of(
            family=family,
            prior=prior,
            tails=tails,
            structure=structure,
            noise=noise,
            rank=rank,
            center=center,
            design=design,
            formula=formula,
            pool_mean=pool_mean,
            sample=sample,
        )
        parametrisation = Parametrisation(metric, df, scales)
        parametrisation.check()
        with serial_blas():
            source = problem_source(preparation.from_observations(data, model, copy=True), model)
            self._set_up(source, parametrisation, preconditioner)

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
        check_variational(family)
        model = Model.of(
            family=family,
            prior=prior,
            structure=structure,
            noise=noise,
        )
        parametrisation = Parametrisation(metric, df, scales)
        parametrisation.check()
        source = problem_source(preparation.from_scatter(S, n, dims, model), model)
        return problem_of(cls, source, parametrisation, preconditioner)

    def elbo(self, point: Point) -> float | None:
        """The ELBO, which is a lower bound on the log evidence, with its constants.

        Args:
            point: A point of the manifold.

        Returns:
            Its value, or None if the prior is improper. After EM it is the last iteration's, which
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
            history=[Step(0, self.elbo(point), state.residual)],
        )
        report = Report.of(replace(solution, tol=positive_number(tol, "tol")))._replace(history=())
        report.warn_unless_converged("Run the optimizer for longer, or from `initial_point()`.")
        return Posterior(replace(assemble(solution), report=report))


class LikelihoodProblem(BoundProblem):
    """The likelihood of the observed cells, as a cost for any pymanopt optimizer to minimise.

    The cost is −2 times the log likelihood over the number of observations, less a constant. It
    is the true one, also with missing values and heavy tails: each evaluation conditions the
    missing cells and weighs the observations anew. The mean is held at `mle`'s, fitted first.

    The gradient has a closed form, and so has the Hessian without missing values, structures or
    noise. Otherwise a Hessian product is a difference of gradients, which takes two evaluations.

    Args:
        data: As for `mle`, and so are `center`, `rank`, `structure`, `design`, `formula`,
            `pool_mean` and `sample`. They are read in place, so do not change them while it is in
            use.
        tails: `"normal"`, the degrees of freedom of t tails, `"t"` to hold those at `mle`'s, or
            `"tyler"`. Tyler's cost is the same for every multiple of a covariance. It takes the
            mean of the normal fit, so for very heavy tails give your own as `center`. The t cost
            lacks the adjustment that `mle` announces with a `LeverageWarning`, so after that
            warning their optima differ.
        metric: As for `VariationalProblem`, and so are `noise` and `preconditioner`.

    Example:
        >>> Y = np.random.default_rng(0).standard_t(4, size=(80, 4, 3))
        >>> Y[::5, 0, 1] = np.nan
        >>> problem = km.LikelihoodProblem(Y, tails=4)
        >>> point = km.LBFGS().run(problem).point
        >>> best = km.mle(Y, tails=4)
        >>> np.allclose(problem.covariance(point).to_dense(), best.to_dense(), atol=1e-4)
        True

    References:
        Tyler (1987). A distribution-free M-estimator of multivariate scatter. Ann. Statist. 15,
        234-251.
    """

    def __init__(
        self,
        data: Data,
        *,
        center: Center = True,
        rank: Mapping[Mode, int] | None = None,
        structure: Structures = None,
        noise: str | None = None,
        design: Design = None,
        formula: str | None = None,
        pool_mean: Modes = None,
        tails: str | float = "normal",
        metric: Metric | Manifold = "pullback",
        preconditioner: Preconditioner | None = None,
        sample: str | None = None,
    ) -> None:
        if isinstance(tails, str):
            check_choice(tails, "tails, if not a number of degrees of freedom,", [*NAMED, "tyler"])
        is_tyler = tails == "tyler"
        model = Model.of(
            tails="normal" if is_tyler else tails,
            structure=structure,
            noise=noise,
            rank=rank,
            center=center,
            design=design,
            formula=formula,
            pool_mean=pool_mean,
            sample=sample,
        )
        parametrisation = Parametrisation(metric)
        parametrisation.check()
        with serial_blas():
            dataset = preparation.from_observations(data, model)
            warn_of_unpaired_levels(dataset.metadata)
            best = maximum(dataset, likelihood_model(dataset, model), Settings(may_loosen=True))
            cost_tails = Tyler() if is_tyler else best.expectation.tails.without_leverage()
            self._set_up(at_held_mean(best, cost_tails), parametrisation, preconditioner)

    @property
    def mean(self) -> Data:
        """The mean that is held, at the average row of any design."""
        fitted = mean_of(self.source.expectation)
        return self.source.data.metadata.labels.arrays(fitted.at(fitted.average[None])[0])

    def covariance(self, point: Point) -> Covariance:
        """The covariance that a point stands for or, with heavy tails, the scale matrix.

        Args:
            point: A point of the manifold.

        Returns:
            A matrix on all the levels, which is a `KroneckerMatrix` unless there is noise.
        """
        factors = self.objective.factors_of(self.objective.checked(point))
        covariance = self.objective.bound.mean_terms(factors).total()
        return public(covariance.embedded(self.source.data.metadata.subspace.embeddings))
