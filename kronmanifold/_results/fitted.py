"""The inside of a `Posterior`, in plain arrays, and its assembly from the solution of a fit.

Assembly is cheap. Standard errors, the jackknife and the suitability are worked out on first use.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from kronmanifold._data.labels import Labels
from kronmanifold._deferred import Deferred
from kronmanifold._linalg.dense import correlation_matrix
from kronmanifold._linalg.factors import JUST_INSIDE, Factor, correlations
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._model.exact import DISTRIBUTIONS
from kronmanifold._model.expectation import Expectation
from kronmanifold._model.family import Family
from kronmanifold._model.mean import Shared
from kronmanifold._model.metadata import Metadata
from kronmanifold._model.report import Report, warn_of_boundaries
from kronmanifold._model.solution import Solution
from kronmanifold._structures.uncertainty import ParameterUncertainty
from kronmanifold._types import Array

from .estimate import Estimate, critical_value
from .fitted_mean import FittedMean, fitted_mean, posterior_mean, warn_of_undetermined
from .parameter_errors import (
    Errors,
    jackknife_errors,
    model_errors,
    parameter_uncertainties,
    typical,
)
from .shared_mean import SharedMean, posterior_shared_mean, shared_mean
from .signal_errors import with_signal_errors
from .suitability import Suitability, suitability

# A mode with no dense factor is shown by lag past this size, and up to this lag.
_LONG = 100
# The lags of a very long mode are these few, and as many more as this budget of entries allows.
_LEAST_LAGS = 10
_LAG_ENTRIES = 2**22
_MOST_PAIRS_PER_LAG = 2000
# The errors by lag follow the parameters along so many directions, or fewer if they are very many.
_LAG_DIRECTIONS = 40
_FEWER_LAG_DIRECTIONS = 10
_VERY_MANY_PARAMETERS = 20_000


def lag_z(factor: Factor, most: int = _LONG) -> Array:
    """Fisher's z of the mean correlation at each lag from 1, over evenly spread levels."""
    last_level = factor.size - 1
    longest = min(most, _LEAST_LAGS + _LAG_ENTRIES // factor.size, last_level)
    lags = np.arange(1, longest + 1)
    # These have a row for each pair of levels, and a column for each lag.
    starts = np.linspace(0, last_level - lags, min(factor.size, _MOST_PAIRS_PER_LAG))
    later = (lags + starts).round().astype(int)
    earlier = later - lags
    scales = np.sqrt(factor.variances[later] * factor.variances[earlier])
    correlations = factor.entries(later, earlier) / scales
    return np.arctanh(correlations.mean(axis=0) * JUST_INSIDE)


def _by_level(labels: Labels, mode: int, kept: Array, values: Array) -> Array:
    """Values at a mode's kept levels, with its labels and with NaN at its flat levels."""
    whole = np.full((labels.dims[mode], *values.shape[1:]), np.nan)
    whole[kept] = values
    return labels.by_level(mode, whole)


class Spreads(NamedTuple):
    """The jackknife's results, with an entry for each mode.

    Attributes:
        plain: The standard errors of Fisher's z, or a structured mode's `spread` of parameters.
        partial: The standard errors of z for the partial correlations. None for a structured mode,
            and in a file that was saved without them.
        df: The degrees of freedom of the intervals.
    """

    plain: list[Array]
    partial: list[Array | None]
    df: list[float]


class Jackknife(NamedTuple):
    """The spreads of refits that each leave out one of so many groups of observations."""

    groups: int
    spreads: Deferred[Spreads]


@dataclass(frozen=True)
class Fitted:
    """The results of a fit.

    Attributes:
        estimate: The distribution of Σ on the kept levels, which may lack the errors of its
            parameters and of its signal. It serves all that needs neither.
        with_errors: The `distribution`, which has them.
        metadata: The data's labels, subspace, structures and counts.
        mean: The fitted mean.
        report: How the fit went.
        weights: Each observation's weight; NaN for one with no cell.
        jackknife: The source of the intervals, if that is not the distribution.
        saved_suitability: The figures of `suitability`, where the observations are gone.
        solution: The fit itself, with its observations. None once they have been let go.
    """

    estimate: Family
    with_errors: Deferred[Family]
    metadata: Metadata
    mean: FittedMean | SharedMean
    report: Report
    weights: Array
    jackknife: Jackknife | None = None
    saved_suitability: Suitability = field(default_factory=Suitability)
    solution: Solution | None = None

    @property
    def distribution(self) -> Family:
        """The distribution of Σ, with the errors of its parameters and of its signal."""
        return self.with_errors.get()

    @cached_property
    def centre(self) -> Kronecker:
        """The separable part of the posterior mean, at all levels."""
        return self.estimate.centre.embedded(self.metadata.subspace.embeddings)

    @property
    def correlation_kind(self) -> str:
        """How `correlation` differs from Pearson's, in a phrase that is empty if it does not."""
        phrases = ["of the signal, without its noise"] if self.estimate.has_noise else []
        if sum(size > 1 for size in self.centre.dims) > 1:
            phrases.append("after whitening the other modes")
        return ", ".join(phrases)

    @cached_property
    def suitability(self) -> Suitability:
        """How well the model suits the data."""
        if self.solution is None:
            return self.saved_suitability
        modes = [mode for mode in range(len(self.centre.dims)) if not self.is_long(mode)]
        correlations = {mode: self.known_correlation(mode) for mode in modes}
        with serial_blas():
            return suitability(self.solution, self.estimate, correlations)

    def without_data(self) -> "Fitted":
        """A copy without the observations, for which all that was waiting is worked out."""
        self.with_errors.get()
        self.mean.work_out()
        if self.jackknife:
            self.jackknife.spreads.get()
        return replace(self, saved_suitability=self.suitability, solution=None)

    def is_long(self, mode: int) -> bool:
        """Whether a mode is shown by lag, because its matrix is too large to form."""
        return not self.centre.factors[mode].is_dense and self.centre.dims[mode] > _LONG

    def parameter_uncertainty(self, mode: int) -> ParameterUncertainty | None:
        """The uncertainty of a mode's parameters, if any: the jackknife's, or else the model's."""
        by_model = self.distribution.parameters_of(mode)
        if by_model is None or self.jackknife is None:
            return by_model
        spreads = self.jackknife.spreads.get()
        return replace(by_model.with_parts(spreads.plain[mode]), df=spreads.df[mode])

    def parameters(self, mode: int) -> dict[str, Estimate]:
        """The quantities that a mode's structure reports, by name."""
        uncertainty = self.distribution.parameters_of(mode)
        if uncertainty is None:
            return {}
        errors = model_errors(uncertainty, self.distribution, self.metadata, mode)
        by_model = self._estimates(mode, uncertainty, errors)
        refitted = self.parameter_uncertainty(mode)
        if self.jackknife is None or refitted is None:
            return by_model
        errors = jackknife_errors(refitted, self.distribution, self.metadata)
        estimates = self._estimates(mode, uncertainty, errors)
        # Refits that all stop at a bound agree, however little the data say.
        for name in uncertainty.structure.at_boundary(uncertainty.values):
            estimates[name] = by_model[name]
        return estimates

    def _estimates(
        self, mode: int, uncertainty: ParameterUncertainty, errors: Errors
    ) -> dict[str, Estimate]:
        """Sort a vector of parameters and its errors into the named quantities."""
        structure = uncertainty.structure
        # The last position is that of a fixed zero.
        values = np.append(uncertainty.values, 0)
        standard_errors = np.append(errors.standard_errors, 0)
        df = np.append(errors.df, math.inf)
        if self.undetermined_modes is not None:
            has_scale = structure.scale_direction(uncertainty.values) != 0
            is_open = np.append(has_scale | self.is_undetermined(mode), False)
            values[is_open] = standard_errors[is_open] = np.nan
        kept = self.metadata.subspace.kept[mode]
        estimates = {}
        for name, (positions, link) in structure.quantities().items():
            label: Callable[[Array], Array] = np.asarray
            if structure.is_by_level(name):
                label = partial(_by_level, self.metadata.labels, mode, kept)
            estimates[name] = Estimate(
                centre=values[positions],
                spread=standard_errors[positions],
                df=df[positions],
                link=link,
                label=label,
                method=errors.method,
            )
        return estimates

    @property
    def undetermined_modes(self) -> Sequence[int] | None:
        """The modes whose correlations are open, if the division into signal and noise is."""
        noise = self.estimate.noise
        return noise.undetermined_modes if noise else None

    def is_undetermined(self, mode: int) -> bool:
        """Whether the data leave the correlations of the signal's mode open."""
        return mode in (self.undetermined_modes or ())

    def correlation(self, mode: int, partial: bool = False) -> Array:
        """A mode's plain or partial correlations, at all of its levels."""
        if self.is_undetermined(mode):
            return np.where(np.eye(self.centre.dims[mode]), 1.0, np.nan)
        if not partial:
            return correlation_matrix(self.centre.factors[mode].matrix)
        subspace = self.metadata.subspace
        if subspace.has_relation(mode):
            labels = self.metadata.labels
            raise ValueError(
                f"The levels of {labels.describe(mode)} obey a linear relation, so the others "
                "determine each, and it has no partial correlations. Drop "
                f"{labels.describe_levels(mode, subspace.dropped(mode))} or another, and refit."
            )
        factor = self.estimate.centre.factors[mode]
        return correlations(factor, subspace.embeddings[mode], partial=True)

    def is_unknown(self, mode: int, partial: bool = False) -> Array:
        """The d×d mask of the pairs of levels that no fibre holds together.

        Every partial correlation depends on the correlation of such a pair.
        """
        size = self.centre.dims[mode]
        shares = self.metadata.pair_information[mode] if self.metadata.pair_information else None
        if shares is None:
            return np.zeros((size, size), bool)
        is_kept = np.isin(range(size), self.metadata.subspace.kept[mode])
        is_pair = np.outer(is_kept, is_kept) & ~np.eye(size, dtype=bool)
        is_unpaired = is_pair & (shares == 0)
        return is_pair if partial and is_unpaired.any() else is_unpaired

    def known_correlation(self, mode: int, partial: bool = False) -> Array:
        """`correlation`, with NaN where it `is_unknown`."""
        return np.where(self.is_unknown(mode, partial), np.nan, self.correlation(mode, partial))

    def by_lag(self, mode: int, level: float) -> Array:
        """Three rows: a long mode's mean correlation at each lag from 1, and its two bounds."""
        uncertainty = self.parameter_uncertainty(mode)
        assert uncertainty is not None
        has_very_many = len(uncertainty.values) >= _VERY_MANY_PARAMETERS
        directions = _FEWER_LAG_DIRECTIONS if has_very_many else _LAG_DIRECTIONS
        multiple = critical_value(level, uncertainty.df)
        reach = multiple * uncertainty.standard_error(lag_z, directions)
        z = lag_z(self.centre.factors[mode])
        return np.tanh([z, z - reach, z + reach])


def mean_of(expectation: Expectation) -> FittedMean | SharedMean:
    """The mean under the fit's own covariance, without standard errors."""
    is_shared = isinstance(expectation.data.mean, Shared)
    return shared_mean(expectation) if is_shared else fitted_mean(expectation)


def for_prediction(solution: Solution) -> Fitted:
    """Enough of a fit to score observations. It has no standard errors, and gives no warning."""
    estimate = DISTRIBUTIONS[solution.model.family].at(solution)
    return Fitted(
        estimate=estimate,
        with_errors=Deferred.known(estimate),
        metadata=solution.data.metadata,
        mean=mean_of(solution.expectation),
        report=Report.of(solution),
        weights=solution.data.for_every_row(solution.expectation.weights),
    )


def _with_errors(estimate: Family, solution: Solution) -> Family:
    """The distribution of Σ, with the errors of any parameters, and of a signal under noise."""
    data = solution.data
    if estimate.has_noise:
        with serial_blas():
            return with_signal_errors(estimate, solution)
    if data.metadata.structured_modes:
        with serial_blas():
            parameters = parameter_uncertainties(data, estimate.centre.factors, estimate.tails)
        return replace(estimate, parameters=parameters)
    return estimate


def assemble(solution: Solution) -> Fitted:
    """All that a posterior holds. It warns of estimates at a boundary, or left undetermined."""
    data = solution.data
    expectation = solution.expectation
    family = DISTRIBUTIONS[solution.model.family]
    estimate = family.at(solution)
    undetermined = warn_of_boundaries(solution)
    if estimate.noise:
        estimate = replace(estimate, noise=estimate.noise._replace(undetermined_modes=undetermined))
    structures = data.metadata.structures
    if data.metadata.structured_modes:
        factors = estimate.centre.factors
        parameters = [typical(own, factors, mode) for mode, own in enumerate(structures)]
        estimate = replace(estimate, parameters=parameters)
        # A fitted structure stands alone, without the caller's function or the data's levels.
        pairs = zip(parameters, structures, strict=True)
        structures = [fitted.structure if fitted else stated for fitted, stated in pairs]
    metadata = replace(
        data.metadata,
        structures=structures,
        labels=replace(data.metadata.labels, covariates={}),
        pair_information=family.pair_information(expectation),
        partial_information=family.partial_information(expectation),
        cluster_count=None if data.clusters is None else int(data.clusters.max()) + 1,
    )
    with_errors = Deferred(partial(_with_errors, estimate, solution))
    mean: FittedMean | SharedMean
    if isinstance(data.mean, Shared):
        mean = posterior_shared_mean(solution, estimate, with_errors)
    else:
        # A pooled mean's errors need the parameters', and observations on disk may be gone later.
        can_wait = data.source.in_memory and not data.mean.pooled
        mean = posterior_mean(solution, estimate if can_wait else with_errors.get())
        warn_of_undetermined(mean, metadata)
    return Fitted(
        estimate=estimate,
        with_errors=with_errors,
        metadata=metadata,
        mean=mean,
        report=Report.of(solution),
        weights=data.for_every_row(expectation.weights),
        solution=solution,
    )
