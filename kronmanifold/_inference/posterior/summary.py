"""A posterior in words."""

import textwrap
from collections.abc import Sequence

import numpy as np

from kronmanifold._data.labels import some

from .fitted import Fitted, lag_z

_WIDTH = 79


def table(rows: Sequence[Sequence[str]]) -> str:
    """Rows of text in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _short(label: str) -> str:
    label = "".join(c if c.isprintable() else " " for c in label)
    return label if len(label) <= 24 else label[:23] + "~"


def _mode_name(fitted: Fitted, mode: int) -> str:
    labels = fitted.metadata.labels
    return _short(labels.name(mode)) if labels.names else str(mode)


def _mode_row(fitted: Fitted, mode: int) -> dict[str, str]:
    metadata, size = fitted.metadata, fitted.centre.dims[mode]
    row = {
        "mode": _mode_name(fitted, mode),
        "size": str(size),
        "rank": str(metadata.subspace.ranks[mode]),
    }
    if fitted.distribution.parameters:
        row["structure"] = metadata.structures[mode].name
    if fitted.is_long(mode):
        leading, pair = (
            "-",
            f"{np.tanh(lag_z(fitted.centre.factors[mode], 1)[0]):+.3f}  at lag 1, on average",
        )
    else:
        correlation, texts = fitted.correlation(mode), metadata.labels.texts(mode)
        a, b = divmod(int(np.abs(np.triu(correlation, 1)).argmax()), size)
        pair = (
            f"{correlation[a, b]:+.3f}  {_short(texts[a])} / {_short(texts[b])}" if a != b else "-"
        )
        leading = " ".join(f"{value:.2f}" for value in np.linalg.eigvalsh(correlation)[:-4:-1])
    return row | {"leading eigenvalues": leading, "strongest correlation": pair}


def _parameter_rows(fitted: Fitted) -> list[list[str]]:
    rows = [["mode", "parameter", "estimate", "standard error", "95% interval"]]
    for mode, law in enumerate(fitted.distribution.parameters):
        ends = law.structure.at_boundary(law.values) if law else []
        for name, estimate in fitted.parameters(mode).items():
            columns = [
                np.ravel(one)
                for one in (estimate.value, estimate.standard_error, *estimate.interval())
            ]
            start, note = [_mode_name(fitted, mode), name], "  (at its boundary)" * (name in ends)
            if len(values := columns[0]) > 4:
                spans = [f"{np.nanmin(one):.3g} to {np.nanmax(one):.3g}" for one in columns[:2]]
                rows.append([*start, *spans, f"({len(values):,} values){note}"])
                continue
            for index, (value, error, lower, upper) in enumerate(zip(*columns, strict=True)):
                start[1] = name + f"[{index}]" * (len(values) > 1)
                rows.append(
                    [*start, f"{value:.4g}", f"{error:.2g}", f"{lower:.4g} to {upper:.4g}{note}"]
                )
    return rows


def _facts(fitted: Fitted) -> list[list[str]]:
    law, metadata, report, mean = fitted.distribution, fitted.metadata, fitted.report, fitted.mean
    has_gaps, has_tails = metadata.cell_counts is not None, law.tails.has_weights
    data = f"{metadata.count:,.0f} observations of {' x '.join(map(str, metadata.labels.dims))}"
    data += f", {1 - metadata.observed_share:.1%} of cells missing" * has_gaps
    outcome = "converged" if report.converged else "NOT CONVERGED"
    steps = f" after {report.iterations} iterations" if report.iterations else ""
    reasons = {
        "cells are missing": has_gaps,
        "the tails are t": has_tails,
        "the mean is pooled": mean.pooled,
    }
    reason = next((text for text, holds in reasons.items() if holds), "the prior is improper")
    facts = {
        "data": data,
        "design": mean.columns.coding and some(list(map(_short, mean.names)), 8),
        "mean": mean.pooled
        and "constant along " + some([metadata.labels.describe(k) for k in mean.pooled]),
        "tails": has_tails and law.tails.description,
        "fit": f"{outcome}{steps} (residual {report.residual:.1e})",
        "gaps": report.is_simulated
        and "so many that the fit rests on simulated draws, from a fixed seed",
        "df": ", ".join(f"{df:,.2f}".rstrip("0").rstrip(".") for df in law.dfs),
        "ELBO" if law.separability is None else "log evidence": f"none: {reason}"
        if law.elbo is None
        else f"{law.elbo:,.2f}",
        "separability": law.separability is not None
        and f"{law.separability:.3f}"
        + " (too high: gaps are filled by separable draws)" * has_gaps,
    }
    return [[name, text] for name, text in facts.items() if isinstance(text, str)]


def _about_correlations(fitted: Fitted) -> str:
    sentences = []
    if sum(size > 1 for size in fitted.centre.dims) > 1:
        sentences.append(
            "A mode's correlations, and their intervals, are those after whitening the other "
            "modes. On data that are not separable they can be far from Pearson's, pooled over "
            'fibres, which the structure "identity" on the other modes gives.'
        )
    if fitted.jackknife:
        subjects = (
            "correlations and parameters" if fitted.distribution.parameters else "correlations"
        )
        sentences.append(
            f"Intervals of {subjects} are from a jackknife of {fitted.jackknife.groups} groups. "
            "They assume that the observations are independent, but neither separability nor "
            "normality."
        )
    else:
        sentences.append(fitted.distribution.assumptions)
        if fitted.distribution.parameters:
            sentences.append("Those of parameters assume the whole model.")
    sentences.append("To check that, see km.diagnose.")
    return textwrap.fill(" ".join(sentences), _WIDTH)


def _about_the_mean(fitted: Fitted) -> str | None:
    mean = fitted.mean
    if mean.errors is None or mean.is_stated:
        return None
    subject = "effects" if mean.columns.coding else "the mean"
    if not mean.errors.covariance.any():
        return f"The observations are too few for standard errors of {subject}."
    return textwrap.fill(f"Standard errors of {subject} are from {mean.errors.method}.", _WIDTH)


def _about_possible_codes(fitted: Fitted) -> str | None:
    coding = fitted.mean.columns.coding
    if coding is None or not coding.possible_codes:
        return None
    names = some([repr(_short(name)) for name in coding.possible_codes], 8)
    text = (
        f"Taken as a slope, though it has only a few whole values: {names}. If the numbers are "
        "codes for groups, name the covariate in categorical= of km.read (--categorical on the "
        "command line), or make it a pandas Categorical."
    )
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)


def summary(fitted: Fitted) -> str:
    modes = [_mode_row(fitted, mode) for mode in range(len(fitted.centre.dims))]
    sections = [
        f"Posterior of a multiway covariance, {fitted.distribution.name} family\n{table(_facts(fitted))}",
        table([list(modes[0]), *(list(row.values()) for row in modes)]),
        table(_parameter_rows(fitted)) if fitted.distribution.parameters else None,
        _about_correlations(fitted),
        _about_the_mean(fitted),
        _about_possible_codes(fitted),
    ]
    return "\n\n".join(section for section in sections if section)
