"""From the solution of a bound to what a posterior holds."""

from dataclasses import replace

from kronmanifold._model.report import Report, warn_of_boundaries
from kronmanifold._model.solution import Solution

from .fitted import Fitted
from .parameters import parameter_uncertainties, with_signal_errors
from .standard_errors import fitted_mean, posterior_mean, warn_of_undetermined


def for_prediction(solution: Solution) -> Fitted:
    """Enough to score observations, without the cost of standard errors."""
    return Fitted(
        distribution=solution.model.family.at(solution),
        metadata=solution.data.metadata,
        mean=fitted_mean(solution.expectation),
        report=Report.of(solution),
        weights=solution.data.for_every_row(solution.expectation.weights),
    )


def assemble(solution: Solution) -> Fitted:
    """All that a posterior holds: the distribution of Σ and the mean, with their uncertainty."""
    data = solution.data
    expectation = solution.expectation
    family = solution.model.family
    distribution = family.at(solution)
    metadata = replace(
        data.metadata,
        labels=replace(data.metadata.labels, covariates={}),
        pair_information=family.pair_information(expectation),
        partial_information=family.partial_information(expectation),
    )
    undetermined = warn_of_boundaries(solution)
    if distribution.noise:
        noise = distribution.noise._replace(undetermined_modes=undetermined)
        distribution = replace(distribution, noise=noise)
    if distribution.has_noise:
        distribution = with_signal_errors(distribution, solution)
    elif metadata.structured_modes:
        parameters = parameter_uncertainties(data, distribution.centre.factors, distribution.tails)
        distribution = replace(distribution, parameters=parameters)
    if metadata.structured_modes:
        # A fitted structure stands alone, without the caller's function or the data's levels.
        structures = [
            fitted.structure if fitted else stated
            for stated, fitted in zip(metadata.structures, distribution.parameters, strict=True)
        ]
        metadata = replace(metadata, structures=structures)
    mean = posterior_mean(solution, distribution)
    warn_of_undetermined(mean, metadata)
    return Fitted(
        distribution=distribution,
        metadata=metadata,
        mean=mean,
        report=Report.of(solution),
        weights=data.for_every_row(expectation.weights),
        solution=solution,
    )
