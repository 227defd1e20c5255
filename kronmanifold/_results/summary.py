"""The summary that a posterior prints: its tables first, and then the facts that they rest on."""

import textwrap
from collections.abc import Sequence

import numpy as np

from kronmanifold._data.labels import some
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._model.exact_em import MOST_CELLS
from kronmanifold._model.noise import FittedNoise
from kronmanifold._text import WIDTH, shortened
from kronmanifold._types import Array
from kronmanifold._variational.bound import Terms

from .estimate import Estimate
from .fitted import Fitted, lag_z
from .fitted_mean import FittedMean, can_take_exact_covariance, needs_exact_covariance
from .shared_mean import SharedMean, assumes_separability, can_drop_separability
from .suitability import Discrepancy

_LABEL_WIDTH = 24
_MOST_COEFFICIENTS = 30
_MOST_NAMES = 8
_LEADING_EIGENVALUES = 3
# A parameter with more values than this is shown as their range.
_MOST_VALUES = 4
NEARLY_SEPARABLE = 0.9


def table(rows: Sequence[Sequence[str]]) -> str:
    """Rows of text in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _short(labels: Sequence[str]) -> list[str]:
    return shortened(labels, _LABEL_WIDTH)


def _mode_name(fitted: Fitted, mode: int) -> str:
    labels = fitted.metadata.labels
    return _short(labels.names)[mode] if labels.names else str(mode)


def _strongest_pair(correlation: Array, texts: Sequence[str]) -> str:
    strengths = np.abs(np.triu(np.nan_to_num(correlation), 1))
    # A structure ties many pairs, and rounding errors should not choose among them.
    first, second = divmod(int(strengths.round(12).argmax()), len(strengths))
    if first == second:  # No two levels are correlated.
        return "-"
    names = _short(texts)
    return f"{correlation[first, second]:+.3f}  {names[first]} / {names[second]}"


def _mode_row(fitted: Fitted, mode: int) -> dict[str, str]:
    """One mode's entries in the table of modes, by their headings."""
    metadata = fitted.metadata
    row = {
        "mode": _mode_name(fitted, mode),
        "size": str(fitted.centre.dims[mode]),
    }
    if metadata.subspace.ranks != fitted.centre.dims:
        row["rank"] = str(metadata.subspace.ranks[mode])
    if fitted.distribution.parameters:
        row["structure"] = metadata.structures[mode].name
    if fitted.is_undetermined(mode):
        return row | {"leading eigenvalues": "-", "strongest correlation": "not determined"}
    if fitted.is_long(mode):
        [at_first_lag] = np.tanh(lag_z(fitted.centre.factors[mode], 1))
        row["leading eigenvalues"] = "-"
        row["strongest correlation"] = f"{at_first_lag:+.3f}  at lag 1, on average"
        return row
    descending = np.linalg.eigvalsh(fitted.correlation(mode))[::-1]
    leading = descending[:_LEADING_EIGENVALUES]
    row["leading eigenvalues"] = " ".join(f"{value:.2f}" for value in leading)
    correlation = fitted.known_correlation(mode)
    row["strongest correlation"] = _strongest_pair(correlation, metadata.labels.texts(mode))
    return row


def _mode_table(fitted: Fitted) -> str:
    rows = [_mode_row(fitted, mode) for mode in range(len(fitted.centre.dims))]
    headings = list(rows[0])
    return table([headings, *(list(row.values()) for row in rows)])


def _range(values: Array) -> str:
    if np.isnan(values).all():
        return "nan"
    return f"{np.nanmin(values):.3g} to {np.nanmax(values):.3g}"


def _estimate_rows(name: str, estimate: Estimate, note: str) -> list[list[str]]:
    """A row for each of a parameter's values or, if they are many, one row of ranges."""
    values = np.ravel(estimate.value)
    errors = np.ravel(estimate.standard_error)
    if len(values) > _MOST_VALUES:
        return [[name, _range(values), _range(errors), f"({len(values):,} values){note}"]]
    lower, upper = map(np.ravel, estimate.interval())
    rows = []
    for index, value in enumerate(values):
        label = f"{name}[{index}]" if len(values) > 1 else name
        interval = f"{lower[index]:.4g} to {upper[index]:.4g}{note}"
        rows.append([label, f"{value:.4g}", f"{errors[index]:.2g}", interval])
    return rows


def _parameter_table(fitted: Fitted) -> str | None:
    if not fitted.distribution.parameters:
        return None
    rows = [["mode", "parameter", "estimate", "standard error", "95% interval"]]
    for mode, uncertainty in enumerate(fitted.distribution.parameters):
        at_boundary = uncertainty.structure.at_boundary(uncertainty.values) if uncertainty else []
        for name, estimate in fitted.parameters(mode).items():
            note = "  (at its boundary)" if name in at_boundary else ""
            for row in _estimate_rows(name, estimate, note):
                rows.append([_mode_name(fitted, mode), *row])
    return table(rows)


def _has_missing(fitted: Fitted) -> bool:
    return fitted.metadata.cell_counts is not None


def _mean_facts(fitted: Fitted, mean: FittedMean) -> dict[str, str]:
    metadata = fitted.metadata
    facts = {}
    if mean.columns.coding:
        facts["design"] = some(_short(mean.names), _MOST_NAMES)
    is_separable = not (fitted.report.is_refilled or can_take_exact_covariance(mean, metadata))
    if is_separable and mean.columns.coding and needs_exact_covariance(metadata):
        cause = "the mean is pooled" if mean.pooled else f"the cells are over {MOST_CELLS:,}"
        facts["effects"] = f"assume separability, as {cause}"
    if mean.pooled:
        pooled = [metadata.labels.describe(mode) for mode in mean.pooled]
        facts["mean"] = f"constant along {some(pooled)}"
    return facts


def _formula_facts(fitted: Fitted, mean: SharedMean) -> dict[str, str]:
    metadata = fitted.metadata
    facts = {"formula": mean.formula.text}
    is_separable = not (fitted.report.is_refilled or can_drop_separability(metadata))
    if is_separable and assumes_separability(metadata):
        facts["effects"] = "assume separability, as the cells are too many"
    return facts


def _coefficient_table(fitted: Fitted) -> str | None:
    mean = fitted.mean
    if not isinstance(mean, SharedMean):
        return None
    shown = mean.names[:_MOST_COEFFICIENTS]
    estimate = mean.estimate(np.eye(len(shown), len(mean.names)))
    columns = shown, estimate.value, estimate.standard_error, estimate.df, estimate.p_value
    rows = [["coefficient", "estimate", "standard error", "df", "p"]]
    for name, value, error, df, p_value in zip(*columns, strict=True):
        rows.append([name, f"{value:.4g}", f"{error:.3g}", f"{df:.1f}", f"{p_value:.2g}"])
    hidden = len(mean.names) - len(shown)
    return table(rows) + (f"\n  and {hidden:,} more" if hidden else "")


def _title(fitted: Fitted) -> str:
    metadata = fitted.metadata
    shape = " x ".join(map(str, metadata.labels.dims))
    noun = "observation" if metadata.count == 1 else "observations"
    title = f"Posterior from {metadata.count:,.0f} {noun} of {shape} cells"
    if metadata.cluster_count:
        title += f", in {metadata.cluster_count:,} clusters"
    if _has_missing(fitted):
        title += f", {1 - metadata.observed_share:.1%} missing"
    empty = np.count_nonzero(np.isnan(fitted.weights))
    if empty:
        title += f"; {empty:,} with no values left out"
    if not fitted.report.converged:
        title += f"\nNOT CONVERGED: the residual is {fitted.report.residual:.1e}."
    return title


def _model_facts(fitted: Fitted) -> dict[str, str]:
    """The model of the mean, the tails and the noise."""
    mean = fitted.mean
    tails = fitted.distribution.tails
    if isinstance(mean, SharedMean):
        facts = _formula_facts(fitted, mean)
    else:
        facts = _mean_facts(fitted, mean)
    if tails.has_weights:
        facts["tails"] = tails.description
    if fitted.distribution.noise:
        facts["noise"] = _noise(fitted.distribution.noise, fitted.distribution.centre)
    return facts


def _noise(noise: FittedNoise, signal: Kronecker) -> str:
    if noise.is_at_boundary:
        return f"{noise.kind}, at its boundary: none is detected"
    if noise.undetermined_modes is not None:
        return f"{noise.kind}; the data determine only its sum with the signal"
    share = Terms(signal, noise.covariance).noise_share()
    return f"{noise.kind}, {100 * share:.3g}% of a cell's variance on average"


def _fit_facts(fitted: Fitted) -> dict[str, str]:
    """The family, how its fit ended, and how it filled in the missing values."""
    distribution = fitted.distribution
    report = fitted.report
    outcome = "converged" if report.converged else "stopped"
    if report.iterations:
        outcome += f" after {report.iterations} iterations"
    facts = {"fit": f"{distribution.name} family, {outcome}"}
    if distribution.elbo is not None:
        name = "ELBO" if distribution.separability is None else "log evidence"
        facts["fit"] += f", {name} {distribution.elbo:,.2f}"
    if report.is_simulated:
        facts["missing"] = "so many that the fit rests on simulated draws, from a fixed seed"
    if distribution.separability is not None and report.is_refilled:
        facts["imputed"] = "under this family's own covariance"
    elif distribution.separability is not None and _has_missing(fitted):
        facts["imputed"] = f"by one draw; its own EM takes at most {MOST_CELLS:,} cells"
    return facts


def _separability(fitted: Fitted, separability: float) -> str:
    """The separability in words. Missing values drawn under a separable covariance blur it."""
    has_own_draws = fitted.report.is_refilled and fitted.distribution.separability is not None
    is_rough = _has_missing(fitted) and not has_own_draws
    figure = f"roughly {separability:.2f}" if is_rough else f"{separability:.2f}"
    if separability < NEARLY_SEPARABLE and fitted.distribution.separability is None:
        return f"{figure} of 1, so use family='exact' for the variance of a sum of cells"
    return f"{figure} of 1"


def _discrepancy(fitted: Fitted, pair: Discrepancy) -> str:
    levels = _short(fitted.metadata.labels.texts(pair.mode))
    mode = _mode_name(fitted, pair.mode)
    where = mode if fitted.metadata.labels.names else f"mode {mode}"
    return (
        f"up to {abs(pair.modelled - pair.ordinary):.2f} apart: {pair.modelled:+.2f} here and "
        f"{pair.ordinary:+.2f} there, for {levels[pair.first]} / {levels[pair.second]} of {where}"
    )


def _correlation_facts(fitted: Fitted) -> dict[str, str]:
    """Which correlations these are, how well they suit the data, and whose their intervals are."""
    facts = {"correlations": fitted.correlation_kind} if fitted.correlation_kind else {}
    separability, pair = fitted.suitability
    if pair is not None:
        facts["vs. Pearson's"] = _discrepancy(fitted, pair)
    if separability is not None:
        facts["separability"] = _separability(fitted, separability)
    if fitted.jackknife:
        facts["intervals"] = f"from a jackknife of {fitted.jackknife.groups} groups"
        if fitted.metadata.cluster_count:
            facts["intervals"] += " of whole clusters"
    else:
        facts["intervals"] = "the model's own, which assume that it holds"
    return facts


def _error_facts(fitted: Fitted) -> dict[str, str]:
    """Whose the standard errors of effects are."""
    mean = fitted.mean
    if isinstance(mean, FittedMean):
        if not mean.columns.coding or mean.errors is None:
            return {}
        if not mean.errors.covariance.any():
            return {"effects' errors": "none: the observations are too few"}
    assert mean.errors is not None
    return {"effects' errors": f"from {mean.errors.method}"}


def _fact_table(facts: dict[str, str]) -> str:
    """Each fact beside its name, wrapped to the width of a terminal."""
    indent = max(map(len, facts)) + 2
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)
    return "\n".join(wrapper.fill(name.ljust(indent) + fact) for name, fact in facts.items())


def _about_possible_codes(fitted: Fitted) -> str | None:
    coding = fitted.mean.columns.coding
    if coding is None or not coding.possible_codes:
        return None
    names = some(list(map(repr, _short(coding.possible_codes))), _MOST_NAMES)
    text = (
        f"Taken as a slope, though it has only a few whole values: {names}. If the numbers are "
        "codes for groups, name the covariate in categorical= of km.read (--categorical on the "
        "command line), or make it a pandas Categorical."
    )
    return textwrap.fill(text, WIDTH, break_on_hyphens=False)


def summary(fitted: Fitted, with_effects: bool = True) -> str:
    """The text that a posterior prints. A caller that shows the effects itself leaves them out."""
    facts = _model_facts(fitted) | _correlation_facts(fitted)
    if with_effects:
        facts |= _error_facts(fitted)
    sections = [
        _title(fitted),
        _coefficient_table(fitted) if with_effects else None,
        _mode_table(fitted),
        _parameter_table(fitted),
        _fact_table(facts | _fit_facts(fitted)),
        _about_possible_codes(fitted),
    ]
    return "\n\n".join(section for section in sections if section)
