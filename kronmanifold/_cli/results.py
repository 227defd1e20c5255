"""What one command found, as text and as JSON."""

import math
from typing import NamedTuple

import numpy as np

from kronmanifold._results.posterior import Posterior
from kronmanifold._results.summary import table
from kronmanifold._tools.diagnosis import Diagnosis
from kronmanifold._tools.group_comparison import GroupComparison
from kronmanifold._tools.selection import Selection
from kronmanifold._types import Array

from . import averages
from .groups import group_test_rows
from .tables import Rows, as_texts, coefficient_rows
from .wording import in_flags

# More coefficients than this are only written to their file.
_MOST_PRINTED = 40
_DIAGNOSED = (
    "covariance_p",
    "tails_p",
    "independence_p",
    "tail_df",
    "separability",
    "autocorrelation",
    "volatility_p",
    "volatility_autocorrelation",
    "correlation_p",
    "correlation_shift",
    "relations",
    "noise",
)


def _plain(value: object) -> object:
    """JSON has neither NaN nor infinity."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _range(values: Array) -> list[float] | None:
    known = values[np.isfinite(values)]
    return [float(known.min()), float(known.max())] if len(known) else None


def _diagnosis_as_json(diagnosis: Diagnosis) -> dict[str, object]:
    numbers = {name: getattr(diagnosis, name) for name in _DIAGNOSED}
    return numbers | {"outliers": [str(label) for label in diagnosis.outliers]}


def _selection_as_json(selection: Selection) -> list[dict[str, object]]:
    return [
        {name: _plain(value) for name, value in row._asdict().items()} for row in selection.rows
    ]


def _records(rows: Rows) -> list[dict[str, object]]:
    headings = [str(heading) for heading in next(rows)]
    return [dict(zip(headings, map(_plain, row), strict=True)) for row in rows]


def _groups_as_json(groups: GroupComparison) -> dict[str, object]:
    return {
        "counts": groups.counts,
        "scales": {name: _plain(scale) for name, scale in groups.scales.items()},
        "draws": groups.draws,
        "tests": _records(group_test_rows(groups)),
    }


class Results(NamedTuple):
    """The posterior, the checks and extras that ran, and the reasons why the others did not.

    `labels` holds the data's names and labels, which `in_flags` must not rewrite.
    """

    posterior: Posterior
    diagnosis: Diagnosis | None
    selection: Selection | None
    skipped: list[str]
    effects: list[averages.Effect]
    groups: GroupComparison | None
    partial_modes: list[int]
    labels: str

    def _coefficients(self, level: float) -> list[str]:
        fitted = self.posterior.fitted
        if not fitted.mean.columns.coding or fitted.mean.coefficients.size > _MOST_PRINTED:
            return []
        # The summary has just named the method, which is the same in each row.
        rows = [as_texts(row) for *row, _method in coefficient_rows(self.posterior, level)]
        return [table(rows)]

    def _about_effects(self) -> dict[str, object] | None:
        """The method, and the range of each coefficient's degrees of freedom over the cells."""
        mean = self.posterior.fitted.mean
        if not mean.columns.coding or mean.errors is None:
            return None
        ranges = {name: _range(np.ravel(self.posterior.contrast(name).df)) for name in mean.names}
        return {"method": mean.errors.method, "df": ranges}

    def _about_noise(self) -> dict[str, object] | None:
        noise = self.posterior.fitted.distribution.noise
        if noise is None:
            return None
        return {"kind": noise.kind, "at_boundary": noise.is_at_boundary}

    def printed(self, result: object) -> str:
        """One of the library's results, with its remedies as flags."""
        return in_flags(str(result), self.labels) if result else ""

    def as_text(self, level: float) -> str:
        parts = [
            self.printed(self.selection),
            self.printed(self.posterior),
            *self._coefficients(level),
            averages.in_words(self.posterior, self.effects, level),
            self.printed(self.groups),
            self.printed(self.diagnosis),
            "\n".join(self.skipped),
        ]
        return "\n\n".join(part for part in parts if part)

    def _mode(self, mode: int) -> dict[str, object]:
        fitted = self.posterior.fitted
        eigenvalues = None
        if not (fitted.is_long(mode) or fitted.is_undetermined(mode)):
            eigenvalues = np.linalg.eigvalsh(fitted.correlation(mode))[::-1].tolist()
        return {
            "name": fitted.metadata.labels.name(mode),
            "levels": fitted.metadata.labels.texts(mode),
            "eigenvalues": eigenvalues,
            "structure": fitted.metadata.structures[mode].name,
        }

    def as_json(self) -> dict[str, object]:
        """What `--json` prints, apart from the files and the warnings."""
        posterior = self.posterior
        metadata = posterior.fitted.metadata
        tails = posterior.fitted.distribution.tails
        return {
            "family": posterior.family,
            "observations": metadata.count,
            "dims": posterior.dims,
            "ranks": posterior.ranks,
            "missing_share": 1 - metadata.observed_share,
            "converged": posterior.converged,
            "iterations": posterior.iterations,
            "elbo": posterior.elbo,
            "df": np.asarray(posterior.df).tolist(),
            "separability": posterior.separability,
            "tail_df": tails.df if tails.has_weights else None,
            "noise": self._about_noise(),
            "intervals": "jackknife" if posterior.fitted.jackknife else "model",
            "effects": self._about_effects(),
            "joint_tests": _records(averages.joint_test_rows(posterior, self.effects)),
            "groups": _groups_as_json(self.groups) if self.groups else None,
            "modes": [self._mode(mode) for mode in range(len(posterior.dims))],
            "diagnosis": _diagnosis_as_json(self.diagnosis) if self.diagnosis else None,
            "selection": _selection_as_json(self.selection) if self.selection else None,
            "selection_method": self.selection.method if self.selection else None,
            "skipped": self.skipped,
        }
