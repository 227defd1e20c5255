"""A posterior in words."""

import textwrap
from collections.abc import Sequence

import numpy as np

from .fitted import Fitted


def table(rows: Sequence[Sequence[str]]) -> str:
    """Rows of text in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _short(label: str) -> str:
    label = "".join(c if c.isprintable() else " " for c in label)
    return label if len(label) <= 24 else label[:23] + "~"


def _mode_rows(fitted: Fitted) -> list[list[str]]:
    metadata = fitted.metadata
    rows = [["mode", "size", "rank", "leading eigenvalues", "strongest correlation"]]
    for mode, size in enumerate(metadata.labels.dims):
        correlation, texts = fitted.correlation(mode), metadata.labels.texts(mode)
        a, b = divmod(int(np.abs(np.triu(correlation, 1)).argmax()), size)
        pair = f"{correlation[a, b]:+.3f}  {_short(texts[a])} / {_short(texts[b])}"
        leading = " ".join(f"{value:.2f}" for value in np.linalg.eigvalsh(correlation)[:-4:-1])
        name = _short(metadata.labels.name(mode)) if metadata.labels.names else str(mode)
        rows.append(
            [
                name,
                str(size),
                str(metadata.subspace.ranks[mode]),
                leading,
                pair if a != b else "-",
            ]
        )
    return rows


def summary(fitted: Fitted) -> str:
    law, metadata, report = fitted.law, fitted.metadata, fitted.report
    data = f"{metadata.count:,.0f} observations of {' x '.join(map(str, metadata.labels.dims))}"
    if metadata.cell_counts is not None:
        data += f", {1 - metadata.observed_share:.1%} of cells missing"
    outcome = "converged" if report.converged else "NOT CONVERGED"
    steps = f" after {report.iterations} iterations" if report.iterations else ""
    reason = "the prior is improper" if metadata.cell_counts is None else "cells are missing"
    facts = [
        ["data", data],
        ["fit", f"{outcome}{steps} (residual {report.residual:.1e})"],
        ["df", ", ".join(f"{df:,.2f}".rstrip("0").rstrip(".") for df in law.dfs)],
        [
            "ELBO" if law.separability is None else "log evidence",
            f"none: {reason}" if law.elbo is None else f"{law.elbo:,.2f}",
        ],
    ]
    if law.separability is not None:
        facts.append(["separability", f"{law.separability:.3f}"])
    heading = f"Posterior of a multiway covariance, {law.name} family\n{table(facts)}"
    return "\n\n".join([heading, table(_mode_rows(fitted)), textwrap.fill(law.assumptions, 79)])
