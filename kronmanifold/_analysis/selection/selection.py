"""The result of `select`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from kronmanifold._checks import optional_module
from kronmanifold._inference.posterior.posterior import Posterior
from kronmanifold._inference.posterior.summary import table

if TYPE_CHECKING:
    import pandas

_HEADINGS = [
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


def _number(value: float, decimals: int) -> str:
    return "-" if math.isnan(value) else f"{value:,.{decimals}f}"


def _texts(row: Row) -> list[str]:
    """A row's entries under `_HEADINGS`."""
    gap = f"{row.difference:+,.2f} ± {row.standard_error:,.2f}" if row.difference < 0 else "-"
    return [
        row.family,
        str(row.tails),
        row.structure,
        _number(row.log_density, 2),
        gap,
        _number(row.parameters, 0),
        _number(row.aic, 1),
        _number(row.bic, 1),
        row.reason,
    ]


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
        return table([_HEADINGS, *map(_texts, self.rows)])

    def to_dataframe(self) -> "pandas.DataFrame":
        """The table.

        Returns:
            A row for each candidate, best first. `log_density` is the mean over held-out
            observations, `difference` is that less the best's, and `standard_error` is the paired
            one of the difference. `parameters`, `aic` and `bic` are those of the separable model
            by maximum likelihood, where that exists. `reason` says why a candidate failed.
        """
        return optional_module("pandas", "data").DataFrame(self.rows)
