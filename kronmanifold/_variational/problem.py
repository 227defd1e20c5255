"""The variational problem, as pymanopt sees it."""

from collections.abc import Sequence
from typing import Any, Self

import pymanopt

from .._checks import check_choice, positive_number
from .._data import dataset
from .._data.layout import Layout
from .._geometry.kronecker_spd import METRICS
from .._linalg.kronecker import KroneckerMatrix
from .._linalg.threads import serial_blas
from .._types import Array, Point
from .._warnings import FewObservationsWarning, warn
from .bound import Bound
from .free_df import FreeDfObjective
from .joint import JointBound
from .laws import LAWS
from .mean_field import MeanFieldBound
from .objective import Objective
from .posterior import Posterior
from .report import DEFAULT_TOLERANCE, Report

FAMILIES = {"joint": JointBound.under, "mean-field": MeanFieldBound.under}
OBJECTIVES = {"optimal": Objective, "free": FreeDfObjective}


def warn_if_starved(layout: Layout, family: str) -> None:
    for shortage in layout.starved_modes():
        advice = "" if family == "mean-field" else "family='mean-field' does far better here, or "
        warn(
            f"Too few observations: {shortage}, so the prior decides the rest of its factor. "
            f"{advice}{'add' if advice else 'Add'} observations.",
            FewObservationsWarning,
        )


def check_options(family: str, metric: str, df: str) -> None:
    if family == "exact":
        raise ValueError(
            "The exact family has nothing to optimise; use km.fit(data, family='exact')."
        )
    check_choice(family, "family", FAMILIES)
    check_choice(metric, "metric", METRICS)
    check_choice(df, "df", OBJECTIVES)


def complete_data(data: Any, center: Any, sample: str | None, rank: Any) -> dataset.CompleteData:
    with serial_blas():
        checked = dataset.from_observations(data, center, sample, rank)
    if isinstance(checked, dataset.IncompleteData):
        raise ValueError(
            "data has missing cells (NaN or masked), and a single problem needs them all. "
            "km.fit handles missing cells, by solving one problem after another."
        )
    return checked


def bound_of(data: dataset.CompleteData, family: str, prior: Any) -> Bound:
    bound = FAMILIES[family](prior, data.layout.subspace, data.scatter, data.sketch)
    warn_if_starved(data.layout, family)
    return bound


class VariationalProblem(pymanopt.Problem):
    """The ELBO of a covariance's posterior, as a cost for any pymanopt optimizer to minimise.

    The cost is −2 · ELBO over the degrees of freedom, less a constant, so that its Hessian is
    near the identity in the pullback metric. It has a closed-form gradient and Hessian, and all
    three share one pass over the data. The manifold's random points are drawn around
    `initial_point()`, so they are in the data's units.

    Args:
        data: Complete observations, of shape `(n, d_0, …, d_{D-1})`. They are read in place,
            so do not change them while the problem is in use.
        family: `"joint"` or `"mean-field"`.
        prior: As for `fit`.
        center: As for `fit`, and so is `rank`.
        metric: The metric of `KroneckerSPD`.
        df: With `"optimal"` the degrees of freedom are at their known optimum, and a point is the
            list of factors `B_k` with `E[Σ⁻¹] = ⊗B_k⁻¹`. With `"free"` it is the paper's: the
            scales `A_k`, then one array `z`, with `ν = order + 1 + exp(z)`.
        sample: As for `fit`.

    Example:
        >>> from pymanopt.optimizers import ConjugateGradient
        >>> problem = km.VariationalProblem(np.random.default_rng(0).normal(size=(40, 4, 3)))
        >>> result = ConjugateGradient(verbosity=0).run(problem)
        >>> problem.posterior(result.point).converged
        True
    """

    def __init__(
        self,
        data: Any,
        *,
        family: str = "joint",
        prior: Any = None,
        center: Any = True,
        rank: Any = None,
        metric: str = "pullback",
        df: str = "optimal",
        sample: str | None = None,
    ) -> None:
        check_options(family, metric, df)
        checked = complete_data(data, center, sample, rank)
        self._set_up(checked.layout, bound_of(checked, family, prior), metric, df)

    @classmethod
    def from_scatter(
        cls,
        S: Any,
        n: float,
        dims: Sequence[int],
        *,
        family: str = "joint",
        prior: Any = None,
        metric: str = "pullback",
        df: str = "optimal",
    ) -> Self:
        """The problem of a dense scatter matrix. Its posterior takes the mean to be zero.

        Args:
            S: The p×p sum of the outer products of the flattened observations.
            n: Its degrees of freedom: the count, less one if the mean was removed.
            dims: The size of each mode.
            family: As for the class, and so are `prior`, `metric` and `df`.
        """
        check_options(family, metric, df)
        checked = dataset.from_scatter(S, n, dims)
        return cls._of(checked.layout, bound_of(checked, family, prior), metric, df)

    @classmethod
    def _of(
        cls, layout: Layout, bound: Bound, metric: str = "pullback", df: str = "optimal"
    ) -> Self:
        problem = cls.__new__(cls)
        problem._set_up(layout, bound, metric, df)
        return problem

    def _set_up(self, layout: Layout, bound: Bound, metric: str, df: str) -> None:
        self._layout, self._arguments = layout, (layout, bound, metric, df)
        self._objective = objective = OBJECTIVES[df](bound, metric)
        manifold = objective.manifold
        manifold._centre = self.initial_point
        cost = pymanopt.function.numpy(manifold)(lambda *point: objective.cost(point))
        super().__init__(manifold, cost)

    def euclidean_gradient(self, point: Point) -> list[Array]:
        """The gradient of the cost by each entry of the point."""
        return self._objective.gradient(point)

    def euclidean_hessian(self, point: Point, vector: Point) -> list[Array]:
        """The derivative of `euclidean_gradient` along a tangent vector."""
        return self._objective.hessian(point, vector)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._of, self._arguments

    def initial_point(self) -> list[Array]:
        """A good start, from one pass over the data: the centre of the default prior."""
        return self._objective.starting_point(self._objective.bound.start)

    def elbo(self, point: Point) -> float | None:
        """The bound on the log evidence, with its constants; None if the prior is improper."""
        return self._objective.bound.elbo(self._objective.state(point).cost)

    def posterior(self, point: Point, *, tol: float = DEFAULT_TOLERANCE) -> Posterior:
        """The approximation that a point stands for.

        Warns:
            ConvergenceWarning: If the point's residual is above `tol`.
        """
        state = self._objective.state(point)
        report = Report(self.elbo(point), state.residual, positive_number(tol, "tol"))
        report.warn_unless_converged("Run the optimizer for longer, or from `initial_point()`.")
        return self._posterior(point, report)

    def _posterior(self, point: Point, report: Report) -> Posterior:
        objective, state = self._objective, self._objective.state(point)
        bound, share = objective.bound, self._layout.observed_share
        dfs = [
            df - (1 - share) * added for df, added in zip(state.dfs, bound.added_dfs, strict=True)
        ]
        mean = KroneckerMatrix._from_roots(objective.mean_frame(state))
        added = [df - prior for df, prior in zip(dfs, bound.prior_dfs, strict=True)]
        law = LAWS[bound.family](mean, mean, dfs, bound.prior_dfs, added)
        return Posterior(law, self._layout, report)
