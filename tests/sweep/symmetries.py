"""Changes of a case that must change its results only in a known way."""

from dataclasses import dataclass, replace

import numpy as np

import kronmanifold as km

from .outcomes import check_what_is_said, outcome_of

# Fits stop at a residual of 1e-8, which a slow one leaves many times as far from its answer.
TOLERANCE = 1e-4
SHAPE_PARAMETERS = ["correlation", "partial_correlations", "coefficients"]


class OtherOptimumError(Exception):
    """The changed case reached another optimum, as t tails can on very few observations."""


class UnsettledError(Exception):
    """The changed case warned that its rounds did not settle, so it claims no answer."""


@dataclass(frozen=True)
class Results:
    """What a user reads off a posterior, with one axis for each mode wherever that applies.

    Attributes:
        covariance: Of shape `(*dims, *dims)`.
        correlations: For each mode, its correlations and then the two ends of their intervals.
        effect: Of the design's last column on each cell.
        standard_error: That effect's.
        df: Its degrees of freedom.
        shapes: For each mode, those of its parameters that have no unit.
    """

    covariance: np.ndarray
    correlations: list
    effect: np.ndarray
    standard_error: np.ndarray
    df: np.ndarray
    shapes: list


def _shape_parameters(posterior, mode):
    estimates = posterior.parameters(mode)
    names = [name for name in estimates if name in SHAPE_PARAMETERS]
    return np.concatenate([[0], *(np.ravel(estimates[name].value) for name in names)])


def results_of(case, posterior):
    correlations = [
        np.array([posterior.correlation(mode), *posterior.correlation_interval(mode)])
        for mode in range(len(case.dims))
    ]
    effect = posterior.contrast(np.eye(len(posterior.coefficients))[-1])
    return Results(
        covariance=posterior.covariance.to_dense().reshape(2 * case.dims),
        correlations=correlations,
        effect=np.asarray(effect.value),
        standard_error=np.asarray(effect.standard_error),
        df=np.asarray(effect.df),
        shapes=[_shape_parameters(posterior, mode) for mode in range(len(case.dims))],
    )


def permuted_observations(case, results, rng):
    order = rng.permutation(len(case.values))
    covariates = {name: column[order] for name, column in case.covariates.items()}
    return replace(case, values=case.values[order], covariates=covariates), results


def reversed_modes(case, results, rng):
    count = len(case.dims)
    changed = replace(
        case,
        values=np.moveaxis(case.values.T, -1, 0),
        structures=case.structures[::-1],
        pooled=[count - 1 - mode for mode in case.pooled],
    )
    rows = list(range(count))[::-1]
    expected = Results(
        covariance=results.covariance.transpose(*rows, *np.add(rows, count)),
        correlations=results.correlations[::-1],
        effect=results.effect.T,
        standard_error=results.standard_error.T,
        df=results.df.T,
        shapes=results.shapes[::-1],
    )
    return changed, expected


def other_units(case, results, rng):
    """All cells change their unit, and so does each level of a full mode that is not pooled.

    Noise of one variance needs all cells in one unit.
    """
    scales = np.full(case.dims, rng.choice([1e-13, 1e7]))
    for mode, structure in enumerate(case.structures):
        if (
            structure == "full"
            and mode not in case.pooled
            and case.options.get("noise") != "constant"
        ):
            levels = np.moveaxis(scales, mode, -1)
            levels *= 10.0 ** rng.uniform(-2, 2, case.dims[mode])
    expected = replace(
        results,
        covariance=results.covariance * np.multiply.outer(scales, scales),
        effect=results.effect * scales,
        standard_error=results.standard_error * scales,
    )
    return replace(case, values=case.values * scales), expected


def added_mean(case, results, rng):
    """Each cell gains an offset and an effect of the last covariate, far above its spread."""
    if not case.options.get("center", True):
        return case, results
    shape = [1 if mode in case.pooled else size for mode, size in enumerate(case.dims)]
    offset, effect = rng.normal(size=(2, *shape)) * 100
    last = [np.ones(len(case.values)), *case.covariates.values()][-1]
    column = last == "b" if last.dtype.kind == "U" else last
    values = case.values + np.multiply.outer(column, effect)
    if case.covariates:
        values += offset
    return replace(case, values=values), replace(results, effect=results.effect + effect)


def shifted_covariate(case, results, rng):
    if "age" not in case.covariates:
        return case, results
    return replace(
        case, covariates=case.covariates | {"age": case.covariates["age"] + 1970}
    ), results


def toggled_labels(case, results, rng):
    return replace(case, is_labelled=not case.is_labelled), results


SYMMETRIES = [
    permuted_observations,
    reversed_modes,
    other_units,
    added_mean,
    shifted_covariate,
    toggled_labels,
]


def _assert_near(found, expected, unit, subject):
    assert np.array_equal(np.isnan(found), np.isnan(expected)), f"{subject} is NaN elsewhere"
    distance = np.nan_to_num(np.abs(found - expected) / unit).max()
    assert distance < TOLERANCE, f"{subject} is off by {distance:.1e}"


def _spreads(covariance):
    """Each cell's standard deviation, or for a flat one the largest."""
    dims = covariance.shape[: covariance.ndim // 2]
    spreads = np.sqrt(covariance.reshape(np.prod(dims), -1).diagonal()).reshape(dims)
    return np.where(spreads > 0, spreads, spreads.max())


def _is_another_optimum(case, first, second):
    """Whether two fits of a few observations took different ones for the wild ones."""
    weights = [np.sort(np.asarray(posterior.weights)) for posterior in (first, second)]
    return len(case.values) <= 12 and not np.allclose(*weights, rtol=0.01, equal_nan=True)


def _has_other_intervals(symmetry, case, structure):
    """Whether a mode's intervals are known to depend on what this symmetry changes."""
    if "intervals" in case.options:
        # The jackknife's groups follow the order of the rows. It linearises a low-rank mode's
        # parameters, whose scale is that of an average fibre in the other modes' units.
        is_low_rank = isinstance(structure, km.structures.LowRank)
        return symmetry is permuted_observations or (symmetry is other_units and is_low_rank)
    # A signal's intervals allow for the tails, which the exact family refits to its draws.
    has_refitted_tails = "noise" in case.options and case.options["family"] == "exact"
    return (structure != "full" or has_refitted_tails) and _has_other_draws(symmetry, case)


def _has_other_draws(symmetry, case):
    """Simulated draws measure what gaps cost a structure."""
    return symmetry in (permuted_observations, reversed_modes) and np.isnan(case.values).any()


def check_symmetry(symmetry, case, outcome, rng):
    changed, expected = symmetry(case, results_of(case, outcome.posterior), rng)
    if changed is case:
        return
    name = symmetry.__name__
    again = outcome_of(changed)
    if again.refusal and symmetry is permuted_observations and "jackknife" in again.refusal:
        return
    assert again.refusal is None, f"{name}: refused: {again.refusal}"
    if not again.is_settled:
        check_what_is_said(changed, again)
        raise UnsettledError
    if _is_another_optimum(case, outcome.posterior, again.posterior):
        raise OtherOptimumError
    said = [str(warning.message) for warning in (*again.warned, *outcome.warned)]
    assert again.categories == outcome.categories, f"{name}: warns otherwise: {said}"

    found = results_of(changed, again.posterior)
    spreads = _spreads(expected.covariance)
    for mode, structure in enumerate(changed.structures):
        own, wanted = found.correlations[mode], expected.correlations[mode]
        _assert_near(own[0], wanted[0], 1, f"{name}: a correlation")
        _assert_near(found.shapes[mode], expected.shapes[mode], 1, f"{name}: a parameter")
        if not _has_other_intervals(symmetry, case, structure):
            _assert_near(own[1:], wanted[1:], 1, f"{name}: an interval")
    units = np.multiply.outer(spreads, spreads)
    _assert_near(found.covariance, expected.covariance, units, f"{name}: the covariance")
    _assert_near(found.effect, expected.effect, spreads, f"{name}: an effect")
    _assert_near(found.standard_error, expected.standard_error, spreads, f"{name}: an error")
    # The degrees of freedom of a pooled mean can come from a structure's information.
    if not (case.pooled and _has_other_draws(symmetry, case)):
        _assert_near(1 / found.df, 1 / expected.df, 1, f"{name}: a df")
