"""The result of `select`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from kronmanifold._checks import optional_module
from kronmanifold._inference.posterior.posterior import Posterior
from kronmanifold._inference.posterior.summary import table

if TYPE_CHECKING:
    import pandas


class Row(NamedTuple):
    """One candidate. The columns of `Selection.to_dataframe` say what each field is."""

    family: str
    tails: str | float
    structure: str
    log_density: float = math.nan
    difference: float = math.nan
    standard_error: float = math.nan
    parameters: float = math.nan
    aic: float = math.nan
    bic: float = math.nan
    reason: str = ""


@dataclass(frozen=True, repr=False)
class Selection:
    """The result of `select`. It prints as a table, best first.

    Attributes:
        best: The posterior of the best candidate, fitted to all the data.
        options: That candidate's `family`, `tails` and `structure`, as arguments for `fit`.
    """

    best: Posterior
    options: dict[str, Any]
    rows: list[Row]

    def __repr__(self) -> str:
        lines = [
            [
                "family",
                "tails",
                "structure",
                "log density",
                "less the best",
                "parameters",
                "AIC",
                "BIC",
                "",
            ]
        ]
        for row in self.rows:
            gap = (
                f"{row.difference:+,.2f} ± {row.standard_error:,.2f}" if row.difference < 0 else "-"
            )
            formats = [
                (row.log_density, ",.2f"),
                (row.parameters, ",.0f"),
                (row.aic, ",.1f"),
                (row.bic, ",.1f"),
            ]
            density, *counts = (
                "-" if math.isnan(value) else format(value, spec) for value, spec in formats
            )
            lines.append(
                [row.family, str(row.tails), row.structure, density, gap, *counts, row.reason]
            )
        return table(lines)

    def to_dataframe(self) -> "pandas.DataFrame":
        """The table.

        Returns:
            A row for each candidate, best first. `log_density` is the mean over held-out
            observations, `difference` is that less the best's, and `standard_error` is the paired
            one of the difference. `parameters`, `aic` and `bic` are those of the separable model
            by maximum likelihood, where that exists. `reason` says why a candidate failed.
        """
        return optional_module("pandas", "data").DataFrame(self.rows)
