"""The true likelihood, as pymanopt sees it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._checks import check_choice
from kronmanifold._data.labels import Mode
from kronmanifold._inference.effects.assembly import fitted_mean
from kronmanifold._inference.maximum import likelihood_model, maximum
from kronmanifold._inference.solving.solution import Settings, Solution
from kronmanifold._manifold.kronecker_spd import Metric
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.covariances.public import Covariance, public
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.first_pilot import first_pilot
from kronmanifold._model.dataset.pitfalls import warn_of_unpaired_levels
from kronmanifold._model.dataset.preparation import from_observations
from kronmanifold._model.families.bound import Bound
from kronmanifold._model.families.observed_cells import ObservedCellsBound
from kronmanifold._model.gaps.base import MOST_EXACT
from kronmanifold._model.likelihoods.held_mean import HeldMean
from kronmanifold._model.likelihoods.registry import likelihood_of
from kronmanifold._model.model import Model
from kronmanifold._model.noise.bound import NoisyBound
from kronmanifold._model.noise.kinds import stated_noise
from kronmanifold._model.noise.observed_cells import NoisyObservedCells
from kronmanifold._model.options import Center, Design, Modes, Structures
from kronmanifold._model.scatter.by_factors import ByFactors
from kronmanifold._model.tails.base import Tails
from kronmanifold._model.tails.registry import NAMED, stated_tails
from kronmanifold._model.tails.tyler import Tyler
from kronmanifold._types import Array, Data, Point

from .bound_problem import BoundProblem, Preconditioner
from .coordinates import Coordinates

# A residual this much shorter than the typical one is rounding, and has no direction.
_LEAST_SQUARED_LENGTH = 1e-24


class LikelihoodProblem(BoundProblem):
    """The likelihood of the observed cells, as a cost for any pymanopt optimizer to minimise.

    The cost is −2 times the log likelihood over the number of observations, less a constant. It
    is the true one, also with gaps and heavy tails: each evaluation conditions the gaps and weighs
    the observations anew. The mean is held at `mle`'s, which is fitted first.

    The gradient has a closed form, and so has the Hessian without gaps, structures or noise.
    Otherwise a Hessian product is a difference of gradients, and counts as two evaluations.

    Args:
        data: As for `mle`, and so are `center`, `rank`, `structure`, `design`, `pool_mean` and
            `sample`. They are read in place, so do not change them while it is in use.
        tails: `"normal"`, the degrees of freedom of t tails, `"t"` to hold those at `mle`'s, or
            `"tyler"`. Tyler's cost takes the mean of the normal fit, and is the same for every
            multiple of a covariance.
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
        pool_mean: Modes = None,
        tails: str | float = "normal",
        metric: Metric | Manifold = "pullback",
        preconditioner: Preconditioner | None = None,
        sample: str | None = None,
    ) -> None:
        if isinstance(tails, str):
            check_choice(tails, "tails, if not a number of degrees of freedom,", [*NAMED, "tyler"])
        is_tyler = tails == "tyler"
        model = Model(
            tails=stated_tails("normal" if is_tyler else tails),
            structure=structure,
            noise=stated_noise(noise),
            rank=rank,
            center=center,
            design=design,
            pool_mean=pool_mean,
            sample=sample,
        )
        coordinates = Coordinates(metric)
        coordinates.check()
        with serial_blas():
            dataset = from_observations(data, model)
            warn_of_unpaired_levels(dataset.metadata)
            best = maximum(dataset, likelihood_model(dataset, model), Settings(may_loosen=True))
            cost_tails = Tyler() if is_tyler else best.expectation.tails.without_leverage()
            self._set_up(_source(best, cost_tails), coordinates, preconditioner, share=1.0)

    @property
    def mean(self) -> Data:
        """The mean that is held, at the average row of any design."""
        fitted = fitted_mean(self.source.expectation)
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


def _source(best: Solution, tails: Tails) -> Solution:
    """The bound at the mean of `mle`'s solution. It starts where `mle` did."""
    data = best.data
    if best.expectation.is_plain and not tails.has_weights:
        return replace(best, factors=best.bound.start)
    covariance = best.terms.total()
    held = HeldMean(
        blocks=data.blocks,
        likelihood=likelihood_of(data, like=covariance, is_exact=True),
        mean=data.mean,
        coefficients=data.metadata.subspace.select(best.expectation.coefficients),
        tails=tails,
    )
    bound: Bound = ObservedCellsBound(held, first_pilot(data))
    with np.errstate(divide="ignore", invalid="ignore"):
        reading = ByFactors([bound.start], data.metadata.statistic_types)
        measured = held.measured(Kronecker(bound.start), reading)
    if isinstance(best.bound, NoisyBound):
        bound = NoisyObservedCells(held, best.bound)
    if not tails.has_scale:
        _check_directions(data, measured.distances, measured.cells)
    if np.isnan(measured.deviance):
        raise ValueError(
            f"An observation has more than {MOST_EXACT:,} scattered gaps, which is too many for "
            "its likelihood to be worked out exactly. VariationalProblem can take these data."
        )
    return replace(best, bound=bound, factors=bound.start)


def _check_directions(data: Dataset, distances: Array, cells: Array) -> None:
    is_at_mean = (distances <= _LEAST_SQUARED_LENGTH * np.median(distances)) & (cells > 0)
    if is_at_mean.any():
        first = data.metadata.labels.describe_observation(data.rows[is_at_mean.argmax()])
        raise ValueError(
            f"Tyler's cost needs a direction from each residual, and observation {first} equals "
            "its mean. Drop it, or pass a number as tails=."
        )
